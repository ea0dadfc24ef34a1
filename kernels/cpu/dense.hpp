// The int16 cost of every shift, for a search so small that bounds would cost more than they save.
//
// The shifts lie in the vector lanes, and each pair of live pixels is broadcast. So no sum across lanes is needed.
#pragma once

#include "search.hpp"

namespace wfs {
namespace {

// Vectors of shifts that are summed at once, for each window of a batch. AVX-512 has twice the registers.
constexpr int kDenseVectors = kBytes == 64 ? 3 : 2;

constexpr int kCacheLine = 64;

// The next batch's dark and gain. A large sensor's fit no near cache, and the search leaves the memory idle.
struct NextTables {
    const void *dark, *gain;
    ptrdiff_t step;  // bytes; 0 where there is nothing to fetch

    WFS_INLINE void prefetch(ptrdiff_t line) const {
        __builtin_prefetch(static_cast<const char*>(dark) + line * step, 0, 2);
        __builtin_prefetch(static_cast<const char*>(gain) + line * step, 0, 2);
    }
};

// dense[kDenseGroup shifts][pixel pair][shift][2] holds the matched templates.
template <bool kIsSdf>
WFS_INLINE void sum_shifts(const Plan& plan, const Window* w, int first, NextTables next,
                           Ints (&sum)[kBatch][kDenseVectors]) {
    const ptrdiff_t pairs = (plan.pixels + 1) / 2;
    const int16_t* tables[kDenseVectors];
    for (int v = 0; v < kDenseVectors; ++v) {
        const int k = first + v * kLanes;
        tables[v] = plan.dense + (k / kDenseGroup * pairs * kDenseGroup + k % kDenseGroup) * 2;
    }
    for (ptrdiff_t pair = 0; pair < pairs; ++pair) {
        next.prefetch(pair);
        Words reference[kDenseVectors];
        for (int v = 0; v < kDenseVectors; ++v) reference[v] = load<Words>(tables[v] + 2 * kDenseGroup * pair);
        for (int b = 0; b < kBatch; ++b) {
            const Words live = (Words)(Ints{} + load<int32_t>(w[b].words + 2 * pair));
            for (int v = 0; v < kDenseVectors; ++v) sum[b][v] = accumulate<kIsSdf>(sum[b][v], live, reference[v]);
        }
    }
}

template <bool kIsSdf>
WFS_INLINE void search_densely(const Plan& plan, Window* w, KnownCosts* known, NextTables next) {
    // An odd square is one more than a multiple of 8, so the last shift would have a vector to itself.
    const int16_t last = int16_t(plan.shifts - 1);
    Ints lowest[kBatch];
    for (Ints& value : lowest) value = Ints{} + INT32_MAX;
    for (int first = 0; first < last; first += kDenseVectors * kLanes) {
        Ints sum[kBatch][kDenseVectors] = {};
        sum_shifts<kIsSdf>(plan, w, first, next, sum);
        next.step = 0;
        for (int v = 0; v < kDenseVectors; ++v) {
            const int k = first + v * kLanes;
            if (k >= last) break;
            const Ints terms = load<Ints>(plan.dense_terms + k);
            for (int b = 0; b < kBatch; ++b) {
                const Ints cost = kIsSdf ? w[b].squares + terms - 2 * sum[b][v] : 2 * sum[b][v] - w[b].sum - terms;
                store(w[b].costs + k, cost);
                lowest[b] = lane_numbers() < last - k ? smaller(lowest[b], cost) : lowest[b];
            }
        }
    }
    for (int b = 0; b < kBatch; ++b) {
        if (!w[b].searchable || !w[b].fits_words) continue;
        known[b].complete = true;
        const int32_t cost = least(lowest[b]);
        int shift = 0;
        uint32_t found;
        while (!(found = at_most(load<Ints>(w[b].costs + shift), Ints{} + cost))) shift += kLanes;
        known[b].best = int64_t(cost) << 32 | (shift + __builtin_ctz(found));
        evaluate<kIsSdf, 1>(plan, w[b], &last, known[b].best);
    }
}

}  // namespace
}  // namespace wfs
