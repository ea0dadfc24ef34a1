"""What the page may ask of the daemon, and who may ask."""

import hmac
import ipaddress
import json
import secrets
import socket
from email.message import Message
from typing import Any
from urllib.parse import urlsplit

from wfs_server.errors import WfsError
from wfs_server.protocol.control import ControlClient

COMMANDS = ("new_reference", "refresh_reference", "configure", "mask", "lock_point", "calibrate", "save_history")
MAX_BYTES = 64 * 1024
SECRET_HEADER = "X-Wfs-Secret"


def _is_an_address(name: str) -> bool:
    try:
        ipaddress.ip_address(name)
    except ValueError:
        return False
    return True


class Actions:
    """Passes the page's requests on to the control socket. `listen_name` is the host that the monitor listens on."""

    def __init__(self, control: ControlClient, listen_name: str) -> None:
        self.secret = secrets.token_urlsafe(24)
        self._control = control
        self._names = {"localhost", listen_name.lower(), socket.gethostname().lower()}

    def refusal(self, headers: Message) -> str:
        """Return why a request with these headers may change nothing, or "" if it may."""
        host = headers.get("Host", "")
        try:
            name = urlsplit(f"//{host}").hostname or ""
        except ValueError:
            name = ""
        # A page elsewhere could point a name of its own at this host, and would then be of the same origin.
        if not (name in self._names or _is_an_address(name)):
            return "The controls answer only to the monitor's own name or address."
        if headers.get("Origin", f"http://{host}") not in (f"http://{host}", f"https://{host}"):
            return "The request comes from another origin."
        if not hmac.compare_digest(headers.get(SECRET_HEADER, "").encode(errors="replace"), self.secret.encode()):
            return "The secret is missing or wrong. Open the address that the monitor printed at its start."
        return ""

    def carry_out(self, body: bytes) -> dict[str, Any]:
        """Return the daemon's reply to the control request in `body`, which is JSON, or `ok` false and the reason."""
        try:
            arguments = json.loads(body)
            command = arguments.pop("command")
            if command not in COMMANDS:
                return {"ok": False, "error": f"The page can send only {', '.join(COMMANDS)}."}
            return {"ok": True, **self._control.request(command, **arguments)}
        except WfsError as error:
            return {"ok": False, "error": str(error)}
        except (ValueError, KeyError, TypeError, AttributeError, OverflowError, RecursionError):
            return {"ok": False, "error": "The request is not a JSON map with a command and its arguments."}
