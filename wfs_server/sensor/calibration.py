"""What is known about the detector and the lenslets, and the corrections that follow from it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from wfs_server.config import Config
from wfs_server.config.models import Exposure
from wfs_server.errors import UnfitCalibrationError
from wfs_server.plan import WindowCalibration
from wfs_server.sensor.data_range import NORMALISED
from wfs_server.sensor.geometry import Geometry
from wfs_server.sensor.stops.shadow import dilated, joined_to_border

KINDS = ("dark", "flat", "bad_pixels", "offsets")
HOT = 0.02
"""A pixel is hot if its dark level exceeds the median by this fraction of full scale, and by 8σ of the dark pattern."""
RESPONSE = (0.3, 1.7)
"""A pixel whose flat response lies outside this range of its lenslet's is bad."""
MAX_BAD = 0.1
"""A subaperture with more than this fraction of its window bad is masked."""


class Corrections(NamedTuple):
    windows: WindowCalibration | None = None
    cells: WindowCalibration | None = None
    """The same over the whole cells, for the reference."""
    masked: tuple[int, ...] = ()
    """Subapertures with too many bad pixels."""
    bad_count: int = 0
    """Bad pixels in the windows."""


def _holds_dark(flat: np.ndarray, dark: np.ndarray) -> bool:
    """Whether a flat in counts is raw. Where nothing tells, the dark is so even that it hardly matters."""
    dim = flat <= np.percentile(flat, 0.5)
    if np.median(flat[dim]) < 0.8 * np.median(dark[dim]):
        return False
    pattern, detail = np.diff(dark, axis=1).ravel(), np.diff(flat, axis=1).ravel()
    hot = np.abs(pattern) > max(8 * 1.48 * np.median(np.abs(pattern)), 0.05 * np.median(flat))
    if hot.any():
        return bool(np.median(detail[hot] / pattern[hot]) > 0.5)
    # A raw flat is no smoother than the dark that it holds.
    if np.median(np.abs(pattern)) > 1.5 * np.median(np.abs(detail)):
        return False
    # Subtracting this very dark has left its noise in the flat, reversed.
    return bool(pattern @ detail >= -5 * np.linalg.norm(pattern) * detail.std())


