// Python's arrays as the kernels take them.
#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/stl/array.h>
#include <nanobind/stl/pair.h>
#include <nanobind/stl/tuple.h>

#include <cstring>

#include "../cpu/meter.hpp"
#include "../loop/feed.hpp"

namespace wfs {

namespace nb = nanobind;

using namespace nb::literals;
using Sides = std::pair<int, int>;  // rows and columns
using SummaryTuple = std::tuple<int, int, double, double, double>;
using Released = nb::call_guard<nb::gil_scoped_release>;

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
};

struct FrameBuffer : Buffer {
    FrameView frame;

    FrameBuffer(const Meter& meter, nb::handle object) : FrameBuffer(meter.rows(), meter.columns(), object) {}
    FrameBuffer(int rows, int columns, nb::handle object) : Buffer(object, PyBUF_RECORDS_RO) {
        const char* code = format + (*format == '=' || *format == '<');
        const int type = !strcmp(code, "H")   ? kUint16
                         : !strcmp(code, "B") ? kUint8
                         : !strcmp(code, "f") ? kFloat32
                                              : -1;
        if (type < 0 || ndim != 2 || strides[1] != itemsize || shape[0] < rows || shape[1] < columns)
            throw nb::value_error("a frame is uint8, uint16 or float32, has contiguous rows and holds every window");
        frame = {static_cast<const char*>(buf), strides[0], type, 0};
    }
};

inline SummaryTuple to_tuple(const FrameSummary& s) { return {s.valid, s.lit, s.tip, s.tilt, s.correlation}; }

struct OutputBuffers {
    Buffer rows, flags;

    OutputBuffers(size_t count, nb::handle row_array, nb::handle flag_array)
        : rows(row_array, PyBUF_WRITABLE, sizeof(float) * kRows * count),
          flags(flag_array, PyBUF_WRITABLE, sizeof(uint16_t) * count) {}
    Output output(float* modes = nullptr) const {
        return {static_cast<float*>(rows.buf), static_cast<uint16_t*>(flags.buf), modes};
    }
};

template <class Work>
SummaryTuple summary_of(Work work) {
    FrameSummary s;
    {
        nb::gil_scoped_release released;
        s = work();
    }
    return to_tuple(s);
}

void bind_loop(nb::module_&);

}  // namespace wfs
