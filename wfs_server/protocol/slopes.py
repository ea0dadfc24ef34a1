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
    """A slopes message holds the tilts of the n subapertures of one frame, as the daemon published them.

    Each key of the message is an attribute, and `message["tilts"]` works too. The arrays are read-only.
    """

    run: str
    """This string changes with each start of the daemon."""
    seq: int
    """This counts the messages of the run. A gap means that the client missed one."""
    frame: int
    """This is the camera's frame number, unwrapped. A gap means that the daemon skipped a frame or never got it."""
    t_camera_ns: int
    """This is the camera's time stamp of the frame, in nanoseconds."""
    t_received_ns: int
    """The daemon received the frame at this time, in Unix nanoseconds."""
    t_published_ns: int
    """The daemon took this time just before it sent the message, in Unix nanoseconds."""
    state: str
    """The sensor's state is "acquiring", "tracking", "no_light" or "lost"."""
    reference: int
    """This counts the reference images."""
    zero_point: int
    """This counts the changes of what reads as zero. When it changes, expect a step in the tilts."""
    setup: int = 0
    """This counts the changes of anything that affects the tilts, from 1. It is 0 if the publisher does not say."""
    tilts: np.ndarray
    """The tilts are in arcsec, as float32 of shape (2, n). Row 0 is x, and row 1 is y."""
    sigma: np.ndarray
    """This float32 array of shape (2, n) holds the predicted 1σ error of each tilt, in arcsec."""
    flags: np.ndarray
    """This uint16 array of shape (n,) holds the `Flag` bits of each subaperture. A value of 0 means valid."""
    intensity: np.ndarray
    """This float32 array of shape (n,) holds the mean counts in each window."""
    tip_tilt: tuple[float, float]
    """The tip-tilt is the mean (x, y) of the valid tilts, in arcsec. It is zero if none is valid."""
    v: int = VERSION
    """This is the version of the protocol."""
    regions: int = 1
    """This is the number of regions, R. Each n in the shapes then becomes R·n, ordered region by region."""
    modes: np.ndarray = dataclasses.field(default_factory=lambda: np.empty(0, np.float32))
    """This float32 array of shape (modes,) holds Zernike coefficients in µm, or the product with `modes.matrix`.

    It is empty if the config has no `[modes]` table.
    """
    modes_sigma: np.ndarray = dataclasses.field(default_factory=lambda: np.empty(0, np.float32))
    """This float32 array of shape (modes,) holds the predicted 1σ error of each mode, in the unit of `modes`."""

    @property
    def valid(self) -> np.ndarray:
        """This bool array of shape (n,) is true where a tilt has no flag."""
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
