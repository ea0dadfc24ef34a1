"""Aravis broadcasts on every interface, so whatever uses it runs in a network namespace that holds only loopback."""

import os
import socket


def only_loopback():
    return [name for _, name in socket.if_nameindex()] == ["lo"]


def isolated(*command):
    """`command`, to be run in a namespace of its own."""
    unshare = ["unshare", "--net"] if os.geteuid() == 0 else ["unshare", "--net", "--map-root-user"]
    return [
        *unshare,
        "sh",
        "-c",
        'PATH="$PATH:/usr/sbin:/sbin" ip link set lo up && exec "$@"',
        "sh",
        *map(str, command),
    ]
