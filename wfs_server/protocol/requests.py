"""Requests and replies, as the daemon's control socket and the simulator's mirror socket both have them."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from pydantic import BaseModel, ConfigDict, ValidationError

from wfs_server.errors import ProtocolError, WfsError
from wfs_server.protocol.wire import unpack_map

MAX_REQUEST_BYTES = 4 << 20


class Request(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)


class RefusedError(WfsError):
    """The other end answered, and did not do what was asked."""


class IgnoredArgumentWarning(UserWarning):
    """A request had an argument that its command does not know, which is most often a misspelt one."""


class Asked(NamedTuple):
    """A known command, whose arguments have not been checked yet."""

    command: str
    model: type[Request]
    arguments: dict[Any, Any]

    @property
    def ignored(self) -> dict[str, list[str]]:
        """What the reply gains: `ignored`, if any argument is unknown."""
        unknown = [str(name) for name in self.arguments if name not in self.model.model_fields]
        return {"ignored": unknown} if unknown else {}

    def checked(self) -> Request:
        try:
            return self.model.model_validate(self.arguments)
        except ValidationError as error:
            problem = error.errors()[0]
            argument = ".".join(map(str, problem["loc"]))[:60]
            reason = problem["msg"].removeprefix("Value error, ").removesuffix(".")
            raise ProtocolError(": ".join(filter(None, [self.command, argument, reason]))) from None


def split_envelope(parts: list[bytes]) -> tuple[list[bytes], list[bytes]]:
    """What a ROUTER socket must send back to reach the asker, and the request."""
    body = parts.index(b"") + 1 if b"" in parts else 1
    return parts[:body], parts[body:]


def decode_request(parts: list[bytes], commands: Mapping[str, type[Request]]) -> Asked:
    if len(parts) != 1:
        raise ProtocolError(f"a request has 1 part, not {len(parts)}")
    if len(parts[0]) > MAX_REQUEST_BYTES:
        raise ProtocolError(f"the request has {len(parts[0])} bytes, over the limit of {MAX_REQUEST_BYTES}")
    message = unpack_map(parts[0], "the request")
    command = message.pop("command", None)
    if type(command) is not str or command not in commands:
        raise ProtocolError(f"{command!r:.40} is not a command. These are: {', '.join(commands)}")
    return Asked(command, commands[command], message)


def decode_reply(parts: Sequence[Any], sender: str) -> dict[str, Any]:
    """The reply without `ok`, and with any second part as `pixels`. Raises RefusedError if it is not ok."""
    reply = unpack_map(parts[0], "the reply")
    if ignored := reply.get("ignored"):
        text = f"{sender} ignored {', '.join(ignored)}, which that command does not take. Check the spelling."
        # The warning points at the line that called the client.
        warnings.warn(text, IgnoredArgumentWarning, stacklevel=3)
    if not reply.pop("ok", False):
        raise RefusedError(f"{sender} refused: {reply.get('error')}")
    return reply | ({"pixels": memoryview(parts[1])} if len(parts) > 1 else {})
