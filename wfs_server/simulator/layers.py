"""Turbulence at several heights, and how it makes one direction's wavefront differ from another's."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from wfs_server.config import Config
from wfs_server.errors import ConfigError
from wfs_server.simulator.atmosphere import layer_atmosphere
from wfs_server.simulator.lenslets import Lenslets
from wfs_server.simulator.optics import ARCSEC

_BLUR_NODES = 3
"""Directions along each side of the field in which the PSF is computed. The tilt is computed for every pixel."""
_MAX_SAMPLES = 2048
"""Along a side of what the field sees of a layer. The screen of a wider one takes gigabytes to make."""


def _hats(places: np.ndarray, count: int) -> np.ndarray:
    """(..., count): the weights that interpolate `count` samples linearly at each of `places`."""
    return np.asarray(np.maximum(1 - np.abs(places[..., None] - np.arange(count)), 0), np.float32)


class Layer:
    """Light that lands at θ in the field has crossed a layer at the height h at −h·θ from where it meets the pupil."""

    def __init__(self, config: Config, lenslets: Lenslets, number: int) -> None:
        settings, optics = config.simulator, lenslets.optics
        self.height = settings.layers[number].height
        self._lenslets = lenslets
        self._steps_per_px = -self.height * optics.plate_scale * ARCSEC / optics.step
        self._margin = int(np.abs(lenslets.from_centre * self._steps_per_px).max()) + 2 if self.height else 0
        samples = lenslets.pupil_samples + 2 * self._margin
        if self.height and samples > _MAX_SAMPLES:
            raise ConfigError(
                f"simulator.layer_heights[{number}] = {self.height:g} is too high to simulate for this pupil and "
                f"field, which see {samples * optics.step:.1f} m of it.",
                "Use a lower layer, or a smaller field.",
            )
        self.screen = layer_atmosphere(config, number, samples, optics.step).phase
        """The phase at a time, over all that the field sees of the layer."""
        if self.height:
            # The last place is the field's centre.
            places = np.pad(lenslets.from_centre, ((0, 0), (0, 0), (0, 1))) * self._steps_per_px
            self._to_pixels = _hats(places + lenslets.pupil_fractions[:, :, None] + self._margin, 2 * self._margin + 1)

    def toward(self, screen: np.ndarray, x: float = 0, y: float = 0) -> np.ndarray:
        """The part of `screen` over the pupil grid, seen from the nearest sample to (x, y) px in the field."""
        left, top = (self._margin + round(place * self._steps_per_px) for place in (x, y))
        return screen[top : top + self._lenslets.pupil_samples, left : left + self._lenslets.pupil_samples]

    def warp(self, screen: np.ndarray) -> np.ndarray:
        """(2, n, side, side) arcsec: the Z-tilt in each pixel's direction, less that at the field's centre."""
        optics, apertures, side = self._lenslets.optics, self._lenslets.apertures, 2 * self._margin + 1
        columns, rows = self._lenslets.pupil_corners.T
        maps = sliding_window_view(optics.z_tilt_map(screen), (side, side), axis=(1, 2))[:, rows, columns]
        seen = sliding_window_view(screen, (side + optics.samples - 1,) * 2)
        for number, plane_fit in zip(apertures.cut, apertures.plane_fits.swapaxes(0, 1), strict=True):
            maps[:, number] = optics.z_tilt_map(seen[rows[number], columns[number]], plane_fit)
        tilts = self._to_pixels[:, 1] @ maps @ self._to_pixels[:, 0].swapaxes(1, 2)
        return np.asarray(tilts[..., :-1, :-1] - tilts[..., -1:, -1:])


class WideField:
    """Forms images through layers above the ground. The blur and the displacement both vary across each field."""

    def __init__(self, config: Config, lenslets: Lenslets, layers: list[Layer]) -> None:
        self._lenslets, self._layers = lenslets, layers
        field, side, window = lenslets.optics.field, lenslets.side, config.sensor.window
        self._nodes = np.linspace(-1, 1, _BLUR_NODES) * (max(config.sensor.field) - config.sensor.cell / 2) / 2
        places = np.interp(np.arange(field) - (field - 1) / 2, self._nodes, np.arange(_BLUR_NODES))
        self._blend = _hats(places, _BLUR_NODES).T
        self._pixels = np.indices((side, side)) + (field - side) // 2
        from_windows = lenslets.from_centre - np.array(config.sensor.regions)[:, None, :, None]
        self._windows = (np.clip((window + 1) / 2 - np.abs(from_windows), 0, 1) / window).astype(np.float32)
        """(R, n, 2, side): the weight of each column and each row in each window."""

    def _blurred(self, phases: np.ndarray, screens: list[np.ndarray], spectrum: np.ndarray) -> np.ndarray:
        """(n, field, field): each direction has its own aberrations, but all have the tilt of `phases`."""
        lenslets, optics = self._lenslets, self._lenslets.optics
        images = np.zeros((len(phases), optics.field, optics.field), np.float32)
        for y, down in zip(self._nodes, self._blend, strict=True):
            for x, across in zip(self._nodes, self._blend, strict=True):
                pairs = zip(self._layers, screens, strict=True)
                extra = lenslets.split(np.sum([one.toward(s, x, y) - one.toward(s) for one, s in pairs], axis=0))
                extra -= optics.plane(lenslets.apertures.z_tilts(extra))
                images += lenslets.images(phases + extra, spectrum, optics.field) * (down[:, None] * across)
        return images

    def render(
        self, time: float, turbulence: float, phases: np.ndarray, spectrum: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """From the `phases` at the field's centre: the light, and (2, R, n) arcsec more tilt in each window."""
        optics = self._lenslets.optics
        screens = [layer.screen(time) * np.float32(turbulence) for layer in self._layers]
        warp = np.sum([layer.warp(screen) for layer, screen in zip(self._layers, screens, strict=True)], axis=0)
        # The mean goes through the optics, which shift exactly, and only the rest is interpolated.
        mean = warp.mean(axis=(2, 3))
        moves = (warp - mean[..., None, None])[::-1].swapaxes(0, 1) / optics.plate_scale
        tiles = [
            ndimage.map_coordinates(image, self._pixels - move, mode="mirror")
            for image, move in zip(self._blurred(phases + optics.plane(mean), screens, spectrum), moves, strict=True)
        ]
        in_windows = self._windows[:, :, 1, None] @ warp[:, None] @ self._windows[:, :, 0, :, None]
        return self._lenslets.on_detector(np.array(tiles)), in_windows[..., 0, 0]
