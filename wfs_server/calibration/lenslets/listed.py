"""Lenslets whose centres the user has listed."""

from collections.abc import Sequence

import numpy as np
from scipy import spatial

from wfs_server.calibration.lenslets.cleaning import cleaned
from wfs_server.calibration.lenslets.field_shape import MIN_CELL
from wfs_server.calibration.lenslets.kinds import Kind, kind_of
from wfs_server.calibration.lenslets.lattice import Lattice, with_side
from wfs_server.calibration.lenslets.light import lit_area
from wfs_server.calibration.lenslets.periods import ACROSS
from wfs_server.config.models import MAX_SUBAPERTURES
from wfs_server.errors import InputError


def _steps_between(centres: np.ndarray, pitch: float) -> np.ndarray:
    """Return the two shortest steps from the middle one of `centres`, or upright ones if they lie on a line."""
    points = centres @ [1, 1j]
    steps = sorted(points - points[np.abs(points - points.mean()).argmin()], key=abs)[1:]
    across = [step for step in steps if abs(np.sin(np.angle(step / steps[0]))) > ACROSS]
    return np.array([steps[0], across[0]]) if across else pitch * np.array([1, 1j])


def listed_lattice(
    frame: np.ndarray, centres: np.ndarray, *, frames: Sequence[np.ndarray] = (), kind: Kind | None = None
) -> Lattice:
    """Return the lenslets at `centres`, (n, 2) px, in that order. The frame only says how much of each can be used."""
    image = cleaned(frame)
    if len(centres) > MAX_SUBAPERTURES:
        raise InputError(f"--centres lists {len(centres):,} lenslets, and the limit is {MAX_SUBAPERTURES:,}.")
    inside = np.all((centres >= 0) & (centres <= np.array(image.shape[::-1]) - 1), axis=1)
    if not inside.all():
        x, y = centres[inside.argmin()]
        raise InputError(
            f"centre {inside.argmin()} of --centres, ({x:g}, {y:g}), is outside the frame of {image.shape[1]} columns "
            f"and {image.shape[0]} rows.",
            "Give x and then y, in px from 0.",
        )
    distances, neighbours = spatial.KDTree(centres).query(centres, 2)
    pitch = float(min(np.median(distances[:, 1]), *image.shape))
    if distances[:, 1].min() < MIN_CELL:
        first, second = sorted(neighbours[distances[:, 1].argmin()])
        raise InputError(
            f"centres {first} and {second} of --centres are under {MIN_CELL} px apart.",
            "Give px, once each.",
        )
    floor = lit_area(image)[1]
    shown = kind_of(image - floor, centres @ [1, 1j], _steps_between(centres, pitch))
    x, y = centres.mean(axis=0)
    lattice = Lattice(
        layout="listed",
        centre=(float(x), float(y)),
        pitch=pitch,
        centres=centres,
        seen=np.ones(len(centres), bool),
        kind=kind or ("stops" if len(centres) == 1 and shown == "touching" else shown),
        side=np.inf,
        floor=floor,
    )
    return with_side(lattice, image - floor, () if kind else frames, pitch)
