// One frame's way for a range of subapertures. Compiled once for each instruction set, as WFS_KERNEL.
//
// Each stage runs over a whole batch before the next begins. The subapertures are independent, so the processor
// overlaps the reductions, divisions and cache misses of one with the arithmetic of another.
#include "dense.hpp"
#include "gpu_sums.hpp"
#include "minimum.hpp"
#include "smooth.hpp"

namespace wfs {
namespace {

// Spreads the prefetches for the next batch over the work on this one: a burst would stall on the fill buffers.
template <class Pixel>
struct Prefetcher {
    const Task& task;
    int first, last;

    WFS_INLINE void operator()(int member, int quarter) const {
        const int rows = task.plan->window;
        if (first + member < last)
            prefetch_rows<Pixel>(task, first + member, rows * quarter / 4, rows * (quarter + 1) / 4);
    }

    WFS_INLINE NextTables calibration() const {
        const Plan& plan = *task.plan;
        if (!plan.dark || first + kBatch > last) return {plan.reference, plan.reference, 0};
        const ptrdiff_t at = ptrdiff_t(first) * plan.padded_pixels;
        return {plan.dark + at, plan.gain + at, kCacheLine};
    }
};

// As `read_pixels`, for the window as it is matched.
template <class Pixel>
WFS_INLINE int read_window(const Task& task, Window& w) {
    if (w.with_margin) return read_smoothed<Pixel>(task, w);
    if (!w.cell) return read_pixels<Pixel>(task, w);
    cut_from_cell(*task.plan, w);
    return 0;
}

// Finds the cost of every shift that its bound does not rule out.
template <class Pixel, bool kIsSdf>
WFS_INLINE void search_within_bounds(const Plan& plan, Window* w, KnownCosts* known, int batch_size,
                                     const Prefetcher<Pixel>& ahead) {
    for (int b = 0; b < batch_size; ++b) {
        ahead(b, 2);
        sum_blocks(plan, w[b]);
    }
    Ints lowest[kBatch];
    for (Ints& value : lowest) value = Ints{} + INT32_MAX;
    kIsSdf ? bound_sdf(plan, w, lowest) : bound_adf(plan, w, lowest);

    int searched[kBatch], searched_count = 0, candidates = 0;
    for (int b = 0; b < batch_size; ++b) {
        ahead(b, 3);
        if (!w[b].searchable || !w[b].fits_words) continue;
        try_first_guess<kIsSdf>(plan, w[b], known[b], least(lowest[b]) & kIndexMask);
        searched[searched_count++] = b;
    }
    uint64_t open[kBatch][kSetWords];
    for (int q = 0; q < searched_count; ++q)
        candidates += mark_candidates<kIsSdf>(plan, w[searched[q]], known[searched[q]], open[q]);
    if (candidates > plan.shifts * kBatch / 2) return evaluate_all<kIsSdf>(plan, w, known);
    for (int q = 0; q < searched_count; ++q)
        evaluate_candidates<kIsSdf>(plan, w[searched[q]], known[searched[q]], open[q]);
}

template <class Pixel, bool kIsSdf>
void search_batch(const Task& task, const Scratch& scratch, Window* w, int batch_size, const Prefetcher<Pixel>& ahead) {
    const Plan& plan = *task.plan;
    Minimum* found = task.minima + w[0].number;
    for (int b = 0; b < batch_size; ++b) {
        ahead(b, 0);
        found[b] = Minimum{};
        found[b].saturated = read_window<Pixel>(task, w[b]);
        found[b].mean = __builtin_isfinite(w[b].variance) ? w[b].mean : __builtin_nanf("");
    }
    for (int b = 0; b < batch_size; ++b) {
        ahead(b, 1);
        if (light_flags(task, w[b].number, found[b].mean, found[b].saturated)) continue;
        found[b].variance = quantise(plan, w[b], scratch.exact);
        found[b].noise = white_variance(plan, w[b]);
        w[b].searchable = found[b].variance > 0;
    }
    KnownCosts known[kBatch];
    if (plan.dense) {
        for (int b = 0; b < batch_size; ++b) ahead(b, 2);
        search_densely<kIsSdf>(plan, w, known, ahead.calibration());
        for (int b = 0; b < batch_size; ++b) ahead(b, 3);
    } else {
        search_within_bounds<Pixel, kIsSdf>(plan, w, known, batch_size, ahead);
    }
    for (int b = 0; b < batch_size; ++b) {
        if (!w[b].searchable) continue;
        if (w[b].fits_words)
            find_minimum<kIsSdf>(task, w[b], known[b], scratch.exact, found[b]);
        else
            search_exactly<kIsSdf>(plan, w[b], known[b], scratch.exact, found[b]);
    }
}

WFS_INLINE void write_result(const Task& task, int number, const Estimate& e) {
    const Plan& plan = *task.plan;
    const ptrdiff_t n = plan.count;
    float* to = task.output.rows + number;
    const bool valid = e.flags == 0;
    const float x = valid ? (plan.search - e.x + e.bias_x) - plan.offsets[number] : 0;
    const float y = valid ? (plan.search - e.y + e.bias_y) - plan.offsets[n + number] : 0;
    to[kShiftX * n] = x;
    to[kShiftY * n] = y;
    to[kTiltX * n] = x * plan.plate_scale;
    to[kTiltY * n] = y * plan.plate_scale;
    to[kSigmaX * n] = valid ? e.variance_x : 0;
    to[kSigmaY * n] = valid ? e.variance_y : 0;
    task.residuals.total[number] = valid ? e.residual : 0;
    task.residuals.white[number] = valid ? plan.residual_noise_factor * e.white : 0;
    task.residuals.inverse_curvature_x[number] = valid ? e.inverse_curvature_x : 0;
    task.residuals.inverse_curvature_y[number] = valid ? e.inverse_curvature_y : 0;
    to[kIntensity * n] = e.flags & kNotFinite ? 0 : task.minima[number].mean;
    to[kCorrelation * n] = e.correlation;
    task.output.flags[number] = e.flags;
}

// From the minima to the results. After another backend's search, a window is read only if something needs its pixels.
template <class Pixel>
WFS_INLINE void finish_batch(const Task& task, Window* w, const Cell* cells, int batch_size) {
    const Plan& plan = *task.plan;
    Estimate estimates[kBatch];
    unsigned valid = 0;  // a bit for each that is to be refined
    for (int b = 0; b < batch_size; ++b) estimates[b] = interpolate(task, w[b].number);
    for (int b = 0; b < batch_size; ++b) {
        Estimate& e = estimates[b];
        const float most_misfit = max_misfit(plan, e);
        const bool needs_misfit = __builtin_isfinite(most_misfit);
        if (e.flags || !(needs_misfit || plan.standing || plan.refine)) continue;
        if (task.searched) read_window<Pixel>(task, w[b]);
        if (needs_misfit && is_false_match(plan, w[b].floats, task.minima[w[b].number].index, most_misfit))
            e.flags = kPoorMatch;
        else if (plan.standing && pattern_dominates(task, w[b].number, detail_variance(plan, w[b]), e))
            e.flags = kStanding;
        valid |= unsigned(!e.flags) << b;
    }
    if (plan.extents)
        refine_in_cells<Pixel>(task, cells, w, valid, estimates);
    else if (plan.refine)
        refine(task, w, valid, estimates);
    for (int b = 0; b < batch_size; ++b) write_result(task, w[b].number, estimates[b]);
}

void finish_from_sums(const Task& task, int first, int last) {
    for (; first < last; first += kBatch) {
        const int batch_size = smaller(kBatch, last - first);
        Estimate estimates[kBatch];
        for (int b = 0; b < batch_size; ++b) estimates[b] = interpolate(task, first + b);
        for (int b = 0; b < batch_size; ++b) flag_and_refine(task, first + b, estimates[b]);
        for (int b = 0; b < batch_size; ++b) write_result(task, first + b, estimates[b]);
    }
}

template <class Pixel>
void run(const Task& task, const Scratch& scratch, int first, int last) {
    const Plan& plan = *task.plan;
    const bool reads_cells = plan.extents && task.output.rows;
    Task widest = task;  // whose windows are all that is read
    if (reads_cells || plan.smoothing_radius) widest.plan = plan.with_margin;
    const int stride = plan.padded_pixels + kPad;
    const int cell_stride = widest.plan->padded_pixels + kPad;
    Window w[kBatch] = {};
    Cell cells[kBatch] = {};
    for (int b = 0; b < kBatch; ++b) {
        w[b].raw = scratch.raw + b * stride * sizeof(Pixel);
        w[b].floats = scratch.floats + b * stride;
        w[b].words = scratch.words + kPad + b * (stride + kPad);
        w[b].sums = scratch.sums + b * (plan.padded_blocks + 2 * kPad);
        w[b].bounds = scratch.bounds + b * plan.padded_shifts;
        w[b].costs = scratch.costs + b * plan.padded_shifts;
        if (widest.plan == &plan) continue;
        if (plan.smoothing_radius) w[b].with_margin = &cells[b].pixels;
        cells[b].pixels.raw = scratch.cell_raw + b * cell_stride * sizeof(Pixel);
        cells[b].pixels.floats = scratch.cell_floats + b * cell_stride;
    }
    for (int b = 0; !task.searched && b < smaller(kBatch, last - first); ++b)
        prefetch_rows<Pixel>(task, first + b, 0, plan.window);
    for (; first < last; first += kBatch) {
        const int batch_size = smaller(kBatch, last - first);
        for (int b = 0; b < kBatch; ++b) {
            w[b].number = cells[b].pixels.number = first + b;
            w[b].searchable = false;
        }
        for (int b = 0; reads_cells && b < batch_size; ++b) calibrate_cell<Pixel>(widest, cells[b], w[b]);
        const Prefetcher<Pixel> ahead{widest, first + kBatch, last};
        if (!task.searched && plan.mismatch == kSdf)
            search_batch<Pixel, true>(task, scratch, w, batch_size, ahead);
        else if (!task.searched)
            search_batch<Pixel, false>(task, scratch, w, batch_size, ahead);
        if (task.output.rows) finish_batch<Pixel>(task, w, cells, batch_size);
    }
}

}  // namespace

void WFS_KERNEL(const Task& task, const Scratch& scratch, int first, int last) {
    if (task.sums)
        finish_from_sums(task, first, last);
    else if (task.frame.type == kUint16)
        run<uint16_t>(task, scratch, first, last);
    else if (task.frame.type == kUint8)
        run<uint8_t>(task, scratch, first, last);
    else
        run<float>(task, scratch, first, last);
}

}  // namespace wfs
