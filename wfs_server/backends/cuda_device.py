"""Opening CuPy and the card, and saying what is wrong when that fails."""

import contextlib
import ctypes
import importlib
import importlib.util
import logging
import os
import re
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from wfs_server.errors import BackendError

log = logging.getLogger(__name__)

DRIVER = "libcuda.so.1"
_INSUFFICIENT_DRIVER, _NO_DEVICE = 35, 100
_CAPABILITY_MAJOR, _CAPABILITY_MINOR = 75, 76
"""Numbers of device attributes."""
_OLDEST_CARD = {12: (5, 0), 13: (7, 5)}
"""The least compute capability that each CUDA compiles for. CUDA 13 has no Maxwell, Pascal or Volta."""
_COMPILER_ERROR = re.compile(r"\b(error|fatal)( #[\w-]+)? *:")
_NO_CUPY = "CuPy is not installed.", "Install wfs-server with the extra cuda12 or cuda13, to match the NVIDIA driver."
_NO_DRIVER = (
    "there is no NVIDIA driver, or it is older than CuPy's CUDA.",
    'Install or update it until nvidia-smi works, or use backend = "cpu". '
    "A driver from 525 to 579 needs the extra cuda12.",
)
_NO_GPU = "there is no CUDA device.", 'Check nvidia-smi and CUDA_VISIBLE_DEVICES, or use backend = "cpu".'


def _first_line(error: Exception) -> str:
    """In a compiler's log, where warnings may come first, the first line that reports an error."""
    lines = [line.strip() for line in str(error).splitlines() if line.strip(" =")] or [type(error).__name__]
    return next(filter(_COMPILER_ERROR.search, lines), lines[0])


def rule_out_cheaply() -> None:
    """Raise BackendError if there can be no GPU, without the time and memory that importing CuPy takes."""
    if "cupy" in sys.modules:
        return
    if importlib.util.find_spec("cupy") is None:
        raise BackendError(*_NO_CUPY)
    try:
        ctypes.CDLL(DRIVER)
    except OSError:
        raise BackendError(*_NO_DRIVER) from None


def _choose_cache() -> None:
    """CuPy makes its cache folder on import, and writes to it on compiling. Where it cannot, it is to use memory."""
    # As CuPy finds it. Path.expanduser would raise for a user with no home.
    folder = os.environ.get("CUPY_CACHE_DIR", os.path.expanduser("~/.cupy/kernel_cache"))  # noqa: PTH111
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        log.info(
            "%s cannot be written (%s), so each start compiles the kernels. Set CUPY_CACHE_DIR.", folder, error.strerror
        )
        # The folder must exist even so. It is neither read nor written.
        os.environ.update(CUPY_CACHE_IN_MEMORY="1", CUPY_CACHE_DIR=os.sep)


# A cold card takes seconds to start, and CuPy holds the GIL meanwhile, which would silence the status and the watchdog.
# ctypes releases it, so the two slow steps are taken here first. If one fails, CuPy meets the fault and names it.
def _start_driver() -> None:
    with contextlib.suppress(OSError, AttributeError):
        ctypes.CDLL(DRIVER).cuInit(0)


def _start_context(ordinal: int) -> None:
    with contextlib.suppress(OSError, AttributeError):
        driver, device, context = ctypes.CDLL(DRIVER), ctypes.c_int(), ctypes.c_void_p()
        if not driver.cuDeviceGet(ctypes.byref(device), ordinal):
            driver.cuDevicePrimaryCtxRetain(ctypes.byref(context), device)


def _check_capability(name: str, capability: tuple[int, ...], cuda: int) -> None:
    if capability >= _OLDEST_CARD.get(cuda, max(_OLDEST_CARD.values())):
        return
    fitting = [major for major, oldest in _OLDEST_CARD.items() if capability >= oldest]
    problem = f"{name} has compute capability {capability[0]}.{capability[1]}, which CUDA {cuda} does not support"
    if not fitting:
        raise BackendError(f"{problem}.", 'No extra fits so old a card, so use backend = "cpu".')
    # The cure is part of the problem, which is all that "auto" logs.
    raise BackendError(
        f"{problem}: uninstall cupy-cuda{cuda}x, and install wfs-server with the extra cuda{max(fitting)}."
    )


def open_card(cupy: Any) -> str:
    """The name of the card, once it is started and known to suit this CuPy."""
    with cuda_errors("opening the device"):
        runtime = cupy.cuda.runtime
        device = runtime.getDevice()
        name: str = runtime.getDeviceProperties(device)["name"].decode()
        capability = tuple(runtime.deviceGetAttribute(each, device) for each in (_CAPABILITY_MAJOR, _CAPABILITY_MINOR))
        _check_capability(name, capability, cupy.cuda.nvrtc.getVersion()[0])
    _start_context(device)
    return name


def load_cupy() -> Any:
    if "cupy" not in sys.modules and importlib.util.find_spec("cupy"):
        _choose_cache()
    _start_driver()
    try:
        cupy = importlib.import_module("cupy")
    except Exception as error:
        if getattr(error, "name", None) == "cupy":
            raise BackendError(*_NO_CUPY) from None
        raise BackendError(
            f"CuPy does not load ({_first_line(error)}).", "Install wfs-server again with the extra cuda12 or cuda13."
        ) from None
    try:
        devices = cupy.cuda.runtime.getDeviceCount()
    except Exception as error:
        known = {_INSUFFICIENT_DRIVER: _NO_DRIVER, _NO_DEVICE: _NO_GPU}
        other = f"CUDA does not start ({_first_line(error)}).", "Check the NVIDIA driver with nvidia-smi."
        raise BackendError(*known.get(getattr(error, "status", 0), other)) from None
    if not devices:
        raise BackendError(*_NO_GPU)
    return cupy


@contextlib.contextmanager
def cuda_errors(doing: str) -> Iterator[None]:
    try:
        yield
    except BackendError:
        raise
    except Exception as error:
        # After most CUDA errors the context is unusable until the process ends, so nothing retries.
        raise BackendError(f"CUDA error while {doing}: {_first_line(error)}") from error
