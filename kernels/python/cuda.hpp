// The CUDA classes of wfs_server._native.
#pragma once

#include "../cuda/measurer.hpp"
#include "buffers.hpp"

namespace wfs {

inline void bind_cuda(nb::module_& m) {
    nb::register_exception_translator([](const std::exception_ptr& thrown, void*) {
        try {
            std::rethrow_exception(thrown);
        } catch (const CudaError& error) {
            PyErr_SetString(nb::module_::import_("wfs_server.errors").attr("BackendError").ptr(), error.what());
        }
    });
    m.def("gather_windows", [](nb::handle frame, std::vector<int32_t> corners, int side, uintptr_t to) {
        gather_windows(FrameBuffer(shape_holding(corners, side), frame).frame, corners, side, at<char>(to));
    });
    nb::class_<CudaDriver>(m, "CudaDriver")
        .def(nb::init<std::string>())
        .def_prop_ro("can_copy", &CudaDriver::can_copy)
        .def("map", &CudaDriver::map, Released())
        .def("unmap", &CudaDriver::unmap, Released());
    // It keeps `owner` alive, whose memory these addresses are.
    nb::class_<CudaLauncher>(m, "CudaLauncher")
        .def(
            "__init__",
            [](CudaLauncher* self, nb::handle, std::shared_ptr<CudaDriver> driver,
               std::vector<std::shared_ptr<Meter>> finishers, std::array<uintptr_t, 3> functions, uintptr_t stream,
               int threads, int side, std::vector<int32_t> corners, uint64_t origins, uint64_t stacked_origins,
               uintptr_t staging, uint64_t on_card, size_t capacity, uintptr_t minima, uintptr_t sums,
               std::vector<uint64_t> constants) {
                new (self) CudaLauncher(
                    driver, finishers,
                    {functions, stream, threads, side, corners, origins, stacked_origins, at<char>(staging), on_card,
                     capacity, at<Minimum>(minima), at<PixelSums>(sums), constants});
            },
            "owner"_a, "driver"_a, "finishers"_a, "functions"_a, "stream"_a, "threads"_a, "side"_a, "corners"_a,
            "origins"_a, "stacked_origins"_a, "staging"_a, "on_card"_a, "capacity"_a, "minima"_a, "sums"_a,
            "constants"_a, nb::keep_alive<1, 2>())
        .def(
            "take_route",
            [](CudaLauncher& self, bool gathers, bool copies_staged, bool copies_mapped) {
                self.route = {gathers, copies_staged, copies_mapped};
            },
            "gathers"_a, "copies_staged"_a, "copies_mapped"_a)
        .def("search", [](CudaLauncher& self, Sides shape, nb::handle frame) {
            const FrameBuffer input(shape_of(shape), frame);
            nb::gil_scoped_release released;
            self.search(input.frame);
        });
    nb::class_<CudaMeasurer, Measurer>(m, "CudaMeasurer").def(nb::init<std::shared_ptr<CudaLauncher>, size_t>());
}

}  // namespace wfs
