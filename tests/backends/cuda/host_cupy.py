"""A stand-in for the parts of CuPy that the backend uses, which runs the real .cu source on the host.

It is stricter than CuPy: it checks launch arguments, does queued work only when a stream is synchronised, and fills new
memory with rubbish.
"""

import ctypes
import hashlib
import platform
import subprocess
import threading
from collections import Counter
from pathlib import Path
from types import SimpleNamespace

import numpy as np

HERE = Path(__file__).parent


class DeviceArray:
    def __init__(self, shape, dtype):
        self.memory = np.full(int(np.prod(shape)) * np.dtype(dtype).itemsize, 0xA5, "u1")
        self.dtype, self.data = np.dtype(dtype), SimpleNamespace(ptr=self.memory.ctypes.data)


class Stream:
    def __init__(self, cupy, non_blocking=False):
        assert non_blocking
        self._cupy, self.queue, self.ptr = cupy, [], len(cupy.streams) + 1
        self._running = threading.Lock()
        cupy.streams[self.ptr] = self

    def __enter__(self):
        self._cupy.current = self

    def __exit__(self, *_):
        self._cupy.current = None

    def synchronize(self):
        self._cupy.calls["synchronize"] += 1
        with self._running:
            while self.queue:
                self.queue.pop(0)()


class Kernel:
    def __init__(self, cupy, program, name):
        self._cupy, self._command, self.name = cupy, [*cupy.prefix, program, name], name
        self.kernel = SimpleNamespace(ptr=len(cupy.kernels) + 1)
        cupy.kernels[self.kernel.ptr] = self
        self.types = subprocess.run(self._command, capture_output=True, text=True, check=True).stdout.split()

    def _memory(self, kind, value):
        """The bytes behind an argument, if CuPy would pass it as the kernel expects."""
        if "*" in kind and type(value) is np.uint64:
            return self._cupy.pinned[int(value)]
        if isinstance(value, DeviceArray) and kind.removesuffix("const") == f"{value.dtype.name}*":
            return value.memory
        if isinstance(value, np.generic) and kind == value.dtype.name:
            return np.frombuffer(value.tobytes(), "u1")
        raise TypeError(f"{self.name} takes {kind}, not {getattr(value, 'dtype', type(value))}")

    def __call__(self, grid, block, args):
        assert type(grid) is type(block) is type(args) is tuple
        assert all(type(size) is int for size in grid + block)
        memories = [self._memory(kind, value) for kind, value in zip(self.types, args, strict=True)]
        self.enqueue(grid, block, memories, self._cupy.current)

    def enqueue(self, grid, block, memories, stream):
        self._cupy.calls["launch"] += 1

        def run():
            data = b"".join(len(memory).to_bytes(8, "little") + memory.tobytes() for memory in memories)
            result = subprocess.run(
                [*self._command, *map(str, grid + block)], input=data, capture_output=True, check=False
            )
            if result.returncode:
                raise RuntimeError(" ".join(result.stderr.decode().split()) or f"exit code {result.returncode}")
            written = np.frombuffer(result.stdout, "u1")
            for memory in (memory for kind, memory in zip(self.types, memories, strict=True) if kind.endswith("*")):
                memory[:], written = written[: len(memory)], written[len(memory) :]

        stream.queue.append(run)


class HostCupy:
    def __init__(self, folder, sanitizer=None, edit=lambda source: source, capability=(8, 6), cuda=13):
        self._folder, self._edit = Path(folder), edit
        self._flags = ["-DHOST_THREADS", "-g1", f"-fsanitize={sanitizer}"] if sanitizer else []
        # GCC's ThreadSanitizer cannot start under the address randomisation of recent kernels.
        self.prefix = ["setarch", platform.machine(), "-R"] if sanitizer else []
        self.calls, self.streams, self.pinned, self.current = Counter(), {}, {}, None
        self.kernels, self.on_device = {}, {}
        runtime = SimpleNamespace(
            getDeviceCount=lambda: 1,
            getDevice=lambda: 0,
            getDeviceProperties=lambda device: {"name": b"host emulation"},
            deviceGetAttribute=lambda attribute, device: {75: capability[0], 76: capability[1]}[attribute],
            memcpyAsync=self._memcpy,
            memcpyHostToDevice=1,
        )
        self.cuda = SimpleNamespace(
            runtime=runtime,
            nvrtc=SimpleNamespace(getVersion=lambda: (cuda, 0)),
            alloc_pinned_memory=self._pin,
            Stream=lambda **options: Stream(self, **options),
        )

    def empty(self, shape, dtype):
        self.calls["allocate"] += 1
        array = DeviceArray(shape, dtype)
        self.on_device[array.data.ptr] = array
        return array

    def _pin(self, size):
        self.calls["allocate"] += 1
        memory = np.full(size, 0xA5, "u1")
        self.pinned[memory.ctypes.data] = memory
        return memory

    def _memcpy(self, target, source, size, kind, stream):
        assert kind == 1
        self.calls["copy from pinned" if source in self.pinned else "copy"] += 1
        self.calls["bytes copied"] += size
        self.streams[stream].queue.append(lambda: ctypes.memmove(target, source, size))

    def RawModule(self, *, code, options):
        source = f'#include "host_cuda.hpp"\n{self._edit(code)}\n#include "host_main.hpp"\n'
        flags = [*(option.replace("--std", "-std") for option in options), *self._flags]
        program = self._folder / hashlib.sha256(repr((source, flags)).encode()).hexdigest()
        if not program.exists():
            command = [
                "g++",
                "-O1",
                "-pthread",
                "-fcf-protection=none",
                f"-I{HERE}",
                *flags,
                "-xc++",
                "-",
                "-o",
                program,
            ]
            subprocess.run(command, input=source, text=True, check=True)
        return SimpleNamespace(get_function=lambda name: Kernel(self, program, name))
