"""From the lenslets that were found to a config that measures them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import spatial

from wfs_server.algorithms.intensity import subtract_plane
from wfs_server.algorithms.noise import white_variance
from wfs_server.calibration.lenslets.field_shape import MIN_CELL, clear_side
from wfs_server.calibration.lenslets.footage import Footage, Known
from wfs_server.calibration.lenslets.lattice import Lattice
from wfs_server.calibration.lenslets.light import brightest
from wfs_server.config import Config, SensorConfig
from wfs_server.config.layout import XY, field_of
from wfs_server.config.models import most_smoothing
from wfs_server.config.reader import with_changes
from wfs_server.errors import InputError
from wfs_server.sensor.geometry import Geometry

_MIN_SEARCH, _MIN_WINDOW, _MAX_WINDOW = 3, 8, 64
_LARGE_WINDOW = 24
"""Px: a smaller window gains from a refinement over the whole cell."""
_FLAG_MARGIN = 1.5
"""The factor by which the frames must clear a limit of the flags."""
_FAINT, _BLANK = 0.15, 0.85
"""Fractions of a window's detail that are noise. Above the first, smoothing helps. Above the second, it is a flat."""
_SMOOTHING = 1.2
"""Px. It suits granulation at the usual 2.6 px for each λ/D."""
_CLIPPED = 0.99
"""The fraction of the full scale from which a pixel counts as clipped."""
_NEIGHBOURS = 8
"""As many as surround a lenslet of a square lattice."""
_TIGHT_CELL = 14
"""Px: the smallest window with a search of ±3. A smaller cell seldom has the room to match."""


@dataclass(frozen=True, kw_only=True)
class Proposal:
    config: Config
    lattice: Lattice
    """Without the lenslets that were dropped."""
    notes: list[str]
    """Sentences on what was chosen and what was assumed."""

    def amended(self, note: str, **tables: dict[str, Any]) -> Self:
        """Return it with these keys changed in its config, and the `note` that says why."""
        return replace(self, config=with_changes(self.config, tables), notes=[*self.notes, note])


