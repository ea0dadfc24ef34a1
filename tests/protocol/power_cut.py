"""A daemon's host that loses power and comes back. Run it in a network namespace that holds only loopback."""

import subprocess
import sys
import time

import zmq

from tests.isolation import only_loopback
from wfs_server.protocol import sockets
from wfs_server.protocol.client import Subscriber

DAEMON, CLIENT, PATIENCE_S = "192.0.2.1", "192.0.2.2", 40


def ip(words):
    subprocess.run(["ip", *words.split()], check=True)


def publish(name):
    print(flush=True)
    sys.stdin.read()
    ip(f"address add {DAEMON}/24 dev far")
    ip("link set far up")
    with sockets.bind(zmq.PUB, "tcp://far:5556", "endpoints.slopes") as socket:
        while True:
            socket.send(name.encode())
            time.sleep(0.02)


def seconds_until_heard(subscriber, name):
    """Start a host, wait for its message, and cut its cable before it can say goodbye."""
    command = ["unshare", "--net", sys.executable, "-m", __spec__.name, name]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as host:
        try:
            host.stdout.readline()
            ip(f"link add near type veth peer name far netns {host.pid}")
            ip(f"address add {CLIENT}/24 dev near")
            ip("link set near up")
            host.stdin.close()
            start = time.monotonic()
            while subscriber.receive(PATIENCE_S) != name:
                pass
            heard = time.monotonic() - start
            ip("link delete near")
        finally:
            host.kill()
    return heard


if __name__ == "__main__":
    assert only_loopback()
    if sys.argv[1:]:
        publish(sys.argv[1])
    with Subscriber(f"tcp://{DAEMON}:5556", bytes.decode) as subscriber:
        print([seconds_until_heard(subscriber, name) for name in ("before", "after")][-1])
