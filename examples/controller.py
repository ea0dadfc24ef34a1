"""Hold the image still with the simulator's tip-tilt mirror. Run simulate and serve with the same config first.

python examples/controller.py closed-loop.toml
"""

import argparse
import sys
import time

import numpy as np

from wfs_server import Flag, TiltSubscriber, WfsError, load_config
from wfs_server.protocol.mirror import MirrorClient

GAIN = 0.4
"""The fraction of the error that each step takes out. With two frames of delay, the loop is stable below 1."""
MIN_VALID_FRACTION = 0.5
"""`tracking` needs only a few valid tilts, and their mean is not the tip-tilt of the whole pupil."""


def reason_to_hold(message, previous, stale_s):
    """Say why the mirror must stay where it is, or return "" if the tilts can be used."""
    if message is None or time.time_ns() - message.t_camera_ns > stale_s * 1e9:
        return "the tilts are stale, or no daemon sends any"
    if message.state != "tracking":
        return f"the state is {message.state}"
    if previous and (message.run, message.zero_point) != (previous.run, previous.zero_point):
        return "the zero point changed"
    unmasked = np.count_nonzero(message.flags & Flag.MASKED == 0)
    return "too few tilts are valid" if message.valid.sum() < MIN_VALID_FRACTION * unmasked else ""


def correct(config, steps, stale_s):
    """Integrate the tip-tilt onto the mirror, for so many frames."""
    with TiltSubscriber(config.endpoints.slopes) as tilts, MirrorClient(config.mirror.endpoint) as mirror:
        flat = np.zeros(len(mirror.request("describe")["actuators"]))
        command, stroke = np.zeros(2), config.mirror.tip_tilt_stroke  # arcsec
        previous = None
        for _ in range(steps):
            frame = mirror.move(flat, command)
            while (message := tilts.poll(stale_s)) and message.frame < frame:
                pass
            if reason := reason_to_hold(message, previous, stale_s):
                print(f"frame {frame}: holding the mirror, because {reason}")
            else:
                command = np.clip(command - GAIN * np.array(message.tip_tilt), -stroke, stroke)
                print(f"frame {message.frame}: {message.state}, mirror at {command[0]:+.3f} {command[1]:+.3f} arcsec")
            previous = message or previous


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("config", help="the config of the daemon and the simulator, with a [mirror] table")
parser.add_argument("--steps", type=int, default=200, help="how many frames to correct")
parser.add_argument("--stale", type=float, default=1.0, help="seconds after which tilts are too old to use")
arguments = parser.parse_args()
try:
    config = load_config(arguments.config)
    if not config.mirror.endpoint:
        parser.error(f"{arguments.config} has no mirror.endpoint. Try closed-loop.toml.")
    correct(config, arguments.steps, arguments.stale)
except KeyboardInterrupt:
    pass
except WfsError as error:
    sys.exit(f"error: {error}")
