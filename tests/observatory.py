"""A telescope with a tip-tilt mirror, whose frames and true image positions owe nothing to the product."""

import threading

import numpy as np
from scipy import special

from tests.scenes import real_sky

SMALL = {"geometry": {"count": 19, "centre": [127.5, 119.5]}, "camera": {"shape": [240, 256]}}
SCALE, LEVEL, STOP, GAIN = 0.41, 1800, 44, 0.5


class Telescope:
    """Set its fields, and take frames. `position` is where the image lies, in px."""

    def __init__(self, config, seed=0, bias=0.0):
        self.random, shape = np.random.default_rng(seed), config.camera.shape
        self.centres = np.array(config.geometry.points())
        self.target, self.at, self.position = "granulation", (0, 0), np.zeros(2)
        self.light, self.exposure, self.seeing, self.is_closed = 1.0, 1.0, 0.3, False
        self.aberration = np.zeros((2, len(self.centres)))
        """Px: the lenslets' own shifts."""
        self.bias = np.full(shape, bias)
        self.dark_current = bias * self.random.uniform(0, 1, shape)
        self.response = self.random.normal(1, 0.01 * bool(bias), shape)

    def _cells(self, shifts):
        if self.target == "flat":
            return np.ones((len(self.centres), STOP, STOP))
        if self.target == "pinhole":
            x, y = np.arange(STOP) - (STOP - 1) / 2 - shifts[:, :, None]
            across, down = (special.ndtr((axis + 0.5) / 1.3) - special.ndtr((axis - 0.5) / 1.3) for axis in (x, y))
            return 12 * down[:, :, None] * across[:, None]
        return real_sky(self.target).views(STOP, shifts, self.at)

    def frame(self):
        air = self.random.normal(0, self.seeing, self.aberration.shape)
        corners = np.rint(self.centres - (STOP - 1) / 2).astype(int)
        remainders = (self.centres - corners - (STOP - 1) / 2).T
        shifts = self.position[:, None] + air - air.mean(axis=1, keepdims=True) + self.aberration + remainders
        light = np.zeros(self.bias.shape)
        for (x, y), cell in zip(corners, self._cells(shifts), strict=True):
            light[y : y + STOP, x : x + STOP] += LEVEL * self.light * cell
        counts = self.exposure * (light * self.response + self.dark_current)
        noise = np.sqrt(0.03 * np.abs(counts) + 4) * self.random.standard_normal(counts.shape)
        return np.clip(np.round(self.bias + counts + noise), 0, 4095).astype("<u2")

    def steer(self, tip_tilt):
        if self.is_closed:
            self.position = self.position - GAIN * np.divide(tip_tilt, SCALE)


class Playing(threading.Thread):
    """Sends a telescope's frames to a daemon, each once the last is answered, and steers by the tilts."""

    def __init__(self, telescope, camera):
        super().__init__()
        self.telescope, self._camera, self.messages = telescope, camera, []
        self._done, self._changed = threading.Event(), threading.Condition()

    def run(self):
        while not self._done.wait(0.005):
            self._camera.send(self.telescope.frame())
            while (message := self._camera.tilts.poll(0.2)) and message.frame < self._camera.number:
                pass
            if message:
                self.telescope.steer(message.tip_tilt)
                with self._changed:
                    self.messages.append(message)
                    self._changed.notify_all()

    def until(self, condition, timeout=120):
        """The first message that meets `condition`, of a frame that is made from now on."""
        after = self._camera.number + 1
        with self._changed:

            def found():
                return self.messages and self.messages[-1].frame > after and condition(self.messages[-1])

            assert self._changed.wait_for(found, timeout), self.messages[-1:]
            return self.messages[-1]

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self._done.set()
        self.join()
