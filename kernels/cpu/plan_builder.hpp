// Checks the tables that Python has made, and copies them into a Plan.
#pragma once

#include <stdexcept>

#include "meter.hpp"
#include "search_tables.hpp"

namespace wfs {
namespace {

void require(bool holds, const std::string& message) {
    if (!holds) throw std::invalid_argument(message);
}

template <class T>
const T* copy_table(Arena& arena, std::span<const T> values, size_t expected, const char* name) {
    require(values.size() == expected, std::string(name) + " has the wrong size");
    T* copy = arena.allocate<T>(expected);
    std::copy(values.begin(), values.end(), copy);
    return copy;
}

void copy_calibration(Arena& arena, Plan& p, const CalibrationTables& tables) {
    const auto padded = [&](std::span<const float> values, const char* name) {
        require(values.size() == size_t(p.count) * p.pixels, std::string(name) + " has the wrong size");
        float* copy = arena.allocate<float>(size_t(p.count) * p.padded_pixels);
        for (size_t i = 0; i < size_t(p.count); ++i)
            std::copy_n(&values[i * p.pixels], p.pixels, copy + i * p.padded_pixels);
        return copy;
    };
    if (!tables.dark.empty()) {
        p.dark = padded(tables.dark, "dark");
        p.gain = padded(tables.gain, "gain");
    }

    const size_t count = tables.repairs.size() / 6;
    p.repairs = reinterpret_cast<const Repair*>(copy_table(arena, tables.repairs, 6 * count, "repairs"));
    int32_t* first = arena.allocate<int32_t>(p.count + 1);
    for (size_t r = 0; r < count; ++r) {
        const int number = p.repairs[r].subaperture;
        const int previous = r ? p.repairs[r - 1].subaperture : 0;
        require(number >= previous && number < p.count, "repairs are not in the order of the subapertures");
        for (const int32_t pixel : tables.repairs.subspan(6 * r + 1, 5))
            require(pixel >= 0 && pixel < p.pixels, "a repair leaves its window");
        ++first[number + 1];
    }
    for (int i = 0; i < p.count; ++i) first[i + 1] += first[i];
    p.first_repair = first;
}

// A plan that can only read its windows, which have `margin` px more on every side than those of `settings`.
Plan reading_plan(Arena& arena, const Settings& settings, const Tables& tables, int margin) {
    Plan p{settings};
    p.count = int(tables.origins.size() / 2);
    p.window += 2 * margin;
    p.pixels = p.window * p.window;
    p.padded_pixels = round_up(p.pixels, kPad);
    p.side = settings.window + 2 * p.search;
    int32_t* origins = arena.allocate<int32_t>(2 * p.count);
    for (int i = 0; i < 2 * p.count; ++i) {
        origins[i] = tables.origins[i] - margin;
        require(origins[i] >= 0, "a window starts outside the frame");
    }
    p.origins = origins;
    copy_calibration(arena, p, margin ? tables.calibration_with_margin : tables.calibration);
    return p;
}

void copy_refinement(Arena& arena, Plan& p, int shifts, std::span<const int16_t> phases, std::span<const float> fits) {
    constexpr int kNodes = kPhases * kPhases, kFitFloats = sizeof(Fit) / sizeof(float);
    p.phases = copy_table(arena, phases, kNodes * kDerivatives * p.side * p.side, "phases");
    p.fits = reinterpret_cast<const Fit*>(copy_table(arena, fits, kNodes * shifts * kFitFloats, "fits"));
}

void add_smoothing(Arena& arena, Plan& p, const Tables& tables) {
    p.smoothing_radius = int(tables.taps.size()) - 1;
    require(p.smoothing_radius >= 1 && p.smoothing_radius <= kMaxSmoothingRadius, "taps has the wrong size");
    std::copy(tables.taps.begin(), tables.taps.end(), p.taps);
    p.with_margin = new (arena.allocate<Plan>(1)) Plan(reading_plan(arena, p, tables, p.smoothing_radius));
}

void add_refinement_square(Arena& arena, Plan& p, const Tables& tables) {
    require(p.refine && !p.with_margin, "a square needs a meter that refines and does not smooth");
    Plan* cells = new (arena.allocate<Plan>(1)) Plan(reading_plan(arena, p, tables, p.search));
    copy_refinement(arena, *cells, p.shifts, tables.square_phases, tables.square_fits);
    p.with_margin = cells;

    p.extents = reinterpret_cast<const Extent*>(copy_table(arena, tables.extents, 2 * p.span * kPhases, "extents"));
    for (int node = 0; node < p.span * kPhases; ++node) {
        const auto [first, last] = p.extents[node];
        const int shift = node / kPhases - p.search;
        const bool in_cell = first >= 0 && first < last && last <= p.side;
        const bool in_reference = first + shift >= 0 && last + shift <= p.side;
        require(first == last || (in_cell && in_reference), "the square leaves the cell or the reference");
    }
    int16_t* masks = arena.allocate<int16_t>((p.side + 1) * (p.side + kPad));
    p.column_masks = masks;
    for (int width = 0; width <= p.side; ++width)
        for (int i = 0; i < p.side + kPad; ++i) *masks++ = i % p.side < width ? -1 : 0;
}

Plan build_plan(Arena& arena, const Settings& settings, const Tables& tables, bool searches) {
    require(settings.window >= 8 && settings.window <= kMaxWindow, "the window is out of range");
    require(settings.search >= 1 && settings.search <= 16, "the search is out of range");
    require(!searches || settings.mismatch != kCovariance, "the kernels search with SDF and ADF only");
    Plan p = reading_plan(arena, settings, tables, 0);
    p.span = 2 * p.search + 1;
    p.shifts = p.span * p.span;
    p.padded_shifts = round_up(p.shifts, 64);
    p.blocks = (p.window / kBlock) * (p.window / kBlock);
    p.padded_blocks = round_up(p.blocks, 2);
    p.noise_scale = 1.0f / (kNoiseGain * noise_differences(p.window));

    p.offsets = copy_table(arena, tables.offsets, 2 * p.count, "offsets");
    p.window_flags = copy_table(arena, tables.window_flags, p.count, "window_flags");
    p.reference = copy_table(arena, tables.reference, p.side * p.side, "reference");
    p.shift_flags = copy_table(arena, tables.shift_flags, p.shifts, "shift_flags");
    if (p.min_correlation != 0)
        p.secondary_minima = copy_table(arena, tables.secondary_minima, p.shifts, "secondary_minima");
    if (!tables.standing.empty()) {
        p.standing = copy_table(arena, tables.standing, size_t(p.count) * p.shifts, "standing");
        p.standing_rms = copy_table(arena, tables.standing_rms, p.count, "standing_rms");
    }
    if (p.refine) copy_refinement(arena, p, p.shifts, tables.phases, tables.fits);
    if (searches) build_search_tables(arena, p);
    if (!tables.taps.empty()) add_smoothing(arena, p, tables);
    if (!tables.extents.empty()) add_refinement_square(arena, p, tables);
    return p;
}

}  // namespace
}  // namespace wfs
