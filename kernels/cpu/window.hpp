// From the frame to one calibrated window.
#pragma once

#include "plan.hpp"
#include "simd.hpp"

namespace wfs {
namespace {

// One subaperture on its way through a batch.
struct Window {
    int number;
    char* raw;
    float* floats;   // calibrated counts
    int16_t* words;  // matched, in steps of 1 / plan.quantum
    int16_t* sums;
    int32_t *bounds, *costs;
    float mean, variance;  // of `floats`
    float gain;            // from counts to the units of the mismatch
    int32_t sum, squares;  // of `words`
    bool searchable, fits_words;
    const float* cell;    // its calibrated cell, if that has been read and has no bad or saturated pixel
    Window* with_margin;  // with smoothing: where the pixels are read to. Only `raw` and `floats` are used
};

template <class Pixel>
WFS_INLINE const char* window_start(const Task& task, int number) {
    const int32_t* origin = task.plan->origins + 2 * number;
    return task.frame.data + origin[1] * task.frame.row_bytes + origin[0] * ptrdiff_t(sizeof(Pixel));
}

// A new frame is in no near cache, and waiting for it would take as long as measuring it.
template <class Pixel>
WFS_INLINE void prefetch_rows(const Task& task, int number, int first, int last) {
    const int bytes = task.plan->window * sizeof(Pixel);
    const char* row = window_start<Pixel>(task, number) + first * task.frame.row_bytes;
    for (int y = first; y < last; ++y, row += task.frame.row_bytes) {
        __builtin_prefetch(row, 0, 2);
        __builtin_prefetch(row + bytes - 1, 0, 2);
    }
}

// The last chunk of a row overlaps the one before it, so that nothing outside the window is read.
template <int kChunk>
WFS_INLINE void copy_rows(const char* from, ptrdiff_t stride, char* to, int rows, int bytes) {
    const int last = bytes - kChunk;
    if (last <= kChunk) {
        for (int y = 0; y < rows; ++y, from += stride, to += bytes) {
            __builtin_memcpy(to, from, kChunk);
            __builtin_memcpy(to + last, from + last, kChunk);
        }
        return;
    }
    for (int y = 0; y < rows; ++y, from += stride, to += bytes) {
        for (int x = 0; x < last; x += kChunk) __builtin_memcpy(to + x, from + x, kChunk);
        __builtin_memcpy(to + last, from + last, kChunk);
    }
}

template <class Pixel>
WFS_INLINE void extract(const Task& task, Window& w) {
    const Plan& plan = *task.plan;
    const char* from = window_start<Pixel>(task, w.number);
    const int bytes = plan.window * sizeof(Pixel);
    if (bytes >= 32)
        copy_rows<32>(from, task.frame.row_bytes, w.raw, plan.window, bytes);
    else if (bytes >= 16)
        copy_rows<16>(from, task.frame.row_bytes, w.raw, plan.window, bytes);
    else
        copy_rows<8>(from, task.frame.row_bytes, w.raw, plan.window, bytes);
    Pixel* raw = reinterpret_cast<Pixel*>(w.raw);
    __builtin_memset(raw + plan.pixels, 0, kPad * sizeof(Pixel));
    // A known bad pixel must not count as saturated.
    for (int r = plan.first_repair[w.number]; r < plan.first_repair[w.number + 1]; ++r) raw[plan.repairs[r].pixel] = 0;
}

// The brightest of the pixels added. Floats from 0 up order as their bits do.
struct Peak {
    Ints bits{};

    WFS_INLINE void add(Floats value) { bits = larger(bits, (Ints)value); }
    WFS_INLINE bool saturates(const FrameView& frame) const {
        return frame.full_scale != 0 && at_most((Ints)(Floats{} + frame.full_scale), bits);
    }
};

// Sums about one of the pixels, so that float32 keeps a small contrast on a large mean.
struct Moments {
    static constexpr int kWays = 4;  // so that an addition need not wait for the last
    float first;
    Floats sum[kWays] = {}, squares[kWays] = {};

