// The refinement on sensor.refine_window: a central square of the cell, clipped to what the reference covers.
#pragma once

#include "refine.hpp"

namespace wfs {
namespace {

// A wider square holds the window's pixels, so noise alone separates their results by less than the window's sigma.
constexpr float kMaxSigmasApart = 4.0f;
// Fewer pixels along a side than this leave too few to estimate the noise beside the six unknowns of a plane's fit.
constexpr int kMinExtent = 4;

// With up to so many times its window's variance, a cell's own scale leaves the square some hundred steps of int16.
constexpr float kMaxCellVariance = 9;

// The whole cell around a window.
struct Cell {
    Window pixels;  // of which `floats` and their moments are filled, and `raw` if it saturates
    bool saturates;
};

// `cells` is the task whose windows are the cells.
template <class Pixel>
WFS_INLINE void calibrate_cell(const Task& cells, Cell& cell, Window& w) {
    cell.saturates = read_pixels<Pixel>(cells, cell.pixels) > 0;
    const bool clean = !cell.saturates && !has_bad_pixels(*cells.plan, w.number);
    w.cell = clean ? cell.pixels.floats : nullptr;
}

// Whether a fitted pixel outside the window is saturated. Those inside have had their say in the flags.
template <class Pixel>
bool margin_saturates(const Task& task, const Pixel* raw, Node node) {
    const Plan& plan = *task.plan;
    const auto outside = [&](int at) { return unsigned(at - plan.search) >= unsigned(plan.window); };
    for (int y = plan.extents[node.y].first; y < plan.extents[node.y].last; ++y)
        for (int x = plan.extents[node.x].first; x < plan.extents[node.x].last; ++x)
            if (raw[y * plan.side + x] >= task.frame.full_scale && (outside(x) || outside(y))) return true;
    return false;
}

// Returns false if the square cannot be fitted at `node`.
template <class Pixel>
WFS_INLINE bool square_at(const Task& task, const Cell& cell, const Window& w, Node node, Patch& patch) {
    const Plan& plan = *task.plan;
    const Extent across = plan.extents[node.x], down = plan.extents[node.y];
    const int side = plan.side, width = across.last - across.first, height = down.last - down.first;
    if (smaller(width, height) < kMinExtent) return false;
    if (cell.saturates && margin_saturates(task, reinterpret_cast<const Pixel*>(cell.pixels.raw), node)) return false;
    const float* corner = cell.pixels.floats + down.first * side + across.first;
    const int from_window = (down.first - plan.search) * side + across.first - plan.search;
    patch = {corner, nullptr, tables_at(*plan.with_margin, node) + from_window, side, width, height, w.mean};
    if (cell.pixels.fits_words && cell.pixels.variance < kMaxCellVariance * w.variance) {
        patch.pedestal = cell.pixels.mean;
        patch.cell_gain = kNorm / (side * __builtin_sqrtf(cell.pixels.variance));
    }
    return true;
}

// The flags vouch for the window alone. So the pixels around it count only if they make its result surer and agree
// with it, which a hot pixel, a neighbour's light or the edge of a field stop does not.
WFS_INLINE bool improves(const Estimate& wide, const Estimate& window) {
    const float x = wide.x - window.x, y = wide.y - window.y, most = kMaxSigmasApart * kMaxSigmasApart;
    return wide.variance_x + wide.variance_y <= window.variance_x + window.variance_y &&
           x * x <= most * window.variance_x && y * y <= most * window.variance_y;
}

// Makes `e` the step on the square, or the one that `refine_on_the_window()` makes of it.
template <class Refine>
WFS_INLINE void choose_step(const Plan& plan, bool fitted, const Estimate& square, Estimate& e,
                            Refine refine_on_the_window) {
    // Most squares are surer than a step on the window could be, which then need not be taken.
    const bool is_more_precise = square.variance_x + square.variance_y <= e.noise_variance;
    if (plan.square_is_wider && !(fitted && is_more_precise && improves(square, e))) {
        refine_on_the_window();
        if (!fitted || !improves(square, e)) return;
    }
    e = square;
}

// As `refine`, on the square.
template <class Pixel>
void refine_in_cells(const Task& task, const Cell* cells, const Window* w, unsigned wanted, Estimate* estimates) {
    const Plan& plan = *task.plan;
    Steps steps;
    for (int b = 0; b < kBatch; ++b) {
        if (!(wanted >> b & 1)) continue;
        steps.add(plan, b, estimates[b], detail_variance(plan, w[b]),
                  [&](Node node, Patch& patch) { return square_at<Pixel>(task, cells[b], w[b], node, patch); });
    }
    steps.solve_all(plan, plan.with_margin->fits, estimates);
    for (int b = 0; b < kBatch; ++b) {
        if (!(wanted >> b & 1)) continue;
        Estimate square = estimates[b];
        const bool fitted = steps.apply(b, square);
        choose_step(plan, fitted, square, estimates[b], [&] { refine(task, w, 1 << b, estimates); });
    }
}

}  // namespace
}  // namespace wfs
