"""A stand-in for libcuda, built on HostCupy, that records each call and refuses one that a real driver would."""

import ctypes
import subprocess
import threading

import numpy as np

CONTEXT, DEVICE_OFFSET = 0xC0DE, 1 << 60
ILLEGAL_ADDRESS = 700
# Each takes up to eleven integers or pointers, and passes them to Python with its name.
FUNCTIONS = {
    "cuInit": "U",
    "cuDeviceGet": "PU",
    "cuDevicePrimaryCtxRetain": "PU",
    "cuCtxGetCurrent": "P",
    "cuCtxSetCurrent": "P",
    "cuLaunchKernel": "PUUUUUUUPPP",
    "cuMemcpyHtoDAsync_v2": "PPPP",
    "cuStreamSynchronize": "P",
    "cuMemHostRegister_v2": "PPU",
    "cuMemHostGetDevicePointer_v2": "PPU",
    "cuMemHostUnregister": "P",
}
_Callback = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_char_p, ctypes.POINTER(ctypes.c_uint64))


def _source():
    lines = ["typedef unsigned long P; typedef unsigned U; int (*python)(const char*, P*);"]
    lines += [
        'int cuGetErrorName(int e, const char** s) { *s = e == 700 ? "CUDA_ERROR_ILLEGAL_ADDRESS" : "BAD"; return 0; }'
    ]
    for name, kinds in FUNCTIONS.items():
        parameters = ", ".join(f"{kind} a{k}" for k, kind in enumerate(kinds))
        values = ", ".join(f"a{k}" for k in range(len(kinds)))
        lines.append(f'int {name}({parameters}) {{ P a[] = {{{values}}}; return python("{name}", a); }}')
    return "\n".join(lines)


def _memory(address, size):
    return np.ctypeslib.as_array((ctypes.c_uint8 * size).from_address(address))


class StandInDriver:
    def __init__(self, cupy, folder):
        self.path = str(folder / "libcuda.so")
        subprocess.run(["gcc", "-shared", "-fPIC", "-xc", "-", "-o", self.path], input=_source(), text=True, check=True)
        self.calls, self.faults, self.frames, self.registered = [], [], [], {}
        self.can_register, self.broken, self._copied = True, False, set()
        self._cupy, self._current = cupy, {threading.get_native_id(): CONTEXT}
        self._callback, self._library = _Callback(self._call), ctypes.CDLL(self.path)
        ctypes.c_void_p.in_dll(self._library, "python").value = ctypes.cast(self._callback, ctypes.c_void_p).value

    def _call(self, name, arguments):
        self.calls.append(name := name.decode())
        try:
            assert (
                name.startswith(("cuCtx", "cuInit", "cuDevice"))
                or self._current.get(threading.get_native_id()) == CONTEXT
            )
            return getattr(self, name)(*arguments[: len(FUNCTIONS[name])]) or 0
        except Exception as error:
            self.faults.append((name, error))
            return 1

    def cuInit(self, flags):
        assert flags == 0

    def cuDeviceGet(self, to, ordinal):
        assert "cuInit" in self.calls
        ctypes.c_int.from_address(to).value = ordinal

    def cuDevicePrimaryCtxRetain(self, to, device):
        assert device == 0
        ctypes.c_uint64.from_address(to).value = CONTEXT

    def cuCtxGetCurrent(self, to):
        ctypes.c_uint64.from_address(to).value = self._current.get(threading.get_native_id(), 0)

    def cuCtxSetCurrent(self, context):
        self._current[threading.get_native_id()] = context

    def cuMemHostRegister_v2(self, host, size, flags):
        assert flags == 2
        assert host not in self.registered
        if not self.can_register:
            return 1
        self.registered[host] = size

    def cuMemHostGetDevicePointer_v2(self, to, host, flags):
        assert (host in self.registered, flags) == (True, 0)
        # Another address than the host's, as on some systems.
        ctypes.c_uint64.from_address(to).value = host + DEVICE_OFFSET

    def cuMemHostUnregister(self, host):
        del self.registered[host]

    def cuMemcpyHtoDAsync_v2(self, target, source, size, stream):
        locked = self.registered | {start: len(memory) for start, memory in self._cupy.pinned.items()}
        assert any(start <= source and source + size <= start + length for start, length in locked.items())
        assert size <= len(self._cupy.on_device[target].memory)
        self._copied.add(target)
        self._cupy.streams[stream].queue.append(lambda: ctypes.memmove(target, source, size))

    def _argument(self, kind, place):
        if "*" not in kind:
            return _memory(place, np.dtype(kind).itemsize).copy()
        address = ctypes.c_uint64.from_address(place).value
        if address in self._cupy.on_device:
            assert address in self._copied or f"{self._cupy.on_device[address].dtype.name}*" == kind.removesuffix(
                "const"
            )
            return self._cupy.on_device[address].memory
        if address in self._cupy.pinned:
            return self._cupy.pinned[address]
        host = address - DEVICE_OFFSET
        (end,) = (start + size for start, size in self.registered.items() if start <= host < start + size)
        return _memory(host, end - host)

    def cuLaunchKernel(self, function, gx, gy, gz, bx, by, bz, shared, stream, arguments, extra):
        assert (gy, gz, by, bz, shared, extra) == (1, 1, 1, 1, 0, 0)
        kernel = self._cupy.kernels[function]
        places = (ctypes.c_uint64 * len(kernel.types)).from_address(arguments)
        memories = [self._argument(kind, place) for kind, place in zip(kernel.types, places, strict=True)]
        self.frames.append("in place" if ctypes.c_uint64.from_address(places[0]).value >= DEVICE_OFFSET else "copied")
        kernel.enqueue((gx,), (bx,), memories, self._cupy.streams[stream])

    def cuStreamSynchronize(self, stream):
        if self.broken:
            return ILLEGAL_ADDRESS
        self._cupy.streams[stream].synchronize()
