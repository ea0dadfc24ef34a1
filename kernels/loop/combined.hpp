// Backends behind one interface, and the one that joins several regions and takes their tilts to modes.
#pragma once

#include <algorithm>
#include <cmath>
#include <stdexcept>

#include "../cpu/meter.hpp"
#include "regions.hpp"

namespace wfs {

// A backend with one plan, ready to run.
class Measurer {
public:
    virtual ~Measurer() = default;
    virtual FrameSummary measure(FrameView, Output) = 0;
    // Of the latest frame, if there are several.
    virtual std::span<const FrameSummary> regions() const { return {}; }
};

class CpuMeasurer : public Measurer {
public:
    explicit CpuMeasurer(std::shared_ptr<Meter> meter) : meter_(std::move(meter)) {}
    FrameSummary measure(FrameView frame, Output output) override { return meter_->measure(frame, output); }

private:
    std::shared_ptr<Meter> meter_;
};

// backends.combined.ModeFit. Both tables hold a row of `modes` for each tilt.
struct ModeFit {
    size_t modes;
    std::vector<float> columns, forward;

    void add(float* __restrict to, size_t tilt, float amount) const {
        const float* __restrict column = &columns[tilt * modes];
        for (size_t m = 0; m < modes; ++m) to[m] += amount * column[m];
    }

    void apply(const float* tilts, float* __restrict to) const {
        std::fill_n(to, modes, 0.0f);
        const size_t count = columns.size() / modes;
        // Two at a time, which halves the stores. There are as many y as x.
        for (size_t i = 0; i < count; i += 2) {
            const float* __restrict a = &columns[i * modes], * __restrict b = a + modes;
            for (size_t m = 0; m < modes; ++m) to[m] += tilts[i] * a[m] + tilts[i + 1] * b[m];
        }
    }

    // Gives each `missing` tilt the value that the modes predict, over and over. That converges on the fit without it.
    void fill_in(float* tilts, std::span<const int> missing, float* to) const {
        constexpr size_t kMaxSteps = 256;  // in all, so that a cloud adds no more than a few fits' time
        constexpr float kSettled = 1e-4f;  // arcsec
        float largest = kSettled;
        for (size_t steps = 0; steps < kMaxSteps && largest >= kSettled; steps += missing.size()) {
            largest = 0;
            for (const int i : missing) {
                float predicted = 0;
#pragma omp simd reduction(+ : predicted)
                for (size_t m = 0; m < modes; ++m) predicted += forward[i * modes + m] * to[m];
                add(to, i, predicted - tilts[i]);
                largest = std::max(largest, std::abs(predicted - tilts[i]));
                tilts[i] = predicted;
            }
        }
    }
};

class Combined : public Measurer {
public:
    Combined(std::vector<std::shared_ptr<Measurer>> regions, int subapertures, ModeFit fit)
        : regions_(std::move(regions)),
          n_(subapertures),
          total_(n_ * regions_.size()),
          fit_(std::move(fit)),
          summaries_(regions_.size()),
          rows_(kRows * n_),
          mean_(2 * n_) {
        const bool sized = fit_.columns.size() == 2 * n_ * fit_.modes || fit_.columns.size() == 2 * total_ * fit_.modes;
        if (!sized || !(fit_.forward.empty() || fit_.forward.size() == 2 * n_ * fit_.modes))
            throw std::invalid_argument("a table of modes has the wrong size");
        missing_.reserve(2 * n_);
    }

    size_t count() const { return total_; }
    size_t modes() const { return fit_.modes; }
    std::span<const FrameSummary> regions() const override { return summaries_; }

    FrameSummary measure(FrameView frame, Output output) override {
        std::lock_guard lock(busy_);
        FrameSummary all{};
        for (size_t r = 0; r < regions_.size(); ++r) {
            float* rows = regions_.size() == 1 ? output.rows : rows_.data();
            const FrameSummary& s = summaries_[r] = regions_[r]->measure(frame, {rows, output.flags + r * n_});
            for (int row = 0; rows != output.rows && row < kRows; ++row)
                std::copy_n(rows + row * n_, n_, output.rows + row * total_ + r * n_);
            all.valid += s.valid, all.lit += s.lit;
            all.tip += s.valid * s.tip, all.tilt += s.valid * s.tilt, all.correlation += s.valid * s.correlation;
        }
        if (all.valid) all.tip /= all.valid, all.tilt /= all.valid, all.correlation /= all.valid;
        if (fit_.modes) take_modes(all, output);
        return all;
    }

private:
    void take_modes(const FrameSummary& all, Output output) {
        const float* tilts = output.rows + kTiltX * total_;
        const bool as_they_are = fit_.forward.empty() || size_t(all.valid) == total_;
        if (!all.valid) return void(std::fill_n(output.modes, fit_.modes, 0.0f));
        if (as_they_are && fit_.columns.size() == 2 * total_ * fit_.modes) return fit_.apply(tilts, output.modes);
        mean_of_regions(tilts, output.flags, regions_.size(), n_, &mean_[0]);
        mean_of_regions(tilts + total_, output.flags, regions_.size(), n_, &mean_[n_]);
        // A fit fills an unknown tilt in, starting from the tip-tilt. To the user's own matrix it counts as zero.
        const bool fills_in = !fit_.forward.empty();
        missing_.clear();
        for (size_t k = 0; k < n_; ++k) {
            if (!std::isnan(mean_[k])) continue;
            mean_[k] = fills_in ? all.tip : 0;
            mean_[n_ + k] = fills_in ? all.tilt : 0;
            missing_.push_back(k);
            missing_.push_back(n_ + k);
        }
        fit_.apply(mean_.data(), output.modes);
        if (fills_in && !missing_.empty()) fit_.fill_in(mean_.data(), missing_, output.modes);
    }

    std::vector<std::shared_ptr<Measurer>> regions_;
    size_t n_, total_;
    ModeFit fit_;
    std::vector<FrameSummary> summaries_;
    std::vector<float> rows_, mean_;
    std::vector<int> missing_;
    std::mutex busy_;  // for a library's threads; in the daemon the loop alone measures
};

}  // namespace wfs
