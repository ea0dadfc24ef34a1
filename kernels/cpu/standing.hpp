// Takes the bias of a fixed pattern out of a match, and flags a match that the pattern biases too much for that.
//
// A correlation is linear in the live window. So what a known pattern adds to it at each shift can be tabulated, and
// taken out again. What is left is the scene's own bowl.
#pragma once

#include "interpolate.hpp"

namespace wfs {
namespace {

// The least fraction of the window's variance, and of the bowl's curvature along either axis, that is the scene's.
// Below it the pattern could as well have chosen the whole-pixel minimum.
constexpr float kMinSceneFraction = 0.5f;
constexpr float kMaxErrorPx = 0.5f;              // px: the error at which a tilt is to be flagged
constexpr float kBiasUncertainty = 0.3f;         // a pattern is learnt up to a quarter too weak
constexpr float kNonSdfBiasUncertainty = 0.45f;  // the tables are those of SDF, which another mismatch only resembles
constexpr float kSigmas = 3;                     // of noise, which adds to the bias
// px. So much of a bias is left in, as the learnt pattern's own noise would put as much back. With no more, a large
// error is the noise's doing, and `sigma` tells of it.
constexpr float kUncorrectedBias = 0.1f;
// px for each unit of the pattern's fraction of the rms. Its chance likeness to the scene's slope moves all tilts
// alike, so that part of it cannot be learnt. The zero point holds it, until haze lets it grow. Empirical.
constexpr float kUnlearntBias = 0.7f;
// A pattern that differs from window to window, as fringes do, gives each a fixed error, which neither the motion shows
// nor the zero point holds. So many times its bias at a typical shift is allowed for. Empirical.
constexpr float kLocalBiasFactor = 1.5f;

// For a window of variance `detail`, whose minimum `interpolate` has found valid. It sets the bias in `e`.
__attribute__((noinline)) inline bool pattern_dominates(const Task& task, int number, float detail, Estimate& e) {
    const Plan& plan = *task.plan;
    // The tables are for a mean of 1, and the match is of unit-variance windows.
    const float scale = task.minima[number].mean / __builtin_sqrtf(detail);
    const float rms = scale * plan.standing_rms[number];
    if (rms * rms > 1 - kMinSceneFraction) return true;

    float unused[9], d[9];
    around_minimum(task, number, unused, d);
    const Conic whole(d, false);
    const float* added = plan.standing + ptrdiff_t(number) * plan.shifts + task.minima[number].index;
    // The SDF is 2 - 2 correlation.
    for (int i = 0; i < 9; ++i) d[i] += 2 * scale * added[(i / 3 - 1) * plan.span + i % 3 - 1];
    const Conic scene(d, false);
    const bool scene_dominates = scene.a3 > kMinSceneFraction * whole.a3 && scene.a5 > kMinSceneFraction * whole.a5;
    if (!(scene_dominates && scene.determinant() > 0)) return true;

    float x, y, scene_x, scene_y;
    whole.minimum(true, x, y);
    scene.minimum(true, scene_x, scene_y);
    const float bias = __builtin_sqrtf((x - scene_x) * (x - scene_x) + (y - scene_y) * (y - scene_y));
    const float sigma = __builtin_sqrtf(larger(e.variance_x, e.variance_y));
    const float grown = larger(rms - plan.standing_rms[number] / plan.contrast, 0.0f);
    const float uncorrected = smaller(bias, kUncorrectedBias);
    const float corrected_fraction = 1 - kUncorrectedBias / larger(bias, kUncorrectedBias);
    e.bias_x = corrected_fraction * (x - scene_x);
    e.bias_y = corrected_fraction * (y - scene_y);
    const float uncertainty = plan.mismatch == kSdf ? kBiasUncertainty : kNonSdfBiasUncertainty;
    const float local = kLocalBiasFactor * scale * plan.local_bias;
    const float error = uncorrected + uncertainty * bias + kUnlearntBias * grown + local;
    return error > kUncorrectedBias && error + kSigmas * sigma > kMaxErrorPx;
}

}  // namespace
}  // namespace wfs
