// The int16 cost of every shift that may be the minimum.
#pragma once

#include "bounds.hpp"

namespace wfs {
namespace {

constexpr int kSetWords = (kMaxShifts + 2 * kPad) / 64 + 1;

// The shifts whose cost is known, and the best of them.
struct KnownCosts {
    uint64_t set[kSetWords];
    int16_t list[kMaxShifts + 16];
    int count;
    bool complete;  // every cost is known, and `set` and `list` no longer count
    int64_t best;   // cost << 32 | shift

    // With the 3x3 shifts around `centre`.
    WFS_INLINE void start(const Plan& plan, int centre) {
        if (plan.shifts <= 320)
            __builtin_memset(set, 0, 5 * sizeof *set);
        else
            __builtin_memset(set, 0, sizeof set);
        for (int row = 0; row < 3; ++row) {
            const int first = centre + (row - 1) * plan.span - 1;
            set[first >> 6] |= uint64_t(7) << (first & 63);
            if ((first & 63) > 61) set[(first >> 6) + 1] |= 7 >> (64 - (first & 63));
            for (int i = 0; i < 3; ++i) list[3 * row + i] = int16_t(first + i);
        }
        count = 9;
        complete = false;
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
template <bool kIsSdf>
WFS_INLINE Ints accumulate(Ints sum, Words live, Words reference) {
    return kIsSdf ? dot(sum, live, reference) : dot(sum, Words{} + 1, larger(live, reference));
}

template <bool kIsSdf>
WFS_INLINE int32_t cost_of(const Plan& plan, const Window& w, int shift, int32_t accumulated) {
    if constexpr (!kIsSdf) return 2 * accumulated - w.sum - int32_t(plan.templates[shift].term);
    const CostTerms& t = plan.cost_terms;
    return int32_t(w.squares + t.constant[shift] + t.per_sum[shift] * w.sum + t.per_product[shift] * accumulated);
}

template <bool kIsSdf, int kCount>
WFS_INLINE void record(const Plan& plan, Window& w, const int16_t* shifts, const Ints* sum, int64_t& best) {
    int32_t sums[kCount];
    for (int c = 0; c + 4 <= kCount; c += 4) totals(sum + c, sums + c);
    for (int c = kCount / 4 * 4; c < kCount; ++c) sums[c] = total(sum[c]);
    int64_t least = best;
    for (int c = 0; c < kCount; ++c) {
        const int32_t cost = cost_of<kIsSdf>(plan, w, shifts[c], sums[c]);
        w.costs[shifts[c]] = cost;
        least = smaller(least, int64_t(cost) << 32 | shifts[c]);
    }
    best = least;
}

// As `record`, for the 3x3 shifts that are all that `known` holds. It overwrites the cost right of each row.
WFS_INLINE void record_first_sdf(const Plan& plan, Window& w, KnownCosts& known, const Ints* sum) {
    using FourDoubles = double __attribute__((vector_size(32)));
    const CostTerms& t = plan.cost_terms;
    FourInts costs[3], lowest = FourInts{} + INT32_MAX;
    for (int row = 0; row < 3; ++row) {
        const Ints four[4] = {sum[3 * row], sum[3 * row + 1], sum[3 * row + 2], sum[3 * row + 2]};
        int32_t products[4];
        totals(four, products);
        const ptrdiff_t first = known.list[3 * row];
        FourDoubles constant, per_sum, per_product;
        __builtin_memcpy(&constant, t.constant + first, sizeof constant);
        __builtin_memcpy(&per_sum, t.per_sum + first, sizeof per_sum);
        __builtin_memcpy(&per_product, t.per_product + first, sizeof per_product);
        const FourDoubles cost = double(w.squares) + constant + per_sum * double(w.sum) +
                                 per_product * __builtin_convertvector(load<FourInts>(products), FourDoubles);
        costs[row] = __builtin_convertvector(cost, FourInts);
        store(w.costs + first, costs[row]);
        lowest = smaller(lowest, costs[row]);
    }
    const int32_t cost = smaller(smaller(lowest[0], lowest[1]), lowest[2]);
    FourInts bits{};
    for (int row = 0; row < 3; ++row) bits |= (costs[row] == cost) & (FourInts{1, 2, 4, 0} << 3 * row);
    known.best = int64_t(cost) << 32 | known.list[__builtin_ctz(bits[0] | bits[1] | bits[2])];
}

// Computes the cost at kCount shifts in one pass over the window.
template <bool kIsSdf, int kCount>
WFS_INLINE void evaluate(const Plan& plan, Window& w, const int16_t* shifts, int64_t& best) {
    const int16_t* templates[kCount];
    Ints sum[kCount];
    for (int c = 0; c < kCount; ++c) {
        templates[c] = plan.words + plan.templates[shifts[c]].offset;
        sum[c] = Ints{};
    }
    for (ptrdiff_t i = 0, end = plan.pixels; i < end; i += kWordLanes) {
        const Words live = load<Words>(w.words + i);
        for (int c = 0; c < kCount; ++c) sum[c] = accumulate<kIsSdf>(sum[c], live, load<Words>(templates[c] + i));
    }
    record<kIsSdf, kCount>(plan, w, shifts, sum, best);
}

// Computes the cost of every shift added since the list had `first` entries.
template <bool kIsSdf>
WFS_INLINE void evaluate_from(const Plan& plan, Window& w, KnownCosts& known, int first) {
    for (; first + 8 <= known.count; first += 8) evaluate<kIsSdf, 8>(plan, w, known.list + first, known.best);
    if (first == known.count) return;
    for (int c = 0; c < 3; ++c) known.list[known.count + c] = known.list[known.count - 1];
    for (; first < known.count; first += 4) evaluate<kIsSdf, 4>(plan, w, known.list + first, known.best);
}

WFS_INLINE int interior(const Plan& plan, int shift) { return plan.templates[shift].interior; }

WFS_INLINE int neighbour(const Plan& plan, int shift, int which) {
    return shift + (which / 3 - 1) * plan.span + (which % 3 - 1);
}

// Computes the cost at the 3x3 shifts around `guess`. A load across two cache lines takes twice as long, and the three
// templates in a row are equally far off a line. So they are read from the line's start, and the live window, which has
// zeros on either side, is read that much earlier. ADF's templates all start on a line.
template <bool kIsSdf>
WFS_INLINE void try_first_guess(const Plan& plan, Window& w, KnownCosts& known, int guess) {
    known.start(plan, interior(plan, guess));
    const int16_t *live[3], *templates[3];
    // The same length for any lead, so that the end of the loop is predicted.
    const int end = plan.pixels + (kIsSdf ? kWordLanes - 1 : 0);
    for (int row = 0; row < 3; ++row) {
        const int offset = plan.templates[known.list[3 * row]].offset, lead = offset & (kWordLanes - 1);
        templates[row] = plan.words + offset - lead;
        live[row] = w.words - lead;
    }
    const ptrdiff_t across = plan.templates[1].offset;
    Ints sum[9] = {};
    for (ptrdiff_t i = 0; i < end; i += kWordLanes) {
        for (int row = 0; row < 3; ++row) {
            const Words pixels = load<Words>(live[row] + i);
            for (int c = 0; c < 3; ++c)
                sum[3 * row + c] =
                    accumulate<kIsSdf>(sum[3 * row + c], pixels, load<Words>(templates[row] + c * across + i));
        }
    }
    kIsSdf ? record_first_sdf(plan, w, known, sum) : record<false, 9>(plan, w, known.list, sum, known.best);
}

// One bit for each of the 64 shifts from `first` on whose entry is at most `limit`.
WFS_INLINE uint64_t entries_at_most(const Plan& plan, const int32_t* entries, int first, int32_t limit) {
    const uint64_t bits = at_most_32(entries + first, limit) | uint64_t(at_most_32(entries + first + 32, limit)) << 32;
    return plan.shifts - first < 64 ? bits & ((uint64_t(1) << (plan.shifts - first)) - 1) : bits;
}

// There must be one.
WFS_INLINE int first_at_most(const Plan& plan, const int32_t* entries, int32_t limit) {
    for (int k = 0;; k += 64)
        if (const uint64_t bits = entries_at_most(plan, entries, k, limit)) return k + __builtin_ctzll(bits);
}

// Marks in `open` every untried shift that its bound does not rule out, and returns how many there are.
template <bool kIsSdf>
WFS_INLINE int mark_candidates(const Plan& plan, const Window& w, const KnownCosts& known, uint64_t* open) {
    const int32_t limit = bound_limit<kIsSdf>(plan, w, cost_limit<kIsSdf>(plan, known.best_cost()));
    int count = 0;
    for (int k = 0; k < plan.shifts; k += 64) {
        open[k >> 6] = entries_at_most(plan, w.bounds, k, limit) & ~known.set[k >> 6];
        count += __builtin_popcountll(open[k >> 6]);
    }
    return count;
}

template <bool kIsSdf>
WFS_INLINE void evaluate_candidates(const Plan& plan, Window& w, KnownCosts& known, const uint64_t* open) {
    const int first = known.count;
    for (int k = 0; k < plan.shifts; k += 64) {
        known.set[k >> 6] |= open[k >> 6];
        for (uint64_t bits = open[k >> 6]; bits; bits &= bits - 1)
            known.list[known.count++] = int16_t(k + __builtin_ctzll(bits));
    }
    evaluate_from<kIsSdf>(plan, w, known, first);
}

// When the bounds rule out little, as in pure noise, the whole batch shares each template that is loaded.
template <bool kIsSdf>
void evaluate_all(const Plan& plan, Window* w, KnownCosts* known) {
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
                for (int c = 0; c < kWide; ++c) sum[c][b] = accumulate<kIsSdf>(sum[c][b], live, reference[c]);
            }
        }
        for (int c = 0; c < kWide; ++c) {
            int32_t sums[kBatch];
            totals(sum[c], sums);
            for (int b = 0; b < kBatch; ++b) w[b].costs[first + c] = cost_of<kIsSdf>(plan, w[b], first + c, sums[b]);
        }
    }
    for (int b = 0; b < kBatch; ++b) {
        if (!w[b].searchable || !w[b].fits_words) continue;
        int32_t lowest = INT32_MAX;
        for (int k = 0; k < plan.shifts; ++k) lowest = smaller(lowest, w[b].costs[k]);
        known[b].best = int64_t(lowest) << 32 | first_at_most(plan, w[b].costs, lowest);
        known[b].complete = true;
    }
}

}  // namespace
}  // namespace wfs
