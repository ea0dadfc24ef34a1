// Takes whole frames from a milk stream, whichever way its writer announces them.
#pragma once

#include <cstring>
#include <utility>
#include <vector>

#include "../loop/feed.hpp"
#include "milk_stream.hpp"

namespace wfs {

template <class Stored>
void to_floats(const char* from, float* to, size_t count) {
    std::copy_n(reinterpret_cast<const Stored*>(from), count, to);
}

// IEEE 754 binary16, for which not every compiler has a type.
struct Half {
    uint16_t bits;
    operator float() const {
        const uint32_t exponent = bits >> 10 & 31, fraction = bits & 1023;
        const uint32_t widened = (exponent == 31 ? 255 : exponent + 127 - 15) << 23 | fraction << 13;
        float size;
        memcpy(&size, &widened, sizeof size);
        if (exponent == 0) size = float(fraction) * 0x1p-24f;
        return bits >> 15 ? -size : size;
    }
};

// A reader's semaphore. Some writers post it before they clear `write` and raise `cnt0`, and nothing announces those
// steps. So a post that brings no frame is remembered, and the reader looks often until the frame is there.
//
//   state        means                                            ends
//   owed_        the last frame was taken ahead of its post       when that post comes
//   expecting_   a post has come whose frame has not              with that frame
//   early_       this writer has posted in the midst of a write   when a frame beats its post, or `overtaken` uses it
class MilkPosts {
public:
    // Without a `semaphore`, it always looks often.
    explicit MilkPosts(sem_t* semaphore) : semaphore_(semaphore) { drain(); }

    // It sleeps and never spins, because the writer may need this core to finish.
    void wait(const MilkStream& stream, int64_t ns) {
        const timespec pause = to_timespec(kPollNs);
        if (!semaphore_)
            nanosleep(&pause, nullptr);
        else if (take_post(stream, semaphore_, expecting_ || *stream.write ? kPollNs : ns))
            ++fresh_;
    }

    // Before each look at the stream, so that a post is never newer than what is seen.
    void collect() { fresh_ += drain(); }

    void found_nothing(bool writing) {
        if (!fresh_) return;
        if (writing && fresh_ > owed_) early_ = true;
        seen_ += fresh_ - owed_;
        fresh_ = 0;
        owed_ = 0;
        expecting_ = true;
    }

    void found(uint64_t frames) {
        collect();
        const int64_t posts = seen_ + fresh_;
        owed_ = posts == 0 ? 1 : 0;
        own_post_due_ = owed_ && !surplus_;
        surplus_ = uint64_t(posts) > frames;
        expecting_ = surplus_;
        if (owed_) early_ = false;
        seen_ = 0;
        fresh_ = 0;
    }

    // Whether a writer that posts early has posted another frame. That has to be shown anew each time, or a writer that
    // posts every frame twice could lose them all.
    bool overtaken() {
        int posts = 0;
        if (!early_ || sem_getvalue(semaphore_, &posts) != 0 || posts <= 0) return false;
        early_ = false;
        return true;
    }

    // Whether a post is waiting that is not the last frame's own. Without a semaphore, that cannot be ruled out.
    bool may_be_pending() const {
        int posts = 0;
        return !semaphore_ || sem_getvalue(semaphore_, &posts) != 0 || posts > int(own_post_due_);
    }

private:
    static constexpr int64_t kPollNs = 50'000;
    static constexpr int kMaxDrained = 256;  // above milk's own limits, and a bound on the time that it takes

    int drain() {
        int posts = 0;
        while (semaphore_ && posts < kMaxDrained && sem_trywait(semaphore_) == 0) ++posts;
        return posts;
    }

