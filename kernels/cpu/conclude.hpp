// From int16 costs to the whole-pixel minimum and its 3x3 neighbourhood, as a search in double precision finds them.
#pragma once

#include "hopeless.hpp"
#include "interpolate.hpp"

namespace wfs {
namespace {

// So many ties cost less to settle than the full search that noise needs.
constexpr int kFewTies = 3;

// The first of `shifts` whose exact mismatch ties with the least.
template <bool kSquares>
int exact_minimum(const Plan& plan, const double* live, const int16_t* shifts, int count) {
    double values[kMaxShifts], least = __builtin_inf();
    for (int i = 0; i < count; ++i) {
        exact_mismatch<kSquares, 1>(plan, live, shifts[i], values + i);
        least = smaller(least, values[i]);
    }
    int first = plan.shifts - 1;
    for (int i = 0; i < count; ++i)
        if (values[i] <= least + kTie * (least + 1)) first = smaller(first, int(shifts[i]));
    return first;
}

template <bool kSquares>
void exact_neighbourhood(const Plan& plan, const double* live, Minimum& found) {
    const int centre = interior(plan, found.index);
    double values[9];
    for (int i = 0; i < 9; i += 3) exact_mismatch<kSquares, 3>(plan, live, neighbour(plan, centre, i), values + i);
    for (int i = 0; i < 9; ++i) found.values[i] = float(values[i]);
}

// For a window too far from the reference in level or contrast to share its int16 scale.
template <bool kSquares>
void search_exactly(const Plan& plan, const Window& w, Tried& tried, double* exact, Minimum& found) {
    match_exactly(plan, w, exact);
    for (int k = 0; k < plan.shifts; ++k) tried.list[k] = int16_t(k);
    found.index = exact_minimum<kSquares>(plan, exact, tried.list, plan.shifts);
    exact_neighbourhood<kSquares>(plan, exact, found);
}

// px rms. The backends must agree to 0.001 px, which is then beyond 6 sigma.
constexpr float kMaxRoundingPx = 1.5e-4f;
constexpr float kRoundingVariance = 1.0f / 12;  // steps^2, of an error that is uniform within a step
// In ADF the live window's rounding differs from shift to shift, as the templates' does. So it counts as a template
// that is sqrt(2) times as coarse, and this leaves a margin.
constexpr float kAdfCoarseness = 1.6f;
// A residual is 2 (1 - correlation) in SDF, and 2 / kSquaresPerAbsolute times (1 - correlation) in ADF squared, or this
// when rounded up.
constexpr float kAdfResidualScale = 1.3f;
// Equal pixels round alike, and in a sum of absolute values those errors do not average out. That shows when a window
// has few levels: it is faint, under 2 counts rms, or is a pattern with edges of a pixel, whose bowl is steeper than
// that of a scene which the optics have blurred.
constexpr float kFewLevelsVariance = 4.0f, kSharpTrace = 0.8f;

// Whether rounding to int16 could move the interpolated minimum by more than kMaxRoundingPx.
template <bool kSquares>
WFS_INLINE bool too_shallow(const Plan& plan, const Window& w, const float* values) {
    float s[9];
    for (int i = 0; i < 9; ++i) s[i] = kSquares ? values[i] : values[i] * values[i];
    const Conic bowl(s, false);
    const float trace = bowl.a3 + bowl.a5;
    // What is going to be flagged needs no more digits. The centre lies at most half a trace above the floor.
    const float poorest = (kSquares ? 2 : kAdfResidualScale) * (1 - plan.min_correlation) + 0.5f * trace;
    if (!(bowl.determinant() > 0 && s[4] < poorest)) return false;
    // Unsquared ADF magnifies the errors of equal pixels.
    if (!kSquares && (w.variance < kFewLevelsVariance || trace > kSharpTrace || plan.mismatch == kAdf)) return true;
    const auto too_flat = [&](const Conic& conic) {
        // `flatness` is at least 1 / a along any axis. With v = kRoundingVariance / kNorm^2, the live window's rounding
        // is noise, and gives the position the variance v / a. A template's moves its cost s by a variance of
        // 4 v s step^2, and so the position by v s step^2 / (2 a^2).
        const float flatness = (conic.a3 + conic.a5) / conic.determinant();
        const float step = kSquares ? plan.coarseness : kAdfCoarseness;
        constexpr float kMost = kMaxRoundingPx * kNorm * kMaxRoundingPx * kNorm / kRoundingVariance;
        return !(flatness > 0 && flatness * (1 + 0.5f * step * step * (s[4] + trace) * flatness) <= kMost);
    };
    return too_flat(bowl) || (plan.least_squares && too_flat(Conic(s, true)));
}

// Lists the shifts that cost `limit` or less, and returns how many there are.
WFS_INLINE int list_ties(const Plan& plan, const Window& w, const Tried& tried, int32_t limit, int16_t* ties) {
    int count = 0;
    if (tried.complete) {
        for (int k = 0; k < plan.shifts; k += 64)
            for (uint64_t bits = entries_at_most(plan, w.costs, k, limit); bits; bits &= bits - 1)
                ties[count++] = int16_t(k + __builtin_ctzll(bits));
        return count;
    }
    for (int i = 0; i < tried.count; ++i) {
        ties[count] = tried.list[i];
        count += w.costs[tried.list[i]] <= limit;
    }
    return count;
}

WFS_INLINE int count_ties(const Plan& plan, const Window& w, const Tried& tried, int32_t limit) {
    int count = 0;
    if (tried.complete)
        for (int k = 0; k < plan.shifts; k += 64)
            count += __builtin_popcountll(entries_at_most(plan, w.costs, k, limit));
    else
        for (int i = 0; i < tried.count; ++i) count += w.costs[tried.list[i]] <= limit;
    return count;
}

template <bool kSquares>
int settle(const Plan& plan, const Window& w, const Tried& tried, int32_t limit, double* exact) {
    int16_t ties[kMaxShifts + 1];
    const int count = list_ties(plan, w, tried, limit, ties);
    match_exactly(plan, w, exact);
    return exact_minimum<kSquares>(plan, exact, ties, count);
}

// The minimum of a hopeless window only decides which flag it gets. So it allows for the rounding that is likely, not
// for all that is possible, and of many ties it compares two: the first, which wins a true tie, and the least.
template <bool kSquares>
int likely_minimum(const Plan& plan, const Window& w, const Tried& tried, double* exact) {
    const int32_t limit = likely_limit<kSquares>(plan, tried.best_cost());
    const int count = count_ties(plan, w, tried, limit), best = tried.best_shift();
    // Equal costs come from a pattern that repeats.
    if (count == count_ties(plan, w, tried, tried.best_cost())) return best;
    if (count <= kFewTies) return settle<kSquares>(plan, w, tried, limit, exact);
    const int first = first_at_most(plan, w.costs, limit);
    // Where the reference has structure in one direction only, as a ramp has, many shifts truly tie.
    if (first == best || (plan.shift_flags[first] & plan.shift_flags[best] & kNoBowl)) return first;
    const int16_t pair[2] = {int16_t(first), int16_t(best)};
    match_exactly(plan, w, exact);
    return exact_minimum<kSquares>(plan, exact, pair, 2);
}

template <bool kSquares>
WFS_INLINE void take_neighbourhood(const Plan& plan, Window& w, Tried& tried, Minimum& found) {
    const int centre = interior(plan, found.index);
    if (!tried.complete && centre != tried.list[4]) {
        const int first = tried.count;
        for (int i = 0; i < 9; ++i)
            if (!tried.has(neighbour(plan, centre, i))) tried.add(neighbour(plan, centre, i));
        evaluate_from<kSquares>(plan, w, tried, first);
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
template <bool kSquares>
bool dismiss(const Task& task, Window& w, Tried& tried, int32_t limit, double* exact, Minimum& found) {
    const Plan& plan = *task.plan;
    if (!tried.complete) surround_ties<kSquares>(plan, w, tried, limit);
    if (!hopeless<kSquares>(plan, w, found, limit)) return false;
    found.index = likely_minimum<kSquares>(plan, w, tried, exact);
    take_neighbourhood<kSquares>(plan, w, tried, found);
    return interpolate(task, w.number).flags != 0;
}

template <bool kSquares>
WFS_INLINE void conclude(const Task& task, Window& w, Tried& tried, double* exact, Minimum& found) {
    const Plan& plan = *task.plan;
    const bool judged = task.output.rows && plan.clearances;  // the caller gets flags, and not the minimum itself
    const int32_t limit = cost_limit<kSquares>(plan, tried.best_cost());
    const int ties = count_ties(plan, w, tried, limit);
    found.index = tried.best_shift();
    if (__builtin_expect(ties > 1, 0)) {
        if (judged && (tried.complete || ties > kFewTies) && dismiss<kSquares>(task, w, tried, limit, exact, found))
            return;
        found.index = settle<kSquares>(plan, w, tried, limit, exact);
    }
    take_neighbourhood<kSquares>(plan, w, tried, found);
    if (!plan.normalize || __builtin_expect(too_shallow<kSquares>(plan, w, found.values), 0)) {
        if (judged && plan.clearances[found.index] == kAlwaysFlagged) return;
        match_exactly(plan, w, exact);
        exact_neighbourhood<kSquares>(plan, exact, found);
    }
}

}  // namespace
}  // namespace wfs
