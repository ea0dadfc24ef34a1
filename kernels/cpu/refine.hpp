// algorithms.refinement.gauss_newton_step, on tables of the reference at every quarter pixel.
#pragma once

#include "interpolate.hpp"
#include "window.hpp"

namespace wfs {
namespace {

// A longer step means that the linear model does not hold, and the interpolated position stands.
constexpr float kMaxStep = 0.5f;
// So it does when the images share less than this part of their fine detail: the gradients are then mostly noise.
constexpr float kMinAgreement = 0.7f;

struct Step {
    float x, y, variance_x, variance_y, residual;
};

// Sums over the fitted pixels of the live image, which has lost its mean or plane.
struct Sums {
    float p, px, py, laplacian;  // its products with the four tables
    float squares;
    int pixels;
};

// The step from (x, y), solved at the table's node (node_x, node_y).
WFS_INLINE bool solve(const Plan& plan, const float* fits, const Sums& sums, float x, float y, int node_x, int node_y,
                      Step& step) {
    const int phase = node_y % kPhases * kPhases + node_x % kPhases, row = node_y / kPhases, column = node_x / kPhases;
    const float p = sums.p, px = sums.px, py = sums.py, laplacian = sums.laplacian;
    const float* f = fits + (ptrdiff_t(phase) * plan.shifts + row * plan.span + column) * 9;
    const float gain = f[0] * p + f[1] * px + f[2] * py;
    const float along_x = f[1] * p + f[3] * px + f[4] * py, along_y = f[2] * p + f[4] * px + f[5] * py;
    if (!(gain > 0)) return false;

    // Noise in the reference, or blur in the live image, shortens a step by the ratio of the curvature found to the
    // curvature expected. That part of the rounding to the node is given back, as if the step began at (x, y).
    const float agreement = laplacian / (f[6] * gain + f[7] * along_x + f[8] * along_y);
    if (!(agreement >= kMinAgreement)) return false;
    const float unreached = 1 - smaller(agreement, 2.0f);
    const float from_x = node_x * (1.0f / kPhases), from_y = node_y * (1.0f / kPhases), share = 1 / gain;
    step.x = from_x + along_x * share + unreached * (x - from_x);
    step.y = from_y + along_y * share + unreached * (y - from_y);

    const float residual = larger(sums.squares - (gain * p + along_x * px + along_y * py), 0.0f);
    step.residual = residual / sums.squares;
    const float noise = residual / (sums.pixels - 4) * share * share;
    // What the tables and the spline leave when there is no noise at all.
    constexpr float kFloor = 3e-4f * 3e-4f;
    step.variance_x = noise * f[3] + kFloor;
    step.variance_y = noise * f[5] + kFloor;
    return __builtin_fabsf(step.x - x) <= kMaxStep && __builtin_fabsf(step.y - y) <= kMaxStep;
}

// The tables' entry for the first pixel of the window.
WFS_INLINE const float* tables_at(const Plan& plan, int node_x, int node_y) {
    const int phase = node_y % kPhases * kPhases + node_x % kPhases;
    return plan.phases + (ptrdiff_t(phase) * plan.side + node_y / kPhases) * 4 * plan.side + node_x / kPhases;
}

// `w.floats` less `w.mean` has no mean or plane.
WFS_INLINE Sums window_sums(const Plan& plan, const Window& w, int node_x, int node_y) {
    const int n = plan.window, side = plan.side;
    Floats sum[4] = {};
    for (int left = 0; left < n; left += kLanes) {
        const Ints inside = lane_numbers() < n - left;
        const float* live = w.floats + left;
        const float* table = tables_at(plan, node_x, node_y) + left;
        for (int r = 0; r < n; ++r, live += n, table += 4 * side) {
            const Floats value = inside ? load<Floats>(live) - w.mean : Floats{};
            for (int t = 0; t < 4; ++t) sum[t] += value * load<Floats>(table + t * side);
        }
    }
    return {total(sum[0]), total(sum[1]), total(sum[2]), total(sum[3]), w.variance * plan.pixels, plan.pixels};
}

// Moves `e` by what `step_at(node_x, node_y, step)` finds, or leaves it and returns false.
template <class StepAt>
WFS_INLINE bool take_step(const Plan& plan, Estimate& e, StepAt step_at) {
    const float last = float(2 * plan.search);
    if (e.x < 0 || e.y < 0 || e.x > last || e.y > last) return false;
    // The nearest node does the work. Two share it just around the midpoint, so that the result has no jump there.
    const int node_x = int(e.x * kPhases), node_y = int(e.y * kPhases);
    const auto upper_share = [](float rest) { return smaller(larger((rest - 0.5f) * 100 + 0.5f, 0.0f), 1.0f); };
    const float share_x = upper_share(e.x * kPhases - node_x), share_y = upper_share(e.y * kPhases - node_y);
    Step mixed{};
    for (int j = share_y == 1; j <= (share_y > 0); ++j) {
        for (int i = share_x == 1; i <= (share_x > 0); ++i) {
            Step step;
            if (!step_at(node_x + i, node_y + j, step)) return false;
            const float weight = (i ? share_x : 1 - share_x) * (j ? share_y : 1 - share_y);
            mixed.x += weight * step.x;
            mixed.y += weight * step.y;
            mixed.variance_x += weight * step.variance_x;
            mixed.variance_y += weight * step.variance_y;
            mixed.residual += weight * step.residual;
        }
    }
    e.x = mixed.x;
    e.y = mixed.y;
    e.variance_x = mixed.variance_x;
    e.variance_y = mixed.variance_y;
    e.residual = mixed.residual;
    return true;
}

inline void refine(const Plan& plan, Window& w, double* exact, Estimate& e) {
    if (plan.subtract_plane) {
        w.variance = float(match_exactly(plan, w, exact));
        w.mean = 0;
        for (int i = 0; i < plan.pixels; ++i) w.floats[i] = float(exact[i]);
    }
    take_step(plan, e, [&](int node_x, int node_y, Step& step) {
        return solve(plan, plan.fits, window_sums(plan, w, node_x, node_y), e.x, e.y, node_x, node_y, step);
    });
}

}  // namespace
}  // namespace wfs
