"""From the lenslets that were found to a config that measures them."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import spatial

from wfs_server.algorithms.intensity import subtract_plane
from wfs_server.algorithms.noise import white_variance
from wfs_server.calibration.lenslets.field_shape import MIN_CELL
from wfs_server.calibration.lenslets.footage import Footage
from wfs_server.calibration.lenslets.lattice import Lattice
from wfs_server.calibration.lenslets.region_room import frame_room, largest_cell
from wfs_server.config import Config, SensorConfig
from wfs_server.config.models import most_smoothing
from wfs_server.config.reader import with_changes
from wfs_server.errors import InputError
from wfs_server.sensor.geometry import Geometry

_MIN_SEARCH, _MIN_WINDOW, _MAX_WINDOW = 3, 8, 64
_ROOMY = 24
"""Px: a smaller window gains from a refinement over the whole cell."""
_MARGIN = 1.5
"""The factor by which the frames must clear a limit of the flags."""
_FAINT, _BLANK = 0.15, 0.85
"""Fractions of a window's detail that are noise. Above the first, smoothing helps. Above the second, it is a flat."""
_SMOOTHING = 1.2
"""Px. It suits granulation at the usual 2.6 px for each λ/D."""
_CLIPPED = 0.99
"""The part of the full scale from which a pixel counts as clipped."""


@dataclass(frozen=True, kw_only=True)
class Known:
    """What the user said. The rest is assumed."""

    config: Config | None = None
    bits: int | None = None
    plate_scale: float | None = None
    subaperture: float | None = None


@dataclass(frozen=True, kw_only=True)
class Proposal:
    config: Config
    lattice: Lattice
    """Without the lenslets that were dropped."""
    notes: list[str]
    """Sentences on what was chosen and what was assumed."""


