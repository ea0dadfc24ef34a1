"""Whether the light of a flat is where a lattice says. A flat has no scene by which its cells could be tried."""

import numpy as np
from scipy import ndimage

from wfs_server.algorithms.noise import white_variance
from wfs_server.calibration.lenslets.cleaning import cleaned
from wfs_server.calibration.lenslets.lattice import Lattice
from wfs_server.calibration.lenslets.periods import border_of, sample
from wfs_server.config import Config
from wfs_server.sensor.geometry import Geometry

_DARKEST = 2
"""The percentile of what lies outside the windows that stands for the gaps, the seams or the pupil's surround."""
_SIGMAS = 2
"""The cells must outshine that by so many times the noise of one pixel. Smoothing leaves a third of it."""
_FAINTEST_SEAM = 0.02
"""They must also do so by this fraction of their level. An unlit detector is no more even than that."""
_OUTSHINES = 0.5
"""Light that exceeds the brightest cells' by this fraction of their own is a spot's or a scene's."""
_SPECKS = 0.25
"""With a spot of nine pixels in over this fraction of the cells, they are no specks."""
_UNLIT = 0.1
"""A cell with under this fraction of the typical one's light is not lit."""
_SHALLOW = 0.25
"""Where nothing is dark, nor is one whose seam has under this fraction of the usual depth."""
_MOST_UNLIT = 0.1
"""The fraction of the cells that may be so, at the pupil's rim."""


def _lack_seams(image: np.ndarray, lattice: Lattice, levels: np.ndarray) -> np.ndarray:
    """Return (n,) bool: the cells that lack the seam which the brightest have around them, as a bias does."""
    points = lattice.centres[lattice.seen] @ [1, 1j]
    step = lattice.pitch * np.exp(1j * np.radians(lattice.rotation))
    border = border_of(step * np.array([1, np.exp(1j * np.pi / 3) if lattice.layout == "hex" else 1j]))
    rim, inside = (sample(image, points[:, None] + fraction * border).mean(axis=1) for fraction in (1, 0.5))
    depths = inside - rim
    usual = np.median(depths[levels >= np.quantile(levels, 0.75)])
    return np.asarray(depths * np.sign(usual) < _SHALLOW * abs(usual))


def fault_in_the_light(config: Config, lattice: Lattice, frame: np.ndarray) -> str | None:
    """Return what shows that `frame` is no flat of these cells, or None if it is one."""
    image, geometry = cleaned(frame), Geometry.from_config(config, 0)
    smooth = ndimage.uniform_filter(image, 3)
    windows = geometry.cut(smooth, geometry.window)[lattice.seen]
    levels, outside = np.median(windows, axis=(1, 2)), np.ones(image.shape, bool)
    for x, y in geometry.origins[lattice.seen]:
        outside[y : y + geometry.window, x : x + geometry.window] = False
    level, darkest = np.median(levels), np.percentile(smooth[outside], _DARKEST) if outside.any() else 0.0
    light, noise = level - darkest, np.sqrt(np.median(white_variance(geometry.cut(image, geometry.window))))
    if not light > max(_SIGMAS * noise, _FAINTEST_SEAM * abs(level)):
        return "the cells are no brighter than what lies between and around them"
    # Where the frame shows nothing dark, `light` is only the depth of the seams.
    has_dark = light > _OUTSHINES * level
    brightest = np.quantile(levels, 0.95) + max(_OUTSHINES * light, _UNLIT * level)
    if np.count_nonzero(smooth > brightest) > 9 * _SPECKS * len(levels):
        return "there is brighter light than the cells', such as spots"
    unlit = levels - darkest < _UNLIT * light if has_dark else _lack_seams(smooth, lattice, levels)
    return "many of the cells are not lit" if unlit.mean() > _MOST_UNLIT else None
