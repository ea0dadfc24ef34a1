// Is the frame a whole, new picture of this sensor? One that is not is flagged as a whole, whatever its windows match.
#pragma once

#include <atomic>
#include <cstring>

#include "combined.hpp"
#include "sizes.hpp"

namespace wfs {

// A run of pixels from inside a field stop out into the dark. backends.checked.PROBE
struct Probe {
    int32_t x, y, step_x, step_y, length;
    int32_t group;  // a Side, for a probe of the stop's edge; kSides more for one that leaps a pitch beyond the pupil
    float bright, dark;  // its two ends, in counts
    float edge;          // how many of its pixels are lit
};

enum Side : int { kLeft, kRight, kTop, kBottom, kSides };
constexpr int kProbeGroups = 2 * kSides;

// Tells whether the field stops are where the probes were laid. A frame that starts at the wrong pixel moves them all.
class StopProbes {
public:
    StopProbes(std::vector<Probe> probes, Shape shape, float full_scale)
        : probes_(std::move(probes)), full_scale_(full_scale) {
        const auto inside = [&](int x, int y) { return x >= 0 && x < shape.columns && y >= 0 && y < shape.rows; };
        for (const Probe& p : probes_) {
            const int last = p.length - 1;
            const bool fits = last > 0 && inside(p.x, p.y) && inside(p.x + last * p.step_x, p.y + last * p.step_y);
            if (!fits || unsigned(p.group) >= kProbeGroups) throw std::invalid_argument("a probe is out of range");
        }
    }

    void add_footprint(std::vector<Rectangle>& to) const {
        for (const Probe& p : probes_) {
            const int across = (p.length - 1) * p.step_x, down = (p.length - 1) * p.step_y;
            to.push_back(
                {p.x + std::min(across, 0), p.y + std::min(down, 0), std::abs(across) + 1, std::abs(down) + 1});
        }
    }

    // They lie outside the windows, so they are fetched while those are measured.
    void prefetch(const FrameView& frame) const {
        for (const Probe& p : probes_)
            for (int i = 0; i < p.length; i += p.step_y ? 1 : p.length - 1) __builtin_prefetch(at(frame, p, i), 0, 2);
    }

    bool displaced(const FrameView& frame) const {
        Votes votes[kProbeGroups]{};
        for (const Probe& p : probes_) {
            if (frame.type == kUint8) vote<uint8_t>(frame, p, votes[p.group]);
            if (frame.type == kUint16) vote<uint16_t>(frame, p, votes[p.group]);
            if (frame.type == kFloat32) vote<float>(frame, p, votes[p.group]);
        }
        // No scene can light the dark beyond a stop.
        for (const Votes& v : votes)
            if (v.most(v.flooded)) return true;
        // A spot beside one edge can seem to move it, so both must have moved the same way.
        const auto moved = [](const Votes& a, const Votes& b) { return a.most(a.outward) && b.most(b.inward); };
        return moved(votes[kLeft], votes[kRight]) || moved(votes[kRight], votes[kLeft]) ||
               moved(votes[kTop], votes[kBottom]) || moved(votes[kBottom], votes[kTop]);
    }

private:
    // With less than this part of the light that it was laid in, a probe sees mostly noise, and does not vote.
    static constexpr float kMinLight = 0.1f;
    // A dark end with this part of the light is no longer outside the stop. A gap under a pixel wide keeps 0.4.
    static constexpr float kFlooded = 0.6f;
    // px. Between the least that a split frame moves an edge, which is 1, and what the scene does to its measure.
    static constexpr float kMaxMove = 0.65f;

    struct Votes {
        int lit, flooded, outward, inward;
        bool most(int some) const { return 2 * some > lit; }
    };

    static const char* at(const FrameView& frame, const Probe& p, int i) {
        return frame.data + (p.y + i * p.step_y) * frame.row_bytes + (p.x + i * p.step_x) * kPixelBytes[frame.type];
    }

    template <class Pixel>
    void vote(const FrameView& frame, const Probe& p, Votes& votes) const {
        const char* pixel = at(frame, p, 0);
        const ptrdiff_t step = p.step_y * frame.row_bytes + p.step_x * ptrdiff_t(sizeof(Pixel));
        float first = 0, last = 0, total = 0, brightest = p.dark;
        for (int i = 0; i < p.length; ++i) {
            Pixel value;
            memcpy(&value, pixel + i * step, sizeof value);
            if (i == 0) first = value;
            last = value;
            total += last;
            brightest = std::max(brightest, last);
        }
        const float light = brightest - p.dark;
        const float clip = frame.type == kUint8 ? std::min(full_scale_, 255.0f) : full_scale_;
        if (!(light > kMinLight * (p.bright - p.dark)) || brightest >= clip) return;
        ++votes.lit;
        if (last - p.dark > kFlooded * light) {
            ++votes.flooded;
            return;
        }
        const float move = (total - p.length * p.dark) / (first - p.dark) - p.edge;
        votes.outward += move > kMaxMove;
        votes.inward += move < -kMaxMove;
    }

