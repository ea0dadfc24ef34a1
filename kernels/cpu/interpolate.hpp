// From a 3x3 neighbourhood to a position, its predicted error and its flags. Every backend ends here.
#pragma once

#include "plan.hpp"
#include "simd.hpp"

namespace wfs {
namespace {

// Throughout, a mismatch is that of unit-variance windows. Near its minimum it is a bowl, residual + a x^2 for a move
// of x px, and the residual is the variance of what the reference does not explain.

// NO_BOWL. With this fraction of the bowl's trace, the flattest axis has 7 times the error of the other.
constexpr float kMinCurvatureRatio = 0.02f;
// px from the whole-pixel minimum. The nine samples end at 1, so a floor beyond this is a guess.
constexpr float kMaxOffset = 1.5f;

// POOR_MATCH, when the residual beyond the noise equals the mismatch of a move of 2.2 px along the flattest axis.
// Unlike the correlation, this does not improve when a spot or the limb adds contrast but no detail.
constexpr float kMaxResidualPx2 = 5.0f;
constexpr float kMaxSigma = 0.25f;  // px: an error of 1 px is then a 4 sigma event

// AMBIGUOUS. A secondary minimum whose mismatch with this one is D costs D more, give or take
// 2 sqrt(D residual / pixels). At D = 30 residual / pixels that is a lead of 2.7 sigma.
constexpr float kAmbiguityNoise = 30.0f;
// Without noise the pixel grid still hides one, by the mismatch of the move to the nearest whole shift. This is
// the least allowance for it: a move of 0.22 px, squared.
constexpr float kAmbiguityGridPx2 = 0.05f;

// sigma. Least squares gives the position the covariance residual / pixels times the inverse of the bowl's curvature.
constexpr float kSquaresPerAbsolute = 1.5707963f;  // pi / 2: mean square over squared mean absolute of normal noise
// Absolute values waste some of normal noise's information: from nothing where the move outweighs the noise, up to a
// variance of pi / 2 times where it does not. This is an empirical value in between.
constexpr float kAbsoluteVariance = 1.2f;
// A real bowl is x^2 - q x^4. A parabola through three samples misplaces a minimum at x by q x (1 - 4 x^2), whose mean
// square within a pixel is 0.019 q^2. The value is empirical, and adds what a move along the other axis does.
constexpr float kInterpolationVariance = 0.03f;
// A window's border gains and loses scene as it moves, so its bowl is not quite even. That error's variance falls with
// the number of pixels, as noise does. Empirical: 0.007 px for a 24 px window.
constexpr float kBorderVariance = 0.03f;
// The same parabola's floor lies 3 q x^2 (1 - x^2) above the true one. The corners' share of that is empirical.
constexpr float kFloorExcess = 3.0f, kCornerExcess = 3.0f;
// The floor may still lie too high by so many q^2 px^2, which must not pass for blur.
constexpr float kFloorUncertainty = 1.25f;

struct Estimate {
    float x, y;                    // position on the search grid: the paper's (i, j) plus the search range
    float variance_x, variance_y;  // px^2, were all the residual white noise. The flags go by these
    float noise_variance;          // the sum of the two, without what the interpolation adds
    float residual, inverse_curvature_x, inverse_curvature_y;  // as in Residuals
    float white;                                               // Minimum::noise, over the variance
    float correlation;
    float curvature, flattest;  // of the bowl, as the mean of both axes and along the flattest: residual per px^2
    float bias_x, bias_y;       // px of `x` and `y` that are owed to what stands still
    uint16_t flags;
};

// algorithms.subpixel
struct Conic {
    float a2, a3, a4, a5, a6;

