"""How other threads get a frame from the frame loop without making it wait."""

import queue
from collections import deque
from collections.abc import Container
from typing import NamedTuple

import numpy as np

from wfs_server.backends.measurement import Measurement
from wfs_server.protocol.slopes import STATES


class Sample(NamedTuple):
    pixels: np.ndarray
    """A copy."""
    number: int
    measurement: Measurement
    state: str


class Request:
    """A standing order for one frame in one of `states`."""

    def __init__(self, states: Container[str]) -> None:
        self.states = states
        self.cancelled = False
        self.answer: queue.SimpleQueue[Sample] = queue.SimpleQueue()

    def wait(self, timeout: float) -> Sample | None:
        try:
            return self.answer.get(timeout=timeout)
        except queue.Empty:
            return None


class FrameTap:
    def __init__(self) -> None:
        self.requests: deque[Request] = deque()

    def request(self, states: Container[str] = STATES) -> Request:
        request = Request(states)
        self.requests.append(request)
        return request

    def take(self, timeout: float, states: Container[str] = STATES) -> Sample | None:
        """The next frame in one of `states`, or None if none comes in time."""
        request = self.request(states)
        sample = request.wait(timeout)
        request.cancelled = True
        return sample

    def serve(self, sample: Sample | None) -> None:
        """For the frame loop: answer the requests that `sample` suits, whose pixels are not yet a copy."""
        copy = None
        for _ in range(len(self.requests)):
            request = self.requests.popleft()
            if request.cancelled:
                continue
            if sample is not None and sample.state in request.states:
                copy = copy or sample._replace(pixels=sample.pixels.copy())
                request.answer.put(copy)
            else:
                self.requests.append(request)
