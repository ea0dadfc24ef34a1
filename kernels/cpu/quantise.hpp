// From a calibrated window to the int16 pixels that are searched with, and to its noise.
#pragma once

#include "exact.hpp"
#include "window.hpp"

namespace wfs {
namespace {

// Fills `exact` with the matched window.
inline Matching match_exactly(const Plan& plan, const Window& w, double* exact) {
    const Matching matching = match_window(plan, w.floats, plan.window);
    apply_matching(plan, matching, w.floats, plan.window, exact);
    return matching;
}

// The window's variance about what the intensity matching removes, in counts^2.
WFS_INLINE float detail_variance(const Plan& plan, const Window& w) {
    if (!plan.subtract_plane) return w.variance;
    const Matching matching = match_window(plan, w.floats, plan.window);
    return float(matching.variance / (matching.gain * matching.gain));
}

// algorithms.noise.white_variance of the window before any smoothing, in the units of the mismatch.
WFS_INLINE float white_variance(const Plan& plan, const Window& w) {
    const int n = plan.window, columns = n - 2;
    const ptrdiff_t stride = n + 2 * plan.smoothing_radius;
    const float* corner = w.with_margin ? w.with_margin->floats + plan.smoothing_radius * (stride + 1) : w.floats;
    Floats sum{};
    for (int left = 0; left < columns; left += kLanes - 2) {
        const auto row = [&](ptrdiff_t y) { return load<Floats>(corner + y * stride + left); };
        Floats a = row(0), b = row(1), c = row(2), d = row(3), squares{};
        static_assert(kNoiseStride == 3);
#pragma GCC unroll 1
        for (ptrdiff_t y = 4; y + 2 < n; y += kNoiseStride) {
            const Floats e = row(y), f = row(y + 1), g = row(y + 2);
            const Floats first = (a + g) - 6 * (b + f) + 15 * (c + e) - 20 * d;
            const Floats second = next_lanes(first);
            const Floats finest = (first + next_lanes(second)) - 2 * second;
            squares += finest * finest;
            a = d;
            b = e;
            c = f;
            d = g;
        }
        sum += lane_numbers() < smaller(columns - left, kLanes - 2) ? squares : Floats{};
    }
    return total(sum) * w.gain * w.gain * plan.noise_scale;
}

struct WordSums {
    Ints sum{}, squares{};

    WFS_INLINE void add(Words words) {
        sum = dot(sum, words, Words{} + 1);
        squares = dot(squares, words, words);
    }
};

// Fills `words` and their sums, and returns the variance in the units of the mismatch.
WFS_INLINE float quantise(const Plan& plan, Window& w, double* exact) {
    int16_t* words = w.words;
    const int pixels = plan.pixels;
    if (!w.fits_words || !plan.normalize) {
        const Matching matching = match_exactly(plan, w, exact);
        w.gain = float(matching.gain);
        double norm = 0;
#pragma omp simd reduction(+ : norm)
        for (int i = 0; i < pixels; ++i) norm += exact[i] * exact[i];
        w.fits_words = __builtin_sqrt(norm) * plan.steps_per_unit <= kNorm + 1;
        if (!w.fits_words) return float(matching.variance);
        const double steps_per_unit = plan.steps_per_unit;
        for (int i = 0; i < pixels; ++i) words[i] = to_word(exact[i] * steps_per_unit);
        store(words + pixels, Words{});
        WordSums sums;
        for (int i = 0; i < pixels; i += kWordLanes) sums.add(load<Words>(words + i));
        w.sum = total(sums.sum);
        w.squares = total(sums.squares);
        return float(matching.variance);
    }
    w.gain = 1 / __builtin_sqrtf(w.variance);
    const float gain = plan.steps_per_unit * w.gain, bias = -w.mean * gain;
    const float* floats = w.floats;
    const auto convert = [&](ptrdiff_t at) {
        return to_words(load<Floats>(floats + at) * gain + bias, load<Floats>(floats + at + kLanes) * gain + bias);
    };
    WordSums sums[2];
    ptrdiff_t i = 0;
    for (; i + 2 * kWordLanes <= pixels; i += 2 * kWordLanes) {
        for (int h = 0; h < 2; ++h) {
            const Words value = convert(i + h * kWordLanes);
            store(words + i + h * kWordLanes, value);
            sums[h].add(value);
        }
    }
    for (; i < pixels; i += kWordLanes) {
        const Words value = convert(i) & first_words(int(pixels - i));
        store(words + i, value);
        sums[0].add(value);
    }
    w.sum = total(sums[0].sum + sums[1].sum);
    w.squares = total(sums[0].squares + sums[1].squares);
    return 1;
}

}  // namespace
}  // namespace wfs