    WFS_INLINE void add(int way, Floats from_first) {
        sum[way] += from_first;
        squares[way] += from_first * from_first;
    }
    WFS_INLINE void write(const Plan& plan, Window& w) const {
        const float per_pixel = 1.0f / plan.pixels;
        const float offset = total((sum[0] + sum[1]) + (sum[2] + sum[3])) * per_pixel;
        const float mean_square = total((squares[0] + squares[1]) + (squares[2] + squares[3])) * per_pixel;
        w.mean = first + offset;
        w.variance = mean_square - offset * offset;
        // The int16 error bound holds while little cancels here and the mean is not far above the contrast.
        w.fits_words = !plan.subtract_plane && w.variance > 0.02f * mean_square && w.variance > 1e-7f * w.mean * w.mean;
    }
};

// Fills `floats` from `raw`, and returns the number of saturated pixels.
template <class Pixel, bool kCalibrated>
WFS_INLINE int calibrate(const Task& task, Window& w) {
    const Plan& plan = *task.plan;
    const int padded = plan.padded_pixels;
    const Pixel* raw = reinterpret_cast<const Pixel*>(w.raw);
    float* floats = w.floats;
    const float* dark = kCalibrated ? plan.dark + ptrdiff_t(w.number) * padded : nullptr;
    const float* gain = kCalibrated ? plan.gain + ptrdiff_t(w.number) * padded : nullptr;
    Peak peak;
    for (ptrdiff_t i = 0; i < padded; i += 2 * kLanes) {
        for (int h = 0; h < 2; ++h) {
            const ptrdiff_t at = i + h * kLanes;
            Floats value = widen(raw + at);
            peak.add(value);
            if constexpr (kCalibrated) value = (value - load<Floats>(dark + at)) * load<Floats>(gain + at);
            store(floats + at, value);
        }
    }
    for (int r = plan.first_repair[w.number]; r < plan.first_repair[w.number + 1]; ++r) {
        const int32_t* from = plan.repairs[r].from;
        floats[plan.repairs[r].pixel] =
            ((floats[from[0]] + floats[from[1]]) + (floats[from[2]] + floats[from[3]])) * 0.25f;
    }
    if (!peak.saturates(task.frame)) return 0;
    int saturated = 0;
    for (int i = 0; i < plan.pixels; ++i) saturated += raw[i] >= task.frame.full_scale;
    return saturated;
}

WFS_INLINE void take_moments(const Plan& plan, Window& w) {
    const float* floats = w.floats;
    Moments m{floats[0]};
    int i = 0;
    for (; i + Moments::kWays * kLanes <= plan.pixels; i += Moments::kWays * kLanes)
        for (int way = 0; way < Moments::kWays; ++way) m.add(way, load<Floats>(floats + i + way * kLanes) - m.first);
    for (; i < plan.pixels; i += kLanes)
        m.add(0, lane_numbers() < plan.pixels - i ? load<Floats>(floats + i) - m.first : Floats{});
    m.write(plan, w);
}

template <class Pixel>
WFS_INLINE int load_floats(const Task& task, Window& w) {
    extract<Pixel>(task, w);
    return task.plan->dark ? calibrate<Pixel, true>(task, w) : calibrate<Pixel, false>(task, w);
}

// `extract`, `calibrate` and `take_moments` in one pass, for a window with no bad pixel, two of whose rows are whole
// vectors. Returns false if a pixel saturates.
template <class Pixel, bool kCalibrated>
WFS_INLINE bool read_in_place(const Task& task, Window& w) {
    const Plan& plan = *task.plan;
    const ptrdiff_t n = plan.window, stride = task.frame.row_bytes, spare = n % kLanes;
    const char* row = window_start<Pixel>(task, w.number);
    float* floats = w.floats;
    const float* dark = kCalibrated ? plan.dark + ptrdiff_t(w.number) * plan.padded_pixels : nullptr;
    const float* gain = kCalibrated ? plan.gain + ptrdiff_t(w.number) * plan.padded_pixels : nullptr;
    const float corner = load<Pixel>(row);
    Moments m{kCalibrated ? (corner - dark[0]) * gain[0] : corner};
    Peak peak;
    const auto take = [&](int way, Floats value, ptrdiff_t at) __attribute__((always_inline)) {
        peak.add(value);
        if constexpr (kCalibrated) value = (value - load<Floats>(dark + at)) * load<Floats>(gain + at);
        store(floats + at, value);
        m.add(way, value - m.first);
    };
    for (ptrdiff_t at = 0; at < n * n; at += 2 * n, row += 2 * stride) {
        const Pixel *upper = reinterpret_cast<const Pixel*>(row), *lower = reinterpret_cast<const Pixel*>(row + stride);
        ptrdiff_t x = 0;
        do {
            take(0, widen(upper + x), at + x);
            take(1, widen(lower + spare + x), at + n + spare + x);
        } while ((x += kLanes) < n - spare);
        if (spare) take(2, straddle(widen(upper + n - kLanes), widen(lower)), at + n - spare);
    }
    m.write(plan, w);
    return !peak.saturates(task.frame);
}

WFS_INLINE void cut_from_cell(const Plan& plan, Window& w) {
    const ptrdiff_t n = plan.window, side = plan.side;
    const float* corner = w.cell + plan.search * (side + 1);
    float* floats = w.floats;
    Moments m{corner[0]};
    // From the right, so that each strip overwrites what the last one spilt into the next row.
    for (ptrdiff_t left = (n - 1) / kLanes * kLanes; left >= 0; left -= kLanes) {
        const Ints inside = lane_numbers() < int(n - left);
        const auto take = [&](int way, ptrdiff_t y) __attribute__((always_inline)) {
            const Floats value = load<Floats>(corner + y * side + left);
            store(floats + y * n + left, value);
            m.add(way, inside ? value - m.first : Floats{});
        };
        if (n % 2) take(2, 0);
        for (ptrdiff_t y = n % 2; y < n; y += 2) {
            take(0, y);
            take(1, y + 1);
        }
    }
    m.write(plan, w);
}

WFS_INLINE bool has_bad_pixels(const Plan& plan, int number) {
    return plan.first_repair[number] != plan.first_repair[number + 1];
}

// Fills `floats` and their moments from the frame, and returns the number of saturated pixels.
template <class Pixel>
WFS_INLINE int read_pixels(const Task& task, Window& w) {
    const Plan& plan = *task.plan;
    const bool plain = plan.window >= kLanes && plan.window % (kLanes / 2) == 0 && !has_bad_pixels(plan, w.number);
    if (plain && (plan.dark ? read_in_place<Pixel, true>(task, w) : read_in_place<Pixel, false>(task, w))) return 0;
    const int saturated = load_floats<Pixel>(task, w);
    take_moments(plan, w);
    return saturated;
}

}  // namespace
}  // namespace wfs
