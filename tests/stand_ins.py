"""A camera that a test drives frame by frame, written from docs/protocol.md alone, and a way to run commands."""

import itertools
import time

import msgpack
import zmq

from tests import warm_start
from wfs_server.config import parse_config
from wfs_server.rig import PATIENCE_S

PROMPT_FRAMES = 10
IDLE_GAP_S = 0.02
NEVER_S = 86_400.0
NO_CLOCKS = {
    "camera": {"timeout_s": PATIENCE_S},
    "reference": {"interval_s": 0.0, "lost_s": NEVER_S, "patience_s": NEVER_S},
}
"""A daemon that does nothing only because time has passed. A test of one of these keys sets it."""


def config_of(**tables):
    return parse_config(tables)


def run_command(*arguments, **options):
    return warm_start.run([*warm_start.COMMAND, *map(str, arguments)], timeout=4 * PATIENCE_S, **options)


def assert_clear_error(result, *words):
    assert result.returncode != 0
    assert "Traceback" not in result.stderr
    assert all(str(word) in result.stderr for word in words), result.stderr


def faults_in(status):
    """The texts of a status's findings by kind, without the one that a busy host can add to any."""
    findings = status["findings"] if isinstance(status, dict) else [finding.model_dump() for finding in status.findings]
    return {finding["kind"]: finding["text"] for finding in findings if finding["kind"] != "supervisor_starved"}


def header_of(pixels, number=0, **changes):
    header = {"v": 1, "frame": number, "t_ns": time.time_ns(), "shape": pixels.shape, "dtype": pixels.dtype.str}
    return msgpack.packb(header | changes)


class ScriptedCamera:
    def __init__(self, rig):
        self.rig, self.number, self.tilts = rig, 0, rig.tilts(newest=False)
        self.open()

    def open(self):
        self.socket = zmq.Context.instance().socket(zmq.PUB)
        self.socket.linger = 0
        self.socket.bind(self.rig.config.camera.endpoint)

    def close(self):
        if not self.socket.closed:
            # Closing is asynchronous, and the port is free once the socket says so.
            with self.socket.get_monitor_socket(zmq.EVENT_CLOSED) as events:
                self.socket.close()
                assert events.poll(1000 * PATIENCE_S)

    def send(self, pixels):
        self.number += 1
        self.socket.send_multipart([header_of(pixels, self.number), pixels.tobytes()])

    def until(self, pixels, condition=lambda message: message.state == "tracking", timeout=PATIENCE_S):
        """Repeat a frame, or a list of them in turn, until a message meets `condition`. That covers connecting too."""
        frames = itertools.cycle(pixels if isinstance(pixels, list) else [pixels])
        deadline, first, message = time.monotonic() + timeout, self.number + 1, None
        resend_s = 0.05
        while time.monotonic() < deadline:
            self.rig.check()
            self.send(next(frames))
            while (message := self.tilts.poll(resend_s)) and message.frame < self.number:
                pass
            if message and message.frame >= first and condition(message):
                return message
            if self.number - first > PROMPT_FRAMES:
                # What is awaited takes time and not frames, so the cores are left to those that work on it.
                time.sleep(IDLE_GAP_S)
            if not message:
                # A daemon that needs longer than this for a frame would otherwise never catch up.
                resend_s *= 1.5
        raise TimeoutError(f"the last message was {message!r:.600}")

    def measure(self, pixels):
        """Send one frame, once, and return its message."""
        self.send(pixels)
        return self.rig.wait_for(self.tilts, lambda message: message.frame == self.number)


def stamps_at(seconds):
    """Frame numbers from 0, each with its time in ns."""
    return [(number, round(time * 1e9)) for number, time in enumerate(seconds)]
