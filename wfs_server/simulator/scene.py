"""The Sun above the atmosphere: generated granulation, a sunspot, the limb, a prominence, or an image from a file."""

import logging
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy import fft, ndimage, spatial

from wfs_server.errors import InputError
from wfs_server.files.frames import FrameFiles

log = logging.getLogger(__name__)

GRANULE_SPACING = 1.6
"""Arcsec."""
GRANULATION_CONTRAST = 0.08
SKY = 0.05
"""The scattered light around a prominence, as a fraction of its bright threads'."""
_SOLAR_RADIUS = 960.0
"""Arcsec."""
_FROM_THE_LIMB = 20.0
"""Arcsec, of the middle of the field that is `near_limb`."""
_FORESHORTENING, _LIMB_CONTRAST = 0.27, 0.6
"""What is left there of a granule's width and of its contrast."""
_LIMB_DARKENING = (0.3, 0.93, -0.23)
"""The green continuum's brightness, as a polynomial in μ."""
_FROM_THE_UMBRA = 11.0
"""Arcsec from the middle of a large spot to that of the field that shows its `penumbra`."""


@dataclass(frozen=True, kw_only=True)
class Scene:
    image: np.ndarray
    """(rows, columns) float64 with a mean near 1."""
    scale: float
    """Arcsec/px."""
    name: str = "generated granulation"

    def require(self, arcsec: float, purpose: str) -> None:
        """Raise InputError unless the scene is at least that wide and high."""
        side = min(self.image.shape) * self.scale
        if side < arcsec:
            raise InputError(
                f"{self.name}: the scene is too small: {side:.1f} arcsec across at {self.scale:g} arcsec/px, where "
                f"{purpose} needs {arcsec:.1f}.",
                "Use a larger image, or correct --scene-scale.",
            )


def granulation_power(frequency: np.ndarray) -> np.ndarray:
    """The shape of the power spectrum of quiet granulation, fitted to Sunrise/IMaX. `frequency` is in cycles/arcsec."""
    return np.asarray((1 + (frequency / 0.68) ** 4) ** -1.68)


def generate_granulation(arcsec: float, seed: int | tuple[int, ...], scale: float = 0.08) -> Scene:
    """Bright cells of uneven size and brightness between dark lanes, with the power spectrum of real granulation."""
    random = np.random.default_rng(seed)
    side = fft.next_fast_len(int(np.ceil(arcsec / scale)), real=True)
    width = side * scale
    across = round(width / GRANULE_SPACING)
    grid = np.stack(np.meshgrid(*[np.arange(across)] * 2), axis=-1).reshape(-1, 2)
    granules = (grid + random.normal(0, 0.38, grid.shape)) * width / across % width
    # Bending the coordinates curves the lanes.
    bend = ndimage.gaussian_filter(random.normal(size=(side, side, 2)), (0.45 / scale,) * 2 + (0,), mode="wrap")
    pixels = np.stack(np.meshgrid(*[np.arange(side) * scale] * 2), axis=-1) + 0.17 * bend / bend.std()
    distances, nearest = spatial.cKDTree(granules, boxsize=width).query(pixels % width % width, k=3)
    from_lane = -0.25 * np.log(np.exp(-(distances[..., 1:] - distances[..., :1]) / 0.25).sum(axis=-1))
    brightness = random.uniform(0.6, 1.25, len(granules))[nearest[..., 0]]
    mottle = ndimage.gaussian_filter(random.normal(size=(side, side)), 0.17 / scale, mode="wrap")
    cells = np.tanh(np.maximum(from_lane + 0.17, 0) / 0.4) * (brightness + 0.17 * mottle / mottle.std())

    frequency = np.hypot(fft.fftfreq(side, scale)[:, None], fft.rfftfreq(side, scale))
    spectrum = fft.rfft2(cells - cells.mean())
    rings = np.round(frequency / 0.1).astype(int)
    ring_power = np.bincount(rings.ravel(), np.abs(spectrum.ravel()) ** 2) / np.maximum(np.bincount(rings.ravel()), 1)
    own_power = np.interp(frequency, 0.1 * np.arange(len(ring_power)), ring_power)
    image = fft.irfft2(spectrum * np.sqrt(granulation_power(frequency) / own_power), (side, side))
    return Scene(image=1 + GRANULATION_CONTRAST * image / image.std(), scale=scale)


def _prominence(x: np.ndarray, y: np.ndarray, scene: Scene) -> np.ndarray:
    """A ragged arch about 9″ across, of knotted upright threads. Its knots are `scene`'s cells, drawn out."""
    threads = ndimage.gaussian_filter(scene.image, (0.6 / scene.scale, 0.1 / scene.scale), mode="wrap")
    threads = (threads - threads.mean()) / threads.std()
    from_arch = np.hypot(x / 1.1, (y + 2) / 1.3) - 2.8 + 0.3 * threads
    body = np.exp(-((from_arch / 1.3) ** 2)) * (0.5 + 0.5 * np.tanh(y + 2.5 + 0.3 * x))
    glow = body * np.exp(0.35 * threads)
    return np.asarray(SKY + (1 - SKY) * glow / np.average(glow, weights=body**4))


