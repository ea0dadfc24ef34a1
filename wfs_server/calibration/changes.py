"""The changes that a running daemon and `wfs-server calibrate` on its own both make, and what they report."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from wfs_server.config import Config
from wfs_server.config.models import Exposure
from wfs_server.errors import InputError
from wfs_server.sensor.calibration import Calibration


def with_offsets(calibration: Calibration, offsets: Sequence[Sequence[float]]) -> Calibration:
    """`offsets` holds x and y for each subaperture, in arcsec."""
    return replace(calibration, offsets=np.reshape(offsets, (-1, 2)).T)


def with_bad_pixels(calibration: Calibration, pixels: Iterable[tuple[int, int]], config: Config) -> Calibration:
    bad = np.zeros(config.camera.shape, bool)
    for x, y in pixels:
        if not (0 <= y < bad.shape[0] and 0 <= x < bad.shape[1]):
            raise InputError(f"the pixel at x = {x}, y = {y} is outside camera.shape = {list(bad.shape)}.")
        bad[y, x] = True
    return replace(calibration, bad_pixels=bad)


def without(calibration: Calibration, kind: str) -> Calibration:
    return calibration.with_part(kind, None, Exposure(None, None))


def report(saved: Calibration, bad_pixels: int, masked: Iterable[int]) -> dict[str, Any]:
    return {"file": saved.name, "parts": saved.kinds, "bad_pixels": bad_pixels, "masked": list(masked)}


def turned_over(calibration: Calibration, row_order: str | None) -> Calibration | None:
    """Return `calibration` for frames of `row_order`, or None if it suits them as it is, or nothing tells."""
    if None in (row_order, calibration.row_order) or row_order == calibration.row_order:
        return None
    images: dict[str, Any] = {kind: getattr(calibration, kind)[::-1] for kind in calibration.kinds if kind != "offsets"}
    darks = {exposure: dark[::-1] for exposure, dark in calibration.darks.items()}
    return replace(calibration, row_order=row_order, darks=darks, **images)
