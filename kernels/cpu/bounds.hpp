// Lower bounds on the mismatch at every shift, from 4x4 block sums.
//
// SDF: a block's sum over 4 is a coordinate of an orthogonal projection, which cannot lengthen a difference.
// ADF: the absolute value of a block's summed differences is at most the sum of their absolute values.
#pragma once

#include "quantise.hpp"

namespace wfs {
namespace {

// A bound keeps its shift's index in its low bits, so that one minimum gives both.
constexpr int kIndexBits = 11, kIndexMask = (1 << kIndexBits) - 1;

WFS_INLINE void sum_blocks(const Plan& plan, Window& w) {
    const ptrdiff_t n = plan.window;
    const int across = plan.window / kBlock, shift = plan.block_shift;
    int16_t* to = w.sums;
    const int16_t* rows = w.words;
    for (int y = 0; y < across; ++y, to += across, rows += kBlock * n) {
        for (int x = 0; x < across * kBlock; x += kWordLanes) {
            Ints pairs{};
            for (int row = 0; row < kBlock; ++row) pairs = dot(pairs, Words{} + 1, load<Words>(rows + row * n + x));
            low_words((pairs + (Ints)((Longs)pairs >> 32)) >> shift, to + x / kBlock);
        }
    }
    store(to, Words{});
}

// block_sums[kPad shifts][block pair][shift][2] holds minus the templates' sums, and block_terms half their squares.
// The result, doubled and with the window's own squares added, bounds the SDF.
template <int kVectors>
WFS_INLINE void bound_sdf_from(const Plan& plan, Window* w, int k, Ints* lowest) {
    const ptrdiff_t pairs = plan.padded_blocks / 2;
    const int16_t* table = plan.block_sums + (k / kPad * pairs * kPad + k % kPad) * 2;
    Ints sum[kBatch][kVectors];
    for (int b = 0; b < kBatch; ++b)
        for (int h = 0; h < kVectors; ++h) sum[b][h] = load<Ints>(plan.block_terms + k + h * kLanes);
    for (ptrdiff_t p = 0; p < pairs; ++p, table += 2 * kPad) {
        Words reference[kVectors];
        for (int h = 0; h < kVectors; ++h) reference[h] = load<Words>(table + h * kWordLanes);
        for (int b = 0; b < kBatch; ++b) {
            const Words live = (Words)(Ints{} + load<int32_t>(w[b].sums + 2 * p));
            for (int h = 0; h < kVectors; ++h) sum[b][h] = dot(sum[b][h], live, reference[h]);
        }
    }
    for (int b = 0; b < kBatch; ++b) {
        for (int h = 0; h < kVectors; ++h) {
            const Ints bound = (sum[b][h] & ~kIndexMask) | (lane_numbers() + (k + h * kLanes));
            store(w[b].bounds + k + h * kLanes, bound);
            lowest[b] = smaller(lowest[b], bound);
        }
    }
}

WFS_INLINE void bound_sdf(const Plan& plan, Window* w, Ints* lowest) {
    int k = 0;
    for (; k + kLanes < plan.shifts; k += 2 * kLanes) bound_sdf_from<2>(plan, w, k, lowest);
    if (k < plan.shifts) bound_sdf_from<1>(plan, w, k, lowest);
}

// block_sums[kPad shifts][block pair][shift][2] holds the templates' sums. |a - b| = 2 max(a, b) - a - b, and the sums
// may wrap in 16 bits on the way because block_shift makes the result fit.
WFS_INLINE void bound_adf(const Plan& plan, Window* w, Ints* lowest) {
    const int pairs = plan.padded_blocks / 2;
    int32_t own[kBatch];
    for (int b = 0; b < kBatch; ++b) {
        Ints sum{};
        for (int i = 0; i < plan.blocks; i += kWordLanes) sum = dot(sum, load<Words>(w[b].sums + i), Words{} + 1);
        own[b] = total(sum);
    }
    for (int k = 0; k < plan.shifts; k += 2 * kLanes) {
        const int16_t* table = plan.block_sums + (k / kPad * pairs * kPad + k % kPad) * 2;
        UnsignedWords sum[kBatch][2] = {};
        for (int p = 0; p < pairs; ++p, table += 2 * kPad) {
            const Words low = load<Words>(table), high = load<Words>(table + kWordLanes);
            for (int b = 0; b < kBatch; ++b) {
                const Words live = (Words)(Ints{} + load<int32_t>(w[b].sums + 2 * p));
                sum[b][0] += (UnsignedWords)larger(live, low);
                sum[b][1] += (UnsignedWords)larger(live, high);
            }
        }
        for (int b = 0; b < kBatch; ++b) {
            for (int h = 0; h < 2; ++h) {
                const Ints index = lane_numbers() + (k + h * kLanes);
                const Ints terms = load<Ints>(plan.block_terms + k + h * kLanes);
                const Ints value = dot(terms - own[b], (Words)sum[b][h], Words{} + 2) & 0xffff;
                const Ints bound = index < plan.shifts ? value << kIndexBits | index : Ints{} + INT32_MAX;
                store(w[b].bounds + k + h * kLanes, bound);
                lowest[b] = smaller(lowest[b], bound);
            }
        }
    }
}

// Steps, as the length of a window's error: a thousandth of kNorm. It covers the float32 arithmetic before the words
// and after their sums.
constexpr int kFloatSlack = 24;
constexpr float kMaxCost = 2.147e9f;  // a float just below the greatest int32

// The cost that lies `steps` beyond `best`: in the root for SDF, and for each row of the window for ADF.
template <bool kIsSdf>
WFS_INLINE int32_t cost_beyond(const Plan& plan, int32_t best, int steps) {
    if constexpr (!kIsSdf) return best + steps * plan.window;
    const float distance = __builtin_sqrtf(float(best)) + float(steps);
    return int32_t(smaller(distance * distance, kMaxCost));
}

// A shift can only be the true minimum if its cost is at most this, given the least cost so far.
//
// Rounding to int16 moves each pixel of each window by at most half a step, and so a difference by one. That changes an
// ADF by at most `pixels`, and the root of an SDF, which is a distance, by at most `window`. The least cost may have
// fallen by that much and another risen: hence twice. An error of length e adds at most `window` e to an ADF.
template <bool kIsSdf>
WFS_INLINE int32_t cost_limit(const Plan& plan, int32_t best) {
    return cost_beyond<kIsSdf>(plan, best, 2 * plan.window + kFloatSlack);
}

// The greatest entry of `bounds` whose shift may cost `limit` or less. Each block sum is rounded by less than 1.
template <bool kIsSdf>
WFS_INLINE int32_t bound_limit(const Plan& plan, const Window& w, int32_t limit) {
    if constexpr (!kIsSdf) return ((limit >> plan.block_shift) + plan.blocks + 1) << kIndexBits | kIndexMask;
    Ints squares{};
    for (int i = 0; i < plan.blocks; i += kWordLanes)
        squares = dot(squares, load<Words>(w.sums + i), load<Words>(w.sums + i));
    const float distance = __builtin_sqrtf(float(limit)) + float(plan.window / kBlock + 1);
    return int32_t(0.5f * (distance * distance - float(total(squares)))) + 2 * kIndexMask;
}

}  // namespace
}  // namespace wfs
