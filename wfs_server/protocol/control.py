"""Control requests, and the client that sends them."""

from typing import Annotated, Any, Literal, Self

import msgpack
import zmq
from pydantic import Field

from wfs_server.config import Config
from wfs_server.config.fields import Integer, Point, Switch
from wfs_server.errors import EndpointError
from wfs_server.protocol import sockets
from wfs_server.protocol.requests import Request, decode_reply

_ANSWER_S = 1.0
FrameCount = Annotated[Integer, Field(ge=1, le=100_000)]


class GetStatus(Request):
    pass


class NewReference(Request):
    pass


class RefreshReference(Request):
    force: Switch = False


class SetLockPoint(Request):
    tilt: Point
    relative: Switch = False


class SetMask(Request):
    subapertures: list[Integer]


class Configure(Request):
    sensor: Annotated[dict[str, Any], Field(min_length=1)]


class MeanFrame(Request):
    frames: FrameCount = 1


class TakeBurst(Request):
    frames: FrameCount


class Calibrate(Request):
    kind: Literal["dark", "flat", "offsets"]
    frames: FrameCount = 100


class SetOffsets(Request):
    offsets: list[Point]


class SetBadPixels(Request):
    pixels: list[tuple[Integer, Integer]]


class ClearCalibration(Request):
    kind: Literal["dark", "flat", "bad_pixels", "offsets"]


class LoadCalibration(Request):
    file: Annotated[str, Field(strict=True)]


COMMANDS: dict[str, type[Request]] = {
    "status": GetStatus,
    "new_reference": NewReference,
    "refresh_reference": RefreshReference,
    "lock_point": SetLockPoint,
    "mask": SetMask,
    "configure": Configure,
    "mean_frame": MeanFrame,
    "burst": TakeBurst,
    "calibrate": Calibrate,
    "set_offsets": SetOffsets,
    "set_bad_pixels": SetBadPixels,
    "clear_calibration": ClearCalibration,
    "load_calibration": LoadCalibration,
}


class ControlClient:
    """`keys` is the folder of `control.keys`, if the daemon has one."""

    def __init__(self, endpoint: str = "tcp://127.0.0.1:5558", keys: str | None = None) -> None:
        self._endpoint, self._options = endpoint, {}
        if keys:
            from wfs_server.protocol.keys import client_options

            self._options = client_options(keys)

    @classmethod
    def from_config(cls, config: Config) -> Self:
        return cls(config.endpoints.control, config.control.keys)

    def _exchange(self, request: dict[str, Any], patient: bool) -> dict[str, Any]:
        with sockets.connect(zmq.REQ, self._endpoint, **self._options) as socket:
            socket.send(msgpack.packb(request))
            while not socket.poll(round(1000 * _ANSWER_S)):
                if not patient:
                    keys = " with these keys" if self._options else ""
                    raise EndpointError(f"no daemon answers at {self._endpoint}{keys}. Is wfs-server serve running?")
                self.request("status")
            return decode_reply(socket.recv_multipart(copy=False), "the daemon")

    def request(self, command: str, **arguments: Any) -> dict[str, Any]:
        """The reply, however long the work takes. Raises EndpointError if no daemon answers within a second."""
        if command != "status":
            # So that no change is left queued for a daemon that is only slow to start.
            self.request("status")
        return self._exchange({"command": command, **arguments}, patient=command != "status")
