// The CUDA classes of wfs_server._native.
#pragma once

#include <nanobind/stl/array.h>
#include <nanobind/stl/shared_ptr.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/vector.h>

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
    m.def("stack_windows", [](const Meter& meter, nb::handle frame, nb::handle staging) {
        const FrameBuffer input(meter, frame);
        const Buffer to(staging, PyBUF_WRITABLE, sizeof(float) * meter.plan().count * meter.searched().pixels);
        stack_windows(meter.searched(), input.frame, static_cast<char*>(to.buf));
    });
    nb::class_<CudaDriver>(m, "CudaDriver")
        .def(nb::init<std::string>())
        .def("map", &CudaDriver::map, Released())
        .def("unmap", &CudaDriver::unmap, Released());
    // It keeps `owner` alive, whose memory these addresses are.
    nb::class_<CudaLauncher>(m, "CudaLauncher")
        .def(
            "__init__",
            [](CudaLauncher* self, nb::handle, std::shared_ptr<CudaDriver> driver,
               std::vector<std::shared_ptr<Meter>> finishers, std::array<uintptr_t, 3> functions, uintptr_t stream,
               int threads, uint64_t origins, uint64_t stacked_origins, uintptr_t staging, uintptr_t minima,
               std::vector<uint64_t> constants) {
                new (self) CudaLauncher(driver, finishers,
                                        {functions, stream, threads, origins, stacked_origins, at<char>(staging),
                                         at<Minimum>(minima), constants});
            },
            "owner"_a, "driver"_a, "finishers"_a, "functions"_a, "stream"_a, "threads"_a, "origins"_a,
            "stacked_origins"_a, "staging"_a, "minima"_a, "constants"_a, nb::keep_alive<1, 2>());
    nb::class_<CudaMeasurer, Measurer>(m, "CudaMeasurer").def(nb::init<std::shared_ptr<CudaLauncher>, size_t>());
}

}  // namespace wfs
