// Python's arrays as the kernels take them.
#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/array.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/pair.h>
#include <nanobind/stl/shared_ptr.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/vector.h>

#include <cstring>

#include "../cpu/meter.hpp"

namespace wfs {

namespace nb = nanobind;

using namespace nb::literals;
using Sides = std::pair<int, int>;  // rows and columns
using SummaryTuple = std::tuple<int, int, double, double, double>;
using Released = nb::call_guard<nb::gil_scoped_release>;

template <class T>
using Array = nb::ndarray<const T, nb::c_contig, nb::device::cpu>;

inline Shape shape_of(Sides sides) { return {sides.first, sides.second}; }

template <class T = void>
T* at(uintptr_t address) {
    return reinterpret_cast<T*>(address);
}

// The buffer protocol costs a fraction of an ndarray conversion, which counts on every frame.
struct Buffer : Py_buffer {
    Buffer(nb::handle object, int request) {
        if (PyObject_GetBuffer(object.ptr(), this, request) != 0) throw nb::python_error();
    }
    Buffer(nb::handle object, int request, size_t bytes) : Buffer(object, request) {
        if (size_t(len) != bytes) throw nb::value_error("an array has the wrong size");
    }
    Buffer(const Buffer&) = delete;
    ~Buffer() { PyBuffer_Release(this); }
    template <class T>
    T* as() const {
        return static_cast<T*>(buf);
    }
};

struct FrameBuffer : Buffer {
    FrameView frame;

    // It must be at least as large as `least`.
    FrameBuffer(Shape least, nb::handle object) : Buffer(object, PyBUF_RECORDS_RO) {
        const char* code = format + (*format == '=' || *format == '<');
        const int type = !strcmp(code, "H")   ? kUint16
                         : !strcmp(code, "B") ? kUint8
                         : !strcmp(code, "f") ? kFloat32
                                              : -1;
        if (type < 0 || ndim != 2 || strides[1] != itemsize || shape[0] < least.rows || shape[1] < least.columns)
            throw nb::value_error("a frame is uint8, uint16 or float32, has contiguous rows and holds every window");
        frame = {static_cast<const char*>(buf), strides[0], type, 0};
    }
};

inline SummaryTuple to_tuple(const FrameSummary& s) { return {s.valid, s.lit, s.tip, s.tilt, s.correlation}; }

// Calls `measure(frame, output)` on Python's arrays, without the GIL. `modes` is used only if `sizes` has any.
template <class Measure>
SummaryTuple measure_into(Shape shape, Sizes sizes, nb::handle frame, nb::handle rows, nb::handle flags,
                          nb::handle modes, Measure measure) {
    const FrameBuffer input(shape, frame);
    const Buffer to_rows(rows, PyBUF_WRITABLE, sizeof(float) * kRows * sizes.count);
    const Buffer to_flags(flags, PyBUF_WRITABLE, sizeof(uint16_t) * sizes.count);
    std::optional<Buffer> to_modes;
    if (sizes.modes) to_modes.emplace(modes, PyBUF_WRITABLE, sizeof(float) * 2 * sizes.modes);
    const Output output{to_rows.as<float>(), to_flags.as<uint16_t>(), to_modes ? to_modes->as<float>() : nullptr};
    nb::gil_scoped_release released;
    return to_tuple(measure(input.frame, output));
}

void bind_loop(nb::module_&);

}  // namespace wfs
