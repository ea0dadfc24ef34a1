// algorithms.refinement.gauss_newton_step, on tables of the reference at every quarter pixel.
#pragma once

#include "interpolate.hpp"
#include "patch.hpp"
#include "quantise.hpp"

namespace wfs {
namespace {

// A longer step means that the linear model does not hold, and the interpolated position stands.
constexpr float kMaxStep = 0.5f;
// The fraction of their fine detail that two images share is believed within these limits. On a smooth slope, such as a
// penumbra's, it says little.
constexpr float kMinAgreement = 0.7f, kMaxAgreement = 1.2f;
// That of a half-lit subaperture in poor seeing, down to which `sigma` follows it.
constexpr float kBlurredAgreement = 0.45f;
// px^2. With more noise than this times its curvature, a reference that shares less has gradients that are mostly
// noise, and the interpolated position stands too.
constexpr float kNoisyReference = 0.05f;
// Two nodes are blended within this fraction of their distance around their midpoint, so the result has no jump.
constexpr float kBlend = 0.01f;

// A place at which the tables are known, in quarter pixels of the search grid.
struct Node {
    int x, y;

    WFS_INLINE int phase() const { return unsigned(y) % kPhases * kPhases + unsigned(x) % kPhases; }
    WFS_INLINE int row() const { return unsigned(y) / kPhases; }
    WFS_INLINE int column() const { return unsigned(x) / kPhases; }
};

// The tables' entry for the first pixel of the window.
WFS_INLINE const int16_t* tables_at(const Plan& plan, Node node) {
    return plan.phases + (ptrdiff_t(node.phase()) * kDerivatives * plan.side + node.row()) * plan.side + node.column();
}

WFS_INLINE const Fit& fit_at(const Plan& plan, const Fit* fits, Node node) {
    return fits[ptrdiff_t(node.phase()) * plan.shifts + node.row() * plan.span + node.column()];
}

// One window's step, solved at one node.
struct NodeFit {
    int member;  // of the batch
    Node node;
    float weight;
    Patch patch;
    Plane plane;
    Sums sums;
};

// What one window's nodes give, weighted.
struct Step {
    float x, y, variance_x, variance_y;
    float residual;  // counts^2
    bool is_valid;

    // Leaves `e` and returns false where the step has failed, as it does on a pixel that is not finite.
    WFS_INLINE bool apply(float detail, Estimate& e) const {
        if (!is_valid) return false;
        e.x = x;
        e.y = y;
        e.variance_x = variance_x;
        e.variance_y = variance_y;
        e.residual = residual / detail;
        return true;
    }
};

// Adds the step from `start` to `step`, or returns false.
WFS_INLINE bool solve(const Plan& plan, const Fit* fits, const NodeFit& fit, const Estimate& start, Step& step) {
    const Node node = fit.node;
    const auto [p, px, py, pxx, pyy, pxy] = fit.sums.products;
    const Fit& f = fit_at(plan, fits, node);
    const float gain = f.plain[0] * p + f.plain[1] * px + f.plain[2] * py;
    const float plain_x = f.plain[1] * p + f.plain[3] * px + f.plain[4] * py;
    const float plain_y = f.plain[2] * p + f.plain[4] * px + f.plain[5] * py;
    if (!(gain > 0)) return false;
    float along_x = 0, along_y = 0;
    for (int t = 0; t < kDerivatives; ++t) {
        along_x += f.along_x[t] * fit.sums.products[t];
        along_y += f.along_y[t] * fit.sums.products[t];
    }

    // Noise in the reference, or blur in the live image, shortens a step by the ratio of the curvature found to the
    // curvature expected.
    const float expected = f.laplacians[0] * gain + f.laplacians[1] * plain_x + f.laplacians[2] * plain_y;
    const float agreement = (pxx + pyy) / expected;
    const bool is_noisy = plan.residual_noise_factor * plan.noise > kNoisyReference * start.curvature;
    if (is_noisy && !(agreement >= kMinAgreement)) return false;
    const float per_gain = 1 / (gain * clamp(agreement, kMinAgreement, kMaxAgreement));
    const float to_x = node.x * (1.0f / kPhases) + along_x * per_gain;
    const float to_y = node.y * (1.0f / kPhases) + along_y * per_gain;

    // The blur stays in the residual, which tells `sigma` how strong the seeing is.
    const float residual = larger(fit.sums.squares - (gain * p + plain_x * px + plain_y * py), 0.0f);
    const float response = gain * clamp(agreement, kBlurredAgreement, kMaxAgreement);
    const float as_white = residual + smoothed_out_noise(plan, start) * fit.sums.squares;
    const float noise = as_white / (fit.patch.width * fit.patch.height - 4) / (response * response);
    // What the tables and the spline leave when there is no noise at all.
    constexpr float kFloor = 3e-4f * 3e-4f;
    step.x += fit.weight * to_x;
    step.y += fit.weight * to_y;
    step.variance_x += fit.weight * (noise * f.along_x[1] + kFloor);
    step.variance_y += fit.weight * (noise * f.along_y[2] + kFloor);
    step.residual += fit.weight * residual * (1 / (kNorm * kNorm)) * fit.plane.variance;
    return __builtin_fabsf(to_x - start.x) <= kMaxStep && __builtin_fabsf(to_y - start.y) <= kMaxStep;
}

// The steps of a batch. Each stage is a long chain of sums and divisions, so it runs for all before the next begins.
class Steps {
public:
    // `patch_at(node, patch)` says which pixels are fitted there, or returns false if they cannot be.
    template <class PatchAt>
    WFS_INLINE void add(const Plan& plan, int member, const Estimate& e, float variance, PatchAt patch_at) {
        const float last = float(2 * plan.search);
        if (e.x < 0 || e.y < 0 || e.x > last || e.y > last) return;
        const Node nearest{int(e.x * kPhases + 0.5f), int(e.y * kPhases + 0.5f)};
        const float off_x = e.x * kPhases - nearest.x, off_y = e.y * kPhases - nearest.y;
        int count = count_;
        const auto add_node = [&](Node node, float weight) __attribute__((always_inline)) {
            NodeFit& fit = fits_[count++];
            fit.member = member;
            fit.node = node;
            fit.weight = weight;
            fit.plane.variance = variance;
            return patch_at(node, fit.patch);
        };
        if (__builtin_expect(larger_magnitude(off_x, off_y) <= 0.5f - kBlend / 2, 1)) {
            if (!add_node(nearest, 1)) return;
        } else {
            const auto next_weight = [](float off) {
                return larger((__builtin_fabsf(off) - 0.5f) / kBlend + 0.5f, 0.0f);
            };
            const float along_x[] = {1 - next_weight(off_x), next_weight(off_x)};
            const float along_y[] = {1 - next_weight(off_y), next_weight(off_y)};
            for (int k = 0; k < 4; ++k) {
                const int i = k % 2, j = k / 2;
                const Node node{nearest.x + (off_x < 0 ? -i : i), nearest.y + (off_y < 0 ? -j : j)};
                if (along_x[i] * along_y[j] > 0 && !add_node(node, along_x[i] * along_y[j])) return;
            }
        }
        count_ = count;
        variances_[member] = variance;
        steps_[member].is_valid = true;
    }

