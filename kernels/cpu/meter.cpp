// Runs a frame through the kernel for this processor, and sums up its results.
#include "meter.hpp"

#include "plan_builder.hpp"
#include "sigma.hpp"

namespace wfs {
namespace {

// Those that this processor runs, under their names and fastest first.
std::vector<std::pair<std::string, Kernel>> usable_kernels() {
    std::vector<std::pair<std::string, Kernel>> kernels;
#if defined(__x86_64__)
    const bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") &&
                      __builtin_cpu_supports("bmi") && __builtin_cpu_supports("bmi2");
    const bool avx512bw = avx2 && __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512vl") &&
                          __builtin_cpu_supports("avx512dq");
    if (avx512bw && __builtin_cpu_supports("avx512vnni")) kernels.emplace_back("avx512", run_avx512);
    if (avx512bw) kernels.emplace_back("avx512bw", run_avx512bw);
    if (avx2) kernels.emplace_back("avx2", run_avx2);
#endif
    kernels.emplace_back("portable", run_portable);
    return kernels;
}

Kernel kernel_for(const std::string& instruction_set) {
    for (const auto& [name, kernel] : usable_kernels())
        if (name == instruction_set) return kernel;
    throw std::invalid_argument("this processor does not run " + instruction_set);
}

}  // namespace

std::vector<std::string> instruction_sets() {
    std::vector<std::string> names;
    for (const auto& [name, kernel] : usable_kernels()) names.push_back(name);
    return names;
}

Meter::Meter(const Settings& settings, const Tables& tables, const std::string& instruction_set, bool searches,
             std::shared_ptr<Workers> workers)
    : kernel_(kernel_for(instruction_set)),
      plan_(build_plan(arena_, settings, tables, searches)),
      workers_(std::move(workers)) {
    const Plan* widest = plan_.with_margin ? plan_.with_margin : &plan_;
    shape_ = shape_holding({widest->origins, 2 * size_t(plan_.count)}, widest->window);
    minima_ = arena_.allocate<Minimum>(plan_.count);
    const auto row = [&] { return arena_.allocate<float>(plan_.count); };
    residuals_ = {row(), row(), row(), row()};
    const int threads = workers_ ? workers_->size() : 1;
    for (int thread = 0; thread < threads; ++thread) scratch_.push_back(allocate_scratch());
}

Scratch Meter::allocate_scratch() {
    const int stride = plan_.padded_pixels + kPad;
    Scratch scratch;
    scratch.raw = arena_.allocate<char>(kBatch * stride * sizeof(float));
    scratch.floats = arena_.allocate<float>(kBatch * stride + kPad);
    scratch.words = arena_.allocate<int16_t>(kPad + kBatch * (stride + kPad));
    scratch.sums = arena_.allocate<int16_t>(kBatch * (plan_.padded_blocks + 2 * kPad));
    scratch.bounds = arena_.allocate<int32_t>(kBatch * plan_.padded_shifts);
    scratch.costs = arena_.allocate<int32_t>(kBatch * plan_.padded_shifts);
    scratch.exact = arena_.allocate<double>(plan_.pixels);
    if (!plan_.with_margin) return scratch;
    const int cell_stride = plan_.with_margin->padded_pixels + kPad;
    scratch.cell_raw = arena_.allocate<char>(kBatch * cell_stride * sizeof(float));
    scratch.cell_floats = arena_.allocate<float>(kBatch * cell_stride + kPad);
    return scratch;
}

void Meter::run(Task task) {
    task.frame.full_scale = full_scale_of(task.frame.type, plan_.full_scale);
    task.residuals = residuals_;
    require(task.searched || plan_.templates, "this meter was built without the search tables");
    if (!workers_) return kernel_(task, scratch_[0], 0, plan_.count);
    const int chunk = round_up(plan_.count / (8 * workers_->size()) + 1, kBatch);
    workers_->run((plan_.count + chunk - 1) / chunk, [&](int thread, int number) {
        kernel_(task, scratch_[thread], number * chunk, std::min((number + 1) * chunk, plan_.count));
    });
}

// When few lit subapertures match, those that seem to are more likely chance than lock.
FrameSummary Meter::summarise(Output output) const {
    const int n = plan_.count;
    finish_sigma(plan_, residuals_, output);
    int valid = 0, lit = 0;
    float tip = 0, tilt = 0, correlation = 0;
#pragma omp simd reduction(+ : valid, lit, tip, tilt, correlation)
    for (int i = 0; i < n; ++i) {
        const int good = output.flags[i] == 0;
        valid += good;
        lit += (output.flags[i] & (kDark | kMasked | kNotFinite)) == 0;
        tip += output.rows[kTiltX * n + i];
        tilt += output.rows[kTiltY * n + i];
        correlation += output.rows[kCorrelation * n + i] * float(good);
    }
    int unsaturated = lit;
    if (valid < plan_.min_lock * lit)
        for (int i = 0; i < n; ++i) unsaturated -= output.flags[i] == kSaturated;
    if (valid > 0 && valid >= plan_.min_lock * unsaturated)
        return {valid, lit, tip / valid, tilt / valid, correlation / valid};
    for (int i = 0; i < n; ++i) {
        if (output.flags[i] == 0) output.flags[i] = kNoLock;
        for (int row = kShiftX; row <= kSigmaY; ++row) output.rows[row * n + i] = 0;
    }
    return {0, lit, 0, 0, 0};
}

FrameSummary Meter::measure(FrameView frame, Output output) {
    std::lock_guard lock(busy_);
    run({&plan_, frame, minima_, nullptr, output, false});
    return summarise(output);
}

void Meter::search(FrameView frame, Minimum* minima) {
    std::lock_guard lock(busy_);
    run({&plan_, frame, minima, nullptr, {}, false});
}

FrameSummary Meter::finish(FrameView frame, Minimum* minima, const float* distances, const PixelSums* sums,
                           Output output) {
    require(distances || plan_.mismatch != kCovariance, "a covariance needs distances");
    for (int i = 0; i < plan_.count; ++i)
        require(unsigned(minima[i].index) < unsigned(plan_.shifts), "a minimum is off the grid");
    std::lock_guard lock(busy_);
    run({&plan_, frame, minima, distances, output, true, sums});
    return summarise(output);
}

}  // namespace wfs