@dataclass(frozen=True, kw_only=True, eq=False)
class Calibration:
    """A calibration lets a `Sensor` correct for the detector's faults, dirt, and the tilts of a flat wavefront.

    Each part is optional. The images are as the camera gave them, so they may be taken in any order.
    """

    dark: np.ndarray | None = None
    """The dark is the mean frame with no light, of shape (rows, columns), in counts."""
    flat: np.ndarray | None = None
    """The flat is the mean frame of a featureless field, of shape (rows, columns).

    It may be in raw counts, in counts less the dark, or normalised to 1.
    """
    bad_pixels: np.ndarray | None = None
    """This bool mask of shape (rows, columns) marks bad pixels besides those that the dark and the flat show."""
    offsets: np.ndarray | None = None
    """The offsets are the tilts of a flat wavefront, in arcsec, and are subtracted from every measurement.

    Their shape is (2, n) for n subapertures, or (2, R·n) with R regions.
    """
    name: str = ""
    """This names the file that holds the calibration, if there is one."""
    row_order: str | None = None
    """This is the ROWORDER card of the files that the images came from, if they had one."""
    darks: Mapping[Exposure, np.ndarray] = field(default_factory=dict)
    """These are the darks for each exposure and gain. A sensor takes its `dark` from them, if one is for its own."""
    flat_exposure: Exposure | None = None
    """This is the exposure and gain of the flat, which tell the dark that it holds."""

    @property
    def kinds(self) -> list[str]:
        """This lists the parts that the calibration has, such as ["dark", "flat"]."""
        return [kind for kind in KINDS if getattr(self, kind) is not None]

    def has_images_of(self, other: "Calibration") -> bool:
        """Tell whether this calibration shares its dark and flat with another: the same arrays, and not copies.

        Args:
            other: The calibration to compare with.
        """
        return self.dark is other.dark and self.flat is other.flat

    def taken_at(self, exposure: Exposure) -> Self:
        """Return it with a dark or a flat whose exposure and gain are not known taken to have these.

        Args:
            exposure: The exposure and the gain, as in `camera.exposure` of a config.
        """
        darks = self.darks or ({} if self.dark is None else {exposure: self.dark})
        return replace(self, darks=darks, flat_exposure=self.flat_exposure or exposure)

    def for_exposure(self, exposure: Exposure) -> Self:
        """Return it with the dark for this exposure and gain. With none, the dark in use stays.

        Args:
            exposure: The exposure and the gain, as in `camera.exposure` of a config.
        """
        dark = self.darks.get(exposure, self.dark)
        return self if dark is self.dark or self.dark is None else replace(self, dark=dark)

    def with_part(self, kind: str, values: np.ndarray | None, exposure: Exposure) -> Self:
        """Return it with one part replaced, and not checked. With no dark, those for other exposures go too.

        Args:
            kind: The part: "dark", "flat", "bad_pixels" or "offsets".
            values: The new part, or None to drop it.
            exposure: The exposure and the gain that it was taken with, as in `camera.exposure` of a config.
        """
        if kind == "dark":
            return replace(self, dark=values, darks={} if values is None else {**self.darks, exposure: values})
        if kind == "flat":
            return replace(self, flat=values, flat_exposure=exposure)
        return replace(self, **{kind: values})  # type: ignore[arg-type]

    def check(self, config: Config) -> None:
        """Raise `InputError` if a part has the wrong shape or is not finite, or an offset exceeds the search range.

        Args:
            config: The config of the sensor that the calibration must fit.
        """
        for kind in self.kinds:
            values = getattr(self, kind)
            count = len(config.geometry.points())
            shape = (2, count * len(config.sensor.regions)) if kind == "offsets" else config.camera.shape
            if np.shape(values) != shape and (kind, np.shape(values)) != ("offsets", (2, count)):
                raise UnfitCalibrationError(
                    f"the calibration's {kind} has the shape {np.shape(values)}, where this sensor needs {shape}."
                )
            if not np.isfinite(values).all():
                raise UnfitCalibrationError(f"the calibration's {kind} holds values that are not finite.")
        reach = config.sensor.search * config.sensor.plate_scale
        if self.offsets is not None and np.abs(self.offsets).max() > reach:
            raise UnfitCalibrationError(
                f"an offset is beyond the search range of {reach:.2f} arcsec.", "Calibrate the geometry first."
            )

    def of_region(self, number: int, subapertures: int) -> Self:
        """Return this calibration with the offsets of one region only.

        Args:
            number: The region's index in `sensor.regions`, from 0.
            subapertures: The number of subapertures in each region, n.
        """
        if self.offsets is None or np.shape(self.offsets)[1] == subapertures:
            return self
        return replace(self, offsets=np.asarray(self.offsets)[:, number * subapertures : (number + 1) * subapertures])

    def flat_light(self, geometry: Geometry) -> np.ndarray:
        """Return the flat with no dark in it, as float32 of shape (rows, columns), in the flat's own unit.

        Args:
            geometry: The places of the windows, from `Sensor.geometry`.
        """
        assert self.flat is not None
        flat = np.asarray(self.flat, np.float32)
        # A flat that has been normalised is presumed to have lost its dark.
        if self.dark is None or np.median(geometry.cut(flat, geometry.window)) < NORMALISED:
            return flat
        own_dark = self.darks.get(self.flat_exposure, self.dark) if self.flat_exposure else self.dark
        dark = np.asarray(own_dark, np.float32)
        return flat - dark if _holds_dark(flat, dark) else flat

    def with_image(self, kind: str, image: np.ndarray, config: Config) -> Self:
        """Return a copy with a new dark or flat, or raise `InputError` if `image` is plainly not one.

        Args:
            kind: The part to replace, "dark" or "flat".
            image: The mean frame, of shape (rows, columns), in counts. A flat may also be normalised to 1.
            config: The config of the sensor that took the image.
        """
        changed = self.with_part(kind, np.asarray(image, np.float32), config.camera.exposure)
        changed.check(config)
        geometry = Geometry.from_config(config)
        full_scale = config.camera.full_scale
        windows = geometry.cut(image, geometry.window)
        level = np.median(windows) / full_scale
        if kind == "dark" and level > 0.25:
            raise UnfitCalibrationError(
                f"the dark is at {level:.0%} of full scale.", "Block the light, and take it again."
            )
        normalised = 0.2 < level * full_scale < NORMALISED and np.any(windows % 1) and windows.min() >= 0
        if kind == "flat" and not normalised and (level < 0.1 or np.mean(windows >= 0.99 * full_scale) > 0.02):
            raise UnfitCalibrationError(
                f"the flat is at {level:.0%} of full scale.", "Expose it to between 10% and 90%, and take it again."
            )
        return changed

    def corrections(self, geometry: Geometry, full_scale: float) -> Corrections:
        """Return the dark, the gain and the bad-pixel repairs of each window, as the backends apply them.

        Args:
            geometry: The places of the windows, from `Sensor.geometry`.
            full_scale: The value of a saturated pixel, in counts.
        """
        if self.dark is None and self.flat is None and self.bad_pixels is None:
            return Corrections()
        shape = geometry.count, geometry.cell, geometry.cell
        inner = np.s_[:, geometry.search : -geometry.search, geometry.search : -geometry.search]
        dark = np.zeros(shape, np.float32) if self.dark is None else geometry.cut(self.dark, geometry.cell).astype("f4")
        excess = dark - np.median(dark)
        bad = excess > max(HOT * full_scale, 8 * 1.48 * np.median(np.abs(excess)))
        if self.bad_pixels is not None:
            bad |= geometry.cut(self.bad_pixels, geometry.cell) != 0
        gain = np.ones(shape, np.float32)
        if self.flat is not None:
            light = geometry.cut(self.flat_light(geometry), geometry.cell)
            # Each lenslet keeps its own level, so `intensity` still shows vignetting, and a dead one stays dark.
            middle, top = np.quantile(light[inner], [0.5, 0.95], axis=(1, 2), keepdims=True)
            # Where most of a window lies outside the field stop, its median is not the field's.
            level = top if np.median(middle) < 0.6 * np.median(top) else middle
            lit = level > max(0.05 * np.median(level), 0)
            response = np.where(lit, light / np.where(lit, level, 1), 1)
            if lit.any() and (dim := joined_to_border(np.median(response[lit.ravel()], axis=0) < RESPONSE[0])).any():
                # These pixels are not bad. They stay dark, and the shifts that reach them are flagged.
                response = np.where(dilated(dim) & (response < RESPONSE[0]), 1, response)
            bad |= (response < RESPONSE[0]) | (response > RESPONSE[1])
            gain = (1 / np.where(bad, 1, response)).astype(np.float32)
        masked = bad[inner].mean(axis=(1, 2)) > MAX_BAD
        bad[masked] = False
        cells = WindowCalibration.of(dark, gain, bad)
        windows = cells.middle(geometry.window)
        return Corrections(windows, cells, tuple(np.flatnonzero(masked).tolist()), len(windows.repairs))
