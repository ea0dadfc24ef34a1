// From the frame to one calibrated, matched window.
#pragma once

#include "exact.hpp"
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

    WFS_INLINE void add(int way, Floats from_first) { sum[way] += from_first, squares[way] += from_first * from_first; }
    WFS_INLINE void write(const Plan& plan, Window& w) const {
        const float share = 1.0f / plan.pixels;
        const float offset = total((sum[0] + sum[1]) + (sum[2] + sum[3])) * share;
        const float mean_square = total((squares[0] + squares[1]) + (squares[2] + squares[3])) * share;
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
    for (int i = 0; i < padded; i += 2 * kLanes) {
        for (int h = 0; h < 2; ++h) {
            const int at = i + h * kLanes;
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
    return task.plan->dark ? calibrate<Pixel, true>(task, w) : calibrate<Pixel, false>(task, w);
}

// `extract`, `calibrate` and `take_moments` in one pass, for a window of whole vectors with no bad pixel. Returns false
// if a pixel saturates.
template <class Pixel, bool kCalibrated>
WFS_INLINE bool read_in_place(const Task& task, Window& w) {
    const Plan& plan = *task.plan;
    const ptrdiff_t n = plan.window, stride = task.frame.row_bytes;
    const char* start = window_start<Pixel>(task, w.number);
    float* floats = w.floats;
    const float* dark = kCalibrated ? plan.dark + ptrdiff_t(w.number) * plan.padded_pixels : nullptr;
    const float* gain = kCalibrated ? plan.gain + ptrdiff_t(w.number) * plan.padded_pixels : nullptr;
    const float corner = load<Pixel>(start);
    Moments m{kCalibrated ? (corner - dark[0]) * gain[0] : corner};
    Peak peak;
    for (ptrdiff_t y = 0; y < n; y += Moments::kWays) {
        for (ptrdiff_t x = 0; x < n; x += kLanes) {
            for (int way = 0; way < Moments::kWays; ++way) {
                const ptrdiff_t at = (y + way) * n + x;
                Floats value = widen(reinterpret_cast<const Pixel*>(start + (y + way) * stride) + x);
                peak.add(value);
                if constexpr (kCalibrated) value = (value - load<Floats>(dark + at)) * load<Floats>(gain + at);
                store(floats + at, value);
                m.add(way, value - m.first);
            }
        }
    }
    m.write(plan, w);
    return !peak.saturates(task.frame);
}

// Fills `floats` and their moments, and returns the number of saturated pixels.
template <class Pixel>
WFS_INLINE int read_window(const Task& task, Window& w) {
    const Plan& plan = *task.plan;
    const bool plain = plan.window % kLanes == 0 && plan.pixels == plan.padded_pixels &&
                       plan.first_repair[w.number] == plan.first_repair[w.number + 1];
    if (plain && (plan.dark ? read_in_place<Pixel, true>(task, w) : read_in_place<Pixel, false>(task, w))) return 0;
    extract<Pixel>(task, w);
    const int saturated = load_floats<Pixel>(task, w);
    take_moments(plan, w);
    return saturated;
}

inline double match_exactly(const Plan& plan, const Window& w, double* exact) {
    double variance;
    apply_matching(plan, match_window(plan, w.floats, plan.window, variance), w.floats, plan.window, exact);
    return variance;
}

// algorithms.noise.white_variance of the matched window.
WFS_INLINE float white_variance(const Plan& plan, const Window& w) {
    constexpr int kGain = 6 * 924;
    const int n = plan.window, columns = n - 2, rows = n - 6;
    Floats sum{};
    for (int left = 0; left < columns; left += kLanes) {
        const auto bend = [&](int y) {
            const float* at = w.floats + y * n + left;
            return (load<Floats>(at) + load<Floats>(at + 2)) - 2 * load<Floats>(at + 1);
        };
        Floats a = bend(0), b = bend(1), c = bend(2), d = bend(3), e = bend(4), f = bend(5), squares{};
#pragma GCC unroll 6
        for (int y = 6; y < n; ++y) {
            const Floats g = bend(y), finest = (a + g) - 6 * (b + f) + 15 * (c + e) - 20 * d;
            squares += finest * finest;
            a = b, b = c, c = d, d = e, e = f, f = g;
        }
        sum += lane_numbers() < columns - left ? squares : Floats{};
    }
    return total(sum) * w.gain * w.gain / float(kGain * rows * columns);
}

struct WordSums {
    Ints sum{}, squares{};

    WFS_INLINE void add(Words words) { sum = dot(sum, words, Words{} + 1), squares = dot(squares, words, words); }
};

// Fills `words` and their sums, and returns the variance in the units of the mismatch.
WFS_INLINE float quantise(const Plan& plan, Window& w, double* exact) {
    int16_t* words = w.words;
    const int pixels = plan.pixels;
    if (!w.fits_words || !plan.normalize) {
        double variance;
        const Matching matching = match_window(plan, w.floats, plan.window, variance);
        apply_matching(plan, matching, w.floats, plan.window, exact);
        w.gain = float(matching.gain);
        double norm = 0;
#pragma omp simd reduction(+ : norm)
        for (int i = 0; i < pixels; ++i) norm += exact[i] * exact[i];
        w.fits_words = __builtin_sqrt(norm) * plan.quantum <= kNorm + 1;
        if (!w.fits_words) return float(variance);
        const double quantum = plan.quantum;
        for (int i = 0; i < pixels; ++i) words[i] = to_word(exact[i] * quantum);
        store(words + pixels, Words{});
        WordSums sums;
        for (int i = 0; i < pixels; i += kWordLanes) sums.add(load<Words>(words + i));
        w.sum = total(sums.sum), w.squares = total(sums.squares);
        return float(variance);
    }
    w.gain = 1 / __builtin_sqrtf(w.variance);
    const float gain = plan.quantum * w.gain, bias = -w.mean * gain;
    const float* floats = w.floats;
    const auto convert = [&](int at) {
        return to_words(load<Floats>(floats + at) * gain + bias, load<Floats>(floats + at + kLanes) * gain + bias);
    };
    WordSums sums[2];
    int i = 0;
    for (; i + 2 * kWordLanes <= pixels; i += 2 * kWordLanes) {
        for (int h = 0; h < 2; ++h) {
            const Words value = convert(i + h * kWordLanes);
            store(words + i + h * kWordLanes, value);
            sums[h].add(value);
        }
    }
    for (; i < pixels; i += kWordLanes) {
        const Words numbers = (Words)(lane_numbers() * 0x20002 + 0x10000);
        const Words value = convert(i) & (numbers < int16_t(pixels - i));
        store(words + i, value);
        sums[0].add(value);
    }
    w.sum = total(sums[0].sum + sums[1].sum), w.squares = total(sums[0].squares + sums[1].squares);
    return 1;
}

}  // namespace
}  // namespace wfs
