// Adds the seeing's part to `sigma`, once all of a frame's windows have been measured.
//
// Aberrations within a subaperture make its image's shift differ from the Z-tilt. They also blur the image, which
// leaves a residual that is smooth, unlike noise. One window's is too noisy to go by, and a half-lit one is blurred
// even in still air. So the well lit windows together say how strong the seeing is.
#pragma once

#include <algorithm>
#include <cmath>

#include "plan.hpp"

namespace wfs {

// px^2 of error for each px^2 of smooth residual, on granulation, whose bowl has this quartic term. Coarser scenes,
// with a smaller one, follow the wings of the blur more. Fitted to HCIPy's optics on generated scenes.
constexpr float kBlurVariance = 0.068f, kGranulationQuartic = 0.06f;
constexpr float kCoarsestQuartic = 0.02f;
// The same residual stands for less error where the images were smoothed: for this fraction, once smoothing leaves no
// noise. Fitted to real and generated granulation, at 0.7 to 2 px.
constexpr float kSmoothedSeeing = 0.35f;
// A window that is blurred for good, as a half-lit one is, errs by a little that depends on its shift, even in still
// air.
constexpr float kStaticBlurFraction = 0.002f;
// The variance of an estimate of white noise, over its square, times the number of differences that it is made from.
constexpr float kNoiseScatter = 4.3f;
// A residual is smooth as far as it lies so many sigma above the noise. Still air then adds about 5% to `sigma`.
constexpr float kSmoothSigmas = 0.7f;
// Co-adding leaves the reference a little smooth noise, which passes for blur: up to this fraction of a frame's.
constexpr float kNoiseBias = 0.02f;
// An interpolated minimum's residual is biased too.
constexpr float kUnrefinedNoiseBias = 0.03f;
// The reference's noise is estimated once, so its error does not average out over the frames, and needs more margin.
constexpr float kReferenceSigmas = 2;
// Under this fraction of the brighter windows' light, a subaperture may be partly shaded.
constexpr float kFullyLitFraction = 0.92f;
// Seeing seldom gives a window so many times the mean smooth residual. Dirt or a spider does.
constexpr float kOutlier = 5;

// The mean of `value(i)` over the valid windows with a mean light of `least` or more, and their number.
template <class Value>
std::pair<float, int> mean_over(const Plan& plan, Output output, float least, Value value) {
    const float* light = output.rows + kIntensity * plan.count;
    float sum = 0;
    int count = 0;
#pragma omp simd reduction(+ : sum, count)
    for (int i = 0; i < plan.count; ++i) {
        const bool counts = (output.flags[i] == 0) & (light[i] >= least);
        const float own = value(i);
        sum += counts ? own : 0;
        count += counts;
    }
    return {sum / std::max(count, 1), count};
}

// `output` comes with the variances that noise gives, in px^2, in the rows of `sigma`.
inline void finish_sigma(const Plan& plan, const Residuals& residuals, Output output) {
    const int n = plan.count;
    const auto light = [&](int i) { return output.rows[kIntensity * n + i]; };
    const auto lower = [](float level, float fraction) { return level - (1 - fraction) * std::abs(level); };
    const float mean_light = mean_over(plan, output, -INFINITY, light).first;
    const float brighter_light = mean_over(plan, output, lower(mean_light, kFullyLitFraction), light).first;
    const float well_lit = lower(brighter_light, kFullyLitFraction);

    const float scatter = std::sqrt(kNoiseScatter / noise_differences(plan.window));
    const float of_the_reference = plan.residual_noise_factor * plan.noise * (1 + kReferenceSigmas * scatter);
    const auto smooth = [&](int i) { return residuals.total[i] - residuals.white[i] - of_the_reference; };
    const auto [white, count] = mean_over(plan, output, well_lit, [&](int i) { return residuals.white[i]; });
    const float margin = kSmoothSigmas * scatter * white;
    const float unclipped_mean = mean_over(plan, output, well_lit, smooth).first;
    const float most = kOutlier * std::max(unclipped_mean, margin);
    const float mean = mean_over(plan, output, well_lit, [&](int i) { return std::min(smooth(i), most); }).first;
    const float bias = plan.refine ? kNoiseBias : kUnrefinedNoiseBias;
    const float weight = kSmoothedSeeing + (1 - kSmoothedSeeing) * plan.residual_noise_factor;
    const float margin_of_the_mean = margin / std::sqrt(float(std::max(count, 1)));
    const float seeing = weight * std::max(mean - margin_of_the_mean - bias * white, 0.0f);

    const float scene_factor = kGranulationQuartic / std::max(plan.scene_quartic, kCoarsestQuartic);
    const float scale = plan.allows_for_seeing ? kBlurVariance * scene_factor : 0;
    float *x = output.rows + kSigmaX * n, *y = output.rows + kSigmaY * n;
#pragma omp simd
    for (int i = 0; i < n; ++i) {
        // A window that is blurred already is the more sensitive to the seeing.
        const float own = std::max(smooth(i) - kSmoothSigmas * scatter * residuals.white[i], seeing);
        const float blur = scale * (std::sqrt(own * seeing) + kStaticBlurFraction * own);
        x[i] = std::sqrt(x[i] + blur * residuals.inverse_curvature_x[i]) * plan.plate_scale;
        y[i] = std::sqrt(y[i] + blur * residuals.inverse_curvature_y[i]) * plan.plate_scale;
    }
}

}  // namespace wfs
