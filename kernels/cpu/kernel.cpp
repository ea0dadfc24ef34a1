// One frame's way for a range of subapertures. Compiled once for each instruction set, as WFS_KERNEL.
//
// Each stage runs over a whole batch before the next begins. The subapertures are independent, so the processor
// overlaps the reductions, divisions and cache misses of one with the arithmetic of another.
#include "conclude.hpp"
#include "dense.hpp"
#include "smooth.hpp"
#include "summed.hpp"

namespace wfs {
namespace {

// Spreads the prefetches for the next batch over the work on this one: a burst would stall on the fill buffers.
template <class Pixel>
struct Lookahead {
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

// Finds the cost of every shift that its bound does not rule out.
template <class Pixel, bool kSquares>
WFS_INLINE void search_within_bounds(const Plan& plan, Window* w, Tried* tried, int members,
                                     const Lookahead<Pixel>& ahead) {
    for (int b = 0; b < members; ++b) {
        ahead(b, 2);
        sum_blocks(plan, w[b]);
    }
    Ints lowest[kBatch];
    for (Ints& value : lowest) value = Ints{} + INT32_MAX;
    kSquares ? bound_squares(plan, w, lowest) : bound_absolutes(plan, w, lowest);

    int quick[kBatch], quick_count = 0, candidates = 0;
    for (int b = 0; b < members; ++b) {
        ahead(b, 3);
        if (!w[b].searchable || !w[b].fits_words) continue;
        try_first_guess<kSquares>(plan, w[b], tried[b], least(lowest[b]) & kIndexMask);
        quick[quick_count++] = b;
    }
    uint64_t open[kBatch][kSetWords];
    for (int q = 0; q < quick_count; ++q)
        candidates += mark_candidates<kSquares>(plan, w[quick[q]], tried[quick[q]], open[q]);
    if (candidates > plan.shifts * kBatch / 2) return evaluate_all<kSquares>(plan, w, tried);
    for (int q = 0; q < quick_count; ++q) evaluate_candidates<kSquares>(plan, w[quick[q]], tried[quick[q]], open[q]);
}

template <class Pixel, bool kSquares>
void search_batch(const Task& task, const Scratch& scratch, Window* w, int members, const Lookahead<Pixel>& ahead) {
    const Plan& plan = *task.plan;
    Minimum* found = task.minima + w[0].number;
    for (int b = 0; b < members; ++b) {
        ahead(b, 0);
        found[b] = Minimum{};
        found[b].saturated = read_window<Pixel>(task, w[b]);
        found[b].mean = __builtin_isfinite(w[b].variance) ? w[b].mean : __builtin_nanf("");
    }
    for (int b = 0; b < members; ++b) {
        ahead(b, 1);
        if (light_flags(task, w[b].number, found[b].mean, found[b].saturated)) continue;
        found[b].variance = quantise(plan, w[b], scratch.exact);
        found[b].noise = white_variance(plan, w[b]);
        w[b].searchable = found[b].variance > 0;
    }
    Tried tried[kBatch];
    if (plan.dense) {
        for (int b = 0; b < members; ++b) ahead(b, 2);
        search_densely<kSquares>(plan, w, tried, ahead.calibration());
        for (int b = 0; b < members; ++b) ahead(b, 3);
    } else {
        search_within_bounds<Pixel, kSquares>(plan, w, tried, members, ahead);
    }
    for (int b = 0; b < members; ++b) {
        if (!w[b].searchable) continue;
        if (w[b].fits_words)
            conclude<kSquares>(task, w[b], tried[b], scratch.exact, found[b]);
        else
            search_exactly<kSquares>(plan, w[b], tried[b], scratch.exact, found[b]);
    }
}

WFS_INLINE void write_result(const Task& task, int number, const Estimate& e) {
    const Plan& plan = *task.plan;
    const ptrdiff_t n = plan.count;
    float* to = task.output.rows + number;
    const bool valid = e.flags == 0;
    const float x = valid ? (plan.search - e.x + e.pull_x) - plan.offsets[number] : 0;
    const float y = valid ? (plan.search - e.y + e.pull_y) - plan.offsets[n + number] : 0;
    to[kShiftX * n] = x;
    to[kShiftY * n] = y;
    to[kTiltX * n] = x * plan.plate_scale;
    to[kTiltY * n] = y * plan.plate_scale;
    to[kSigmaX * n] = valid ? e.variance_x : 0;
    to[kSigmaY * n] = valid ? e.variance_y : 0;
    task.residuals.whole[number] = valid ? e.residual : 0;
    task.residuals.white[number] = valid ? plan.noise_passed * e.white : 0;
    task.residuals.reach_x[number] = valid ? e.reach_x : 0;
    task.residuals.reach_y[number] = valid ? e.reach_y : 0;
    to[kIntensity * n] = e.flags & kNotFinite ? 0 : task.minima[number].mean;
    to[kCorrelation * n] = e.correlation;
    task.output.flags[number] = e.flags;
}

// From the minima to the results. After another backend's search, a window is read only if something needs its pixels.
template <class Pixel>
WFS_INLINE void finish_batch(const Task& task, Window* w, const Cell* cells, int members) {
    const Plan& plan = *task.plan;
    Estimate estimates[kBatch];
    unsigned valid = 0;  // a bit for each that is to be refined
    for (int b = 0; b < members; ++b) estimates[b] = interpolate(task, w[b].number);
    for (int b = 0; b < members; ++b) {
        Estimate& e = estimates[b];
        const float most_misfit = max_misfit(plan, e);
        const bool doubted = __builtin_isfinite(most_misfit);
        if (e.flags || !(doubted || plan.standing || plan.refine)) continue;
        if (task.searched) read_window<Pixel>(task, w[b]);
        if (doubted && misfits(plan, w[b].floats, task.minima[w[b].number].index, most_misfit))
            e.flags = kPoorMatch;
        else if (plan.standing && is_held(task, w[b].number, detail_variance(plan, w[b]), e))
            e.flags = kStanding;
        valid |= unsigned(!e.flags) << b;
    }
    if (plan.cells)
        refine_in_cells<Pixel>(task, cells, w, valid, estimates);
    else if (plan.refine)
        refine(task, w, valid, estimates);
    for (int b = 0; b < members; ++b) write_result(task, w[b].number, estimates[b]);
}

void finish_from_sums(const Task& task, int first, int last) {
    for (; first < last; first += kBatch) {
        const int members = smaller(kBatch, last - first);
        Estimate estimates[kBatch];
        for (int b = 0; b < members; ++b) estimates[b] = interpolate(task, first + b);
        for (int b = 0; b < members; ++b) judge_and_refine(task, first + b, estimates[b]);
        for (int b = 0; b < members; ++b) write_result(task, first + b, estimates[b]);
    }
}

template <class Pixel>
void run(const Task& task, const Scratch& scratch, int first, int last) {
    const Plan& plan = *task.plan;
    const bool reads_cells = plan.cells && task.output.rows;
    Task widest = task;  // whose windows are all that is read
    if (reads_cells) widest.plan = plan.cells;
    if (plan.padded) widest.plan = plan.padded;
    const int stride = plan.padded_pixels + kPad, cell_stride = widest.plan->padded_pixels + kPad;
    Window w[kBatch] = {};
    Cell cells[kBatch] = {};
    for (int b = 0; b < kBatch; ++b) {
        w[b].raw = scratch.raw + b * stride * sizeof(Pixel);
        w[b].floats = scratch.floats + b * stride;
        w[b].words = scratch.words + kPad + b * (stride + kPad);
        w[b].sums = scratch.sums + b * (plan.padded_blocks + 2 * kPad);
        w[b].bounds = scratch.bounds + b * plan.padded_shifts;
        w[b].costs = scratch.costs + b * plan.padded_shifts;
        if (!reads_cells && !plan.padded) continue;
        if (plan.padded) w[b].padded = &cells[b].pixels;
        cells[b].pixels.raw = scratch.cell_raw + b * cell_stride * sizeof(Pixel);
        cells[b].pixels.floats = scratch.cell_floats + b * cell_stride;
    }
    for (int b = 0; !task.searched && b < smaller(kBatch, last - first); ++b)
        prefetch_rows<Pixel>(task, first + b, 0, plan.window);
    for (; first < last; first += kBatch) {
        const int members = smaller(kBatch, last - first);
        for (int b = 0; b < kBatch; ++b) {
            w[b].number = cells[b].pixels.number = first + b;
            w[b].searchable = false;
        }
        for (int b = 0; reads_cells && b < members; ++b) calibrate_cell<Pixel>(widest, cells[b], w[b]);
        const Lookahead<Pixel> ahead{widest, first + kBatch, last};
        if (!task.searched && plan.mismatch == kSdf)
            search_batch<Pixel, true>(task, scratch, w, members, ahead);
        else if (!task.searched)
            search_batch<Pixel, false>(task, scratch, w, members, ahead);
        if (task.output.rows) finish_batch<Pixel>(task, w, cells, members);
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
