// Is the frame a whole, new picture of this sensor? One that is not is flagged as a whole, whatever its windows match.
#pragma once

#include <atomic>
#include <memory>
#include <mutex>

#include "stop_probes.hpp"

namespace wfs {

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

class CheckedMeasurer : public Measurer {
public:
    // From `max_identical` frames in a row on they are bad. With 0 they are only counted.
    // `cells` are all that `inner` reads, or empty if that is not known.
    CheckedMeasurer(std::shared_ptr<Measurer> inner, Sizes sizes, Shape shape, StopProbes probes, int max_identical,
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
            const bool ends_inside = r.x + r.width <= shape.columns && r.y + r.height <= shape.rows;
            if (std::min({r.x, r.y, r.width, r.height}) < 0 || !ends_inside)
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
            flag_bad_frame(output);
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

    void flag_bad_frame(Output output) {
        for (int i = 0; i < sizes_.count; ++i) output.flags[i] |= kBadFrame;
        std::fill_n(output.rows, kIntensity * sizes_.count, 0.0f);
        inner_->clear_modes(output);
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