def _side_in_frame(centres: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The side of the largest cell about each centre that the frame holds."""
    edge = np.minimum(centres, np.array(shape[::-1]) - 1 - centres).min(axis=1)
    return np.asarray(np.ceil(2 * edge + 2) - 1)


def _side_in_stop(lattice: Lattice, light: np.ndarray, offset: XY) -> float:
    """The side of the largest cell at `offset` from each lenslet's middle that its field holds."""
    if lattice.spots:
        return np.inf
    in_square = lattice.side - 2 * max(map(abs, offset))
    if lattice.kind != "stops" or not np.isfinite(in_square) or max(map(abs, offset)) > lattice.pitch:
        return in_square
    # A round or an oblong stop has room beyond the square about its middle.
    points = brightest(light, lattice.lit_points, lattice.pitch)
    own = clear_side(light, points + complex(*offset), lattice.pitch, centred=False)
    return max(in_square, own) if np.isfinite(own) else in_square


def _side_between_neighbours(centres: np.ndarray, regions: Sequence[XY]) -> float:
    """The cell at which the rectangle that holds `regions` meets that of another lenslet."""
    if len(centres) < 2:
        return np.inf
    near = spatial.KDTree(centres).query(centres, min(_NEIGHBOURS + 1, len(centres)), p=np.inf)[1][:, 1:]
    return float((np.abs(centres[near] - centres[:, None]) - field_of(regions, 0)).max(axis=2).min())


def _largest_cell(lattice: Lattice, light: np.ndarray, regions: Sequence[XY], limit: int, centres: np.ndarray) -> int:
    """Px, for all `regions`. A lenslet's middle has room for `limit`, and `centres` are those that the frame holds."""
    edge = "the field stop" if lattice.kind == "stops" else "its field's edge"
    for number, offset in enumerate(regions):
        if not any(offset):
            continue
        sides = {
            edge: _side_in_stop(lattice, light, offset),
            "the frame's edge": float(np.median(_side_in_frame(lattice.centres + offset, light.shape))),
            "the next lenslet": _side_between_neighbours(centres, regions[: number + 1]),
        }
        obstacle = min(sides, key=sides.__getitem__)
        limit = int(min(limit, max(sides[obstacle], 0)) + 1e-6)
        if limit < MIN_CELL:
            raise InputError(
                f"sensor.regions[{number}] = [{offset[0]:g}, {offset[1]:g}] does not fit: {obstacle} leaves region "
                f"{number} {limit} px for its window and search, and the least is {MIN_CELL} px.",
                "Move it inward, or remove it.",
            )
    return limit


def _window_and_search(lattice: Lattice, limit: int, wanted: SensorConfig) -> tuple[int, int]:
    """`wanted` if it fits in a cell of `limit` px and holds the figure. Else a sixth of the cell is searched."""
    figure = math.ceil(lattice.side) + 2 if lattice.spots else 0
    window = min(max(wanted.window, figure), _MAX_WINDOW)
    if window + 2 * wanted.search <= limit:
        return window, wanted.search
    sixth = max(round(limit / 6), _MIN_SEARCH)
    beside_least_window = (limit - _MIN_WINDOW) // 2
    beside_figure = max((limit - figure) // 2, _MIN_SEARCH)
    search = min(wanted.search, sixth, beside_least_window, beside_figure)
    window = min(window, limit - 2 * search)
    return window, min((limit - window) // 2, wanted.search)


def _cells(lattice: Lattice, light: np.ndarray, known: Known) -> tuple[dict[str, Any], np.ndarray]:
    """The `[sensor]` keys that size the cells, and which lenslets the frame holds whole."""
    wanted = (known.config or Config()).sensor
    in_frame = _side_in_frame(lattice.centres, light.shape)
    if len(in_frame) == 1 and not known.config:
        wanted = SensorConfig(window=_MAX_WINDOW, search=12)
    limit = min(np.inf if lattice.spots else lattice.side, np.median(in_frame))
    inner = lattice.centres[in_frame >= min(limit, lattice.pitch / 2)]
    spacing = spatial.KDTree(inner).query(inner, 2, p=np.inf)[0][:, 1].min()
    limit = int(min(limit, spacing) + 1e-6)
    if limit < MIN_CELL:
        raise InputError(
            f"the lenslets leave cells of {limit} px, and the smallest is {MIN_CELL} px.",
            "If the lit patches are the source itself, give --figure, and if the fields touch, --touching.",
        )
    limit = _largest_cell(lattice, light, wanted.regions, limit, inner)
    for offset in wanted.regions:
        in_frame = np.minimum(in_frame, _side_in_frame(lattice.centres + offset, light.shape))
    window, search = _window_and_search(lattice, limit, wanted)
    cell = window + 2 * search
    keys: dict[str, Any] = {"window": window, "search": search}
    if wanted.smoothing:
        keys["smoothing"] = min(wanted.smoothing, most_smoothing(window))
    if wanted.refine_window:
        keys["refine_window"] = min(wanted.refine_window, cell)
    elif window < _LARGE_WINDOW and search > 1 and not lattice.spots and wanted.mismatch == "sdf":
        keys |= {"refine": True, "refine_window": cell - 2}
    if not known.config and not lattice.spots:
        keys["refine"] = True
    if in_frame.max() < cell:
        raise InputError("the frame holds no lenslet with all of its sensor.regions.", "Move them inward.")
    return keys, in_frame >= cell


def _flag_limits(config: Config, lattice: Lattice, footage: Footage) -> dict[str, float]:
    """The `[flags]` keys that must change for these frames to pass."""
    geometry, full_scale, keys = Geometry.from_config(config), config.camera.full_scale, {}
    regions = np.split(np.nan_to_num(geometry.cut(footage.samples[0], geometry.window)), len(config.sensor.regions))
    # Of the brightest region, since another may look at blank sky and is then rightly dark.
    windows = max((region[lattice.lit] for region in regions), key=np.mean)
    bias = 0 if footage.dark is None else float(np.median(footage.dark))
    # The lesser of the light with and without a dark, since either may be measured.
    light = np.percentile(windows.mean(axis=(1, 2)) - max(lattice.floor + bias, 0), 10) / full_scale
    if light < _FLAG_MARGIN * config.flags.dark_level and (lattice.spots or not footage.range.normalised):
        keys["dark_level"] = float(f"{max(light / (2 * _FLAG_MARGIN), 0):.2g}")
    clipped = np.percentile(np.mean(windows >= _CLIPPED * full_scale, axis=(1, 2)), 95)
    # A spot with a clipped core keeps its place. Clipped granulation does not, and stays flagged.
    if lattice.spots and clipped > config.flags.saturated_fraction / _FLAG_MARGIN:
        keys["saturated_fraction"] = min(float(f"{_FLAG_MARGIN * clipped:.2g}"), 1.0)
    return keys


def _noise_fraction(config: Config, lattice: Lattice, footage: Footage) -> float:
    """Return the fraction of the typical window's detail that is noise."""
    geometry = Geometry.from_config(config, 0)
    frame = np.nan_to_num(footage.less_dark(footage.samples[0]), posinf=0, neginf=0)
    detail = subtract_plane(geometry.cut(frame, geometry.window)[lattice.lit])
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


def _plain_proposal(lattice: Lattice, footage: Footage, known: Known) -> Proposal:
    """The starting config, or the default one, with these lenslets and all that follows from them."""
    base, shape = known.config or Config(), footage.mean.shape
    lattice = replace(lattice, centres=np.round(lattice.centres, 3))
    light = np.nan_to_num(footage.less_dark(footage.mean) - lattice.floor, posinf=0, neginf=0)
    sensor, whole = _cells(lattice, light, known)
    lattice = replace(lattice, centres=lattice.centres[whole], lit=lattice.lit[whole])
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
    limits = _flag_limits(config, lattice, footage)
    config = with_changes(config, {"flags": limits}, "the lattice found")
    notes = [_size_note(lattice, config.sensor)]
    noise = _noise_fraction(config, lattice, footage)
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


def proposals(lattice: Lattice, footage: Footage, known: Known) -> Iterator[Proposal]:
    """Yield the plain config for `lattice`, and then one that suits harder frames."""
    plain = _plain_proposal(lattice, footage, known)
    yield plain
    if lattice.spots and not plain.config.sensor.subtract_plane:
        note = "Set sensor.subtract_plane, as the light under the spots slopes."
        yield plain.amended(note, sensor={"subtract_plane": True})
    if lattice.kind == "stops" and lattice.side < _TIGHT_CELL:
        wider = _plain_proposal(replace(lattice, side=_TIGHT_CELL), footage, known)
        yield wider.amended("The stops are so small that the end of the search meets their edge.")
