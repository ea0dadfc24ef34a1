"""Control requests, and the client that sends them."""

from typing import Annotated, Any, Literal

import msgpack
import zmq
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from wfs_server.config.fields import Integer, Point, Switch
from wfs_server.errors import EndpointError, ProtocolError, WfsError
from wfs_server.protocol import sockets
from wfs_server.protocol.wire import unpack_map

MAX_REQUEST_BYTES = 4 << 20
_ANSWER_S = 1.0
FrameCount = Annotated[Integer, Field(ge=1, le=100_000)]


class Request(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)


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


def decode_request(parts: list[bytes]) -> tuple[str, Request]:
    if len(parts) != 1:
        raise ProtocolError(f"a request has 1 part, not {len(parts)}")
    if len(parts[0]) > MAX_REQUEST_BYTES:
        raise ProtocolError(f"the request has {len(parts[0])} bytes, over the limit of {MAX_REQUEST_BYTES}")
    message = unpack_map(parts[0], "the request")
    command = message.get("command")
    if type(command) is not str or command not in COMMANDS:
        raise ProtocolError(f"{command!r:.40} is not a command. These are: {', '.join(COMMANDS)}")
    try:
        return command, COMMANDS[command].model_validate(message)
    except ValidationError as error:
        problem = error.errors()[0]
        raise ProtocolError(f"{command}: {'.'.join(map(str, problem['loc'])):.60}: {problem['msg']}") from None


class RefusedError(WfsError):
    """The daemon answered, and did not do what was asked."""


class ControlClient:
    """`keys` is the folder of `control.keys`, if the daemon has one."""

    def __init__(self, endpoint: str = "tcp://127.0.0.1:5558", keys: str | None = None) -> None:
        self._endpoint, self._options = endpoint, {}
        if keys:
            from wfs_server.protocol.keys import client_options

            self._options = client_options(keys)

    def _exchange(self, request: dict[str, Any], patient: bool) -> dict[str, Any]:
        with sockets.connect(zmq.REQ, self._endpoint, **self._options) as socket:
            socket.send(msgpack.packb(request))
            while not socket.poll(round(1000 * _ANSWER_S)):
                if not patient:
                    keys = " with these keys" if self._options else ""
                    raise EndpointError(f"no daemon answers at {self._endpoint}{keys}. Is wfs-server serve running?")
                self.request("status")
            reply, *pixels = socket.recv_multipart(copy=False)
            return unpack_map(reply, "the reply") | ({"pixels": pixels[0].buffer} if pixels else {})

    def request(self, command: str, **arguments: Any) -> dict[str, Any]:
        """The reply, however long the work takes. Raises EndpointError if no daemon answers within a second."""
        if command != "status":
            # So that no change is left queued for a daemon that is only slow to start.
            self.request("status")
        reply = self._exchange({"command": command, **arguments}, patient=command != "status")
        if not reply.pop("ok", False):
            raise RefusedError(f"the daemon refused: {reply.get('error')}")
        return reply
