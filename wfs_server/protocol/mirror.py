"""Requests to the simulator's mirrors, and the client that sends them."""

import itertools
from typing import Annotated, Any, Literal

import msgpack
import numpy as np
import zmq
from numpy.typing import ArrayLike
from pydantic import ConfigDict, Field, model_validator

from wfs_server.closing import Closing
from wfs_server.config.fields import Integer, Number, Point, Switch
from wfs_server.config.simulator import Angle, LiveKeys
from wfs_server.errors import EndpointError, ProtocolError
from wfs_server.protocol import sockets
from wfs_server.protocol.requests import Request, decode_reply

_GREATEST = float(np.finfo(np.float32).max)


class Describe(Request):
    pass


class Move(Request):
    dm: Annotated[bytes, Field(strict=True)]
    tip_tilt: Point = (0.0, 0.0)
    frame: Integer | None = None
    """The frame whose tilts this command answers."""
    reply: Switch = True

    def vector(self, actuators: int) -> np.ndarray:
        """The actuators, then tip and tilt."""
        if len(self.dm) != 4 * actuators:
            raise ProtocolError(f"move: dm has {len(self.dm)} bytes, which is not {actuators} values of <f4")
        dm = np.frombuffer(self.dm, "<f4")
        if not np.isfinite(dm).all():
            raise ProtocolError("move: dm holds a value that is NaN or infinite")
        tip_tilt = [min(max(angle, -_GREATEST), _GREATEST) for angle in self.tip_tilt]
        return np.concatenate([dm, tip_tilt], dtype=np.float32)


class Conditions(Request, LiveKeys):
    """Only the arguments that are given change anything."""

    model_config = ConfigDict(extra="ignore")

    turbulence: Annotated[Number, Field(ge=0, le=100)] | None = None
    transmission: Annotated[Number, Field(ge=0, le=100)] | None = None
    pointing: tuple[Angle, Angle] | None = None
    illumination: Literal["sun", "pinhole", "flat", "dark"] | None = None

    @model_validator(mode="before")
    @classmethod
    def _nil_changes_nothing(cls, arguments: dict[Any, Any]) -> dict[Any, Any]:
        """For `fault_times` it is a value: the whole run."""
        return {name: value for name, value in arguments.items() if value is not None or name == "fault_times"}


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


def _move(dm: ArrayLike, tip_tilt: ArrayLike, frame: int | None) -> dict[str, Any]:
    arguments = {"dm": np.asarray(dm, "<f4").tobytes(), "tip_tilt": np.asarray(tip_tilt, float).tolist()}
    return arguments if frame is None else arguments | {"frame": int(frame)}


class MirrorClient(Closing):
    def __init__(self, endpoint: str, timeout: float = 20.0) -> None:
        self._endpoint, self._timeout = endpoint, timeout
        self._socket = sockets.connect(zmq.DEALER, endpoint, sndtimeo=round(1000 * timeout))
        self._requests = itertools.count()

    def _no_answer(self) -> EndpointError:
        sockets.require_permission(self._endpoint)
        return EndpointError(
            f"no mirror answers at {self._endpoint}.", "Is wfs-server simulate running with this config?"
        )

    def _send(self, *parts: bytes) -> None:
        try:
            self._socket.send_multipart(parts)
        except zmq.Again:
            raise self._no_answer() from None

    def request(self, command: str, **arguments: Any) -> dict[str, Any]:
        """The reply. Raises RefusedError if it is not ok, and EndpointError if none comes."""
        # The mirror sends the label back, which tells this reply from a late one.
        label = b"%d" % next(self._requests)
        self._send(label, b"", msgpack.packb({"command": command, **arguments}))
        while self._socket.poll(round(1000 * self._timeout)):
            first, *rest = self._socket.recv_multipart()
            if first == label:
                return decode_reply(rest[1:], "the mirror")
        raise self._no_answer()

    def move(self, dm: ArrayLike, tip_tilt: ArrayLike = (0, 0), frame: int | None = None) -> int:
        """Command µm of wavefront and arcsec, in answer to the tilts of `frame`.

        Returns the next frame's number. In lockstep this brings that frame on.
        """
        return int(self.request("move", **_move(dm, tip_tilt, frame))["frame"])

    def send_move(self, dm: ArrayLike, tip_tilt: ArrayLike = (0, 0), frame: int | None = None) -> None:
        """As `move`, without waiting for a reply. The `report` request counts the commands that were rejected."""
        self._send(msgpack.packb({"command": "move", "reply": False} | _move(dm, tip_tilt, frame)))

    def close(self) -> None:
        self._socket.close()
