// The reference at every shift as int16 templates, laid out for search.hpp, dense.hpp and bounds.hpp.
#pragma once

#include <algorithm>
#include <cmath>
#include <numeric>

#include "arena.hpp"
#include "exact.hpp"

namespace wfs {
namespace {

// Up to so many products in a full search, making them all is faster than ruling most of them out.
constexpr int kMaxDenseProducts = 12500;

bool searches_densely(const Plan& p) { return p.shifts * p.pixels <= kMaxDenseProducts; }

void build_cost_terms(Arena& arena, Plan& p) {
    double* constant = arena.allocate<double>(p.shifts);
    double* per_product = arena.allocate<double>(p.shifts);
    double* per_sum = arena.allocate<double>(p.shifts);
    for (int k = 0; k < p.shifts; ++k) {
        const Template& t = p.templates[k];
        // Half a step up, so that a perfect match is never rounded to less than zero.
        constant[k] = t.term + 0.5;
        per_product[k] = -2 * t.scale;
        per_sum[k] = 2 * t.scale * t.mean;
    }
    p.cost_terms = {constant, per_product, per_sum};
    p.cost_unit = 1 / (p.pixels * p.steps_per_unit * (p.mismatch == kSdf ? p.steps_per_unit : 1));
}

// A product can be matched after it is summed, so for SDF all shifts in one column share one strip of the reference.
// That is a tenth of the memory, which then stays in the nearest cache, and its steps are up to four times finer.
bool lay_out_strips(Arena& arena, Plan& p, Template* templates) {
    if (p.mismatch != kSdf || !p.normalize || p.subtract_plane || searches_densely(p)) return false;
    const auto [low, high] = std::minmax_element(p.reference, p.reference + p.side * p.side);
    const auto by_gain = [](const Matching& a, const Matching& b) { return a.gain < b.gain; };
    const auto [widest, faintest] = std::minmax_element(p.matchings, p.matchings + p.shifts, by_gain);
    const double middle = (*low + *high) / 2;
    // Steps per count. A word fits int16, and a product with a live window of norm kNorm fits int32.
    const double steps = std::min(65000 / (*high - *low), 3.9 * p.steps_per_unit * widest->gain);
    if (!(widest->gain > 0 && p.steps_per_unit * faintest->gain <= steps)) return false;

    const int strip = round_up(p.side * p.window, kPad);
    int16_t* words = arena.allocate<int16_t>(p.span * strip + 2 * kPad);
    for (int column = 0; column < p.span; ++column)
        for (int y = 0; y < p.side; ++y)
            for (int x = 0; x < p.window; ++x)
                words[column * strip + y * p.window + x] =
                    to_word((p.reference[y * p.side + column + x] - middle) * steps);
    for (int k = 0; k < p.shifts; ++k) {
        templates[k].offset = k % p.span * strip + k / p.span * p.window;
        templates[k].scale = p.steps_per_unit * p.matchings[k].gain / steps;
        templates[k].mean = (p.matchings[k].level - middle) * steps;
    }
    p.words = words;
    return true;
}

void lay_out_windows(Arena& arena, Plan& p, Template* templates) {
    std::vector<double> window(p.pixels + kDoubleLanes);
    int16_t* words = arena.allocate<int16_t>(size_t(p.shifts) * p.padded_pixels);
    for (int k = 0; k < p.shifts; ++k) {
        templates[k].offset = k * p.padded_pixels;
        templates[k].scale = 1;
        apply_matching(p, p.matchings[k], reference_window(p, k), p.side, window.data());
        for (int i = 0; i < p.pixels; ++i) words[k * p.padded_pixels + i] = to_word(window[i] * p.steps_per_unit);
    }
    p.words = words;
}

void build_templates(Arena& arena, Plan& p) {
    Matching* matchings = arena.allocate<Matching>(p.shifts);
    std::vector<double> window(p.pixels + kDoubleLanes);
    double greatest = p.pixels;
    for (int k = 0; k < p.shifts; ++k) {
        matchings[k] = match_window(p, reference_window(p, k), p.side);
        if (p.normalize) continue;
        apply_matching(p, matchings[k], reference_window(p, k), p.side, window.data());
        const double squares = std::inner_product(window.begin(), window.begin() + p.pixels, window.begin(), 0.0);
        // With no matching, leave room for a live window of twice the norm.
        greatest = std::max(greatest, 4 * squares);
    }
    p.matchings = matchings;
    p.steps_per_unit = float(kNorm / std::sqrt(greatest));

    Template* templates = arena.allocate<Template>(p.shifts);
    if (!lay_out_strips(arena, p, templates)) lay_out_windows(arena, p, templates);
    for (int k = 0; k < p.shifts; ++k) {
        Template& t = templates[k];
        const int16_t* words = p.words + t.offset;
        const int64_t sum = std::accumulate(words, words + p.pixels, int64_t(0));
        const int64_t squares = std::inner_product(words, words + p.pixels, words, int64_t(0));
        t.term = p.mismatch == kSdf ? (squares - t.mean * (2 * sum - t.mean * p.pixels)) * t.scale * t.scale : sum;
        const int row = std::clamp(k / p.span, 1, p.span - 2);
        const int column = std::clamp(k % p.span, 1, p.span - 2);
        t.interior = row * p.span + column;
        p.max_template_scale = std::max(p.max_template_scale, float(t.scale));
    }
    p.templates = templates;
    build_cost_terms(arena, p);
}

void build_dense(Arena& arena, Plan& p) {
    const int pairs = (p.pixels + 1) / 2, padded = round_up(p.shifts, kDensePad);
    int16_t* dense = arena.allocate<int16_t>(size_t(padded) * pairs * 2);
    int32_t* terms = arena.allocate<int32_t>(padded);
    for (int k = 0; k < p.shifts; ++k) {
        const Template& t = p.templates[k];
        terms[k] = int32_t(t.term);
        for (int i = 0; i < p.pixels; ++i) {
            const int pair = k / kDenseGroup * pairs + i / 2;
            dense[(pair * kDenseGroup + k % kDenseGroup) * 2 + i % 2] = p.words[t.offset + i];
        }
    }
    p.dense = dense;
    p.dense_terms = terms;
}

void build_block_sums(Arena& arena, Plan& p) {
    const bool is_sdf = p.mismatch == kSdf;
    const int across = p.window / kBlock;
    // For ADF the summed differences, at most across * kBlock * 2 kNorm, must fit in 16 bits with their rounding.
    const float greatest_adf = across * kBlock * 2 * (kNorm + 64);
    p.block_shift = 2;
    while (!is_sdf && greatest_adf / (1 << p.block_shift) + p.blocks > 65535) ++p.block_shift;

    int16_t* block_sums = arena.allocate<int16_t>(size_t(p.padded_shifts) * p.padded_blocks);
    int32_t* terms = arena.allocate<int32_t>(p.padded_shifts);
    std::fill_n(terms, p.padded_shifts, INT32_MAX);
    for (int k = 0; k < p.shifts; ++k) {
        const Template& t = p.templates[k];
        int32_t term = 0;
        for (int block = 0; block < p.blocks; ++block) {
            const int16_t* corner = p.words + t.offset + (block / across * p.window + block % across) * kBlock;
            int32_t sum = 0;
            for (int i = 0; i < kBlock * kBlock; ++i) sum += corner[i / kBlock * p.window + i % kBlock];
            sum = int32_t(std::floor((sum - kBlock * kBlock * t.mean) * t.scale / (1 << p.block_shift)));
            const int pair = k / kPad * (p.padded_blocks / 2) + block / 2;
            block_sums[(pair * kPad + k % kPad) * 2 + block % 2] = int16_t(is_sdf ? -sum : sum);
            term += is_sdf ? sum * sum : -sum;
        }
        terms[k] = is_sdf ? term / 2 : term;
    }
    p.block_sums = block_sums;
    p.block_terms = terms;
}

void build_ambiguity_margins(Arena& arena, Plan& p) {
    constexpr float kRepeats = 1e-9f;  // an SDF that is only the rounding of the transform that found it
    float* ambiguity_margins = arena.allocate<float>(p.shifts);
    for (int k = 0; k < p.shifts; ++k) {
        const bool flagged = p.templates[k].interior != k || p.shift_flags[k] || p.secondary_minima[k] < kRepeats;
        ambiguity_margins[k] = flagged ? kAlwaysFlagged : p.secondary_minima[k];
    }
    p.ambiguity_margins = ambiguity_margins;
}

void build_search_tables(Arena& arena, Plan& p) {
    build_templates(arena, p);
    searches_densely(p) ? build_dense(arena, p) : build_block_sums(arena, p);
    if (p.secondary_minima) build_ambiguity_margins(arena, p);
}

}  // namespace
}  // namespace wfs
