"""What only a simulator lets a controller do: take the atmosphere away while it calibrates."""

import contextlib
from collections.abc import Iterator

from wfs_server.controller.controller import Controller
from wfs_server.protocol.control import ControlClient
from wfs_server.protocol.mirror import MirrorClient


@contextlib.contextmanager
def still_air(mirror: MirrorClient) -> Iterator[None]:
    """Stands for a real instrument's calibration source, on a quiet bench."""
    before = mirror.request("conditions")
    calm = {name: value for name, value in {"turbulence": 0.0, "vibrations": []}.items() if name in before}
    mirror.request("conditions", **calm)
    try:
        yield
    finally:
        mirror.request("conditions", **{name: before[name] for name in calm})


def calibrate_in_still_air(controller: Controller, mirror: MirrorClient, control: ControlClient) -> None:
    """The zero point is then that of a flat wavefront."""
    with still_air(mirror):
        controller.settle(controller.command)
        control.request("new_reference")
        controller.calibrate()
