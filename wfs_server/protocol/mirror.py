"""Requests to the simulator's mirrors, and the client that sends them."""

from typing import Annotated, Any, Literal, Self

import msgpack
import numpy as np
import zmq
from numpy.typing import ArrayLike
from pydantic import Field

from wfs_server.config.fields import Number, Point, Switch
from wfs_server.errors import EndpointError, ProtocolError
from wfs_server.protocol import sockets
from wfs_server.protocol.requests import Request, decode_reply

Angle = Annotated[Number, Field(ge=-100, le=100)]


class Describe(Request):
    pass


class Move(Request):
    dm: Annotated[bytes, Field(strict=True)]
    tip_tilt: Point = (0.0, 0.0)

    def vector(self, actuators: int) -> np.ndarray:
        """The actuators, then tip and tilt."""
        if len(self.dm) != 4 * actuators:
            raise ProtocolError(f"move: dm has {len(self.dm)} bytes, which is not {actuators} values of <f4")
        dm = np.frombuffer(self.dm, "<f4")
        if not np.isfinite(dm).all():
            raise ProtocolError("move: dm holds a value that is NaN or infinite")
        with np.errstate(over="ignore"):
            return np.append(dm, np.array(self.tip_tilt, "f4"))


class Conditions(Request):
    turbulence: Annotated[Number, Field(ge=0, le=100)] | None = None
    transmission: Annotated[Number, Field(ge=0, le=100)] | None = None
    pointing: tuple[Angle, Angle] | None = None
    illumination: Literal["sun", "pinhole", "flat", "dark"] | None = None


class ResetExposure(Request):
    pass


class Report(Request):
    wavefront: Switch = False


COMMANDS: dict[str, type[Request]] = {
    "describe": Describe,
    "move": Move,
    "conditions": Conditions,
    "reset_exposure": ResetExposure,
    "report": Report,
}


class MirrorClient:
    def __init__(self, endpoint: str, timeout: float = 20.0) -> None:
        self._endpoint, self._timeout = endpoint, timeout
        self._socket = sockets.connect(zmq.REQ, endpoint, req_relaxed=1, req_correlate=1)

    def request(self, command: str, **arguments: Any) -> dict[str, Any]:
        """The reply. Raises RefusedError if it is not ok, and EndpointError if none comes."""
        self._socket.send(msgpack.packb({"command": command, **arguments}))
        if not self._socket.poll(round(1000 * self._timeout)):
            raise EndpointError(
                f"no mirror answers at {self._endpoint}.", "Is wfs-server simulate running with this config?"
            )
        return decode_reply(self._socket.recv_multipart(), "the mirror")

    def move(self, dm: ArrayLike, tip_tilt: ArrayLike = (0, 0)) -> int:
        """Command µm of wavefront and arcsec. Returns the next frame's number; in lockstep this brings it on."""
        arguments = {"dm": np.asarray(dm, "<f4").tobytes(), "tip_tilt": np.asarray(tip_tilt, float).tolist()}
        return int(self.request("move", **arguments)["frame"])

    def close(self) -> None:
        self._socket.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
