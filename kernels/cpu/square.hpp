// The refinement on sensor.refine_window: a central square of the cell, clipped to what the reference covers.
#pragma once

#include "refine.hpp"

namespace wfs {
namespace {

// A wider square holds the window's pixels, so noise alone parts their results by less than the window's sigma.
constexpr float kMaxSigmasApart = 4.0f;
// Fewer pixels along a side than this leave too few to estimate the noise beside the six unknowns of a plane's fit.
constexpr int kMinExtent = 4;

// `cell` is calibrated. `level` is near its mean, so that float32 keeps a small contrast.
inline Sums square_sums(const Plan& plan, const float* cell, float level, int node_x, int node_y) {
    const Extent across = plan.shared[node_x], down = plan.shared[node_y];
    const int side = plan.side, width = across.last - across.first, height = down.last - down.first,
              pixels = width * height;
    const float* corner = cell + down.first * side + across.first;
    const float top = -0.5f * (height - 1);
    const auto columns = [&](int left) {
        return __builtin_convertvector(lane_numbers() + left, Floats) - 0.5f * (width - 1);
    };

    Floats light{}, moment_x{}, moment_y{};
    for (int left = 0; left < width; left += kLanes) {
        const Ints inside = lane_numbers() < width - left;
        Floats column{}, weighted{};
        for (int r = 0; r < height; ++r) {
            column += load<Floats>(corner + r * side + left) - level;
            weighted += column;
        }
        column = inside ? column : Floats{};
        moment_y += inside ? column * (top + height) - weighted : Floats{};
        light += column;
        moment_x += column * columns(left);
    }
    const float mean = total(light) / pixels;
    const float slope_x = plan.subtract_plane ? total(moment_x) * 12 / (pixels * (width * width - 1.0f)) : 0;
    const float slope_y = plan.subtract_plane ? total(moment_y) * 12 / (pixels * (height * height - 1.0f)) : 0;

    const float* tables =
        tables_at(*plan.cells, node_x, node_y) + ((down.first - plan.search) * 4 * side + across.first - plan.search);
    Floats sum[4] = {}, squares{};
    for (int left = 0; left < width; left += kLanes) {
        const Ints inside = lane_numbers() < width - left;
        const float *live = corner + left, *table = tables + left;
        Floats plane = mean + slope_x * columns(left) + slope_y * top;
        for (int r = 0; r < height; ++r, live += side, table += 4 * side, plane += slope_y) {
            const Floats value = inside ? (load<Floats>(live) - level) - plane : Floats{};
            for (int t = 0; t < 4; ++t) sum[t] += value * load<Floats>(table + t * side);
            squares += value * value;
        }
    }
    return {total(sum[0]), total(sum[1]), total(sum[2]), total(sum[3]), total(squares), pixels};
}

// Whether a fitted pixel outside the window is saturated. Those inside have had their say in the flags.
template <class Pixel>
bool margin_saturates(const Task& task, const Pixel* raw, int node_x, int node_y) {
    const Plan& plan = *task.plan;
    const auto outside = [&](int at) { return unsigned(at - plan.search) >= unsigned(plan.window); };
    for (int y = plan.shared[node_y].first; y < plan.shared[node_y].last; ++y)
        for (int x = plan.shared[node_x].first; x < plan.shared[node_x].last; ++x)
            if (raw[y * plan.side + x] >= task.frame.full_scale && (outside(x) || outside(y))) return true;
    return false;
}

// Leaves `e` and returns false where the step fails, as it does on a pixel that is not finite.
template <class Pixel>
bool refine_square(const Task& task, const Task& cells, const Scratch& scratch, int number, Estimate& e) {
    const Plan& plan = *task.plan;
    Window cell{};
    cell.number = number, cell.raw = scratch.cell_raw, cell.floats = scratch.cell_floats;
    extract<Pixel>(cells, cell);
    const bool saturates = load_floats<Pixel>(cells, cell) > 0;
    return take_step(plan, e, [&](int node_x, int node_y, Step& step) {
        const Extent across = plan.shared[node_x], down = plan.shared[node_y];
        if (smaller(across.last - across.first, down.last - down.first) < kMinExtent) return false;
        if (saturates && margin_saturates(task, reinterpret_cast<const Pixel*>(cell.raw), node_x, node_y)) return false;
        const Sums sums = square_sums(plan, cell.floats, task.minima[number].mean, node_x, node_y);
        return solve(plan, plan.cells->fits, sums, e.x, e.y, node_x, node_y, step);
    });
}

// The flags vouch for the window alone. So the pixels around it count only if they make its result surer and agree
// with it, which a hot pixel, a neighbour's light or the edge of a field stop does not.
WFS_INLINE bool improves(const Estimate& wide, const Estimate& window) {
    const float x = wide.x - window.x, y = wide.y - window.y, most = kMaxSigmasApart * kMaxSigmasApart;
    return wide.variance_x + wide.variance_y <= window.variance_x + window.variance_y &&
           x * x <= most * window.variance_x && y * y <= most * window.variance_y;
}

}  // namespace
}  // namespace wfs
