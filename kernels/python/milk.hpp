// The milk classes of wfs_server._native.
#pragma once

#include "../io/mapping_guard.hpp"
#include "../io/milk_feed.hpp"
#include "../io/milk_outlet.hpp"
#include "buffers.hpp"

namespace wfs {

inline void bind_milk(nb::module_& m) {
    nb::class_<MappingGuard>(m, "MappingGuard")
        .def(nb::init<uintptr_t, size_t>(), "start"_a, "size"_a)
        .def_prop_ro("lost", &MappingGuard::lost);

    nb::class_<MilkFeed, Feed>(m, "MilkFeed")
        .def("__init__", [](MilkFeed* self, const MilkStream& stream, int datatype, uintptr_t semaphore, Sides shape) {
            new (self) MilkFeed(stream, datatype, at<sem_t>(semaphore), shape_of(shape));
        });

    nb::class_<MilkStream>(m, "MilkStream")
        .def(
            "__init__",
            [](MilkStream* self, uintptr_t write, uintptr_t cnt0, uintptr_t cnt1, uintptr_t cnt2, uintptr_t accessed,
               uintptr_t acquired, uintptr_t written, uintptr_t data, size_t slices, size_t slice_bytes,
               std::vector<uintptr_t> semaphores, int64_t tai_offset_ns, uintptr_t descriptor,
               MilkDescriptor attached) {
                new (self) MilkStream{at<uint8_t>(write),
                                      at<uint64_t>(cnt0),
                                      at<uint64_t>(cnt1),
                                      at<uint64_t>(cnt2),
                                      at<timespec>(accessed),
                                      at<timespec>(acquired),
                                      at<timespec>(written),
                                      at<char>(data),
                                      slices,
                                      slice_bytes,
                                      {},
                                      tai_offset_ns,
                                      at<uint64_t>(descriptor),
                                      attached};
                for (const uintptr_t address : semaphores) self->semaphores.push_back(at<sem_t>(address));
            },
            "write"_a, "cnt0"_a, "cnt1"_a, "cnt2"_a, "accessed"_a, "acquired"_a, "written"_a, "data"_a, "slices"_a,
            "slice_bytes"_a, "semaphores"_a, "tai_offset_ns"_a, "descriptor"_a, "attached"_a)
        .def("is_as_attached", &MilkStream::is_as_attached)
        .def("write", [](const MilkStream& stream, nb::handle values, int64_t number, int64_t t_ns) {
            const Buffer buffer(values, PyBUF_SIMPLE, stream.slice_bytes);
            nb::gil_scoped_release released;
            write_stream(stream, buffer.buf, number, t_ns);
        });
    nb::class_<MilkOutlet, Outlet>(m, "MilkOutlet")
        .def(
            "__init__",
            [](MilkOutlet* self, MilkStream tilts, MilkStream flags, MilkStream sigma, MilkStream state,
               std::optional<MilkStream> modes,
               int64_t run) { new (self) MilkOutlet({tilts, flags, sigma, state, modes}, run); },
            "tilts"_a, "flags"_a, "sigma"_a, "state"_a, "modes"_a.none(), "run"_a)
        .def(
            "give",
            [](MilkOutlet& self, MilkStream tilts, MilkStream flags, MilkStream sigma, MilkStream state,
               std::optional<MilkStream> modes) { self.give({tilts, flags, sigma, state, modes}); },
            "tilts"_a, "flags"_a, "sigma"_a, "state"_a, "modes"_a.none())
        .def("settled", &MilkOutlet::settled);
}

}  // namespace wfs
