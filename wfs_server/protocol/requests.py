"""Requests and replies, as the daemon's control socket and the simulator's mirror socket both have them."""

from collections.abc import Mapping, Sequence
from typing import Any

from pydantic import BaseModel, ConfigDict, ValidationError

from wfs_server.errors import ProtocolError, WfsError
from wfs_server.protocol.wire import unpack_map

MAX_REQUEST_BYTES = 4 << 20


class Request(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)


class RefusedError(WfsError):
    """The other end answered, and did not do what was asked."""


def split_envelope(parts: list[bytes]) -> tuple[list[bytes], list[bytes]]:
    """What a ROUTER socket must send back to reach the asker, and the request."""
    body = parts.index(b"") + 1 if b"" in parts else 1
    return parts[:body], parts[body:]


def decode_request(parts: list[bytes], commands: Mapping[str, type[Request]]) -> tuple[str, Request]:
    if len(parts) != 1:
        raise ProtocolError(f"a request has 1 part, not {len(parts)}")
    if len(parts[0]) > MAX_REQUEST_BYTES:
        raise ProtocolError(f"the request has {len(parts[0])} bytes, over the limit of {MAX_REQUEST_BYTES}")
    message = unpack_map(parts[0], "the request")
    command = message.get("command")
    if type(command) is not str or command not in commands:
        raise ProtocolError(f"{command!r:.40} is not a command. These are: {', '.join(commands)}")
    try:
        return command, commands[command].model_validate(message)
    except ValidationError as error:
        problem = error.errors()[0]
        raise ProtocolError(f"{command}: {'.'.join(map(str, problem['loc'])):.60}: {problem['msg']}") from None


def decode_reply(parts: Sequence[Any], sender: str) -> dict[str, Any]:
    """The reply without `ok`, and with any second part as `pixels`. Raises RefusedError if it is not ok."""
    reply = unpack_map(parts[0], "the reply")
    if not reply.pop("ok", False):
        raise RefusedError(f"{sender} refused: {reply.get('error')}")
    return reply | ({"pixels": memoryview(parts[1])} if len(parts) > 1 else {})