def _window_and_search(lattice: Lattice, limit: int, wanted: SensorConfig) -> tuple[int, int]:
    """`wanted` if it fits in a cell of `limit` px and holds the figure. Else a sixth of the cell is searched."""
    figure = math.ceil(lattice.side) + 2 if lattice.spots else 0
    window = min(max(wanted.window, figure), _MAX_WINDOW)
    if window + 2 * wanted.search <= limit:
        return window, wanted.search
    search = min(max(round(limit / 6), _MIN_SEARCH), wanted.search, (limit - _MIN_WINDOW) // 2)
    search = min(search, max((limit - figure) // 2, _MIN_SEARCH))
    window = min(window, limit - 2 * search)
    return window, min((limit - window) // 2, wanted.search)


def _cells(lattice: Lattice, light: np.ndarray, known: Known) -> tuple[dict[str, Any], np.ndarray]:
    """The `[sensor]` keys that size the cells, and which lenslets the frame holds whole."""
    wanted, room = (known.config or Config()).sensor, frame_room(lattice.centres, light.shape)
    if len(room) == 1 and not known.config:
        wanted = SensorConfig(window=_MAX_WINDOW, search=12)
    limit = min(np.inf if lattice.spots else lattice.side, np.median(room))
    inner = lattice.centres[room >= min(limit, lattice.pitch / 2)]
    limit = int(min(limit, spatial.KDTree(inner).query(inner, 2, p=np.inf)[0][:, 1].min()) + 1e-6)
    if limit < MIN_CELL:
        raise InputError(
            f"the lenslets leave cells of {limit} px, and the smallest is {MIN_CELL} px.",
            "If the lit patches are the source itself, give --figure, and if the fields touch, --touching.",
        )
    limit = largest_cell(lattice, light, wanted.regions, limit, inner)
    room = np.min([room, *(frame_room(lattice.centres + offset, light.shape) for offset in wanted.regions)], axis=0)
    window, search = _window_and_search(lattice, limit, wanted)
    cell = window + 2 * search
    keys: dict[str, Any] = {"window": window, "search": search}
    if wanted.smoothing:
        keys["smoothing"] = min(wanted.smoothing, most_smoothing(window))
    if wanted.refine_window:
        keys["refine_window"] = min(wanted.refine_window, cell)
    elif window < _ROOMY and search > 1 and not lattice.spots and wanted.mismatch == "sdf":
        keys |= {"refine": True, "refine_window": cell - 2}
    if not known.config and not lattice.spots:
        keys["refine"] = True
    if room.max() < cell:
        raise InputError("the frame holds no lenslet with all of its sensor.regions.", "Move them inward.")
    return keys, room >= cell


def _limits(config: Config, lattice: Lattice, footage: Footage, bias: float) -> dict[str, float]:
    """The `[flags]` keys that must change for these frames to pass."""
    geometry, full_scale, keys = Geometry.from_config(config), config.camera.full_scale, {}
    regions = np.split(np.nan_to_num(geometry.cut(footage.samples[0], geometry.window)), len(config.sensor.regions))
    # Of the brightest region, since another may look at blank sky and is then rightly dark.
    windows = max((region[lattice.seen] for region in regions), key=np.mean)
    # The lesser of the light with and without a dark, since either may be measured.
    light = np.percentile(windows.mean(axis=(1, 2)) - max(lattice.floor + bias, 0), 10) / full_scale
    if light < _MARGIN * config.flags.dark_level and (lattice.spots or not footage.range.normalised):
        keys["dark_level"] = float(f"{max(light / (2 * _MARGIN), 0):.2g}")
    clipped = np.percentile(np.mean(windows >= _CLIPPED * full_scale, axis=(1, 2)), 95)
    # A spot with a clipped core keeps its place. Clipped granulation does not, and stays flagged.
    if lattice.spots and clipped > config.flags.saturated_fraction / _MARGIN:
        keys["saturated_fraction"] = min(float(f"{_MARGIN * clipped:.2g}"), 1.0)
    return keys


def _noise_share(config: Config, lattice: Lattice, footage: Footage, dark: np.ndarray | None) -> float:
    """Return the fraction of the typical window's detail that is noise."""
    geometry = Geometry.from_config(config, 0)
    frame = np.nan_to_num(footage.samples[0] - (0.0 if dark is None else dark), posinf=0, neginf=0)
    detail = subtract_plane(geometry.cut(frame, geometry.window)[lattice.seen])
    return float(np.median(white_variance(detail) / np.maximum(detail.var(axis=(1, 2)), 1e-30)))


def _size_note(lattice: Lattice, sensor: SensorConfig) -> str:
    reason = {
        "stops": "Both lie inside the field stop. If its outline moves with the scene, give --figure.",
        "touching": "The cells touch.",
        "figures": "Each lenslet shows a spot or a figure that moves as a whole. If that is a field stop, give --stop.",
    }[lattice.kind]
    refined = f", refined over {sensor.refine_window} px" if sensor.refine_window else ""
    where = f", in each of the {len(sensor.regions)} regions" if len(sensor.regions) > 1 else ""
    return f"The window is {sensor.window} px and the search ±{sensor.search} px{refined}{where}. {reason}"


def propose(lattice: Lattice, footage: Footage, known: Known, dark: np.ndarray | None = None) -> Proposal:
    """The starting config, or the default one, with these lenslets and all that follows from them."""
    base, shape = known.config or Config(), footage.mean.shape
    lattice = replace(lattice, centres=np.round(lattice.centres, 3))
    light = np.nan_to_num(footage.mean - (0 if dark is None else dark) - lattice.floor, posinf=0, neginf=0)
    sensor, whole = _cells(lattice, light, known)
    lattice = replace(lattice, centres=lattice.centres[whole], seen=lattice.seen[whole])
    bits, why_bits = footage.bits(known.bits, known.config.camera.bits if known.config else None, base.camera.bits)
    changes = {
        "geometry": {
            "layout": "list",
            "centres": lattice.centres.tolist(),
            "count": len(lattice.centres),
            "centre": np.round(lattice.centre, 3).tolist(),
            "pitch": round(lattice.pitch, 4),
            "rotation": round(lattice.rotation, 4),
            "field_stop": None,
        },
        "camera": {"shape": shape, "bits": bits},
        "sensor": sensor | {"plate_scale": known.plate_scale or base.sensor.plate_scale},
        "seeing": {"subaperture": known.subaperture or base.seeing.subaperture},
    }
    config = with_changes(base, changes, "the lattice found")
    limits = _limits(config, lattice, footage, 0 if dark is None else float(np.median(dark)))
    config = with_changes(config, {"flags": limits}, "the lattice found")
    notes = [_size_note(lattice, config.sensor)]
    noise = _noise_share(config, lattice, footage, dark)
    if _FAINT < noise < _BLANK and not (lattice.spots or config.sensor.smoothing):
        smoothing = min(_SMOOTHING, most_smoothing(config.sensor.window))
        config = config if known.config else with_changes(config, {"sensor": {"smoothing": smoothing}})
        verb = "A loop would gain from" if known.config else "Set"
        notes.append(f"{verb} sensor.smoothing = {smoothing:g}, as {noise:.0%} of the detail in these frames is noise.")
    if not whole.all():
        notes.append(f"Dropped {np.sum(~whole)} lenslets that the frame's edge cuts.")
    notes += [f"Set flags.{key} = {value:g}, so that these frames pass." for key, value in limits.items()]
    if base.modes.matrix:
        notes.append(f"Kept modes.matrix, untested. It must be for these {whole.sum()} lenslets, numbered as drawn.")
    if lattice.blank:
        notes.append("Assumed one field, though a flat of touching cells looks the same. Use the cube to be sure.")
    if why_bits:
        notes.append(f"Assumed camera.bits = {bits}, as {why_bits}. Saturation is judged by it. Set it with --bits.")
    origin = "from the starting config" if known.config else "the SST's"
    if not known.plate_scale:
        notes.append(
            f"Assumed sensor.plate_scale = {base.sensor.plate_scale:g} arcsec/px, {origin}. "
            "Tilts and r0 depend on it. Set it with --plate-scale."
        )
    if not known.subaperture:
        notes.append(
            f"Assumed seeing.subaperture = {base.seeing.subaperture:g} m, {origin}. "
            "r0 depends on it. Set it with --subaperture."
        )
    return Proposal(config=config, lattice=lattice, notes=notes)
