// Joins several regions, and takes their tilts to modes.
#pragma once

#include <algorithm>
#include <memory>
#include <mutex>
#include <stdexcept>

#include "measurer.hpp"
#include "modes.hpp"
#include "regions.hpp"

namespace wfs {

class CombinedMeasurer : public Measurer {
public:
    // `fit` is null without modes. It takes the tilts of all regions, or their mean.
    CombinedMeasurer(std::vector<std::shared_ptr<Measurer>> regions, int subapertures, std::unique_ptr<ModeFit> fit)
        : regions_(std::move(regions)),
          n_(subapertures),
          total_(n_ * regions_.size()),
          fit_(std::move(fit)),
          summaries_(regions_.size()),
          rows_(kRows * n_),
          values_(fit_ ? fit_->tilts() : 0),
          variances_(values_.size()) {
        if (fit_ && fit_->tilts() != 2 * n_ && fit_->tilts() != 2 * total_)
            throw std::invalid_argument("a table of modes has the wrong size");
        known_.reserve(values_.size());
        unknown_.reserve(values_.size());
    }

    Sizes sizes() const { return {int(total_), int(regions_.size()), fit_ ? int(fit_->modes()) : 0}; }
    std::span<const FrameSummary> regions() const override { return summaries_; }
    void clear_modes(Output output) const override {
        if (fit_) fit_->fit_nothing(output.modes);
    }

    FrameSummary measure(FrameView frame, Output output) override {
        std::lock_guard lock(busy_);
        FrameSummary all{};
        for (size_t r = 0; r < regions_.size(); ++r) {
            float* rows = regions_.size() == 1 ? output.rows : rows_.data();
            summaries_[r] = regions_[r]->measure(frame, {rows, output.flags + r * n_});
            for (int row = 0; rows != output.rows && row < kRows; ++row)
                std::copy_n(rows + row * n_, n_, output.rows + row * total_ + r * n_);
            const FrameSummary& region = summaries_[r];
            all.valid += region.valid;
            all.lit += region.lit;
            all.tip += region.valid * region.tip;
            all.tilt += region.valid * region.tilt;
            all.correlation += region.valid * region.correlation;
        }
        for (double* mean : {&all.tip, &all.tilt, &all.correlation}) *mean /= std::max(all.valid, 1);
        if (fit_) take_modes(all, output);
        return all;
    }

private:
    void take_modes(const FrameSummary& all, Output output) {
        if (!all.valid) return clear_modes(output);
        const size_t count = values_.size() / 2, merged = total_ / count;
        known_.clear();
        unknown_.clear();
        for (size_t axis = 0; axis < 2; ++axis) {
            const float* tilts = output.rows + (kTiltX + axis) * total_;
            const float* sigma = output.rows + (kSigmaX + axis) * total_;
            if (merged == 1)
                std::copy_n(tilts, count, &values_[axis * count]);
            else
                mean_of_regions(tilts, output.flags, merged, count, &values_[axis * count]);
            for (size_t k = 0; k < count; ++k) {
                float variance = 0, valid = 0;
                for (size_t window = k; window < total_; window += count) {
                    variance += sigma[window] * sigma[window];
                    valid += output.flags[window] == 0;
                }
                const size_t i = axis * count + k;
                variances_[i] = valid ? variance / (valid * valid) : 0;
                if (!valid) values_[i] = 0;
                (valid ? known_ : unknown_).push_back(int(i));
            }
        }
        fit_->fit({values_, variances_, known_, unknown_}, output.modes);
    }

    std::vector<std::shared_ptr<Measurer>> regions_;
    size_t n_, total_;
    std::unique_ptr<ModeFit> fit_;
    std::vector<FrameSummary> summaries_;
    std::vector<float> rows_, values_, variances_;
    std::vector<int> known_, unknown_;
    std::mutex busy_;  // for a library's threads; in the daemon the loop alone measures
};

}  // namespace wfs
