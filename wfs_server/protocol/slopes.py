"""The slopes message, one for every frame that is measured. kernels/io/zmq.hpp writes it."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from wfs_server.errors import ProtocolError
from wfs_server.protocol.wire import VERSION, array_field, field, unpack_versioned

ACQUIRING, TRACKING, NO_LIGHT, LOST, NO_CAMERA = STATES = ("acquiring", "tracking", "no_light", "lost", "no_camera")
_WHAT = "the slopes message"
_INTEGERS = ("seq", "frame", "t_camera_ns", "t_received_ns", "t_published_ns", "reference")
_OPTIONAL: dict[str, Any] = {"zero_point": 0, "setup": 0, "regions": 1, "modes": b"", "modes_sigma": b""}
"""What stands in where a publisher keeps to the required keys. So do zeros for `sigma`."""
_KINDS: dict[str, type] = dict.fromkeys((*_INTEGERS, "zero_point", "setup", "regions"), int) | {
    "run": str,
    "state": str,
}
_FLOATS, _FLAGS = np.dtype("<f4"), np.dtype("<u2")


@dataclass(frozen=True, kw_only=True, slots=True, eq=False)
class Slopes:
    """The keys of the message as attributes; `message["tilts"]` works too. The arrays are read-only."""

    run: str
    seq: int
    frame: int
    t_camera_ns: int
    t_received_ns: int
    t_published_ns: int
    state: str
    reference: int
    zero_point: int
    """Counts the changes of what reads as zero."""
    setup: int = 0
    """Counts the changes of anything that affects the tilts, from 1. It is 0 if the publisher does not say."""
    tilts: np.ndarray
    """(2, n) float32, arcsec."""
    sigma: np.ndarray
    """(2, n) float32, arcsec."""
    flags: np.ndarray
    """(n,) uint16; 0 is valid."""
    intensity: np.ndarray
    """(n,) float32, counts."""
    tip_tilt: tuple[float, float]
    v: int = VERSION
    regions: int = 1
    """R. Each array then has R·n entries, region by region."""
    modes: np.ndarray = dataclasses.field(default_factory=lambda: np.empty(0, np.float32))
    """(modes,) float32; empty without `[modes]`."""
    modes_sigma: np.ndarray = dataclasses.field(default_factory=lambda: np.empty(0, np.float32))
    """(modes,) float32: the predicted 1σ error of each mode."""

    @property
    def valid(self) -> np.ndarray:
        return np.asarray(self.flags == 0)

    def __getitem__(self, key: str) -> Any:
        if key not in self.__dataclass_fields__:
            raise KeyError(key)
        return getattr(self, key)


def _tip_tilt(value: Any) -> tuple[float, float]:
    if type(value) is not list or len(value) != 2 or not {int, float}.issuperset(map(type, value)):
        raise ProtocolError(f"{_WHAT} needs tip_tilt as [x, y], not {value!r:.40}")
    return float(value[0]), float(value[1])


def decode_slopes(data: bytes) -> Slopes:
    message = _OPTIONAL | unpack_versioned(data, _WHAT)
    flags = array_field(message, "flags", _FLAGS, (-1,), _WHAT)
    count = len(flags)
    message.setdefault("sigma", bytes(8 * count))
    # In one step, because this is on a controller's path. Only a bad message is gone through, to name the key.
    if list(map(type, map(message.get, _KINDS))) != list(_KINDS.values()):
        for key, kind in _KINDS.items():
            field(message, key, kind, _WHAT)
    return Slopes(
        run=message["run"],
        seq=message["seq"],
        frame=message["frame"],
        t_camera_ns=message["t_camera_ns"],
        t_received_ns=message["t_received_ns"],
        t_published_ns=message["t_published_ns"],
        state=message["state"],
        reference=message["reference"],
        zero_point=message["zero_point"],
        setup=message["setup"],
        regions=message["regions"],
        tilts=array_field(message, "tilts", _FLOATS, (2, count), _WHAT),
        sigma=array_field(message, "sigma", _FLOATS, (2, count), _WHAT),
        intensity=array_field(message, "intensity", _FLOATS, (count,), _WHAT),
        flags=flags,
        modes=array_field(message, "modes", _FLOATS, (-1,), _WHAT),
        modes_sigma=array_field(message, "modes_sigma", _FLOATS, (-1,), _WHAT),
        tip_tilt=_tip_tilt(message.get("tip_tilt")),
    )