    sem_t* semaphore_;
    int64_t fresh_ = 0, seen_ = 0;  // posts since the last look, and before that since the last frame
    int64_t owed_ = 0;              // 1 if the last frame was taken ahead of its post
    bool expecting_ = false, early_ = false;
    bool surplus_ = false;       // the last frame came with more posts than frames, so perhaps with the next one's
    bool own_post_due_ = false;  // the last frame's post is owed, and did not come with the frame before
};

// Tells the frames that come late, whether the writer or the reader was held up. The next one is then near.
class Cadence {
public:
    // `frames` have been written since the last one that was received.
    bool is_late(int64_t received_ns, uint64_t frames) {
        const float interval = float(received_ns - last_ns_);
        const bool late = last_ns_ && interval > kLate * period_ns_;
        period_ns_ += (std::clamp(interval / frames, 0.0f, 2 * period_ns_ + 1) - period_ns_) / kMemory;
        last_ns_ = received_ns;
        return late;
    }

private:
    static constexpr float kLate = 1.125f;  // periods: beyond the usual jitter of a wake-up at 2 kHz
    static constexpr float kMemory = 16;    // frames. A pause counts as two periods, so it is soon forgotten

    int64_t last_ns_ = 0;
    float period_ns_ = 1e6f;
};

// Frames are measured where they lie, and dropped if a write has begun meanwhile. So a late frame is copied first, and
// all are where that happens often, because measuring takes most of a period.
class MilkFeed : public Feed {
public:
    // `datatype` is a MilkType. Without a `semaphore` of its own, it polls.
    MilkFeed(MilkStream stream, int datatype, sem_t* semaphore, Shape shape)
        : stream_(stream),
          posts_(semaphore),
          shape_(shape),
          count_(*stream.cnt0),
          stamped_(stamp()),
          copy_(shape.pixels()),
          stored_bytes_(stream.slice_bytes / shape.pixels()) {
        // clang-format off
        switch (datatype) {
            case kU8: type_ = kUint8; break;
            case kU16: type_ = kUint16; break;
            case kF32: type_ = kFloat32; break;
            case kI8: convert_ = to_floats<int8_t>; break;
            case kI16: convert_ = to_floats<int16_t>; break;
            case kU32: convert_ = to_floats<uint32_t>; break;
            case kI32: convert_ = to_floats<int32_t>; break;
            case kU64: convert_ = to_floats<uint64_t>; break;
            case kI64: convert_ = to_floats<int64_t>; break;
            case kF16: convert_ = to_floats<Half>; break;
            case kF64: convert_ = to_floats<double>; break;
            default: throw std::invalid_argument("the milk stream is not of real numbers");
        }
        // clang-format on
    }

    bool receive(int64_t wait_ns, ReceivedFrame& frame, SkippedFrames&) override {
        if (!stream_.is_as_attached()) {
            // Until the source, which sees the same, takes this feed away.
            const timespec pause = to_timespec(wait_ns);
            nanosleep(&pause, nullptr);
            return false;
        }
        if (wait_ns && !ready()) {
            posts_.wait(stream_, wait_ns);
            if (!stream_.is_as_attached()) return false;
        }
        posts_.collect();
        const uint64_t count = *stream_.cnt0;
        fence();
        if (const bool writing = *stream_.write; count == count_ || writing) {
            posts_.found_nothing(writing && count == count_);
            return false;
        }
        const uint64_t frames = count - count_;
        posts_.found(frames);
        count_ = count;
        accessed_ = nanoseconds(stream_.accessed);
        fence();
        const char* slice = stream_.data + *stream_.cnt1 % stream_.slices * stream_.slice_bytes;
        const int64_t received = now_ns();
        frame = {{slice, shape_.columns * kPixelBytes[type_], type_, 0},
                 int64_t(count & INT64_MAX),
                 time_of(received),
                 received};
        copied_ = cadence_.is_late(received, frames) || convert_ || copies_left_ > 0;
        return true;
    }