    // `fits` are those of the patches' tables, and `starts` the estimates that were added.
    WFS_INLINE void solve_all(const Plan& plan, const Fit* fits, const Estimate* starts) {
        plan.subtract_plane ? sum<true>(plan, fits) : sum<false>(plan, fits);
        for (int i = 0; i < count_; ++i) {
            const int b = fits_[i].member;
            steps_[b].is_valid &= solve(plan, fits, fits_[i], starts[b], steps_[b]);
        }
    }

    WFS_INLINE bool apply(int member, Estimate& e) const { return steps_[member].apply(variances_[member], e); }

private:
    template <bool kSloped>
    WFS_INLINE void sum(const Plan& plan, const Fit* fits) {
        for (NodeFit* fit = fits_; fit < fits_ + count_; ++fit)
            if (!fit->patch.words && !fit->patch.cell_gain) fit->plane = fit_plane<kSloped>(fit->patch);
        for (NodeFit* fit = fits_; fit < fits_ + count_; ++fit) {
            if (fit->patch.cell_gain)
                fit->sums = cell_sums(plan, fit->patch, fit_at(plan, fits, fit->node), fit->plane);
            else
                fit->sums = patch_sums<kSloped>(fit->patch, fit->plane, plan.side);
        }
    }

    NodeFit fits_[4 * kBatch];
    int count_ = 0;
    Step steps_[kBatch] = {};
    float variances_[kBatch];  // of the windows, counts^2
};

// Refines on the window those of a batch whose bit is set in `wanted`.
inline void refine(const Task& task, const Window* w, unsigned wanted, Estimate* estimates) {
    const Plan& plan = *task.plan;
    const int n = plan.window;
    const bool has_words = plan.normalize && !task.searched;
    Steps steps;
    for (int b = 0; b < kBatch; ++b) {
        if (!(wanted >> b & 1)) continue;
        steps.add(plan, b, estimates[b], detail_variance(plan, w[b]), [&](Node node, Patch& patch) {
            patch = {w[b].floats, has_words ? w[b].words : nullptr, tables_at(plan, node), n, n, n, w[b].mean};
            return true;
        });
    }
    steps.solve_all(plan, plan.fits, estimates);
    for (int b = 0; b < kBatch; ++b) steps.apply(b, estimates[b]);
}

}  // namespace
}  // namespace wfs
