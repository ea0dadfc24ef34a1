"""The plot's panels for the wavefront: a typical frame's map, and each mode's rms over the run."""

import numpy as np
from matplotlib.axes import Axes

from wfs_server.config import Config
from wfs_server.offline.series import SampledWavefronts
from wfs_server.pupil.wavefront import WavefrontFit, mode_names

_BARS = 20
"""Zernikes up to the fifth radial order."""
_LEAST_RANGE_UM = 0.01


def _draw_map(axes: Axes, fit: WavefrontFit, number: int, tilts: np.ndarray, regions: int) -> None:
    heights, edge = fit.map(tilts), fit.half_width
    limit = np.nanmax(np.abs(heights), initial=_LEAST_RANGE_UM)
    image = axes.imshow(heights, cmap="RdBu_r", vmin=-limit, vmax=limit, extent=(-edge, edge, edge, -edge))
    axes.figure.colorbar(image, cax=axes.inset_axes((1.03, 0, 0.04, 1)), label="µm")
    rms = np.sqrt(np.nanmean(heights**2))
    title = f"Wavefront of frame {number:,}, a typical one\n{rms:.2f} µm rms"
    if regions > 1:
        title += ", mean of the regions"
    axes.set(title=title, xlabel="x (m)", ylabel="y (m)", facecolor="silver")


def _draw_bars(axes: Axes, rms: np.ndarray, zernikes: bool, source: str) -> None:
    axes.bar(mode_names(len(rms), zernikes), rms)
    axes.tick_params("x", labelrotation=90 if zernikes else 0, labelsize=8)
    axes.set(title=f"Modes over the run\n{source}", ylabel="µm rms" if zernikes else "rms, in the matrix's unit")


def draw_wavefront(map_axes: Axes, bar_axes: Axes, wavefronts: SampledWavefronts, config: Config) -> None:
    """`wavefronts` must hold a frame."""
    fit = WavefrontFit(config)
    fits = [fit.coefficients(tilts) for _, tilts in wavefronts.sample]
    # Of the frames that show most of the pupil, the one of median size.
    known = np.array([np.isfinite(tilts).sum() for _, tilts in wavefronts.sample])
    full = sorted(np.flatnonzero(known >= np.median(known)), key=lambda k: float(np.linalg.norm(fits[k])))
    _draw_map(map_axes, fit, *wavefronts.sample[full[len(full) // 2]], len(config.sensor.regions))
    if wavefronts.mode_rms.size:
        source = "by modes.matrix" if config.modes.matrix else "by modes.zernike"
        _draw_bars(bar_axes, wavefronts.mode_rms[:_BARS], not config.modes.matrix, source)
        return
    count = min(max(map(len, fits)), _BARS)
    rms = np.sqrt([np.mean([modes[k] ** 2 for modes in fits if len(modes) > k]) for k in range(count)])
    _draw_bars(bar_axes, rms, True, f"Zernikes fitted to {len(fits):,} of its frames")