    bool preserve(ReceivedFrame& frame, std::span<const Rectangle> needed) override {
        if (!copied_) return true;
        copies_left_ -= copies_left_ > 0;
        if (needed.empty()) copy(frame.pixels.data, 0, shape_.pixels());
        for (const Rectangle& area : needed)
            for (int y = area.y; y < area.y + area.height; ++y)
                copy(frame.pixels.data, size_t(y) * shape_.columns + area.x, area.width);
        frame.pixels.data = reinterpret_cast<const char*>(copy_.data());
        return untouched();
    }

    bool intact() override {
        if (copied_) return true;
        const bool whole = untouched();
        torn_fraction_ += (float(!whole) - torn_fraction_) / kTornMemory;
        if (torn_fraction_ > kMaxTornFraction) {
            torn_fraction_ = 0;
            copies_left_ = kCopies;
        }
        return whole;
    }

private:
    // Four torn frames in quick succession bring on some seconds of copying. A host's rare stall tears one.
    static constexpr float kTornMemory = 64, kMaxTornFraction = 0.05f;
    static constexpr int kCopies = 16384;
    // Bytes. A call to memcpy takes longer than a short row does in chunks of a fixed size.
    static constexpr size_t kChunk = 16, kShortRow = 128;

    void copy(const char* slice, size_t first, size_t count) {
        const size_t offset = first * stored_bytes_;
        if (convert_) return convert_(slice + offset, copy_.data() + first, count);
        char* to = reinterpret_cast<char*>(copy_.data()) + offset;
        const size_t bytes = count * stored_bytes_;
        if (bytes < kChunk || bytes > kShortRow) return void(memcpy(to, slice + offset, bytes));
        for (size_t at = 0; at + kChunk < bytes; at += kChunk) memcpy(to + at, slice + offset + at, kChunk);
        memcpy(to + bytes - kChunk, slice + offset + bytes - kChunk, kChunk);
    }

    bool ready() const { return *stream_.cnt0 != count_ && !*stream_.write; }

    bool untouched() {
        fence();
        // In this order: a write that ends between the two looks has raised the count by then.
        const uint64_t writing = *stream_.write != 0;
        fence();
        if (writing + (*stream_.cnt0 - count_) >= stream_.slices) return false;
        if (!stream_.is_as_attached()) return false;
        // Unless its writer clears `write` first, as milk's Python wrapper does. By then that has posted, and stamped.
        if (stream_.slices > 1) return true;
        // Readers stamp too, but they do not post.
        if (nanoseconds(stream_.accessed) != accessed_ && posts_.may_be_pending()) return false;
        return !posts_.overtaken();
    }

    static __int128 nanoseconds(const volatile timespec* time) {
        return __int128(time->tv_sec) * kSecond + time->tv_nsec;
    }

    __int128 stamp() const { return nanoseconds(stream_.acquired->tv_sec ? stream_.acquired : stream_.written); }

    // Writers stamp in TAI, in Unix time, or not at all, and the stream does not say which.
    int64_t time_of(int64_t received) {
        const __int128 previous = std::exchange(stamped_, stamp());
        const __int128 as_tai = stamped_ - stream_.tai_offset_ns;
        const auto distance = [&](__int128 t_ns) { return t_ns > received ? t_ns - received : received - t_ns; };
        const __int128 t_ns = distance(stamped_) < distance(as_tai) ? stamped_ : as_tai;
        return stamped_ > previous && t_ns > 0 && t_ns <= INT64_MAX ? int64_t(t_ns) : received;
    }

    MilkStream stream_;
    MilkPosts posts_;
    Cadence cadence_;
    Shape shape_;
    uint64_t count_;  // of the latest frame taken; at first, of what was there already, which may be hours old
    __int128 stamped_, accessed_ = 0;  // of the same frame
    std::vector<float> copy_;
    size_t stored_bytes_;  // of a pixel in the stream
    int type_ = kFloat32, copies_left_ = 0;
    void (*convert_)(const char*, float*, size_t) = nullptr;
    bool copied_ = false;
    float torn_fraction_ = 0;
};

}  // namespace wfs
