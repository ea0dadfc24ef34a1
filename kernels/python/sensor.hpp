// The regions, the modes and the frame check in wfs_server._native.
#pragma once

#include "../sensor/combined.hpp"
#include "../sensor/frame_check.hpp"
#include "buffers.hpp"

namespace wfs {

template <class Record>
std::vector<Record> records_in(const nb::bytes& table) {
    std::vector<Record> records(table.size() / sizeof(Record));
    std::copy_n(table.c_str(), records.size() * sizeof(Record), reinterpret_cast<char*>(records.data()));
    return records;
}

template <class T>
std::vector<T> copy_of(nb::handle table) {
    const auto array = nb::cast<Array<T>>(table);
    return {array.data(), array.data() + array.size()};
}

// From a backends.combined.ModeFit, or None.
inline std::unique_ptr<ModeFit> mode_fit(nb::handle fit) {
    if (fit.is_none()) return nullptr;
    const nb::object matrix = fit.attr("matrix"), tables = fit.attr("zernike");
    const auto columns = copy_of<float>(matrix.attr("T"));
    if (tables.is_none()) return std::make_unique<MatrixFit>(nb::len(matrix), columns);
    const auto table = [&](const char* name) { return copy_of<double>(tables.attr(name)); };
    return std::make_unique<ZernikeFit>(
        nb::len(matrix), columns,
        ZernikeTables{table("normal"), table("basis"), table("prior"), table("overhang"), table("unseen"),
                      table("leaks"), nb::cast<double>(tables.attr("first_ridge"))});
}

inline void bind_sensor(nb::module_& m) {
    m.def("mean_of_regions", [](nb::handle tilts, nb::handle flags, size_t regions, size_t count, nb::handle mean) {
        const Buffer from(tilts, PyBUF_SIMPLE, sizeof(float) * regions * count);
        const Buffer marks(flags, PyBUF_SIMPLE, sizeof(uint16_t) * regions * count);
        const Buffer to(mean, PyBUF_WRITABLE, sizeof(float) * count);
        mean_of_regions(from.as<float>(), marks.as<uint16_t>(), regions, count, to.as<float>());
    });
    nb::class_<Sizes>(m, "Sizes")
        .def(nb::init<int, int, int>(), "count"_a, "regions"_a = 1, "modes"_a = 0)
        .def_ro("count", &Sizes::count)
        .def_ro("modes", &Sizes::modes);
    nb::class_<CombinedMeasurer, Measurer>(m, "CombinedMeasurer")
        .def(
            "__init__",
            [](CombinedMeasurer* self, std::vector<std::shared_ptr<Measurer>> regions, int subapertures,
               nb::handle fit) { new (self) CombinedMeasurer(regions, subapertures, mode_fit(fit)); },
            "regions"_a, "subapertures"_a, "fit"_a.none())
        .def("measure", [](CombinedMeasurer& self, nb::handle frame, Sides shape, nb::handle rows, nb::handle flags,
                           nb::handle modes) {
            return measure_into(shape_of(shape), self.sizes(), frame, rows, flags, modes,
                                std::bind_front(&CombinedMeasurer::measure, &self));
        });

    nb::class_<FrameHistory>(m, "FrameHistory")
        .def(nb::init<>())
        .def_prop_ro("identical", [](const FrameHistory& history) { return history.identical.load(); })
        .def_prop_ro("displaced", [](const FrameHistory& history) { return history.displaced.load(); });
    nb::class_<CheckedMeasurer, Measurer>(m, "CheckedMeasurer")
        .def("__init__",
             [](CheckedMeasurer* self, std::shared_ptr<Measurer> inner, Sizes sizes, Sides sides, nb::bytes probe_table,
                float full_scale, int max_identical, std::shared_ptr<FrameHistory> history, nb::bytes cell_table) {
                 const Shape shape = shape_of(sides);
                 new (self) CheckedMeasurer(inner, sizes, shape, {records_in<Probe>(probe_table), shape, full_scale},
                                            max_identical, history, records_in<Rectangle>(cell_table));
             })
        .def("displaced",
             [](const CheckedMeasurer& self, nb::handle frame) {
                 return self.probes().displaced(FrameBuffer(self.shape(), frame).frame);
             })
        .def("measure", [](CheckedMeasurer& self, nb::handle frame, nb::handle rows, nb::handle flags, nb::handle modes,
                           bool new_frame) {
            const auto measure = [&](FrameView pixels, Output output) {
                return self.measure(pixels, output, new_frame);
            };
            return measure_into(self.shape(), self.sizes(), frame, rows, flags, modes, measure);
        });
}

}  // namespace wfs
