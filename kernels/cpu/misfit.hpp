// Tells a small or a noisy window's true match from a chance likeness, by what the reference leaves unexplained in it.
//
// The size of the residual cannot: a half-lit subaperture's is as large as that of a chance likeness. Its kind can.
// Take out the shift and the blur, and a true match leaves noise, which neighbouring pixels do not share. A chance
// likeness leaves solar structure, which they do. Each window is judged alone, so it does not matter how many others
// there are, or how many of them are wrong in the same way.
#pragma once

#include "exact.hpp"
#include "interpolate.hpp"

namespace wfs {
namespace {

// The misfit is the power that neighbouring pixels share in what is left. Over the bowl's mean curvature it is in px^2,
// as kMaxResidualPx2 is, and a spot that adds contrast but no detail does not lower it.
//
// Of images beyond the range, 0.03% match a 10 px window with a misfit under 0.57 px^2 in a search of +-3, and under
// 0.42 in one of +-5, which has three times the places to try. That is the least of real granulation, a real sunspot
// and generated granulation, at 2.6 px per lambda/D. The limits lie just below, where true matches at r0 = 7 cm reach
// them once in 5,000. Other ranges take the nearest limit.
constexpr int kMisfitWindow = 10, kMisfitFirstSearch = 3, kMisfitLastSearch = 5;
constexpr float kMaxMisfitPx2[] = {0.52f, 0.46f, 0.41f};
// More pixels agree less well by chance: that quantile is 1.0 px^2 at 12 px and 2.0 at 14, in a search of +-4. The
// limit grows as the cube of the side, a little more slowly. From this side on it is above kMaxResidualPx2.
constexpr int kLargeWindow = 24;
// For a match that passes only by the allowance for its noise, over the flattest curvature. Near the limb, a slope of
// the light matches at any shift. This limit withholds 0.3% of true matches there, and passes no chance likeness.
constexpr float kMaxNoisyMisfitPx2 = 1.5f;
// A term with less than this fraction of its power outside the earlier ones is only their float32 rounding.
constexpr float kIndependent = 1e-8f;

// The misfit, as a fraction of the variance, that a valid estimate must be shown to stay under. It is a part of the
// residual, so most need no proof, and get infinity.
WFS_INLINE float max_misfit(const Plan& plan, const Estimate& e) {
    if (e.flags || plan.min_correlation == 0) return __builtin_inff();
    const float residual = 2 * (1 - e.correlation);
    const bool is_noisy = residual > kMaxResidualPx2 * e.flattest;
    float limit = is_noisy ? kMaxNoisyMisfitPx2 * e.flattest : __builtin_inff();
    if (plan.window < kLargeWindow) {
        const float size = plan.window * (1.0f / kMisfitWindow);
        const int search = clamp(plan.search, kMisfitFirstSearch, kMisfitLastSearch);
        const float curvature = is_noisy ? e.flattest : e.curvature;
        limit = smaller(limit, kMaxMisfitPx2[search - kMisfitFirstSearch] * size * size * size * curvature);
    }
    limit += plan.neighbour_noise_factor * (e.white + plan.noise);
    return residual > limit ? limit : __builtin_inff();
}

// A window's pixels, then zeros up to a whole vector.
struct alignas(kBytes) Term {
    // The spare vectors keep the terms out of each other's cache sets.
    float values[kMaxWindow * kMaxWindow + 2 * kLanes];

    WFS_INLINE float dot(const Term& other, int pixels) const {
        Floats sum{};
        for (int i = 0; i < pixels; i += kLanes) sum += load<Floats>(values + i) * load<Floats>(other.values + i);
        return total(sum);
    }
    WFS_INLINE void subtract(const Term& other, float weight, int pixels) {
        for (int i = 0; i < pixels; i += kLanes)
            store(values + i, load<Floats>(values + i) - weight * load<Floats>(other.values + i));
    }
};

// What intensity matching removes; the reference; its slopes, for the shift; its curvatures, for a blur along any axis.
enum TermIndex : int { kSlopeX, kSlopeY, kLevel, kScene, kAlongX, kAlongY, kBlurX, kBlurY, kBlurXY, kLive, kTerms };

inline void fill_terms(const Plan& plan, const float* live, int shift, Term* terms) {
    const int n = plan.window, side = plan.side;
    const double* window = reference_window(plan, shift);
    const double gain = 1 / plan.unit;
    const double first = window[0];
    const float first_live = live[0];
    for (int t = 0; t < kTerms; ++t) store(terms[t].values + plan.pixels, Floats{});
    for (int y = 0; y < n; ++y) {
        const double *row = window + y * side, *above = row - side, *below = row + side;
#pragma omp simd
        for (int x = 0; x < n; ++x) {
            const int i = y * n + x;
            terms[kSlopeX].values[i] = float(x);
            terms[kSlopeY].values[i] = float(y);
            terms[kLevel].values[i] = 1;
            terms[kScene].values[i] = float((row[x] - first) * gain);
            terms[kAlongX].values[i] = float((row[x + 1] - row[x - 1]) * gain);
            terms[kAlongY].values[i] = float((below[x] - above[x]) * gain);
            terms[kBlurX].values[i] = float((row[x + 1] + row[x - 1] - 2 * row[x]) * gain);
            terms[kBlurY].values[i] = float((below[x] + above[x] - 2 * row[x]) * gain);
            terms[kBlurXY].values[i] = float((below[x + 1] - below[x - 1] - above[x + 1] + above[x - 1]) * gain);
            terms[kLive].values[i] = live[i] - first_live;
        }
    }
}

// The mean product of each pixel with its neighbours in the row and in the column.
inline float neighbour_covariance(const float* values, int n) {
    float sum = 0;
    const int pixels = n * n;
#pragma omp simd reduction(+ : sum)
    for (int i = 0; i < pixels - n; ++i) sum += values[i] * values[i + n];
#pragma omp simd reduction(+ : sum)
    for (int i = 0; i < pixels - 1; ++i) sum += values[i] * values[i + 1];
    for (int i = n; i < pixels; i += n) sum -= values[i - 1] * values[i];
    return sum / float(2 * (pixels - n));
}

// Whether `live`, matched at the inner whole-pixel `shift`, is only a chance likeness. The fit is modified
// Gram-Schmidt.
__attribute__((noinline)) inline bool is_false_match(const Plan& plan, const float* live, int shift, float limit) {
    const int pixels = plan.pixels;
    Term terms[kTerms];
    fill_terms(plan, live, shift, terms);
    float variance = 0, scene = 0;
    for (int t = plan.subtract_plane ? kSlopeX : kLevel; t < kLive; ++t) {
        const float power = terms[t].dot(terms[t], pixels);
        if (t == kScene) {
            scene = power;
            variance = terms[kLive].dot(terms[kLive], pixels) / pixels;
        }
        if (!(power > kIndependent * scene)) continue;
        const float per_power = 1 / power;
        for (int later = t + 1; later < kTerms; ++later)
            terms[later].subtract(terms[t], terms[later].dot(terms[t], pixels) * per_power, pixels);
    }
    return neighbour_covariance(terms[kLive].values, plan.window) > limit * variance;
}

}  // namespace
}  // namespace wfs
