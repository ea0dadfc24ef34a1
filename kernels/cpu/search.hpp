// The whole-pixel minimum and its 3x3 neighbourhood, as a full search in double precision would find them.
#pragma once

#include "bounds.hpp"
#include "interpolate.hpp"

namespace wfs {
namespace {

constexpr int kSetWords = (kMaxShifts + 2 * kPad) / 64 + 1;

// The shifts whose cost is known, and the best of them.
struct Tried {
    uint64_t set[kSetWords];
    int16_t list[kMaxShifts + 16];
    int count;
    int64_t best;  // cost << 32 | shift

    // With the 3x3 shifts around `centre`.
    WFS_INLINE void start(const Plan& plan, int centre) {
        if (plan.shifts <= 320) __builtin_memset(set, 0, 5 * sizeof *set);
        else __builtin_memset(set, 0, sizeof set);
        for (int row = 0; row < 3; ++row) {
            const int first = centre + (row - 1) * plan.span - 1;
            set[first >> 6] |= uint64_t(7) << (first & 63);
            if ((first & 63) > 61) set[(first >> 6) + 1] |= 7 >> (64 - (first & 63));
            for (int i = 0; i < 3; ++i) list[3 * row + i] = int16_t(first + i);
        }
        count = 9;
        best = INT64_MAX;
    }
    WFS_INLINE bool has(int shift) const { return set[shift >> 6] >> (shift & 63) & 1; }
    WFS_INLINE void add(int shift) {
        set[shift >> 6] |= uint64_t(1) << (shift & 63);
        list[count++] = int16_t(shift);
    }
    int32_t best_cost() const { return int32_t(best >> 32); }
    int best_shift() const { return int(best & 0xffff); }
};

// For SDF the product; for ADF the sum of max(live, reference).
template <bool kSquares>
WFS_INLINE Ints accumulate(Ints sum, Words live, Words reference) {
    return kSquares ? dot(sum, live, reference) : dot(sum, Words{} + 1, larger(live, reference));
}

template <bool kSquares>
WFS_INLINE int32_t cost_of(const Plan& plan, const Window& w, int shift, int32_t accumulated) {
    const Template& t = plan.templates[shift];
    if constexpr (!kSquares) return 2 * accumulated - w.sum - int32_t(t.term);
    // Half a step up, so that a perfect match is never rounded to less than zero.
    return int32_t((w.squares + 0.5 + t.term) - 2 * t.scale * (accumulated - t.mean * w.sum));
}

template <bool kSquares, int kCount>
WFS_INLINE void record(const Plan& plan, Window& w, const int16_t* shifts, const Ints* sum, int64_t& best) {
    int32_t sums[kCount];
    for (int c = 0; c + 4 <= kCount; c += 4) totals(sum + c, sums + c);
    for (int c = kCount / 4 * 4; c < kCount; ++c) sums[c] = total(sum[c]);
    int64_t least = best;
    for (int c = 0; c < kCount; ++c) {
        const int32_t cost = cost_of<kSquares>(plan, w, shifts[c], sums[c]);
        w.costs[shifts[c]] = cost;
        least = smaller(least, int64_t(cost) << 32 | shifts[c]);
    }
    best = least;
}

// Computes the cost at kCount shifts in one pass over the window.
template <bool kSquares, int kCount>
WFS_INLINE void evaluate(const Plan& plan, Window& w, const int16_t* shifts, int64_t& best) {
    const int16_t* templates[kCount];
    Ints sum[kCount];
    for (int c = 0; c < kCount; ++c) {
        templates[c] = plan.words + plan.templates[shifts[c]].offset;
        sum[c] = Ints{};
    }
    for (ptrdiff_t i = 0, end = plan.pixels; i < end; i += kWordLanes) {
        const Words live = load<Words>(w.words + i);
        for (int c = 0; c < kCount; ++c) sum[c] = accumulate<kSquares>(sum[c], live, load<Words>(templates[c] + i));
    }
    record<kSquares, kCount>(plan, w, shifts, sum, best);
}

// Computes the cost of every shift added since the list had `first` entries.
template <bool kSquares>
WFS_INLINE void evaluate_from(const Plan& plan, Window& w, Tried& tried, int first) {
    for (; first + 8 <= tried.count; first += 8) evaluate<kSquares, 8>(plan, w, tried.list + first, tried.best);
    if (first == tried.count) return;
    for (int c = 0; c < 3; ++c) tried.list[tried.count + c] = tried.list[tried.count - 1];
    for (; first < tried.count; first += 4) evaluate<kSquares, 4>(plan, w, tried.list + first, tried.best);
}

WFS_INLINE int interior(const Plan& plan, int shift) { return plan.templates[shift].interior; }

WFS_INLINE int neighbour(const Plan& plan, int shift, int which) {
    return shift + (which / 3 - 1) * plan.span + (which % 3 - 1);
}

// Computes the cost at the 3x3 shifts around `guess`. A load across two cache lines takes twice as long, and the three
// templates in a row are equally far off a line. So they are read from the line's start, and the live window, which has
// zeros on either side, is read that much earlier. ADF's templates all start on a line.
template <bool kSquares>
WFS_INLINE void try_first_guess(const Plan& plan, Window& w, Tried& tried, int guess) {
    tried.start(plan, interior(plan, guess));
    const int16_t *live[3], *templates[3];
    // The same length for any lead, so that the end of the loop is predicted.
    const int end = plan.pixels + (kSquares ? kWordLanes - 1 : 0);
    for (int row = 0; row < 3; ++row) {
        const int offset = plan.templates[tried.list[3 * row]].offset, lead = offset & (kWordLanes - 1);
        templates[row] = plan.words + offset - lead;
        live[row] = w.words - lead;
    }
    const ptrdiff_t across = plan.templates[1].offset;
    Ints sum[9] = {};
    for (ptrdiff_t i = 0; i < end; i += kWordLanes) {
        for (int row = 0; row < 3; ++row) {
            const Words pixels = load<Words>(live[row] + i);
            for (int c = 0; c < 3; ++c)
                sum[3 * row + c] = accumulate<kSquares>(sum[3 * row + c], pixels, load<Words>(templates[row] + c * across + i));
        }
    }
    record<kSquares, 9>(plan, w, tried.list, sum, tried.best);
}

// Lists every shift that its bound does not rule out. Their costs are still to be computed.
template <bool kSquares>
WFS_INLINE void list_candidates(const Plan& plan, const Window& w, Tried& tried) {
    const Ints limit = Ints{} + bound_limit<kSquares>(plan, w, cost_limit<kSquares>(plan, tried.best_cost()));
    for (int k = 0; k < plan.shifts; k += 64) {
        uint64_t open = 0;
        for (int i = 0; i < 64; i += kLanes) open |= uint64_t(at_most(load<Ints>(w.bounds + k + i), limit)) << i;
        if (plan.shifts - k < 64) open &= (uint64_t(1) << (plan.shifts - k)) - 1;
        open &= ~tried.set[k >> 6];
        tried.set[k >> 6] |= open;
        for (; open; open &= open - 1) tried.list[tried.count++] = int16_t(k + __builtin_ctzll(open));
    }
}

// When the bounds rule out little, as in pure noise, the whole batch shares each template that is loaded.
template <bool kSquares>
void evaluate_all(const Plan& plan, Window* w, Tried* tried) {
    constexpr int kWide = kBytes == 64 ? 4 : 2;
    for (int k = 0; k < plan.shifts; k += kWide) {
        const int first = smaller(k, plan.shifts - kWide);
        const int16_t* templates[kWide];
        for (int c = 0; c < kWide; ++c) templates[c] = plan.words + plan.templates[first + c].offset;
        Ints sum[kWide][kBatch] = {};
        for (ptrdiff_t i = 0, end = plan.pixels; i < end; i += kWordLanes) {
            Words reference[kWide];
            for (int c = 0; c < kWide; ++c) reference[c] = load<Words>(templates[c] + i);
            for (int b = 0; b < kBatch; ++b) {
                const Words live = load<Words>(w[b].words + i);
                for (int c = 0; c < kWide; ++c) sum[c][b] = accumulate<kSquares>(sum[c][b], live, reference[c]);
            }
        }
        for (int c = 0; c < kWide; ++c) {
            int32_t sums[kBatch];
            totals(sum[c], sums);
            for (int b = 0; b < kBatch; ++b) w[b].costs[first + c] = cost_of<kSquares>(plan, w[b], first + c, sums[b]);
        }
    }
    for (int b = 0; b < kBatch; ++b) {
        if (!w[b].searchable || !w[b].fits_words) continue;
        int64_t best = tried[b].best;
        for (int k = 0; k < plan.shifts; ++k) best = smaller(best, int64_t(w[b].costs[k]) << 32 | k);
        tried[b].best = best;
    }
}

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

// Whether rounding to int16 could move the interpolated minimum by more than 1.5e-4 px rms.
template <bool kSquares>
WFS_INLINE bool too_shallow(const Plan& plan, const Window& w, const float* values) {
    float s[9];
    for (int i = 0; i < 9; ++i) s[i] = kSquares ? values[i] : values[i] * values[i];
    const Conic bowl(s, false);
    const float trace = bowl.a3 + bowl.a5;
    // What is going to be flagged needs no more digits.
    if (!(bowl.determinant() > 0 && s[4] < (kSquares ? 2 : 1.3f) * (1 - plan.min_correlation) + 0.5f * trace)) return false;
    // Equal pixels round alike, and in a sum of absolute values those errors do not average out. That shows when a
    // window has few levels: it is faint, or is a pattern with edges of a pixel. Unsquared ADF magnifies it.
    if (!kSquares && (w.variance < 4 || trace > 0.8f || plan.mismatch == kAdf)) return true;
    const auto too_flat = [&](const Conic& conic) {
        // The variance of the position from rounding the live window, and the templates, by 1/12 of a step squared.
        const float flatness = (conic.a3 + conic.a5) / conic.determinant(), step = kSquares ? plan.coarseness : 1.6f;
        constexpr float kLimit = 1.5e-4f * kNorm;
        return !(flatness > 0 && flatness * (2 + step * step * (s[4] + trace) * flatness) <= 24 * kLimit * kLimit);
    };
    return too_flat(bowl) || (plan.least_squares && too_flat(Conic(s, true)));
}

template <bool kSquares>
WFS_INLINE void conclude(const Plan& plan, Window& w, Tried& tried, double* exact, Minimum& found) {
    const int32_t limit = cost_limit<kSquares>(plan, tried.best_cost());
    int close = 0;
    for (int i = 0; i < tried.count; ++i) close += w.costs[tried.list[i]] <= limit;
    found.index = tried.best_shift();
    if (__builtin_expect(close > 1, 0)) {
        int16_t rivals[kMaxShifts];
        close = 0;
        for (int i = 0; i < tried.count; ++i)
            if (w.costs[tried.list[i]] <= limit) rivals[close++] = tried.list[i];
        match_exactly(plan, w, exact);
        found.index = exact_minimum<kSquares>(plan, exact, rivals, close);
    }
    const int centre = interior(plan, found.index);
    if (centre != tried.list[4]) {
        const int first = tried.count;
        for (int i = 0; i < 9; ++i)
            if (!tried.has(neighbour(plan, centre, i))) tried.add(neighbour(plan, centre, i));
        evaluate_from<kSquares>(plan, w, tried, first);
    }
    const float unit = 1 / (plan.pixels * plan.quantum * (kSquares ? plan.quantum : 1));
    for (int i = 0; i < 9; ++i) found.values[i] = float(w.costs[neighbour(plan, centre, i)]) * unit;
    if (!plan.normalize || __builtin_expect(too_shallow<kSquares>(plan, w, found.values), 0)) {
        match_exactly(plan, w, exact);
        exact_neighbourhood<kSquares>(plan, exact, found);
    }
}

}  // namespace
}  // namespace wfs