    std::vector<Probe> probes_;
    float full_scale_;
};

// What the check remembers from frame to frame, through all changes of the setup. Any thread may read the counts.
class FrameHistory {
public:
    std::atomic<int64_t> identical{0};  // frames in a row, up to the latest
    std::atomic<int64_t> displaced{0};  // since the start

    // Noise changes the mean of some window in every real frame. The row tells apart made-up frames that have none.
    void add(std::span<const float> means, std::span<const char> row, bool shows_anything) {
        const auto same = [](const auto& kept, const auto& now) {
            return kept.size() == now.size() && memcmp(kept.data(), now.data(), now.size_bytes()) == 0;
        };
        const bool repeats = shows_anything && same(means_, means) && same(row_, row);
        identical.store(repeats ? identical.load() + 1 : 1, std::memory_order_relaxed);
        means_.assign(means.begin(), means.end());
        row_.assign(row.begin(), row.end());
    }

    std::mutex busy;  // for a library's threads; in the daemon the loop alone measures

private:
    std::vector<float> means_;
    std::vector<char> row_;
};

class Checked : public Measurer {
public:
    // From `max_identical` frames in a row on they are bad. With 0 they are only counted.
    // `cells` are all that `inner` reads, or empty if that is not known.
    Checked(std::shared_ptr<Measurer> inner, Sizes sizes, Shape shape, StopProbes probes, int max_identical,
            std::shared_ptr<FrameHistory> history, std::vector<Rectangle> cells)
        : inner_(std::move(inner)),
          sizes_(sizes),
          shape_(shape),
          probes_(std::move(probes)),
          max_identical_(max_identical),
          history_(std::move(history)),
          regions_(sizes.regions),
          footprint_(std::move(cells)) {
        size_t area = 0;
        for (const Rectangle& r : footprint_) {
            if (std::min({r.x, r.y, r.width, r.height}) < 0 || r.x + r.width > shape.columns ||
                r.y + r.height > shape.rows)
                throw std::invalid_argument("a cell is outside the frame");
            area += size_t(r.width) * r.height;
        }
        // One long copy is faster than short ones of over half as much.
        if (2 * area > shape.pixels()) footprint_.clear();
        if (footprint_.empty()) return;
        probes_.add_footprint(footprint_);
        footprint_.push_back({0, shape.rows / 2, shape.columns, 1});
    }

    Sizes sizes() const { return sizes_; }
    Shape shape() const { return shape_; }
    std::span<const Rectangle> footprint() const override { return footprint_; }
    const StopProbes& probes() const { return probes_; }
    std::span<const FrameSummary> regions() const override { return regions_; }
    FrameSummary measure(FrameView frame, Output output) override { return measure(frame, output, true); }

    // A frame that is measured once more, with a later setup, is not `new_frame`.
    FrameSummary measure(FrameView frame, Output output, bool new_frame) {
        std::lock_guard lock(history_->busy);
        probes_.prefetch(frame);
        FrameSummary summary = inner_->measure(frame, output);
        const auto regions = inner_->regions().empty() ? std::span<const FrameSummary>(&summary, 1) : inner_->regions();
        std::copy_n(regions.begin(), std::min(regions.size(), regions_.size()), regions_.begin());

        const bool displaced = summary.lit && probes_.displaced(frame);
        if (new_frame) remember(frame, output, displaced);
        const int64_t identical = history_->identical.load();
        if (displaced || (max_identical_ && identical >= max_identical_)) {
            void_all(output);
            summary = {0, summary.lit, 0, 0, 0};
        }
        summary.repeated = identical > 1;
        return summary;
    }

private:
    void remember(const FrameView& frame, Output output, bool displaced) {
        // Black frames are all alike, as are white ones.
        constexpr uint16_t kBlank = kDark | kSaturated | kMasked | kNotFinite | kNoBowl;
        const size_t n = sizes_.count;
        const bool shows_anything =
            std::any_of(output.flags, output.flags + n, [](uint16_t f) { return !(f & kBlank); });
        const char* middle_row = frame.data + shape_.rows / 2 * frame.row_bytes;
        const size_t row_bytes = size_t(shape_.columns) * kPixelBytes[frame.type];
        history_->add({output.rows + kIntensity * n, n}, {middle_row, row_bytes}, shows_anything);
        if (displaced) ++history_->displaced;
    }

    void void_all(Output output) {
        for (int i = 0; i < sizes_.count; ++i) output.flags[i] |= kBadFrame;
        std::fill_n(output.rows, kIntensity * sizes_.count, 0.0f);
        inner_->void_modes(output);
        for (FrameSummary& region : regions_) region = {0, region.lit, 0, 0, 0};
    }

    std::shared_ptr<Measurer> inner_;
    Sizes sizes_;
    Shape shape_;
    StopProbes probes_;
    int max_identical_;
    std::shared_ptr<FrameHistory> history_;
    std::vector<FrameSummary> regions_;
    std::vector<Rectangle> footprint_;
};

}  // namespace wfs
