// Owns the tables of one reference and measures frames against it.
#pragma once

#include <memory>
#include <mutex>
#include <span>
#include <string>
#include <vector>

#include "plan.hpp"
#include "workers.hpp"

namespace wfs {

// Shapes are those of the Plan's fields, without padding. An empty span leaves its feature out.
struct Tables {
    std::span<const int32_t> origins, repairs;
    std::span<const float> offsets, dark, gain;
    std::span<const int16_t> phases;
    std::span<const float> fits, rivals, standing, standing_rms;
    std::span<const uint16_t> window_flags, shift_flags;
    std::span<const double> reference;
};

// For a refinement on another square than the window. The calibration is that of the whole cells.
struct SquareTables {
    std::span<const int32_t> shared, repairs;
    std::span<const float> dark, gain;
    std::span<const int16_t> phases;
    std::span<const float> fits;
};

struct FrameSummary {
    int valid, lit;
    double tip, tilt, correlation;  // means over the valid subapertures
    bool repeated = false;          // the frame is the one before it, over again
};

// The instruction sets that this processor runs, fastest first. The order is fixed and not timed, because their last
// digits differ, and two runs on one host must give the same tilts.
std::vector<std::string> instruction_sets();

class Meter {
public:
    // Without `searches`, another backend finds the minima and the search tables are not built.
    Meter(const Settings&, const Tables&, const std::string& instruction_set, bool searches, std::shared_ptr<Workers>);

    // From now on the refinement fits this square. Frames must then hold the whole cells.
    void refine_on(const SquareTables&, bool widens);

    // From now on each window is smoothed with `taps`, from the middle outward. The calibration and the frames must
    // hold the margin that they reach.
    void smooth_with(std::span<const float> taps, std::span<const float> dark, std::span<const float> gain,
                     std::span<const int32_t> repairs);

    const Plan& plan() const { return plan_; }
    int rows() const { return rows_; }
    int columns() const { return columns_; }
    size_t bytes() const { return bytes_; }

    FrameSummary measure(FrameView, Output);
    void search(FrameView, Minimum*);
    // With `sums`, it reads no pixel.
    FrameSummary finish(FrameView, Minimum*, const float* distances, const PixelSums* sums, Output);

private:
    struct alignas(64) Line {
        char bytes[64];
    };

    template <class T>
    T* allocate(size_t count);
    template <class T>
    const T* keep(std::span<const T>, size_t expected, const char* name);
    void keep_refinement(Plan&, std::span<const int16_t> phases, std::span<const float> fits);
    void widen_by(int margin, std::span<const float> dark, std::span<const float> gain,
                  std::span<const int32_t> repairs);
    void keep_origins(Plan&, std::span<const int32_t> origins);
    void keep_calibration(Plan&, std::span<const float> dark, std::span<const float> gain,
                          std::span<const int32_t> repairs);
    void build_templates();
    bool lay_out_strips(Template*);
    void lay_out_windows(Template*);
    void build_cost_terms();
    void build_dense();
    void build_coarse();
    void build_clearances();
    void run(Task);
    FrameSummary summarise(Output) const;

    Plan plan_{}, wider_{};
    Kernel kernel_;
    int rows_ = 0, columns_ = 0;
    size_t bytes_ = 0;
    Minimum* minima_;
    Residuals residuals_;
    std::vector<std::unique_ptr<Line[]>> memory_;
    std::vector<Scratch> scratch_;
    std::shared_ptr<Workers> workers_;
    std::mutex busy_;
};

}  // namespace wfs
