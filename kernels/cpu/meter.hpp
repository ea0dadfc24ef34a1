// Owns the tables of one reference and measures frames against it.
#pragma once

#include <memory>
#include <mutex>
#include <string>
#include <vector>

#include "../sensor/measurer.hpp"
#include "arena.hpp"
#include "workers.hpp"

namespace wfs {

struct CalibrationTables {
    std::span<const float> dark, gain;
    std::span<const int32_t> repairs;
};

// Shapes are those of the Plan's fields, without padding. An empty span leaves its feature out.
struct Tables {
    std::span<const int32_t> origins;
    std::span<const float> offsets, fits, secondary_minima, standing, standing_rms;
    std::span<const int16_t> phases;
    std::span<const uint16_t> window_flags, shift_flags;
    std::span<const double> reference;
    CalibrationTables calibration;

    // Smoothing, or else a refinement on another square than the window, reads a margin around each window.
    std::span<const float> taps, square_fits;
    std::span<const int32_t> extents;
    std::span<const int16_t> square_phases;
    CalibrationTables calibration_with_margin;
};

// The instruction sets that this processor runs, fastest first. The order is fixed and not timed, because their last
// digits differ, and two runs on one host must give the same tilts.
std::vector<std::string> instruction_sets();

class Meter : public Measurer {
public:
    // Without `searches`, another backend finds the minima and the search tables are not built.
    Meter(const Settings&, const Tables&, const std::string& instruction_set, bool searches, std::shared_ptr<Workers>);

    const Plan& plan() const { return plan_; }
    Shape shape() const { return shape_; }  // of the least frame that holds all that it reads
    size_t bytes() const { return arena_.bytes(); }

    FrameSummary measure(FrameView, Output) override;
    void search(FrameView, Minimum*);
    // With `sums`, it reads no pixel.
    FrameSummary finish(FrameView, Minimum*, const float* distances, const PixelSums* sums, Output);

private:
    Scratch allocate_scratch();
    void run(Task);
    FrameSummary summarise(Output) const;

    Kernel kernel_;
    Arena arena_;
    Plan plan_;
    Shape shape_;
    Minimum* minima_;
    Residuals residuals_;
    std::vector<Scratch> scratch_;
    std::shared_ptr<Workers> workers_;
    std::mutex busy_;
};

}  // namespace wfs
