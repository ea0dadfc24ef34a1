// The products of a rectangle of live pixels with the refinement's int16 tables.
#pragma once

#include "plan.hpp"
#include "simd.hpp"

namespace wfs {
namespace {

// The pixels that are fitted, of a calibrated window or cell.
struct Patch {
    const float* corner;
    const int16_t* words;   // the same, matched to a norm of kNorm, or null if the search has not left them
    const int16_t* tables;  // their entry for the first pixel
    int stride, width, height;
    float pedestal;  // near the mean, so that float32 keeps a small contrast
    // Takes the whole cell, less `pedestal`, to a norm of kNorm. It is 0 if that leaves the patch too few steps.
    float cell_gain = 0;
};

// What intensity matching takes from a patch, about its middle and beyond `pedestal`, and the variance that is left.
struct Plane {
    float level, slope_x, slope_y, variance;
};

// Sums over a patch that has lost its mean or plane.
struct Sums {
    float products[kDerivatives];  // with the tables
    float squares;
};

WFS_INLINE Floats columns_about_middle(const Patch& patch, int left) {
    return __builtin_convertvector(lane_numbers() + left, Floats) - 0.5f * (patch.width - 1);
}

template <bool kSloped>
WFS_INLINE Plane fit_plane(const Patch& patch) {
    // Rounding could leave too little of the variance, and the words would then overflow.
    constexpr float kMinVarianceFraction = 1e-4f;
    const int width = patch.width, height = patch.height;
    const ptrdiff_t stride = patch.stride;
    Floats light{}, power{}, moment_x{}, moment_y{};
    for (int left = 0; left < width; left += 2 * kLanes) {
        // Two strips at once, so that an addition need not wait for the last.
        Floats column[2] = {}, weighted[2] = {}, squares[2] = {};
        for (const float *row = patch.corner + left, *end = row + height * stride; row < end; row += stride) {
            for (int h = 0; h < 2; ++h) {
                const Floats value = load<Floats>(row + h * kLanes) - patch.pedestal;
                column[h] += value;
                weighted[h] += column[h];
                squares[h] += value * value;
            }
        }
        for (int h = 0; h < 2; ++h) {
            const Ints inside = lane_numbers() < width - left - h * kLanes;
            light += inside ? column[h] : Floats{};
            power += inside ? squares[h] : Floats{};
            moment_x += inside ? column[h] * columns_about_middle(patch, left + h * kLanes) : Floats{};
            moment_y += inside ? column[h] * (0.5f * (height + 1)) - weighted[h] : Floats{};
        }
    }
    const float per_pixel = 1.0f / (width * height);
    const float mean = total(light) * per_pixel;
    const float mean_square = total(power) * per_pixel;
    Plane plane{mean, 0, 0, mean_square - mean * mean};
    if constexpr (kSloped) {
        const float along_x = total(moment_x) * per_pixel, along_y = total(moment_y) * per_pixel;
        plane.slope_x = along_x * 12 / (width * width - 1.0f);
        plane.slope_y = along_y * 12 / (height * height - 1.0f);
        plane.variance -= plane.slope_x * along_x + plane.slope_y * along_y;
    }
    plane.variance = larger(kMinVarianceFraction * mean_square, plane.variance);
    return plane;
}

// `words_at(row, left)` gives the live pixels, with a norm of at most kNorm. The tables' rows are `side` long.
template <class WordsAt>
WFS_INLINE Sums products(const Patch& patch, ptrdiff_t side, WordsAt words_at) {
    Ints sum[8] = {};  // the products, and then the squares
    for (int left = 0; left < patch.width; left += kWordLanes) {
        const Words inside = first_words(patch.width - left);
        const int16_t* table = patch.tables + left;
#pragma GCC unroll 1
        for (ptrdiff_t row = 0; row < patch.height; ++row, table += side) {
            const Words live = words_at(row, left) & inside;
            for (int t = 0; t < kDerivatives; ++t) sum[t] = dot(sum[t], live, load<Words>(table + t * side * side));
            sum[kDerivatives] = dot(sum[kDerivatives], live, live);
        }
    }
    int32_t found[8];
    totals(sum, found);
    totals(sum + 4, found + 4);
    Sums sums;
    for (int t = 0; t < kDerivatives; ++t) sums.products[t] = float(found[t]);
    sums.squares = float(found[kDerivatives]);
    return sums;
}

// The sums of a patch that has a `cell_gain`, and in `plane` the variance that a norm of kNorm stands for. A cell's
// rows are as long as the tables', so the patch is one run of pixels, less some columns. Its mean is taken out
// afterward.
WFS_INLINE Sums cell_sums(const Plan& plan, const Patch& patch, const Fit& fit, Plane& plane) {
    const ptrdiff_t side = plan.side, length = (patch.height - 1) * side + patch.width, step = kWordLanes % side;
    const int16_t* mask = plan.column_masks + patch.width * (side + kPad);
    const float gain = patch.cell_gain, bias = -patch.pedestal * gain;
    Ints sum[8] = {};  // the products, the squares and the pixels
    const auto take = [&](ptrdiff_t at, Words inside) __attribute__((always_inline)) {
        const float* from = patch.corner + at;
        const Words live =
            to_words(load<Floats>(from) * gain + bias, load<Floats>(from + kLanes) * gain + bias) & inside;
        for (int t = 0; t < kDerivatives; ++t)
            sum[t] = dot(sum[t], live, load<Words>(patch.tables + t * side * side + at));
        sum[kDerivatives] = dot(sum[kDerivatives], live, live);
        sum[kDerivatives + 1] = dot(sum[kDerivatives + 1], live, Words{} + 1);
    };
    ptrdiff_t at = 0, column = 0;
#pragma GCC unroll 1
    for (; at + kWordLanes < length; at += kWordLanes) {
        take(at, load<Words>(mask + column));
        column += column + step < side ? step : step - side;
    }
    take(at, load<Words>(mask + column) & first_words(int(length - at)));
    int32_t found[8];
    totals(sum, found);
    totals(sum + 4, found + 4);
    const float per_pixel = 1.0f / (patch.width * patch.height);
    const float mean = found[kDerivatives + 1] * per_pixel;
    Sums sums;
    for (int t = 0; t < kDerivatives; ++t) sums.products[t] = found[t] - mean * fit.totals[t];
    sums.squares = found[kDerivatives] - mean * found[kDerivatives + 1];
    plane.variance = kNorm * kNorm * per_pixel / (gain * gain);
    return sums;
}

// All are 0 if a pixel is not finite.
template <bool kSloped>
WFS_INLINE Sums patch_sums(const Patch& patch, const Plane& plane, int side) {
    const ptrdiff_t stride = patch.stride;
    if (patch.words)
        return products(patch, side,
                        [&](ptrdiff_t row, int left) { return load<Words>(patch.words + row * stride + left); });
    if (!(plane.variance > 0 && __builtin_isfinite(plane.variance))) return {};
    const float gain = kNorm / __builtin_sqrtf(plane.variance * patch.width * patch.height);
    const float bias = -plane.level * gain, middle = 0.5f * (patch.height - 1);
    const auto matched = [&](ptrdiff_t row, int left) {
        Floats value = load<Floats>(patch.corner + row * stride + left) - patch.pedestal;
        if constexpr (kSloped)
            value -= plane.slope_x * columns_about_middle(patch, left) + plane.slope_y * (row - middle);
        return value * gain + bias;
    };
    return products(patch, side,
                    [&](ptrdiff_t row, int left) { return to_words(matched(row, left), matched(row, left + kLanes)); });
}

}  // namespace
}  // namespace wfs
