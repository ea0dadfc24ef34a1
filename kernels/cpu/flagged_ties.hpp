// Recognises, from int16 costs alone, a window that is flagged whichever of its tied shifts is the true minimum.
#pragma once

#include "interpolate.hpp"
#include "search.hpp"

namespace wfs {
namespace {

// Steps, as `cost_beyond` takes them: about 7 sigma of what independent roundings do to a cost.
constexpr int kLikelyRounding = 3;

// After a pruned search: computes the costs beside each tie that the reference does not flag, and sets those that are
// still unknown beyond any limit.
template <bool kIsSdf>
void evaluate_around_ties(const Plan& plan, Window& w, KnownCosts& known, int32_t limit) {
    const int first_new = known.count;
    for (int i = 0; i < first_new; ++i) {
        const int shift = known.list[i];
        if (w.costs[shift] > limit || plan.ambiguity_margins[shift] == kAlwaysFlagged) continue;
        for (int side = 1; side < 9; side += 2)
            if (!known.has(neighbour(plan, shift, side))) known.add(neighbour(plan, shift, side));
    }
    evaluate_from<kIsSdf>(plan, w, known, first_new);
    for (int k = 0; k < plan.shifts; k += kLanes) {
        const Ints has = (Ints{} + int32_t(known.set[k >> 6] >> (k & 63))) >> lane_numbers() & 1;
        store(w.costs + k, has != 0 ? load<Ints>(w.costs + k) : Ints{} + INT32_MAX);
    }
}

// Whether `interpolate` would flag every shift that costs `limit` or less, were it the minimum. Each of its tests is
// applied to the most favourable bowl that the shift's four nearest neighbours allow.
template <bool kIsSdf>
bool all_ties_are_flagged(const Plan& plan, const Window& w, const Minimum& found, int32_t limit) {
    // To `d` of `interpolate`.
    const float unit = plan.cost_unit;
    const float scale = (kIsSdf ? unit : unit * unit * kSquaresPerAbsolute) / found.variance;
    const float noise = expected_noise(plan, found.noise / found.variance);
    const auto distances = [&](int at) {
        const Floats cost = __builtin_convertvector(load<Ints>(w.costs + at), Floats);
        return (kIsSdf ? cost : cost * cost) * scale;
    };
    const float rounding = float(kIsSdf ? kLikelyRounding : kLikelyRounding * plan.window) * __builtin_sqrtf(scale);
    const float farthest = __builtin_sqrtf(scale * limit * (kIsSdf ? 1.0f : limit));
    const float error = rounding * (2 * farthest + rounding);
    // At a minimum, |a2| <= a3 and |a4| <= a5. So the residual lies at most this many traces below the centre.
    // In the excess, x^2 (1 - x^2) is at most 1/4 and x^2 y^2 at most 1.
    const float dip = 0.5f * kMaxOffset + kFloorExcess * (0.25f + 0.5f * kCornerExcess) * plan.quartic;

    const int end = plan.shifts - plan.span - 1;
    for (int k = plan.span + 1; k < end; k += kLanes) {
        const Ints tied = (load<Ints>(w.costs + k) <= limit) & (lane_numbers() < end - k);
        if (!at_most(tied, Ints{} - 1)) continue;
        const Floats centre = distances(k), zero{};
        const Floats a3 = 0.5f * (distances(k - 1) + distances(k + 1)) - centre;
        const Floats a5 = 0.5f * (distances(k - plan.span) + distances(k + plan.span)) - centre;
        const Floats half_trace = larger(0.5f * (a3 + a5) - 2 * error, zero);
        const Floats flattest = smaller(a3, a5) + 2 * error;
        const Floats residual = larger(centre - error - dip * (a3 + a5 + 4 * error), zero);
        const Ints no_bowl = flattest <= 2 * kMinCurvatureRatio * half_trace;
        const Ints poor = (residual > 2 * (1 - plan.min_correlation)) | (residual - noise > kMaxResidualPx2 * flattest);
        const Floats margin = load<Floats>(plan.ambiguity_margins + k);
        const Ints ambiguous = margin < ambiguity_threshold(plan, half_trace, residual);
        if (at_most(tied & ~(no_bowl | poor | ambiguous), Ints{} - 1)) return false;
    }
    return true;
}

}  // namespace
}  // namespace wfs