def foreshortened(scene: Scene) -> Scene:
    """Return `scene` as it looks near the limb, which lies toward +x."""
    rows, columns = np.indices(scene.image.shape, float)
    middle = (scene.image.shape[1] - 1) / 2
    binned = ndimage.gaussian_filter1d(scene.image, 0.4 / _FORESHORTENING, axis=1)
    image = ndimage.map_coordinates(binned, [rows, middle + (columns - middle) / _FORESHORTENING], mode="mirror")
    return replace(scene, image=image.mean() + _LIMB_CONTRAST * (image - image.mean()))


def _penumbra(x: np.ndarray, y: np.ndarray, scene: Scene) -> np.ndarray:
    """Filaments that run outward from an umbra toward −x. They are `scene`'s cells, drawn out along the radius."""
    radius, angle = np.hypot(x + _FROM_THE_UMBRA, y), np.arctan2(y, x + _FROM_THE_UMBRA)
    places = np.array([1.5 * _FROM_THE_UMBRA * angle, 0.3 * radius]) / scene.scale
    filaments = ndimage.map_coordinates(scene.image, places, order=1, mode="mirror")
    filaments = (filaments - filaments.mean()) / filaments.std()
    umbra, spot = (0.5 - 0.5 * np.tanh((radius - edge + 0.4 * filaments) / 0.6) for edge in (7.0, 15.0))
    return np.asarray((1 - 0.25 * spot - 0.5 * umbra) * (1 + 0.12 * (spot - umbra) * filaments))


def feature_profile(feature: str, scene: Scene) -> np.ndarray:
    """What multiplies `scene` to put a feature in its middle. The limb has the sky toward +x."""
    y, x = ((np.arange(side) - (side - 1) / 2) * scene.scale for side in scene.image.shape)
    x, y = np.meshgrid(x, y)
    if feature == "prominence":
        return _prominence(x, y, scene)
    if feature == "penumbra":
        return _penumbra(x, y, scene)
    if feature == "near_limb":
        radius = np.minimum(1 + (x - _FROM_THE_LIMB) / _SOLAR_RADIUS, 1)
        return np.asarray(np.polynomial.polynomial.polyval(np.sqrt(1 - radius**2), _LIMB_DARKENING))
    if feature == "limb":
        depth = np.maximum(-(0.94 * x + 0.34 * y), 0)
        return np.asarray(0.01 + (depth > 0) * (0.7 + 0.3 * np.sqrt(np.minimum(depth / 12, 1))))
    if feature == "sunspot":
        angle = np.arctan2(y, x)
        radius = np.hypot(x, y) / (1 + 0.12 * np.cos(2 * angle + 1) + 0.07 * np.cos(5 * angle))
        umbra, spot = (0.5 - 0.5 * np.tanh((radius - edge) / 0.3) for edge in (2.2, 5.0))
        filaments = 0.06 * (np.sin(23 * angle) + np.sin(37 * angle + 2))
        return np.asarray(1 - 0.25 * spot - 0.5 * umbra + (spot - umbra) * filaments)
    return np.ones_like(x)


def _header_scale(header: dict) -> float | None:
    per_unit = {"arcsec": 1.0, "arcsecs": 1.0, "arcmin": 60.0, "deg": 3600.0, "": 1.0}
    step, unit = header.get("CDELT1"), str(header.get("CUNIT1", "")).strip().lower()
    # CDELT1 = 1 with no unit is what a writer puts when it knows no scale.
    if isinstance(step, int | float) and unit in per_unit and step and (unit or abs(step) < 1):
        return abs(step) * per_unit[unit]
    scale = header.get("PIXSCALE")
    return float(scale) if isinstance(scale, int | float) and scale > 0 else None


def load_scene(path: Path, scale: float | None, crop: int = 0) -> Scene:
    """The first image of a file. `scale`, arcsec/px, overrides the header's CDELT1 or PIXSCALE."""
    frames = FrameFiles([path], first_only=True, option=None)
    for note in frames.notes:
        log.warning("%s", note)
    image, header = next(iter(frames)).astype(float)[crop : -crop or None, crop : -crop or None], frames.header
    if not image.size:
        raise InputError(f"{path}: the scene is too small to crop {crop} px from each edge.")
    scale = _header_scale(header) if scale is None else scale
    if scale is None or not 0 < scale < np.inf:
        raise InputError(f"{path}: the scene has no pixel scale.", "Give it in arcsec/px, above 0, with --scene-scale.")
    if not np.isfinite(image).all():
        raise InputError(
            f"{path}: the scene has {np.sum(~np.isfinite(image))} NaN or infinite pixels.", "Crop or fill them."
        )
    if not 0 < image.std() < 10 * image.mean():
        raise InputError(f"{path}: the scene is blank, or has had its mean removed.", "Give an image of intensities.")
    return Scene(image=image / image.mean(), scale=scale, name=str(path))
