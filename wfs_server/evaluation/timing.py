"""How long each backend takes on this host, for `wfs-server bench`."""

import itertools
import time
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from typing import Any

import numpy as np
import zmq

from wfs_server import _native
from wfs_server.backends.selection import NAMES
from wfs_server.config import Config
from wfs_server.config.reader import with_changes
from wfs_server.errors import BackendError
from wfs_server.protocol import sockets
from wfs_server.protocol.frames import Frame, encode_header
from wfs_server.sensor.calibration import Calibration
from wfs_server.sensor.sensor import Sensor
from wfs_server.simulator.simulator import Exposure, Simulator

_FRAMES_BYTES = 16 << 20
_MIN_FRAMES = 3


def _time_stages(sensor: Sensor, exposures: list[Exposure], seconds: float) -> dict[str, np.ndarray]:
    meter, shape, clock = sensor.setup.meter, sensor.config.camera.shape, time.perf_counter_ns
    messages = itertools.cycle([(encode_header(Frame(0, 0, e.pixels)), e.pixels.tobytes()) for e in exposures])
    measurer, dtype = meter.native, exposures[0].pixels.dtype
    times: list[tuple[int, ...]] = []
    deadline = clock() + seconds * 1e9
    with ExitStack() as stack:
        endpoint = sockets.reserve_endpoint(stack)
        slopes = stack.enter_context(sockets.bind(zmq.PUB, endpoint, "endpoints.slopes"))
        stack.enter_context(sockets.connect(zmq.SUB, endpoint, conflate=True))
        outlet = _native.ZmqOutlet(sockets.library_path(), slopes.underlying, "bench")
        while len(times) < _MIN_FRAMES or clock() < deadline:
            # A measurement is one call, so its search is timed apart, on another frame.
            other = np.ndarray(shape, dtype, next(messages)[1])
            before = clock()
            meter.inner.search(other)
            searching = clock() - before
            stages = _native.time_stages(*next(messages), shape, sensor.setup.sizes, measurer, outlet)
            times.append((searching, *stages))
    search, decode, measure, publish = np.transpose(times) / 1000
    return {
        "decode": decode,
        "measure": measure,
        "search alone": search,
        "publish": publish,
        "total": decode + measure + publish,
    }


def _time_backend(config: Config, exposures: list[Exposure], seconds: float) -> dict[str, Any]:
    # A real sensor is calibrated. A dark of zeros costs a frame as much as any dark and flat, and changes no result.
    sensor = Sensor(config, Calibration(dark=np.zeros(config.camera.shape, np.float32)))
    sensor.set_reference(exposures[0].pixels)
    result = sensor.process(exposures[1].pixels)
    by_region = exposures[0].true_tilts.reshape(2, len(config.sensor.regions), -1)
    zero_points = np.repeat(by_region.mean(axis=2), by_region.shape[2], axis=1)
    errors = result.tilts - exposures[1].true_tilts + zero_points
    mean_square = np.sum((errors * result.valid) ** 2) / max(2 * result.valid_count, 1)
    stages = _time_stages(sensor, exposures, seconds)
    return {
        "backend": sensor.setup.choice.backend.description,
        "stages_us": {
            stage: dict(zip(("p50", "p99", "max"), np.percentile(times, [50, 99, 100]).tolist(), strict=True))
            for stage, times in stages.items()
        },
        "rate_hz": 1e6 / float(np.percentile(stages["total"], 99)),
        "frames": len(stages["total"]),
        "valid": float(result.valid.mean()),
        "error_px": float(np.sqrt(mean_square)) / config.sensor.plate_scale,
    }


def time_backends(config: Config, seconds: float, progress: Callable[[range], Iterable[int]] = iter) -> dict[str, Any]:
    """By backend: its figures, or under `unavailable` why there are none. A backend that the config names must run."""
    simulator = Simulator(config)
    # An odd count, so that each frame has its turn in both timings.
    count = max(_FRAMES_BYTES // (2 * config.camera.shape[0] * config.camera.shape[1]), 2) | 1
    exposures = [simulator.expose(0.137 * number) for number in progress(range(min(count, 63)))]
    results = {}
    for name in NAMES:
        try:
            results[name] = _time_backend(with_changes(config, {"sensor": {"backend": name}}), exposures, seconds)
        except BackendError as error:
            if name == config.sensor.backend:
                raise
            results[name] = {"unavailable": str(error.__cause__ or error).removesuffix(".")}
    return results
