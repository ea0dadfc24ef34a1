"""One run of the example controller, from its calibration to its plot."""

import logging
from collections.abc import Callable
from pathlib import Path

import numpy as np

from wfs_server.controller import rejection
from wfs_server.controller.controller import Controller
from wfs_server.files.atomic import drafting
from wfs_server.protocol.mirror import MirrorClient

log = logging.getLogger("wfs_server.controller")

MATRIX_SUFFIXES = (".fits", ".npy")


def save_interaction(matrix: np.ndarray, path: Path, overwrite: bool) -> None:
    """Write (2n, m) arcsec for each unit of command, as FITS or .npy."""
    with drafting(path, overwrite) as draft, draft.open("wb") as file:
        if path.suffix.lower() == ".npy":
            np.save(file, matrix.astype("f4"))
        else:
            from astropy.io import fits

            fits.PrimaryHDU(
                matrix.astype("f4"), fits.Header([("BUNIT", "arcsec", "for each unit of command")])
            ).writeto(file)


def watch_open_loop(controller: Controller, running: Callable[[], bool]) -> rejection.Trace:
    """Follow the turbulence with the mirror flat, as the measure of what the loop then takes out."""
    trace, gain = rejection.Trace(controller), controller.gain
    controller.gain = 0
    while running() and len(trace) < rejection.FRAMES:
        controller.step()
        trace.add()
    controller.gain = gain
    return trace


def keep_closed(controller: Controller, running: Callable[[], bool], trace: rejection.Trace | None) -> None:
    reported = None
    while running():
        controller.step()
        if trace is not None:
            trace.add()
        if controller.holding != reported:
            reported = controller.holding
            log.info(f"holding the mirror: {reported}" if reported else "the loop is closed")


def save_rejection(
    controller: Controller,
    mirror: MirrorClient,
    opened: rejection.Trace,
    closed: rejection.Trace,
    path: Path,
    overwrite: bool,
) -> None:
    device, delays = mirror.request("describe"), mirror.request("report")["loop_delay_frames"]
    delay = delays["mean"] if delays else 1 + device["delay_frames"]
    found = rejection.rejection(controller, opened, closed, device["frame_rate"], delay)
    with drafting(path, overwrite) as draft:
        rejection.plot_rejection(found, controller.gain, draft, path.suffix.lower()[1:])
