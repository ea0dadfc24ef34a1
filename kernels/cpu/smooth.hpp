// algorithms.smoothing.smooth of a window with its margin.
#pragma once

#include "window.hpp"

namespace wfs {
namespace {

// A wider Gaussian does not fit the registers.
constexpr int kFastRadius = 4;
// A row of the widest padded window, with the vectors that may run past either end.
constexpr int kRowMargin = 16, kRowFloats = kRowMargin + kMaxWindow + 2 * kRowMargin;

// A padded window that has been smoothed along its columns.
struct alignas(kBytes) Rows {
    float values[kMaxWindow][kRowFloats];

    // From the window's first column, so that the margin lies at negative indices.
    WFS_INLINE float* operator[](ptrdiff_t y) { return values[y] + kRowMargin; }
};

template <int kRadius>
struct Gaussian {
    Floats taps[kRadius + 1];

    WFS_INLINE explicit Gaussian(const Plan& plan) {
        for (int k = 0; k <= kRadius; ++k) taps[k] = Floats{} + plan.taps[k];
    }

    // `at(k)` gives the values k px from the middle.
    template <class At>
    WFS_INLINE Floats operator()(At at) const {
        Floats sum = taps[0] * at(0);
#pragma GCC unroll 4
        for (int k = 1; k <= kRadius; ++k) sum += taps[k] * (at(-k) + at(k));
        return sum;
    }
};

// Reads, calibrates and smooths down the columns in one pass, for a window with no bad pixel. `task` is that of the
// padded windows. Returns false if a pixel saturates.
template <class Pixel, bool kCalibrated, int kRadius>
WFS_INLINE bool smooth_columns(const Task& task, Window& with_margin, const Gaussian<kRadius> gaussian, Rows& rows) {
    constexpr int kTaps = 2 * kRadius + 1;
    const Plan& plan = *task.plan;
    const ptrdiff_t side = plan.window, stride = task.frame.row_bytes;
    const ptrdiff_t first = ptrdiff_t(with_margin.number) * plan.padded_pixels;
    const float *dark = kCalibrated ? plan.dark + first : nullptr, *gain = kCalibrated ? plan.gain + first : nullptr;
    float* floats = with_margin.floats;
    Peak peak;
    for (ptrdiff_t strip = 0; strip < side; strip += kLanes) {
        // The last strip overlaps the one before it, so that nothing outside the window is read.
        ptrdiff_t at = smaller(strip, side - kLanes);
        const char* row = window_start<Pixel>(task, with_margin.number) + at * sizeof(Pixel);
        float *to = rows[0] + at - kRadius, *end = to + (side - 2 * kRadius) * kRowFloats;
        const auto next_row = [&]() __attribute__((always_inline)) {
            Floats value = widen(reinterpret_cast<const Pixel*>(row));
            peak.add(value);
            if constexpr (kCalibrated) value = (value - load<Floats>(dark + at)) * load<Floats>(gain + at);
            store(floats + at, value);
            row += stride;
            at += side;
            return value;
        };
        Floats ring[kTaps];
#pragma GCC unroll 9
        for (int k = 0; k < kTaps - 1; ++k) ring[k] = next_row();
        // Unrolled by a whole turn of the ring, so that each row stays in its register.
        while (to != end) {
#pragma GCC unroll 9
            for (int turn = 0; turn < kTaps; ++turn) {
                ring[(turn + kTaps - 1) % kTaps] = next_row();
                store(to, gaussian([&](int k) { return ring[(turn + kRadius + k) % kTaps]; }));
                if ((to += kRowFloats) == end) break;
            }
        }
    }
    return !peak.saturates(task.frame);
}

// Fills the window's `floats` and their moments.
template <int kRadius>
void smooth_rows(const Plan& plan, Rows& rows, Window& w) {
    const Gaussian<kRadius> gaussian(plan);
    const ptrdiff_t n = plan.window;
    float* floats = w.floats;
    // From the right, so that each strip overwrites what the last one spilt into the next row.
    for (ptrdiff_t left = (n - 1) / kLanes * kLanes; left >= 0; left -= kLanes) {
        for (ptrdiff_t y = 0; y < n; ++y) {
            // Loads that straddle two cache lines cost more than shuffles.
            const float* from = rows[y] + left;
            const Floats before = load<Floats>(from - 4), middle = load<Floats>(from), after = load<Floats>(from + 4);
            const Floats near[] = {before, slide<1>(before, middle), slide<2>(before, middle), slide<3>(before, middle),
                                   middle, slide<1>(middle, after),  slide<2>(middle, after),  slide<3>(middle, after),
                                   after};
            store(floats + y * n + left, gaussian([&](int k) { return near[4 + k]; }));
        }
    }
    take_moments(plan, w);
}

// Returns false if a pixel saturates, and then leaves the window unfinished.
template <class Pixel, int kRadius = 1>
bool smooth_in_place(const Plan& plan, const Task& wider, Window& w) {
    if constexpr (kRadius < kFastRadius)
        if (plan.smoothing_radius > kRadius) return smooth_in_place<Pixel, kRadius + 1>(plan, wider, w);
    const Gaussian<kRadius> gaussian(plan);
    Rows rows;
    const bool clean = wider.plan->dark ? smooth_columns<Pixel, true>(wider, *w.with_margin, gaussian, rows)
                                        : smooth_columns<Pixel, false>(wider, *w.with_margin, gaussian, rows);
    if (clean) smooth_rows<kRadius>(plan, rows, w);
    return clean;
}

// For any radius, from the padded window's `floats`.
inline void smooth_any_radius(const Plan& plan, Window& w) {
    const ptrdiff_t n = plan.window, radius = plan.smoothing_radius;
    const ptrdiff_t side = n + 2 * radius;
    const auto gaussian = [&](const float* middle, ptrdiff_t step) {
        Floats sum = plan.taps[0] * load<Floats>(middle);
        for (ptrdiff_t k = 1; k <= radius; ++k)
            sum += plan.taps[k] * (load<Floats>(middle - k * step) + load<Floats>(middle + k * step));
        return sum;
    };
    Rows rows;
    for (ptrdiff_t y = 0; y < n; ++y)
        for (ptrdiff_t x = 0; x < side; x += kLanes)
            store(rows[y] + x - radius, gaussian(w.with_margin->floats + (y + radius) * side + x, side));
    for (ptrdiff_t y = 0; y < n; ++y)
        for (ptrdiff_t x = 0; x < n; x += kLanes) store(w.floats + y * n + x, gaussian(rows[y] + x, 1));
    take_moments(plan, w);
}

template <class Pixel>
int read_smoothed(const Task& task, Window& w) {
    const Plan& plan = *task.plan;
    Task wider = task;
    wider.plan = plan.with_margin;
    const bool fits_registers = plan.smoothing_radius <= kFastRadius && wider.plan->window >= kLanes;
    if (fits_registers && !has_bad_pixels(*wider.plan, w.number) && smooth_in_place<Pixel>(plan, wider, w)) return 0;
    const int saturated = load_floats<Pixel>(wider, *w.with_margin);
    smooth_any_radius(plan, w);
    return saturated;
}

}  // namespace
}  // namespace wfs