    WFS_INLINE Conic(const float* s, bool least_squares) {
        float row[3] = {s[3], s[4], s[5]}, column[3] = {s[1], s[4], s[7]};
        if (least_squares) {
            for (int i = 0; i < 3; ++i) {
                row[i] = (s[i] + s[3 + i] + s[6 + i]) * (1.0f / 3);
                column[i] = (s[3 * i] + s[3 * i + 1] + s[3 * i + 2]) * (1.0f / 3);
            }
        }
        a2 = 0.5f * (row[2] - row[0]);
        a3 = 0.5f * (row[2] + row[0]) - row[1];
        a4 = 0.5f * (column[2] - column[0]);
        a5 = 0.5f * (column[2] + column[0]) - column[1];
        a6 = 0.25f * ((s[8] - s[6]) - (s[2] - s[0]));
    }
    WFS_INLINE float determinant() const { return a3 * a5 - 0.25f * a6 * a6; }
    WFS_INLINE void minimum(bool two_dimensional, float& x, float& y) const {
        const float cross = two_dimensional ? a6 : 0;
        const float scale = 1 / (cross * cross - 4 * a3 * a5);
        x = (2 * a2 * a5 - a4 * cross) * scale;
        y = (2 * a3 * a4 - a2 * cross) * scale;
    }
};

// Flags that need no search.
WFS_INLINE uint16_t light_flags(const Task& task, int number, float mean, int saturated) {
    const Plan& plan = *task.plan;
    uint16_t flags = plan.window_flags[number];
    if (!__builtin_isfinite(mean)) return flags | kNotFinite;
    if (task.frame.full_scale == 0) return flags;
    if (mean < plan.dark_level * task.frame.full_scale) flags |= kDark;
    if (saturated >= plan.saturated_fraction * plan.pixels) flags |= kSaturated;
    return flags;
}

// A secondary minimum with less SDF than this matches as well, within what noise and the pixel grid can hide.
template <class Value>
WFS_INLINE Value ambiguity_threshold(const Plan& plan, Value half_trace, Value residual) {
    return kAmbiguityGridPx2 * half_trace + kAmbiguityNoise * residual / float(plan.pixels);
}

// What the noise of both images leaves in the residual of a perfect match. `white` is as in Estimate.
WFS_INLINE float expected_noise(const Plan& plan, float white) {
    return plan.residual_noise_factor * (white + plan.noise);
}

// Smoothing takes more of the noise out of a residual than out of a shift. This is the difference.
WFS_INLINE float smoothed_out_noise(const Plan& plan, const Estimate& e) {
    return (plan.shift_noise_factor - plan.residual_noise_factor) * e.white;
}

// `s` is what the chosen method interpolates. `d` is the same match as an SDF of unit-variance windows.
WFS_INLINE void around_minimum(const Task& task, int number, float* s, float* d) {
    const Plan& plan = *task.plan;
    const Minimum& found = task.minima[number];
    const float per_variance = 1 / found.variance;
    const float* values = found.values;
    for (int i = 0; i < 9; ++i) s[i] = values[i];
    if (plan.mismatch == kSdf) {
        for (int i = 0; i < 9; ++i) d[i] = values[i] * per_variance;
    } else if (plan.mismatch == kCovariance) {
        for (int i = 0; i < 9; ++i) d[i] = task.distances[9 * number + i];
    } else {
        for (int i = 0; i < 9; ++i) d[i] = values[i] * values[i] * (kSquaresPerAbsolute * per_variance);
        for (int i = 0; plan.mismatch == kAdf2 && i < 9; ++i) s[i] *= s[i];
    }
}

WFS_INLINE Estimate interpolate(const Task& task, int number) {
    const Plan& plan = *task.plan;
    const Minimum& found = task.minima[number];
    Estimate e{};
    e.flags = light_flags(task, number, found.mean, found.saturated);
    if (!e.flags && !(found.variance > 0)) e.flags = kNoBowl;
    if (e.flags) return e;

    const unsigned row = unsigned(found.index) / unsigned(plan.span);
    const unsigned column = found.index - row * plan.span;
    bool border = row - 1 >= unsigned(plan.span - 2) || column - 1 >= unsigned(plan.span - 2);
    float s[9], d[9];
    around_minimum(task, number, s, d);
    if (plan.mismatch == kCovariance)
        for (int i = 0; i < 9; ++i) border |= !__builtin_isfinite(s[i]);
    e.flags |= plan.shift_flags[found.index];
    if (border) e.flags |= kBorder;
    if (e.flags) return e;

    const Conic bowl(d, false);
    float bowl_x, bowl_y;
    bowl.minimum(true, bowl_x, bowl_y);
    float x = bowl_x, y = bowl_y;
    const bool is_2qi = plan.two_dimensional && !plan.least_squares;
    const bool is_quadratic = plan.mismatch == kSdf || plan.mismatch == kAdf2;
    if (!(is_2qi && is_quadratic)) Conic(s, plan.least_squares).minimum(plan.two_dimensional, x, y);

    const float half_trace = 0.5f * (bowl.a3 + bowl.a5), determinant = bowl.determinant();
    const float flattest = half_trace - __builtin_sqrtf(larger(half_trace * half_trace - determinant, 0.0f));
    const float offset = larger(larger_magnitude(x, y), larger_magnitude(bowl_x, bowl_y));
    const bool is_bowl = flattest > 2 * kMinCurvatureRatio * half_trace && half_trace > 0;
    if (!(is_bowl && offset <= kMaxOffset && x == x && y == y)) {
        e.flags = kNoBowl;
        return e;
    }

    const float x2 = smaller(bowl_x * bowl_x, 1.0f), y2 = smaller(bowl_y * bowl_y, 1.0f);
    const float excess = kFloorExcess * plan.quartic *
                         (bowl.a3 * x2 * (1 - x2) + bowl.a5 * y2 * (1 - y2) + kCornerExcess * half_trace * x2 * y2);
    const float residual = larger(d[4] + 0.5f * (bowl.a2 * bowl_x + bowl.a4 * bowl_y) - excess, 0.0f);
    e.correlation = 1 - 0.5f * residual;
    e.curvature = half_trace;
    e.flattest = flattest;
    e.residual = residual - half_trace * kFloorUncertainty * plan.quartic * plan.quartic;
    e.inverse_curvature_x = bowl.a5 / determinant;
    e.inverse_curvature_y = bowl.a3 / determinant;
    e.x = column + x;
    e.y = row + y;

    e.white = found.noise / found.variance;
    const float inefficiency = plan.mismatch == kSdf ? 1.0f : kAbsoluteVariance;
    const float noise = (residual + smoothed_out_noise(plan, e)) / (plan.pixels * determinant) * inefficiency;
    const float interpolation = plan.quartic * plan.quartic * kInterpolationVariance + kBorderVariance / plan.pixels;
    e.noise_variance = noise * (bowl.a3 + bowl.a5);
    e.variance_x = noise * bowl.a5 + interpolation + (x - bowl_x) * (x - bowl_x);
    e.variance_y = noise * bowl.a3 + interpolation + (y - bowl_y) * (y - bowl_y);

    if (plan.min_correlation == 0) return e;
    const bool is_unexplained = residual - expected_noise(plan, e.white) > kMaxResidualPx2 * flattest;
    const bool is_imprecise = noise * larger(bowl.a3, bowl.a5) > kMaxSigma * kMaxSigma;
    if (e.correlation < plan.min_correlation || is_unexplained || is_imprecise) e.flags |= kPoorMatch;
    if (plan.secondary_minima[found.index] < ambiguity_threshold(plan, half_trace, residual)) e.flags |= kAmbiguous;
    return e;
}

}  // namespace
}  // namespace wfs
