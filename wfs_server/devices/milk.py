"""Reads and writes milk's streams, which are images in shared memory."""

import contextlib
import ctypes
import errno
import fcntl
import math
import mmap
import os
import time
from pathlib import Path

import numpy as np

from wfs_server import _native
from wfs_server.devices import milk_layout as layout
from wfs_server.devices.milk_layout import STRUCT_VERSIONS, Header, Timespec
from wfs_server.errors import InputError

_libc = ctypes.CDLL(None)


class _Mapping(mmap.mmap):
    """A file's memory, which turns into zeros where a plain mapping would end the process with a bus error."""

    guard: _native.MappingGuard
    """An attribute is released before the memory is unmapped, as the guard requires."""


def _map(descriptor: int, path: Path) -> _Mapping:
    try:
        memory = _Mapping(descriptor, 0)
    except ValueError:
        # It has been emptied since its version was read.
        raise NotReadyError(f"the milk stream {path} is still being made") from None
    memory.guard = _native.MappingGuard(ctypes.addressof(ctypes.c_char.from_buffer(memory)), len(memory))
    return memory


def stream_path(name: str) -> Path:
    """In the first of $MILK_SHM_DIR, /milk/shm and /tmp that exists, as milk itself looks."""
    folders = (os.environ.get("MILK_SHM_DIR"), "/milk/shm", "/tmp")
    return Path(next(folder for folder in folders if folder and Path(folder).is_dir())) / f"{name}.im.shm"


def _is_alive(pid: int) -> bool:
    """Asks the kernel, as milk does: /proc may hide other users' processes."""
    try:
        return pid > 0 and os.getpgid(pid) >= 0
    except OSError as error:
        return error.errno != errno.ESRCH


def _remedy(error: OSError) -> str:
    if error.errno == errno.EROFS:
        return "Under systemd, add its folder to the unit's ReadWritePaths. Or set MILK_SHM_DIR."
    if isinstance(error, PermissionError):
        return "Give this user write permission, or set MILK_SHM_DIR."
    return "Set MILK_SHM_DIR."


def _tai_offset_ns() -> int:
    """milk stamps frames in TAI, which leads Unix time by whole seconds on a host that knows of them."""
    return round(time.clock_gettime(time.CLOCK_TAI) - time.time()) * 10**9


class NotReadyError(InputError):
    """A stream that is not there, or is still being made."""


class Stream:
    """An open stream. `slices` is (slices, rows, columns): milk's `size[0]` counts columns."""

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            with path.open("r+b") as file:
                self._inode = os.fstat(file.fileno()).st_ino
                self._check_version(file.read(32))
                self._memory = memory = _map(file.fileno(), path)
        except FileNotFoundError:
            raise NotReadyError(f"there is no milk stream {path}") from None
        except OSError as error:
            raise InputError(
                f"{path}: cannot open the milk stream for reading and writing: {error.strerror}.", _remedy(error)
            ) from None
        if len(memory) < ctypes.sizeof(Header):
            raise InputError(f"{path}: the milk stream is cut short.")
        self.header = Header.from_buffer(memory)
        # A copy, so that the layout and the descriptor agree even if the stream is made anew meanwhile.
        header = Header.from_buffer_copy(memory)
        start, self._type = ctypes.addressof(self.header), header.type
        if header.location != layout.IN_HOST_MEMORY or header.type not in layout.TYPES or not 1 <= header.axes <= 3:
            raise InputError(f"{path}: the milk stream is on a GPU, or is not an image of real numbers.")
        starts, dtype = layout.part_starts(header), np.dtype(layout.TYPES[header.type])
        shape = [header.size[axis] if axis < header.axes else 1 for axis in (2, 1, 0)]
        if starts["end"] != len(memory) or not 0 < math.prod(shape) * dtype.itemsize == header.data_bytes:
            raise InputError(
                f"{path}: the milk stream's size does not fit its header.", "Was milk built with other options?"
            )
        self.slices = np.ndarray(shape, dtype, memory, starts["data"])
        self.readers, self.writers = (
            np.ndarray(header.semaphores, "i4", memory, starts[part]) for part in ("readers", "writers")
        )
        first = start + starts["semaphores"]
        self.semaphores = [ctypes.c_void_p(first + layout.SEMAPHORE_BYTES * k) for k in range(header.semaphores + 1)]
        changing = ("write", "cnt0", "cnt1", "cnt2", "accessed", "acquired", "written")
        self.native = _native.MilkStream(
            **{name: start + getattr(Header, name).offset for name in changing},
            data=self.slices.ctypes.data,
            slices=len(self.slices),
            slice_bytes=self.slices[0].nbytes,
            semaphores=[semaphore.value or 0 for semaphore in self.semaphores],
            tai_offset_ns=_tai_offset_ns(),
            descriptor=start + layout.DESCRIPTOR.start,
            attached=np.frombuffer(bytes(header)[layout.DESCRIPTOR], np.uint64).tolist(),
        )
        """Addresses in this stream's memory, which last as long as this object."""

    def _check_version(self, field: bytes) -> None:
        version = field.partition(b"\0")[0].decode("ascii", "replace")
        if not version:
            raise NotReadyError(f"the milk stream {self.path} is still being made")
        if version not in STRUCT_VERSIONS:
            supported = " and ".join(STRUCT_VERSIONS)
            raise InputError(f"{self.path}: milk struct version {version!r} is not supported. Only {supported} are.")

    @property
    def replaced(self) -> bool:
        """Whether it has been removed, truncated, or made anew, as another file or in place."""
        try:
            file = self.path.stat()
        except OSError:
            return True
        same_file = file.st_ino == self._inode and file.st_size == len(self._memory)
        return not same_file or self._memory.guard.lost or not self.native.is_as_attached()


