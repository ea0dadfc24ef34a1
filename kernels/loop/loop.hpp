// The frame loop: wait, measure, publish. It takes no lock, and waits for nothing but the camera.
#pragma once

#include "samples.hpp"
#include "stall.hpp"

namespace wfs {

// All that a frame is measured with: what the loop needs of sensor.setup.Setup.
struct Setup {
    std::shared_ptr<Measurer> measurer;
    int64_t number, reference, zero_point;
    int unmasked;
    bool referenced;
};

constexpr int kMaxRegions = 64;

// What the renewal needs to know of one region.
struct MatchQuality {
    int valid, lit;
    float correlation;
};

struct Snapshot {
    int64_t turns = 0;  // grows as long as the loop is alive, with frames or without
    int64_t published = 0, missed = 0;
    int64_t repeated = 0;  // those of the published that were the frame before, over again
    SkippedFrames skipped;
    int64_t published_monotonic_ns = 0;
    Result latest{};  // without its arrays
    std::array<MatchQuality, kMaxRegions> locks{};
};

// From the camera's stamp and from receipt to the end of publishing, and the part of that spent in the backend.
enum Timing : int { kFromCamera, kFromReceipt, kMeasuring, kTimings };
constexpr int kHistory = 2048;

class Loop {
public:
    Loop(Sizes sizes, std::vector<std::shared_ptr<Outlet>> outlets)
        : sizes_(sizes),
          outlets_(std::move(outlets)),
          rows_(kRows * sizes.count),
          modes_(2 * sizes.modes),
          flags_(sizes.count) {}

    Mailbox<Setup> setup;
    Mailbox<std::shared_ptr<Feed>> feed;  // null while there is no camera
    Mailbox<std::vector<std::shared_ptr<Samples>>> rings;
    Latest<Snapshot> snapshot;
    std::atomic<int64_t> timings_ns[kTimings][kHistory]{};  // by seq
    std::atomic<int64_t> rejected_outside{0};               // frames that broke a connection, and never reached a feed
    std::atomic<bool> stopping{false};
    Bell bell;  // for the outside to ring after it has given a feed, or asked to stop

    void run(bool busy_poll) {
        while (!stopping.load()) {
            Feed* const camera = feed.take().get();
            ReceivedFrame frame;
            const bool received = camera && camera->receive(busy_poll ? 0 : wait_ns(), frame, now_.skipped);
            if (!camera) bell.wait(kWaitNs);
            const int64_t woken = now_ns(CLOCK_MONOTONIC);
            if (woken - busy_until_ns_ > Stalls::kStallNs && now_.published) stalls_.note_stall_until(woken);
            busy_until_ns_ = woken;
            if (rejected_outside.load()) now_.skipped.rejected += rejected_outside.exchange(0);
            const Setup& current = setup.take();
            const auto& sample_rings = rings.take();
            if (received) {
                if (stalls_.is_stale(frame, camera->backlog(), woken))
                    ++now_.skipped.superseded;
                else
                    take(frame, current, *camera, sample_rings);
                camera->release();
            }
            ++now_.turns;
            snapshot.put(now_);
        }
    }

private:
    // Frame numbers that leap further than this are a camera that has started again, and not frames that were lost.
    static constexpr uint64_t kMaxGap = uint64_t(1) << 32;

    // A core that idles for longer than a nap is slow to wake: it enters a deep idle state, or a hypervisor lends it
    // out, which KVM does after 200 µs. So the loop only naps for as long as a fast camera's next frame may be near.
    static constexpr int64_t kNapNs = 100'000, kNappingNs = 5'000'000;

    int64_t wait_ns() const {
        return now_ns(CLOCK_MONOTONIC) - now_.published_monotonic_ns < kNappingNs ? kNapNs : kWaitNs;
    }

    void take(ReceivedFrame& frame, const Setup& current, Feed& camera,
              const std::vector<std::shared_ptr<Samples>>& sample_rings) {
        const auto wants_pixels = [&](const auto& ring) { return ring->wants_pixels(busy_until_ns_); };
        const bool whole = std::any_of(sample_rings.begin(), sample_rings.end(), wants_pixels);
        if (!camera.preserve(frame, whole ? std::span<const Rectangle>() : current.measurer->footprint())) return;
        if (!measure_and_publish(frame, current, camera)) return;
        for (const auto& ring : sample_rings)
            ring->offer(now_.latest, frame.pixels, whole, camera, now_.published_monotonic_ns);
    }

    bool measure_and_publish(const ReceivedFrame& frame, const Setup& current, Feed& camera) {
        const Output output{rows_.data(), flags_.data(), modes_.data()};
        const int64_t began = busy_until_ns_;
        const int64_t started = now_ns();
        const FrameSummary summary = current.measurer->measure(frame.pixels, output);
        const int64_t measured = now_ns();
        busy_until_ns_ = now_ns(CLOCK_MONOTONIC);
        if (!camera.intact()) return false;
        if (stalls_.took_too_long(busy_until_ns_ - began, current.number) && camera.is_live()) {
            stalls_.note_stall_until(busy_until_ns_);
            ++now_.skipped.superseded;
            return false;
        }
        now_.repeated += summary.repeated;
        const State state = state_of(summary.valid, summary.lit, current.unmasked, current.referenced);
        now_.latest = {now_.published,
                       frame.number,
                       frame.t_camera_ns,
                       frame.t_received_ns,
                       current.number,
                       current.reference,
                       current.zero_point,
                       state,
                       summary,
                       sizes_,
                       output};
        for (const auto& outlet : outlets_) outlet->publish(now_.latest);

        const int64_t done = now_ns();
        const int64_t slot = now_.published++ % kHistory;
        timings_ns[kFromCamera][slot].store(done - frame.t_camera_ns, std::memory_order_relaxed);
        timings_ns[kFromReceipt][slot].store(done - frame.t_received_ns, std::memory_order_relaxed);
        timings_ns[kMeasuring][slot].store(measured - started, std::memory_order_relaxed);
        now_.published_monotonic_ns = now_ns(CLOCK_MONOTONIC);
        count_missed(frame.number);
        const auto regions = current.measurer->regions().empty() ? std::span(&summary, 1) : current.measurer->regions();
        for (size_t r = 0; r < std::min(regions.size(), now_.locks.size()); ++r)
            now_.locks[r] = {regions[r].valid, regions[r].lit, float(regions[r].correlation)};
        // Already now, so that whoever takes a sample finds a snapshot that is no older.
        snapshot.put(now_);
        return true;
    }

    // Numbers that the camera has used and no feed has accounted for.
    void count_missed(int64_t number) {
        const uint64_t leap = uint64_t(number) - expected_;
        const int64_t gap = now_.published > 1 && leap < kMaxGap ? int64_t(leap) : 0;
        const int64_t accounted = now_.skipped.superseded + now_.skipped.rejected;
        const int64_t explained = accounted - accounted_;
        now_.missed += std::max<int64_t>(gap - explained - ahead_, 0);
        // A bad frame that came right after this one is counted already, and will show in the next gap.
        ahead_ = std::max<int64_t>(explained - gap, 0);
        expected_ = uint64_t(number) + 1;
        accounted_ = accounted;
    }

    Sizes sizes_;
    std::vector<std::shared_ptr<Outlet>> outlets_;
    std::vector<float> rows_, modes_;
    std::vector<uint16_t> flags_;
    Snapshot now_;
    Stalls stalls_;
    int64_t busy_until_ns_ = 0;  // when the loop last woke or finished measuring
    uint64_t expected_ = 0;
    int64_t accounted_ = 0, ahead_ = 0;
};

}  // namespace wfs
