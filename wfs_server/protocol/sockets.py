"""ZeroMQ sockets that close at once and fail with a remedy."""

import errno
import fcntl
import logging
import os
import socket as native_sockets
import stat
import sys
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import zmq

from wfs_server.errors import EndpointError

log = logging.getLogger(__name__)

_KEEP_ALIVE = {"tcp_keepalive": 1, "tcp_keepalive_idle": 2, "tcp_keepalive_intvl": 1, "tcp_keepalive_cnt": 3}
"""A host that loses power closes no connection. With these probes its peer finds out in 5 s, and connects anew."""
_CONNECT_MS = 3000
"""Left alone, the kernel waits ever longer between its tries to reach a host that is down, up to a minute."""
_OWN_HOST = {"*": "127.0.0.1", "0.0.0.0": "127.0.0.1", "[::]": "[::1]"}
"""What a daemon binds to listen everywhere, and where a client on its host then finds it."""
_SIOCGIFADDR = 0x8915
"""Linux's request for an interface's IPv4 address, which it puts at bytes 20 to 24."""


def library_path() -> str:
    """Of pyzmq's compiled module, through which the frame loop finds the same libzmq."""
    return str(sys.modules[zmq.backend.Socket.__module__].__file__)


def _socket(kind: int, endpoint: str, options: dict[str, Any], context: zmq.Context | None) -> zmq.Socket:
    socket: zmq.Socket = (context or zmq.Context.instance()).socket(kind)
    # Without this, closing waits for a stalled peer to take what is queued.
    socket.linger = 0
    for name, value in options.items():
        setattr(socket, name, value)
    if "[" in endpoint:
        socket.ipv6 = True
    return socket


def _ipc_is_live(endpoint: str) -> bool:
    """ZeroMQ takes over an ipc path silently, which would cut off the process that holds it."""
    with native_sockets.socket(native_sockets.AF_UNIX) as probe:
        probe.settimeout(0.2)
        try:
            probe.connect(endpoint.removeprefix("ipc://"))
        except OSError:
            return False
    return True


def _share_with_the_group(endpoint: str) -> None:
    """Connecting takes write permission, which a umask of 027 withholds from the group that it means to admit."""
    path = Path(endpoint.removeprefix("ipc://"))
    with suppress(OSError):
        mode = stat.S_IMODE(path.stat().st_mode)
        if mode & stat.S_IRGRP and not mode & stat.S_IRWXO:
            path.chmod(mode | stat.S_IWGRP)


def require_permission(endpoint: str) -> None:
    """Raise EndpointError if this user may not connect to an ipc socket, which ZeroMQ would go on trying in silence."""
    path = endpoint.removeprefix("ipc://")
    if path == endpoint or os.access(path, os.W_OK):
        return
    with native_sockets.socket(native_sockets.AF_UNIX) as probe:
        probe.setblocking(False)
        with suppress(OSError):
            if probe.connect_ex(path) == errno.EACCES:
                raise EndpointError(
                    f"this user has no permission to connect to {endpoint}.",
                    "Join the group that owns the socket and its folder, or use a tcp endpoint.",
                )


def _address_of(host: str) -> str:
    """Return where a client finds a daemon that has bound `host`, which may be the name of an interface."""
    if host in _OWN_HOST:
        return _OWN_HOST[host]
    with suppress(OSError), native_sockets.socket() as probe:
        return native_sockets.inet_ntoa(fcntl.ioctl(probe, _SIOCGIFADDR, host.encode().ljust(256, b"\0")[:256])[20:24])
    try:
        native_sockets.getaddrinfo(host.rpartition(";")[2].strip("[]"), None)
    except (OSError, UnicodeError):
        # A name server that is not up yet may know it later.
        log.warning("%s is neither an interface with an address nor a known host. Give the daemon's address.", host)
    return host


def bind(kind: int, endpoint: str, key: str, context: zmq.Context | None = None, **options: Any) -> zmq.Socket:
    """Bind a new socket. `key` is the config key that holds `endpoint`; `options` are pyzmq's socket attributes."""
    socket = _socket(kind, endpoint, options, context)
    try:
        if endpoint.startswith("ipc://") and _ipc_is_live(endpoint):
            raise zmq.ZMQError(zmq.EADDRINUSE)
        socket.bind(endpoint.replace("://localhost:", "://127.0.0.1:"))
    except zmq.ZMQError as error:
        socket.close()
        if error.errno == zmq.EADDRINUSE:
            raise EndpointError(
                f"{key} = {endpoint} is already in use.",
                f"Stop the program that holds it, or set {key} to a free port.",
            ) from None
        raise EndpointError(
            f"{key} = {endpoint} cannot be bound: {zmq.strerror(error.errno or 0)}.",
            f"Set {key} to an address of this host.",
        ) from None
    if endpoint.startswith("ipc://"):
        _share_with_the_group(endpoint)
    return socket


def bind_router(endpoint: str, key: str, context: zmq.Context | None = None, **options: Any) -> zmq.Socket:
    """Bind a socket for requests, which drops any peer that does not speak ZMTP 3.

    Unless it has a ZAP domain, libzmq takes any bytes for ZMTP 1, and so also a web page's HTTP request.
    """
    return bind(zmq.ROUTER, endpoint, key, context, **{"zap_domain": b"requests"} | options)


def connect(kind: int, endpoint: str, context: zmq.Context | None = None, **options: Any) -> zmq.Socket:
    """Connect a new socket, which keeps trying until its peer is there. A SUB socket subscribes to everything."""
    require_permission(endpoint)
    address = endpoint
    if endpoint.startswith("tcp://"):
        host, _, port = endpoint.removeprefix("tcp://").rpartition(":")
        address = f"tcp://{_address_of(host)}:{port}"
    options = _KEEP_ALIVE | {"connect_timeout": _CONNECT_MS} | options
    socket = _socket(kind, endpoint, options, context)
    if kind == zmq.SUB:
        socket.subscribe(b"")
    try:
        socket.connect(address)
    except zmq.ZMQError as error:
        socket.close()
        raise EndpointError(
            f"cannot connect to {endpoint}: {zmq.strerror(error.errno or 0)}.",
            'Write "tcp://HOST:PORT" or "ipc://PATH".',
        ) from None
    return socket


def reserve_endpoint(stack: ExitStack) -> str:
    """A loopback endpoint that ZeroMQ can bind, and that the system gives to no one else until `stack` closes."""
    holder = stack.enter_context(native_sockets.socket())
    holder.bind(("127.0.0.1", 0))
    # Linux lets a second socket listen on the port if both say so and the first does not listen.
    holder.setsockopt(native_sockets.SOL_SOCKET, native_sockets.SO_REUSEADDR, 1)
    endpoint = f"tcp://127.0.0.1:{holder.getsockname()[1]}"
    if sys.platform != "linux":
        holder.close()
    return endpoint
