// The Python module wfs_server._native. `make format` writes its types to wfs_server/_native.pyi.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/shared_ptr.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/vector.h>

#include "buffers.hpp"

using namespace wfs;
using namespace nb::literals;

namespace {

template <class T>
using Table = nb::ndarray<const T, nb::c_contig, nb::device::cpu>;

template <class T>
std::span<const T> span(const Table<T>& table) {
    return {table.data(), table.size()};
}

SummaryTuple measure(Meter& meter, nb::handle frame, nb::handle rows, nb::handle flags) {
    const FrameBuffer input(meter, frame);
    const OutputBuffers buffers(meter.plan().count, rows, flags);
    return summary_of([&] { return meter.measure(input.frame, buffers.output()); });
}

void search(Meter& meter, nb::handle frame, nb::handle minima) {
    const FrameBuffer input(meter, frame);
    const Buffer found(minima, PyBUF_WRITABLE, sizeof(Minimum) * meter.plan().count);
    nb::gil_scoped_release released;
    meter.search(input.frame, static_cast<Minimum*>(found.buf));
}

SummaryTuple finish(Meter& meter, nb::handle frame, nb::handle minima, nb::handle distances, nb::handle sums,
                    nb::handle rows, nb::handle flags) {
    const FrameBuffer input(meter, frame);
    const Buffer found(minima, PyBUF_SIMPLE, sizeof(Minimum) * meter.plan().count);
    const bool covariance = meter.plan().mismatch == kCovariance;
    const Buffer around(distances, PyBUF_SIMPLE, covariance ? sizeof(float) * 9 * meter.plan().count : 0);
    const Buffer summed(sums, PyBUF_SIMPLE);
    if (summed.len && size_t(summed.len) != sizeof(PixelSums) * kMaxNodes * meter.plan().count)
        throw nb::value_error("an array has the wrong size");
    const OutputBuffers buffers(meter.plan().count, rows, flags);
    return summary_of([&] {
        return meter.finish(input.frame, static_cast<Minimum*>(found.buf), static_cast<const float*>(around.buf),
                            summed.len ? static_cast<const PixelSums*>(summed.buf) : nullptr, buffers.output());
    });
}

}  // namespace

NB_MODULE(_native, m) {
    // A daemon thread may still hold a meter when the interpreter ends.
    nb::set_leak_warnings(false);
    m.def("instruction_sets", &instruction_sets);

    nb::class_<Workers>(m, "Workers").def(nb::init<int>(), "threads"_a).def("dedicate", &Workers::dedicate);

#define FIELD(name) def_rw(#name, &Settings::name)
    nb::class_<Settings>(m, "Settings")
        .def(nb::init<>())
        .FIELD(window)
        .FIELD(search)
        .FIELD(mismatch)
        .FIELD(least_squares)
        .FIELD(two_dimensional)
        .FIELD(normalize)
        .FIELD(subtract_plane)
        .FIELD(refine)
        .FIELD(level)
        .FIELD(unit)
        .FIELD(plate_scale)
        .FIELD(full_scale)
        .FIELD(dark_level)
        .FIELD(saturated_fraction)
        .FIELD(min_correlation)
        .FIELD(min_lock)
        .FIELD(referenced)
        .FIELD(contrast)
        .FIELD(own_pull)
        .FIELD(quartic)
        .FIELD(noise)
        .FIELD(scene_quartic)
        .FIELD(noise_passed)
        .FIELD(gradient_passed)
        .FIELD(noise_shared)
        .FIELD(allows_for_seeing);

    nb::class_<Meter>(m, "Meter")
        .def(
            "__init__",
            [](Meter* self, const Settings& settings, const std::string& instruction_set, bool searches,
               std::shared_ptr<Workers> workers, Table<int32_t> origins, Table<int32_t> repairs, Table<float> offsets,
               Table<float> dark, Table<float> gain, Table<int16_t> phases, Table<float> fits, Table<float> rivals,
               Table<float> standing, Table<float> standing_rms, Table<uint16_t> window_flags,
               Table<uint16_t> shift_flags, Table<double> reference) {
                const Tables tables{span(origins),  span(repairs),      span(offsets),      span(dark),
                                    span(gain),     span(phases),       span(fits),         span(rivals),
                                    span(standing), span(standing_rms), span(window_flags), span(shift_flags),
                                    span(reference)};
                nb::gil_scoped_release released;
                new (self) Meter(settings, tables, instruction_set, searches, workers);
            },
            "settings"_a, "instruction_set"_a, "searches"_a, "workers"_a.none(), "origins"_a, "repairs"_a, "offsets"_a,
            "dark"_a, "gain"_a, "phases"_a, "fits"_a, "rivals"_a, "standing"_a, "standing_rms"_a, "window_flags"_a,
            "shift_flags"_a, "reference"_a)
        .def(
            "refine_on",
            [](Meter& self, bool widens, Table<int32_t> shared, Table<int32_t> repairs, Table<float> dark,
               Table<float> gain, Table<int16_t> phases, Table<float> fits) {
                nb::gil_scoped_release released;
                self.refine_on({span(shared), span(repairs), span(dark), span(gain), span(phases), span(fits)}, widens);
            },
            "widens"_a, "shared"_a, "repairs"_a, "dark"_a, "gain"_a, "phases"_a, "fits"_a)
        .def(
            "smooth_with",
            [](Meter& self, Table<float> taps, Table<float> dark, Table<float> gain, Table<int32_t> repairs) {
                nb::gil_scoped_release released;
                self.smooth_with(span(taps), span(dark), span(gain), span(repairs));
            },
            "taps"_a, "dark"_a, "gain"_a, "repairs"_a)
        .def_prop_ro("bytes", &Meter::bytes)
        .def("measure", &measure)
        .def("search", &search)
        .def("finish", &finish);

    bind_loop(m);
}
