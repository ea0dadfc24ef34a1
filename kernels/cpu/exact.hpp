// The definitions in double precision. They build the tables and settle what int16 arithmetic cannot.
//
// Loops run down a strip of columns at a time. Loads may pass the end of a row, and those lanes are dropped.
#pragma once

#include "plan.hpp"
#include "simd.hpp"

namespace wfs {
namespace {

constexpr int kDoubleLanes = kBytes / 8;
using Doubles = double __attribute__((vector_size(kBytes)));

WFS_INLINE Doubles load_doubles(const double* from) { return load<Doubles>(from); }

WFS_INLINE Doubles load_doubles(const float* from) {
#if defined(WFS_512_BITS)
    return _mm512_cvtps_pd(load<__m256>(from));
#elif defined(WFS_AVX2)
    return _mm256_cvtps_pd(load<__m128>(from));
#else
    return Doubles{from[0], from[1]};
#endif
}

WFS_INLINE double sum_lanes(Doubles a) {
    for (int width = kDoubleLanes / 2; width; width /= 2)
        for (int i = 0; i < width; ++i) a[i] += a[i + width];
    return a[0];
}

// The columns from `left` on, about the middle of the window, and which of them are inside it.
struct Strip {
    Doubles x;
    Longs inside;

    WFS_INLINE Strip(int left, int window) {
        static const double numbers[8] = {0, 1, 2, 3, 4, 5, 6, 7};
        x = load<Doubles>(numbers) + (left - (window - 1) / 2.0);
        inside = (Longs)(x < window / 2.0);
    }
    WFS_INLINE Doubles keep(Doubles a) const { return (Doubles)((Longs)a & inside); }
};

// algorithms.search.prepare for one window.
template <class Pixel>
Matching match_window(const Plan& plan, const Pixel* pixels, int stride) {
    const int n = plan.window;
    const double middle = (n - 1) / 2.0, first = pixels[0];
    Doubles sum{}, moment_x{}, moment_y{}, detail{}, squares{};
    for (int left = 0; left < n; left += kDoubleLanes) {
        const Strip strip(left, n);
        Doubles column{}, weighted{};
        for (int y = 0; y < n; ++y) {
            column += load_doubles(pixels + y * stride + left) - first;
            weighted += column;
        }
        sum += strip.keep(column);
        moment_x += strip.keep(column * strip.x);
        moment_y += strip.keep(column * (n - middle) - weighted);
    }
    const double spread = plan.pixels * (plan.pixels - 1) / 12.0;
    Matching m{first + sum_lanes(sum) / plan.pixels, 0, 0, 1 / plan.unit, 0};
    if (plan.subtract_plane) {
        m.slope_x = sum_lanes(moment_x) / spread;
        m.slope_y = sum_lanes(moment_y) / spread;
    }
    for (int left = 0; left < n; left += kDoubleLanes) {
        const Strip strip(left, n);
        Doubles level = m.level + m.slope_x * strip.x - m.slope_y * middle, rests{}, values{};
        for (int y = 0; y < n; ++y, level += m.slope_y) {
            const Doubles value = load_doubles(pixels + y * stride + left);
            rests += (value - level) * (value - level);
            values += value * value;
        }
        detail += strip.keep(rests);
        squares += strip.keep(values);
    }
    const double power = sum_lanes(detail) > kFlat * sum_lanes(squares) ? sum_lanes(detail) / plan.pixels : 0;
    if (plan.normalize)
        m.gain = power > 0 ? 1 / __builtin_sqrt(power) : 0;
    else if (!plan.subtract_plane)
        m.level = plan.level;
    m.variance = power * m.gain * m.gain;
    return m;
}

// Writes the matched window with no gaps between its rows, and may write one vector beyond it.
template <class Pixel>
void apply_matching(const Plan& plan, const Matching m, const Pixel* pixels, int stride, double* to) {
    const int n = plan.window;
    // From the right, so that each strip overwrites what the last one spilt into the next row.
    for (int left = (n - 1) / kDoubleLanes * kDoubleLanes; left >= 0; left -= kDoubleLanes) {
        Doubles level = m.level + m.slope_x * Strip(left, n).x - m.slope_y * (n - 1) / 2.0;
        for (int y = 0; y < n; ++y, level += m.slope_y)
            store(to + y * n + left, (load_doubles(pixels + y * stride + left) - level) * m.gain);
    }
}

// Rounds to the nearest integer in a form that vectorises.
inline int16_t to_word(double value) { return int16_t(int32_t(value + 32768.5) - 32768); }

inline const double* reference_window(const Plan& plan, int shift) {
    return plan.reference + shift / plan.span * plan.side + shift % plan.span;
}

// The mismatch per pixel of a matched live window at kCount shifts in a row.
template <bool kIsSdf, int kCount>
void exact_mismatch(const Plan& plan, const double* live, int shift, double* values) {
    const int n = plan.window, side = plan.side;
    const Matching* m = plan.matchings + shift;
    const double* reference = reference_window(plan, shift);
    Doubles total[kCount] = {};
    for (int left = 0; left < n; left += kDoubleLanes) {
        const Strip strip(left, n);
        Doubles level[kCount], sum[kCount] = {};
        for (int c = 0; c < kCount; ++c) level[c] = m[c].level + m[c].slope_x * strip.x - m[c].slope_y * (n - 1) / 2.0;
        for (int y = 0; y < n; ++y) {
            const Doubles value = load<Doubles>(live + y * n + left);
            for (int c = 0; c < kCount; ++c) {
                const Doubles d = value - (load<Doubles>(reference + y * side + left + c) - level[c]) * m[c].gain;
                sum[c] += kIsSdf ? d * d : (Doubles)((Longs)d & INT64_MAX);
                level[c] += m[c].slope_y;
            }
        }
        for (int c = 0; c < kCount; ++c) total[c] += strip.keep(sum[c]);
    }
    for (int c = 0; c < kCount; ++c) values[c] = sum_lanes(total[c]) / plan.pixels;
}

}  // namespace
}  // namespace wfs
