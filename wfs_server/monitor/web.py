"""The monitor's HTTP server. Only a POST to /control changes anything, and no page refers to another host."""

import contextlib
import json
import socket
import time
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, generate_latest

from wfs_server.config.fields import is_local
from wfs_server.errors import EndpointError
from wfs_server.monitor import pictures
from wfs_server.monitor.actions import MAX_BYTES, Actions
from wfs_server.monitor.metrics import Metrics
from wfs_server.monitor.observer import Observer
from wfs_server.protocol.control import ControlClient

_STATIC = {
    "/": ("index.html", "text/html"),
    "/style.css": ("style.css", "text/css"),
    **{f"/{name}.js": (f"{name}.js", "text/javascript") for name in ("page", "charts", "controls", "zoom")},
}


class _Handler(BaseHTTPRequestHandler):
    server: "MonitorServer"
    protocol_version, timeout, disable_nagle_algorithm = "HTTP/1.1", 30, True

    def do_GET(self) -> None:
        # A page elsewhere could otherwise read this one by pointing a name of its own at loopback.
        host = self.headers.get("Host", "localhost")
        if self.server.is_local and not (is_local(f"tcp://{host}") or is_local(f"tcp://{host}:80")):
            self.send_error(HTTPStatus.FORBIDDEN, "On loopback, the monitor answers to localhost or its address")
            return
        found = self.server.content(self.path.partition("?")[0])
        if found is None:
            self.send_error(HTTPStatus.NOT_FOUND)
            return
        self._send(HTTPStatus.OK, *found)

    def do_POST(self) -> None:
        actions, length = self.server.actions, self.headers.get("Content-Length", "")
        if actions is None:
            self.send_error(HTTPStatus.NOT_IMPLEMENTED, "The monitor was started without --control")
        elif self.path != "/control":
            self.send_error(HTTPStatus.NOT_FOUND)
        elif not (length.isdecimal() and len(length) < 9 and int(length) <= MAX_BYTES):
            self.send_error(HTTPStatus.BAD_REQUEST, f"A request states its length, of up to {MAX_BYTES} bytes")
        else:
            body, refusal = self.rfile.read(int(length)), actions.refusal(self.headers)
            reply = {"ok": False, "error": refusal} if refusal else actions.carry_out(body)
            status = HTTPStatus.FORBIDDEN if refusal else HTTPStatus.OK
            self._send(status, json.dumps(reply).encode(), "application/json")

    def _send(self, status: HTTPStatus, content: bytes, kind: str) -> None:
        self.send_response(status)
        self.send_header("Content-Type", kind)
        self.send_header("Content-Length", str(len(content)))
        self.send_header("Cache-Control", "no-store")
        self.send_header("Content-Security-Policy", "default-src 'self'; img-src 'self' data:")
        self.send_header("X-Content-Type-Options", "nosniff")
        if self.server.actions:
            self.send_header("X-Frame-Options", "DENY")
        self.end_headers()
        self.wfile.write(content)

    def handle(self) -> None:
        with contextlib.suppress(ConnectionError):
            super().handle()

    def log_message(self, format: str, *args: Any) -> None:
        pass


class MonitorServer(ThreadingHTTPServer):
    def __init__(self, listen: str, observer: Observer, control: ControlClient | None = None) -> None:
        try:
            parts = urlsplit(f"//{listen}")
            if not parts.hostname or parts.port is None:
                raise ValueError
            self.address_family = socket.AF_INET6 if ":" in parts.hostname else socket.AF_INET
            super().__init__((parts.hostname, parts.port), _Handler)
        except ValueError:
            raise EndpointError(
                f"--listen {listen} is not an address.", "Write HOST:PORT, such as 127.0.0.1:8055."
            ) from None
        except OSError as error:
            raise EndpointError(f"--listen {listen}: {error.strerror}.", "Choose a free port of this host.") from None
        self.is_local = is_local(f"tcp://{listen}")
        self.url = f"http://{listen.rpartition(':')[0]}:{self.server_port}/"
        self.actions = Actions(control, parts.hostname) if control else None
        self._observer, self._registry = observer, CollectorRegistry()
        self._registry.register(Metrics(observer))

    def content(self, path: str) -> tuple[bytes, str] | None:
        """The bytes and the type of what is at `path`."""
        status, preview = self._observer.status, self._observer.preview
        if path in _STATIC:
            name, kind = _STATIC[path]
            return (Path(__file__).with_name("static") / name).read_bytes(), f"{kind}; charset=utf-8"
        if path == "/metrics":
            return generate_latest(self._registry), CONTENT_TYPE_LATEST
        if path == "/state.json":
            return json.dumps(self._observer.snapshot() | {"control": bool(self.actions)}).encode(), "application/json"
        if path == "/day.json":
            return json.dumps(self._observer.day.snapshot(time.monotonic())).encode(), "application/json"
        if path == "/frame.png" and preview and status:
            return pictures.frame_picture(preview, status), "image/png"
        if path == "/reference.png" and preview and status and preview.reference.size:
            return pictures.reference_picture(preview, status.geometry.regions), "image/png"
        return None
