"""ZeroMQ sockets that close at once and fail with a remedy."""

import socket as native_sockets
import sys
from contextlib import ExitStack
from typing import Any

import zmq

from wfs_server.errors import EndpointError


def library_path() -> str:
    """Of pyzmq's compiled module, through which the frame loop finds the same libzmq."""
    return str(sys.modules[zmq.backend.Socket.__module__].__file__)


def _socket(kind: int, options: dict[str, Any], context: zmq.Context | None = None) -> zmq.Socket:
    socket: zmq.Socket = (context or zmq.Context.instance()).socket(kind)
    # Without this, closing waits for a stalled peer to take what is queued.
    socket.linger = 0
    for name, value in options.items():
        setattr(socket, name, value)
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


def bind(kind: int, endpoint: str, key: str, context: zmq.Context | None = None, **options: Any) -> zmq.Socket:
    """Bind a new socket. `key` is the config key that holds `endpoint`; `options` are pyzmq's socket attributes."""
    socket = _socket(kind, options | ({"ipv6": True} if "[" in endpoint else {}), context)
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
    return socket


def bind_router(endpoint: str, key: str, context: zmq.Context | None = None, **options: Any) -> zmq.Socket:
    """Bind a socket for requests, which drops any peer that does not speak ZMTP 3.

    Unless it has a ZAP domain, libzmq takes any bytes for ZMTP 1, and so also a web page's HTTP request.
    """
    return bind(zmq.ROUTER, endpoint, key, context, **{"zap_domain": b"requests"} | options)


def connect(kind: int, endpoint: str, context: zmq.Context | None = None, **options: Any) -> zmq.Socket:
    """Connect a new socket, which keeps trying until its peer is there. A SUB socket subscribes to everything."""
    socket = _socket(kind, options | ({"ipv6": True} if "[" in endpoint else {}), context)
    if kind == zmq.SUB:
        socket.subscribe(b"")
    try:
        socket.connect(endpoint.replace("://*:", "://127.0.0.1:").replace("://0.0.0.0:", "://127.0.0.1:"))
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
