"""The socket that commands the simulator's mirrors."""

import logging
import select

import msgpack
import zmq

from wfs_server.errors import ProtocolError
from wfs_server.logs import RateLimitedLog
from wfs_server.protocol import mirror, sockets
from wfs_server.protocol.requests import decode_request, split_envelope
from wfs_server.simulator.adaptive import AdaptiveOptics

log = logging.getLogger(__name__)

_EVENTS, _READABLE = int(zmq.EVENTS), int(zmq.POLLIN)
"""As plain numbers, because arithmetic on pyzmq's enums takes longer than the call."""


class MirrorServer:
    def __init__(self, endpoint: str) -> None:
        self._socket = sockets.bind_router(endpoint, "mirror.endpoint", maxmsgsize=1 << 24, sndhwm=16)
        self._wakers = [self._socket.fileno()]
        self._limited_log = RateLimitedLog(log)
        self.close = self._socket.close

    def _has_a_request(self) -> bool:
        return bool(int(self._socket.get(_EVENTS)) & _READABLE)

    def _wait(self, timeout: float) -> bool:
        """Tell whether a request has come. It may give up early. ZeroMQ's own poll counts whole milliseconds."""
        if self._has_a_request():
            return True
        return timeout > 0 and bool(select.select(self._wakers, [], [], timeout)[0]) and self._has_a_request()

    def serve(self, optics: AdaptiveOptics, next_frame: int, timeout: float) -> str | None:
        """Answer one request. Returns its command, "" if it was rejected, or None if none came."""
        if not self._wait(timeout):
            return None
        envelope, body = split_envelope(self._socket.recv_multipart())
        ignored = {}
        try:
            asked = decode_request(body, mirror.COMMANDS)
            command, ignored = asked.command, asked.ignored
            request = asked.checked()
            reply = {"ok": True, "frame": next_frame, **getattr(optics, command)(request)}
            if isinstance(request, mirror.Move) and not request.reply:
                if ignored:
                    self._limited_log.warning(f"a move had unknown arguments: {', '.join(ignored['ignored']):.200}")
                return command
        except ProtocolError as error:
            command, reply = "", {"ok": False, "error": f"{error}."}
            optics.rejected += 1
            self._limited_log.warning(f"rejected a mirror request: {error}")
        self._socket.send_multipart([*envelope, msgpack.packb(reply | ignored)])
        return command
