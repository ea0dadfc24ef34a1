// Runs the cpu kernels with no Python, for other architectures and for the sanitizers.
// Reads: window, search, mismatch, count (int32); the reference (float64); the cells (uint16).
// Prints, for each instruction set: the shifts in x, then in y.
#include <cstdio>

#include "meter.hpp"

template <class T>
std::vector<T> read(size_t count) {
    std::vector<T> values(count);
    if (fread(values.data(), sizeof(T), count, stdin) != count) abort();
    return values;
}

int main() {
    const auto head = read<int32_t>(4);
    wfs::Settings settings;
    settings.window = head[0], settings.search = head[1], settings.mismatch = head[2];
    const int n = head[3], side = head[0] + 2 * head[1], span = 2 * head[1] + 1;
    const auto reference = read<double>(side * side);
    const auto pixels = read<uint16_t>(n * side * side);
    std::vector<int32_t> origins(2 * n);
    for (int i = 0; i < n; ++i) origins[2 * i] = head[1], origins[2 * i + 1] = i * side + head[1];
    const std::vector<float> offsets(2 * n), fits(16 * sizeof(wfs::Fit) / sizeof(float) * span * span);
    const std::vector<int16_t> phases(16 * wfs::kDerivatives * side * side);
    const std::vector<uint16_t> masked(n);
    const std::vector<uint16_t> shift_flags(span * span);
    // Tables of zeros make the refinement read all that it would, and then keep the interpolated shift.
    settings.refine = settings.square_is_wider = true;
    wfs::Tables smoothed{.origins = origins, .offsets = offsets, .fits = fits, .phases = phases};
    smoothed.window_flags = masked;
    smoothed.shift_flags = shift_flags;
    smoothed.reference = reference;
    // All that a cell shares with the reference, which is the most that a refine_window may ask for.
    std::vector<int32_t> extents;
    for (int node = 0; node < span * wfs::kPhases; ++node) {
        const int shift = node / wfs::kPhases - head[1];
        extents.insert(extents.end(), {shift < 0 ? -shift : 0, shift > 0 ? side - shift : side});
    }
    wfs::Tables square = smoothed;
    square.extents = extents;
    square.square_phases = phases;
    square.square_fits = fits;
    std::vector<float> rows(wfs::kRows * n);
    std::vector<uint16_t> flags(n);
    const wfs::FrameView frame{reinterpret_cast<const char*>(pixels.data()), 2 * side, wfs::kUint16, 0};
    for (const std::string& name : wfs::instruction_sets()) {
        wfs::Meter meter(settings, square, name, true, std::make_shared<wfs::Workers>(2));
        meter.measure(frame, {rows.data(), flags.data()});
        for (int i = 0; i < 2 * n; ++i) printf("%.6f ", rows[i]);
        printf("\n");
        // Both ways of smoothing, for what they read and write.
        for (const int radius : {3, 8}) {
            const std::vector<float> taps(std::min(radius, head[1]) + 1, 0.1f);
            smoothed.taps = taps;
            wfs::Meter smoothing(settings, smoothed, name, true, nullptr);
            smoothing.measure(frame, {rows.data(), flags.data()});
        }
    }
}
