"""The control socket. A request for the status is answered at once, even while a long command runs."""

import logging
import queue
from collections.abc import Callable
from contextlib import ExitStack, closing
from typing import Any

import msgpack
import zmq

from wfs_server.config import Config
from wfs_server.daemon.commands import Commands
from wfs_server.daemon.work import AbandonedError, Disconnections, Work
from wfs_server.errors import ProtocolError, WfsError
from wfs_server.logs import RateLimitedLog
from wfs_server.protocol import sockets
from wfs_server.protocol.control import COMMANDS
from wfs_server.protocol.requests import MAX_REQUEST_BYTES, decode_request, split_envelope
from wfs_server.protocol.status import WorkStatus

log = logging.getLogger(__name__)

_MAX_WAITING = 16
_IDLE_S = 0.1
"""How long a thread waits for a request before it looks whether the daemon is stopping."""


class ControlServer:
    """One thread calls `serve`, and another calls `work`."""

    def __init__(self, config: Config) -> None:
        self._waiting: queue.Queue[Work] = queue.Queue(_MAX_WAITING)
        self._done: queue.SimpleQueue[tuple[Work, dict[str, Any]]] = queue.SimpleQueue()
        self._unanswered: list[Work] = []
        self._limited_log = RateLimitedLog(log)
        with ExitStack() as stack:
            # A context of its own, so that its traffic and its encryption stay out of the frames' I/O thread.
            context = stack.enter_context(zmq.Context())
            options: dict[str, Any] = {"maxmsgsize": 4 * MAX_REQUEST_BYTES, "rcvhwm": 4, "sndhwm": 16}
            if config.control.keys:
                options |= self._require_keys(config.control.keys, context, stack)
            self._socket = stack.enter_context(
                sockets.bind_router(config.endpoints.control, "endpoints.control", context, **options)
            )
            self._disconnections = stack.enter_context(closing(Disconnections(self._socket)))
            self.close = stack.pop_all().close

    @staticmethod
    def _require_keys(folder: str, context: zmq.Context, stack: ExitStack) -> dict[str, object]:
        from zmq.auth.thread import ThreadAuthenticator

        from wfs_server.protocol import keys

        options = keys.server_options(folder)
        authenticator = ThreadAuthenticator(context)
        authenticator.start()
        stack.callback(authenticator.stop)
        authenticator.configure_curve("control", f"{folder}/{keys.AUTHORISED}")
        return options

    def _reply(self, envelope: list[bytes], reply: dict[str, Any]) -> None:
        # Pixels go as a part of their own, because packing them would copy up to a gigabyte.
        pixels = [reply.pop("pixels").data] if "pixels" in reply else []
        self._socket.send_multipart([*envelope, msgpack.packb(reply), *pixels], copy=False)

    def pending(self) -> list[WorkStatus]:
        """The requests that have no reply yet, oldest first. Any thread may ask."""
        return [work.status() for work in tuple(self._unanswered)]

    def serve(self, status: Callable[[], dict[str, Any]]) -> None:
        """Send the replies that are ready, and take one request if one comes soon."""
        while not self._done.empty():
            work, reply = self._done.get()
            self._unanswered.remove(work)
            self._reply(work.envelope, reply | work.ignored)
        self._disconnections.update()
        if not self._socket.poll(5 if self._unanswered else round(1000 * _IDLE_S)):
            return
        parts = self._socket.recv_multipart(copy=False)
        envelope, body = split_envelope([part.bytes for part in parts])
        ignored = {}
        try:
            asked = decode_request(body, COMMANDS)
            ignored = asked.ignored
            request = asked.checked()
            if asked.command != "status":
                work = Work(envelope, asked.command, request, self._disconnections.of_sender(parts[-1]), ignored)
                self._waiting.put_nowait(work)
                self._unanswered.append(work)
                return
            reply = status()
        except queue.Full:
            reply = {"ok": False, "error": f"{_MAX_WAITING} requests are already waiting. Try again."}
        except ProtocolError as error:
            self._limited_log.warning(f"refused a control request: {error}")
            reply = {"ok": False, "error": f"{error}."}
        self._reply(envelope, reply | ignored)

    def work(self, commands: Commands) -> None:
        """Carry out one request, if one comes soon."""
        try:
            work = self._waiting.get(timeout=_IDLE_S)
        except queue.Empty:
            return
        command = work.command
        try:
            reply = {"ok": True, **commands.carry_out(work)}
            log.info("control: %s %.200s", command, work.request)
        except AbandonedError as error:
            reply = {"ok": False, "error": str(error)}
            log.info("control: %s dropped: %s", command, error)
        except WfsError as error:
            reply = {"ok": False, "error": str(error)}
            self._limited_log.warning(f"control: {command} refused: {error}")
        except Exception:
            # The setup in use is untouched, and a closed loop needs its tilts more than this request.
            log.exception("control: %s failed", command)
            reply = {"ok": False, "error": f"{command} failed inside the daemon. See its log."}
        self._done.put((work, reply))
