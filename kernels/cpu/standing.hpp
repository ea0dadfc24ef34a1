// Takes the pull of what stands still out of a match, and tells one that it holds too firmly for that.
//
// A correlation is linear in the live window. So what a known pattern adds to it at each shift can be tabulated, and
// taken out again. What is left is the scene's own bowl.
#pragma once

#include "interpolate.hpp"

namespace wfs {
namespace {

// The least part of the window's variance, and of the bowl's curvature along either axis, that must be the scene's.
// Below it the pattern could as well have chosen the whole-pixel minimum.
constexpr float kMinSceneShare = 0.5f;
constexpr float kWrong = 0.5f;            // px: the error at which a tilt is to be flagged
constexpr float kPullDoubt = 0.3f;        // a pattern is learnt up to a quarter too weak
constexpr float kOtherPullDoubt = 0.45f;  // the tables are those of SDF, which another mismatch only resembles
constexpr float kSigmas = 3;              // of noise, which adds to the pull
// px. So much of a pull is left in, as the learnt pattern's own noise would put as much back. With no more, a large
// error is the noise's doing, and `sigma` tells of it.
constexpr float kLeastPull = 0.1f;
// px for each unit of the pattern's part of the rms. Its chance likeness to the scene's slope moves all tilts alike, so
// that part of it cannot be learnt. The zero point holds it, until haze lets it grow. Empirical.
constexpr float kUnlearntPull = 0.7f;
// A pattern that differs from window to window, as fringes do, gives each a fixed error, which neither the motion shows
// nor the zero point holds. So many times its pull at a typical shift is allowed for. Empirical.
constexpr float kOwnPulls = 1.5f;

// For a window of variance `detail`, whose minimum `interpolate` has found valid. It sets the pull in `e`.
__attribute__((noinline)) inline bool is_held(const Task& task, int number, float detail, Estimate& e) {
    const Plan& plan = *task.plan;
    // The tables are for a mean of 1, and the match is of unit-variance windows.
    const float scale = task.minima[number].mean / __builtin_sqrtf(detail);
    const float rms = scale * plan.standing_rms[number];
    if (rms * rms > 1 - kMinSceneShare) return true;

    float unused[9], d[9];
    around_minimum(task, number, unused, d);
    const Conic whole(d, false);
    const float* added = plan.standing + ptrdiff_t(number) * plan.shifts + task.minima[number].index;
    // The SDF is 2 - 2 correlation.
    for (int i = 0; i < 9; ++i) d[i] += 2 * scale * added[(i / 3 - 1) * plan.span + i % 3 - 1];
    const Conic scene(d, false);
    if (!(scene.a3 > kMinSceneShare * whole.a3 && scene.a5 > kMinSceneShare * whole.a5 && scene.determinant() > 0))
        return true;

    float x, y, scene_x, scene_y;
    whole.minimum(true, x, y);
    scene.minimum(true, scene_x, scene_y);
    const float pull = __builtin_sqrtf((x - scene_x) * (x - scene_x) + (y - scene_y) * (y - scene_y));
    const float sigma = __builtin_sqrtf(larger(e.variance_x, e.variance_y));
    const float grown = larger(rms - plan.standing_rms[number] / plan.contrast, 0.0f);
    const float left = smaller(pull, kLeastPull);
    const float undone = 1 - kLeastPull / larger(pull, kLeastPull);
    e.pull_x = undone * (x - scene_x);
    e.pull_y = undone * (y - scene_y);
    const float doubt = plan.mismatch == kSdf ? kPullDoubt : kOtherPullDoubt;
    const float error = left + doubt * pull + kUnlearntPull * grown + kOwnPulls * scale * plan.own_pull;
    return error > kLeastPull && error + kSigmas * sigma > kWrong;
}

}  // namespace
}  // namespace wfs
