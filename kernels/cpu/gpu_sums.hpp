// The flags and the refinement from the sums that a card has taken, with no pixel.
#pragma once

#include "misfit.hpp"
#include "refine_window.hpp"
#include "standing.hpp"

namespace wfs {
namespace {

// Returns the step from `start` on the square or on the window. The card has chosen the nodes.
template <bool kOnSquare>
WFS_INLINE Step step_from_sums(const Plan& plan, const PixelSums* sums, const Estimate& start) {
    const unsigned last_node = 2 * plan.search * kPhases;
    Step step{};
    step.is_valid = sums->nodes >= 1 && sums->nodes <= kMaxNodes;
    for (int k = 0; step.is_valid && k < sums->nodes; ++k) {
        const PixelSums& record = sums[ptrdiff_t(k) * plan.count];
        const FittedSums& fitted = kOnSquare ? record.square : record.window;
        NodeFit fit;
        fit.node = {int(record.x), int(record.y)};
        if (unsigned(fit.node.x) > last_node || unsigned(fit.node.y) > last_node) return {};
        const auto side_at = [&](int node) { return plan.extents[node].last - plan.extents[node].first; };
        fit.patch.width = kOnSquare ? side_at(fit.node.x) : plan.window;
        fit.patch.height = kOnSquare ? side_at(fit.node.y) : plan.window;
        fit.weight = record.weight;
        fit.plane.variance = kOnSquare ? fitted.variance : sums->detail;
        for (int t = 0; t < kDerivatives; ++t) fit.sums.products[t] = fitted.products[t];
        fit.sums.squares = kNorm * kNorm;
        const bool is_large_enough = smaller(fit.patch.width, fit.patch.height) >= kMinExtent;
        const Fit* fits = kOnSquare ? plan.with_margin->fits : plan.fits;
        step.is_valid = is_large_enough && solve(plan, fits, fit, start, step);
    }
    return step;
}

WFS_INLINE void flag_and_refine(const Task& task, int number, Estimate& e) {
    const Plan& plan = *task.plan;
    const PixelSums* sums = task.sums + number;
    if (e.flags) return;
    if (sums->misfit > max_misfit(plan, e))
        e.flags = kPoorMatch;
    else if (plan.standing && pattern_dominates(task, number, sums->detail, e))
        e.flags = kStanding;
    if (e.flags || !plan.refine) return;
    const auto refine_on_the_window = [&] { step_from_sums<false>(plan, sums, e).apply(sums->detail, e); };
    if (!plan.extents) return refine_on_the_window();
    Estimate square = e;
    const bool fitted = step_from_sums<true>(plan, sums, e).apply(sums->detail, square);
    choose_step(plan, fitted, square, e, refine_on_the_window);
}

}  // namespace
}  // namespace wfs
