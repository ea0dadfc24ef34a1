// From int16 costs to the whole-pixel minimum and its 3x3 neighbourhood, as a search in double precision finds them.
#pragma once

#include "flagged_ties.hpp"

namespace wfs {
namespace {

// So many ties cost less to settle than the full search that noise needs.
constexpr int kFewTies = 3;

// The first of `shifts` whose exact mismatch ties with the least.
template <bool kIsSdf>
int exact_minimum(const Plan& plan, const double* live, const int16_t* shifts, int count) {
    double values[kMaxShifts], least = __builtin_inf();
    for (int i = 0; i < count; ++i) {
        exact_mismatch<kIsSdf, 1>(plan, live, shifts[i], values + i);
        least = smaller(least, values[i]);
    }
    int first = plan.shifts - 1;
    for (int i = 0; i < count; ++i)
        if (values[i] <= least + kTie * (least + 1)) first = smaller(first, int(shifts[i]));
    return first;
}

template <bool kIsSdf>
void exact_neighbourhood(const Plan& plan, const double* live, Minimum& found) {
    const int centre = interior(plan, found.index);
    double values[9];
    for (int i = 0; i < 9; i += 3) exact_mismatch<kIsSdf, 3>(plan, live, neighbour(plan, centre, i), values + i);
    for (int i = 0; i < 9; ++i) found.values[i] = float(values[i]);
}

// For a window too far from the reference in level or contrast to share its int16 scale.
template <bool kIsSdf>
void search_exactly(const Plan& plan, const Window& w, KnownCosts& known, double* exact, Minimum& found) {
    match_exactly(plan, w, exact);
    for (int k = 0; k < plan.shifts; ++k) known.list[k] = int16_t(k);
    found.index = exact_minimum<kIsSdf>(plan, exact, known.list, plan.shifts);
    exact_neighbourhood<kIsSdf>(plan, exact, found);
}

// px rms. The backends must agree to 0.001 px, which is then beyond 6 sigma.
constexpr float kMaxRoundingPx = 1.5e-4f;
constexpr float kRoundingVariance = 1.0f / 12;  // steps^2, of an error that is uniform within a step
// In ADF the live window's rounding differs from shift to shift, as the templates' does. So it counts as a template
// that is sqrt(2) times as coarse, and this leaves a margin.
constexpr float kAdfTemplateScale = 1.6f;
// A residual is 2 (1 - correlation) in SDF, and 2 / kSquaresPerAbsolute times (1 - correlation) in ADF squared, or this
// when rounded up.
constexpr float kAdfResidualScale = 1.3f;
// Equal pixels round alike, and in a sum of absolute values those errors do not average out. That shows when a window
// has few levels: it is faint, under 2 counts rms, or is a pattern with edges of a pixel, whose bowl is steeper than
// that of a scene which the optics have blurred.
constexpr float kFewLevelsVariance = 4.0f, kSharpTrace = 0.8f;

// Whether rounding to int16 could move the interpolated minimum by more than kMaxRoundingPx.
template <bool kIsSdf>
WFS_INLINE bool rounding_may_show(const Plan& plan, const Window& w, const float* values) {
    float s[9];
    for (int i = 0; i < 9; ++i) s[i] = kIsSdf ? values[i] : values[i] * values[i];
    const Conic bowl(s, false);
    const float trace = bowl.a3 + bowl.a5;
    // What is going to be flagged needs no more digits. The centre lies at most half a trace above the floor.
    const float poorest = (kIsSdf ? 2 : kAdfResidualScale) * (1 - plan.min_correlation) + 0.5f * trace;
    if (!(bowl.determinant() > 0 && s[4] < poorest)) return false;
    // Unsquared ADF magnifies the errors of equal pixels.
    if (!kIsSdf && (w.variance < kFewLevelsVariance || trace > kSharpTrace || plan.mismatch == kAdf)) return true;
    const auto too_flat = [&](const Conic& conic) {
        // `flatness` is at least 1 / a along any axis. With v = kRoundingVariance / kNorm^2, the live window's rounding
        // is noise, and gives the position the variance v / a. A template's moves its cost s by a variance of
        // 4 v s step^2, and so the position by v s step^2 / (2 a^2).
        const float flatness = (conic.a3 + conic.a5) / conic.determinant();
        const float step = kIsSdf ? plan.max_template_scale : kAdfTemplateScale;
        constexpr float kMost = kMaxRoundingPx * kNorm * kMaxRoundingPx * kNorm / kRoundingVariance;
        return !(flatness > 0 && flatness * (1 + 0.5f * step * step * (s[4] + trace) * flatness) <= kMost);
    };
    return too_flat(bowl) || (plan.least_squares && too_flat(Conic(s, true)));
}

// Lists the shifts that cost `limit` or less, and returns how many there are.
WFS_INLINE int list_ties(const Plan& plan, const Window& w, const KnownCosts& known, int32_t limit, int16_t* ties) {
    int count = 0;
    if (known.complete) {
        for (int k = 0; k < plan.shifts; k += 64)
            for (uint64_t bits = entries_at_most(plan, w.costs, k, limit); bits; bits &= bits - 1)
                ties[count++] = int16_t(k + __builtin_ctzll(bits));
        return count;
    }
    for (int i = 0; i < known.count; ++i) {
        ties[count] = known.list[i];
        count += w.costs[known.list[i]] <= limit;
    }
    return count;
}

WFS_INLINE int count_ties(const Plan& plan, const Window& w, const KnownCosts& known, int32_t limit) {
    int count = 0;
    if (known.complete)
        for (int k = 0; k < plan.shifts; k += 64)
            count += __builtin_popcountll(entries_at_most(plan, w.costs, k, limit));
    else
        for (int i = 0; i < known.count; ++i) count += w.costs[known.list[i]] <= limit;
    return count;
}

template <bool kIsSdf>
int break_tie(const Plan& plan, const Window& w, const KnownCosts& known, int32_t limit, double* exact) {
    int16_t ties[kMaxShifts + 1];
    const int count = list_ties(plan, w, known, limit, ties);
    match_exactly(plan, w, exact);
    return exact_minimum<kIsSdf>(plan, exact, ties, count);
}

// Where all ties are flagged, the minimum only decides the flag. So this allows for the rounding that is likely, not
// for all that is possible, and of many ties it compares two: the first, which wins a true tie, and the least.
template <bool kIsSdf>
int likely_minimum(const Plan& plan, const Window& w, const KnownCosts& known, double* exact) {
    const int32_t limit = cost_beyond<kIsSdf>(plan, known.best_cost(), kLikelyRounding);
    const int count = count_ties(plan, w, known, limit), best = known.best_shift();
    // Equal costs come from a pattern that repeats.
    if (count == count_ties(plan, w, known, known.best_cost())) return best;
    if (count <= kFewTies) return break_tie<kIsSdf>(plan, w, known, limit, exact);
    const int first = first_at_most(plan, w.costs, limit);
    // Where the reference has structure in one direction only, as a ramp has, many shifts truly tie.
    if (first == best || (plan.shift_flags[first] & plan.shift_flags[best] & kNoBowl)) return first;
    const int16_t pair[2] = {int16_t(first), int16_t(best)};
    match_exactly(plan, w, exact);
    return exact_minimum<kIsSdf>(plan, exact, pair, 2);
}

template <bool kIsSdf>
WFS_INLINE void take_neighbourhood(const Plan& plan, Window& w, KnownCosts& known, Minimum& found) {
    const int centre = interior(plan, found.index);
    if (!known.complete && centre != known.list[4]) {
        const int first = known.count;
        for (int i = 0; i < 9; ++i)
            if (!known.has(neighbour(plan, centre, i))) known.add(neighbour(plan, centre, i));
        evaluate_from<kIsSdf>(plan, w, known, first);
    }
    const auto row = [&](int first) {
        return __builtin_convertvector(load<FourInts>(w.costs + neighbour(plan, centre, first)), FourFloats) *
               plan.cost_unit;
    };
    // Each row overwrites the fourth value of the last.
    store(found.values, row(0));
    store(found.values + 3, row(3));
    const FourFloats last = row(6);
    for (int i = 0; i < 3; ++i) found.values[6 + i] = last[i];
}

// Returns true only with a minimum in `found` that is flagged, so no valid result comes this way.
template <bool kIsSdf>
bool take_flagged_minimum(const Task& task, Window& w, KnownCosts& known, int32_t limit, double* exact,
                          Minimum& found) {
    const Plan& plan = *task.plan;
    if (!known.complete) evaluate_around_ties<kIsSdf>(plan, w, known, limit);
    if (!all_ties_are_flagged<kIsSdf>(plan, w, found, limit)) return false;
    found.index = likely_minimum<kIsSdf>(plan, w, known, exact);
    take_neighbourhood<kIsSdf>(plan, w, known, found);
    return interpolate(task, w.number).flags != 0;
}

template <bool kIsSdf>
WFS_INLINE void find_minimum(const Task& task, Window& w, KnownCosts& known, double* exact, Minimum& found) {
    const Plan& plan = *task.plan;
    const bool returns_flags = task.output.rows && plan.ambiguity_margins;  // and not the minimum itself
    const int32_t limit = cost_limit<kIsSdf>(plan, known.best_cost());
    const int ties = count_ties(plan, w, known, limit);
    found.index = known.best_shift();
    if (__builtin_expect(ties > 1, 0)) {
        if (returns_flags && (known.complete || ties > kFewTies) &&
            take_flagged_minimum<kIsSdf>(task, w, known, limit, exact, found))
            return;
        found.index = break_tie<kIsSdf>(plan, w, known, limit, exact);
    }
    take_neighbourhood<kIsSdf>(plan, w, known, found);
    if (!plan.normalize || __builtin_expect(rounding_may_show<kIsSdf>(plan, w, found.values), 0)) {
        if (returns_flags && plan.ambiguity_margins[found.index] == kAlwaysFlagged) return;
        match_exactly(plan, w, exact);
        exact_neighbourhood<kIsSdf>(plan, exact, found);
    }
}

}  // namespace
}  // namespace wfs