class StreamReader(Stream):
    """Takes one of the semaphores. If all are taken it polls."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        # From the last, because milk's own tools often take a low one without claiming it.
        self._slot = next((k for k in reversed(range(len(self.readers))) if not _is_alive(self.readers[k])), None)
        if self._slot is not None:
            self.readers[self._slot] = os.getpid()
            # A stream that was made anew in place may have left it zeroed, or with a wrong count of waiters.
            _libc.sem_init(self.semaphores[self._slot], 1, 0)

    def feed(self) -> _native.Feed:
        """For the frame loop: the frames that are written from now on."""
        semaphore = 0 if self._slot is None else self.semaphores[self._slot].value or 0
        return _native.MilkFeed(self.native, self._type, semaphore, (self.slices.shape[1], self.slices.shape[2]))

    def wait(self, seconds: float) -> None:
        """Return once a frame may have been written, or after `seconds`."""
        if self._slot is None:
            time.sleep(50e-6)
            return
        deadline = Timespec(*divmod(time.time_ns() + int(seconds * 1e9), 10**9))
        _libc.sem_timedwait(self.semaphores[self._slot], ctypes.byref(deadline))

    def close(self) -> None:
        if self._slot is not None and self.readers[self._slot] == os.getpid():
            self.readers[self._slot] = 0


def _create(path: Path, shape: tuple[int, int], dtype: np.dtype, version: str) -> None:
    header = layout.new_header(path.name.removesuffix(".im.shm"), shape, dtype, version)
    header.created = header.accessed = Timespec(*divmod(time.time_ns() + _tai_offset_ns(), 10**9))
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        # The folder may be open to all, so write through nothing that is there already.
        draft.unlink(missing_ok=True)
        with draft.open("xb") as file:
            header.inode = os.fstat(file.fileno()).st_ino
            file.write(bytes(header).ljust(layout.part_starts(header)["end"], b"\0"))
        # Readers write too: they take a semaphore.
        draft.chmod(0o660)
        stream = Stream(draft)
        stream.readers[:] = stream.writers[:] = -1
        for semaphore in stream.semaphores:
            _libc.sem_init(semaphore, 1, 0)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


class StreamWriter(Stream):
    """Reuses a stream of the same shape and type, so that its readers stay attached across a restart."""

    def __init__(self, path: Path, shape: tuple[int, int], dtype: np.dtype, version: str | None = None) -> None:
        self._version = version
        try:
            if not self._reusable(path, shape, dtype, version):
                _create(path, shape, dtype, version or STRUCT_VERSIONS[0])
            self._lock = path.open("rb")
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self._lock.close()
            raise InputError(
                f"{path}: another process is writing this milk stream.", "Stop it, or use another name."
            ) from None
        except OSError as error:
            raise InputError(f"{path}: cannot make the milk stream: {error.strerror}.", _remedy(error)) from None
        try:
            super().__init__(path)
            if (self.slices.shape, self.slices.dtype) != ((1, *shape), dtype):
                raise InputError(f"{path}: another process has just made this milk stream anew.", "Use another name.")
        except InputError:
            self.close()
            raise
        self.writers[:] = os.getpid()

    def successor(self) -> "StreamWriter":
        """Close this writer, whose stream is `replaced`, and return one of the same name, shape and type."""
        self.close()
        if self._is_cut_short():
            # Its header may still name this process as a writer, and nothing can use what is left.
            with contextlib.suppress(OSError):
                self.path.unlink()
        return StreamWriter(self.path, (self.slices.shape[1], self.slices.shape[2]), self.slices.dtype, self._version)

    def _is_cut_short(self) -> bool:
        """Whether its own file has shrunk, and has not become a whole stream of a smaller shape."""
        try:
            file = self.path.stat()
        except OSError:
            return False
        if file.st_ino != self._inode or file.st_size >= len(self._memory):
            return False
        try:
            Stream(self.path)
        except InputError:
            return True
        return False

    @staticmethod
    def _reusable(path: Path, shape: tuple[int, int], dtype: np.dtype, version: str | None) -> bool:
        try:
            old = Stream(path)
        except NotReadyError:
            return False
        fits = (old.slices.shape, old.slices.dtype, old.header.history) == ((1, *shape), dtype, 0)
        fits &= version in (None, old.header.version.decode())
        if not fits and any(map(_is_alive, [old.header.creator, *old.writers])):
            raise InputError(
                f"{path}: a running process has this milk stream in another shape or version.", "Use another name."
            )
        return fits

    def count_on_from(self, count: int) -> None:
        """Make the next write raise `cnt0` to `count` + 1. Until then, no reader takes the old values for new ones."""
        self.header.write = 1
        self.header.cnt0 = count % (1 << 64)

    def write(self, values: np.ndarray, number: int, t_ns: int) -> None:
        """`number` goes into `cnt2`, and `t_ns` into the acquisition time."""
        self.native.write(np.ascontiguousarray(values, self.slices.dtype), number, t_ns)

    def close(self) -> None:
        self._lock.close()
