"""Control requests, and the client that sends them."""

import math
import os
import time
from typing import Annotated, Any, Literal, Self

import msgpack
import zmq
from pydantic import Field, model_validator

from wfs_server.config import Config
from wfs_server.config.fields import Integer, Number, Point, Switch
from wfs_server.errors import EndpointError, InputError, ProtocolError
from wfs_server.protocol import sockets
from wfs_server.protocol.requests import Request, decode_reply

_ANSWER_S, _LOOK_S = 1.0, 0.5
_BUSY_TIMEOUTS = 10
"""A daemon that has taken a request may be silent this many times longer: loading a GPU's libraries holds its GIL."""
ANSWER_VARIABLE = "WFS_SERVER_ANSWER_S"
FrameCount = Annotated[Integer, Field(ge=1, le=100_000)]


class RefreshReference(Request):
    force: Switch = False


class SetLockPoint(Request):
    tilt: Point
    relative: Switch = False
    rate: Annotated[Number, Field(gt=0)] | None = None


class SetMask(Request):
    subapertures: list[Integer] | None = None
    add: list[Integer] = Field(default_factory=list)
    remove: list[Integer] = Field(default_factory=list)

    @model_validator(mode="after")
    def _says_what_to_mask(self) -> Self:
        if self.subapertures is None and not self.model_fields_set & {"add", "remove"}:
            raise ProtocolError("mask needs one of subapertures, add and remove")
        return self


class Configure(Request):
    sensor: dict[str, Any] = Field(default_factory=dict)
    reference: dict[str, Any] = Field(default_factory=dict)
    flags: dict[str, Any] = Field(default_factory=dict)
    camera: dict[str, Any] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _changes_something(self) -> Self:
        if not (self.sensor or self.reference or self.flags or self.camera):
            raise ProtocolError("configure needs a key in one of sensor, reference, flags and camera")
        return self


class MeanTilts(Request):
    frames: FrameCount = 100


class MeanFrame(Request):
    frames: FrameCount = 1


class TakeBurst(Request):
    frames: FrameCount


class SaveHistory(Request):
    file: Annotated[str, Field(strict=True)] | None = None
    overwrite: Switch = False


class Calibrate(Request):
    kind: Literal["dark", "flat", "offsets"]
    frames: FrameCount = 100
    force: Switch = False


class SetOffsets(Request):
    offsets: list[Point]


class SetBadPixels(Request):
    pixels: list[tuple[Integer, Integer]]


class ClearCalibration(Request):
    kind: Literal["dark", "flat", "bad_pixels", "offsets"]


class LoadCalibration(Request):
    file: Annotated[str, Field(strict=True)]
    or_later: Switch = False


COMMANDS: dict[str, type[Request]] = {
    "status": Request,
    "new_reference": Request,
    "refresh_reference": RefreshReference,
    "lock_point": SetLockPoint,
    "mask": SetMask,
    "configure": Configure,
    "mean_frame": MeanFrame,
    "mean_tilts": MeanTilts,
    "burst": TakeBurst,
    "save_history": SaveHistory,
    "calibrate": Calibrate,
    "set_offsets": SetOffsets,
    "set_bad_pixels": SetBadPixels,
    "clear_calibration": ClearCalibration,
    "load_calibration": LoadCalibration,
}


def _default_timeout() -> float:
    text = os.environ.get(ANSWER_VARIABLE) or str(_ANSWER_S)
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise InputError(f"{ANSWER_VARIABLE} = {text!r} is not a number of seconds above 0.", "Correct it, or unset it.")


class ControlClient:
    """`keys` is the folder of `control.keys`, if the daemon has one.

    A daemon that is silent for `timeout` seconds counts as absent. The default is $WFS_SERVER_ANSWER_S, or else 1.
    Once it has taken a request, and while the connection holds, it has ten times as long.
    """

    def __init__(
        self, endpoint: str = "tcp://127.0.0.1:5558", keys: str | None = None, timeout: float | None = None
    ) -> None:
        self._endpoint = endpoint
        self._options: dict[str, Any] = {}
        self._timeout = timeout or _default_timeout()
        if keys:
            from wfs_server.protocol.keys import client_options

            self._options = client_options(keys)

    @classmethod
    def from_config(cls, config: Config, timeout: float | None = None) -> Self:
        return cls(config.endpoints.control, config.control.keys, timeout)

    def _status(self) -> dict[str, Any]:
        with sockets.connect(zmq.REQ, self._endpoint, **self._options) as socket:
            socket.send(msgpack.packb({"command": "status"}))
            if not socket.poll(round(1000 * self._timeout)):
                keys = " with these keys" if self._options else ""
                raise EndpointError(f"no daemon answers at {self._endpoint}{keys}.", "Is wfs-server serve running?")
            return decode_reply(socket.recv_multipart(copy=False), "the daemon")

    def _run(self) -> str | None:
        """Which run of a daemon answers, if any does."""
        try:
            return str(self._status()["run"])
        except EndpointError:
            return None

    def request(self, command: str, **arguments: Any) -> dict[str, Any]:
        """The reply, however long the work takes. Raises EndpointError if no daemon answers, or it ends meanwhile."""
        # First, so that no change is left queued for a daemon that is only slow to start.
        status = self._status()
        if command == "status" and not arguments:
            return status
        with (
            sockets.connect(zmq.REQ, self._endpoint, **self._options) as socket,
            socket.get_monitor_socket(zmq.EVENT_DISCONNECTED) as broken,
        ):
            socket.send(msgpack.packb({"command": command, **arguments}))
            heard = time.monotonic()
            while not socket.poll(round(1000 * _LOOK_S)):
                # A host that loses power breaks no connection, so the daemon is also asked who it is.
                run = None if broken.poll(0) else self._run()
                if run == status["run"]:
                    heard = time.monotonic()
                    continue
                gone = run or broken.poll(0) or time.monotonic() - heard > _BUSY_TIMEOUTS * self._timeout
                if gone and not socket.poll(0):
                    raise EndpointError(
                        f"the daemon at {self._endpoint} ended or was cut off before it answered {command}.",
                        "See its status, and ask again if the change is missing.",
                    )
            return decode_reply(socket.recv_multipart(copy=False), "the daemon")
