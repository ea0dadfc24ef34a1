"""Tries configs on the frames that they were made from, and ranks them."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from wfs_server.algorithms.noise import white_variance
from wfs_server.calibration.lenslets.footage import Footage, Known
from wfs_server.calibration.lenslets.lattice import Lattice
from wfs_server.calibration.lenslets.light import ALIKE, correlation
from wfs_server.calibration.lenslets.periods import border_of, sample
from wfs_server.calibration.lenslets.proposal import Proposal, proposals
from wfs_server.calibration.trial_sensor import trial_sensor
from wfs_server.config import Config
from wfs_server.errors import InputError, UnusableFrameError
from wfs_server.flags import Flag, describe_flags
from wfs_server.sensor.calibration import Calibration
from wfs_server.sensor.geometry import Geometry
from wfs_server.sensor.pattern.measures import relative

_GOOD = 0.9
"""Configs that cover the light, with this fraction of their tilts valid, measure equally well."""
_POOR = 0.7
"""Under this fraction a config is not written. Real frames in poor seeing, with their dim rims, give over 0.8."""
_STRAY = 0.03
"""The fraction of the lenslets' light that may lie outside all cells, as specks and ghosts do."""
_FRAMES = 3
"""So many frames are measured."""
_DARKEST = 2
"""The percentile of what lies outside the windows that stands for the gaps, the seams or the pupil's surround."""
_SIGMAS = 2
"""The cells must outshine that by so many times the noise of one pixel. Smoothing leaves a third of it."""
_FAINTEST_SEAM = 0.02
"""They must also do so by this fraction of their level. An unlit detector is no more even than that."""
_OUTSHINES = 0.5
"""Light that exceeds the brightest cells' by this fraction of their own is a spot's or a scene's."""
_MOST_SPECKS = 0.25
"""With a spot of nine pixels in over this fraction of the cells, they are no specks."""
_UNLIT = 0.1
"""A cell with under this fraction of the typical one's light is not lit."""
_SHALLOW = 0.25
"""Where nothing is dark, nor is one whose seam has under this fraction of the usual depth."""
_MOST_UNLIT = 0.1
"""The fraction of the cells that may be so, at the pupil's rim."""
_OPTIONS = {
    "stops": "If each lit patch is a source that moves, give --figure, and if the cells touch, --touching.",
    "touching": "If each lenslet shows a spot, give --figure, and if it has a field stop, --stop.",
    "figures": "If each lit patch is a field stop, give --stop, and if the cells touch, --touching.",
}


class Rank(NamedTuple):
    """What makes one config better than another, the weightiest first."""

    covers_the_light: bool
    valid: float
    aligned: bool
    """Cells that touch still match when they are all a little off, so their tilts cannot show this."""


_TOP_RANK = Rank(covers_the_light=True, valid=_GOOD, aligned=True)


class Trial(NamedTuple):
    """How one config has measured its frames."""

    proposal: Proposal
    valid: float
    """The fraction of the lit lenslets' tilts, in the best region. It is 1 for a flat, which is judged by its light."""
    outcome: str
    """Sentences that say so."""

    @property
    def rank(self) -> Rank:
        lattice = self.proposal.lattice
        covers_the_light = lattice.missed <= _STRAY * len(lattice.centres)
        valid = min(self.valid, _GOOD) if covers_the_light else self.valid
        return Rank(covers_the_light, valid, lattice.aligned)

    def refusal(self) -> InputError | None:
        """Return why the config should not be used, or None if it may be."""
        lattice = self.proposal.lattice
        remedy = f"{_OPTIONS[lattice.kind]} --centres lists the lenslets, and --force writes the config as it is."
        if not self.rank.covers_the_light:
            return InputError(f"the light of about {lattice.missed} lenslets lies outside all cells.", remedy)
        if self.valid < _POOR:
            return InputError(
                f"the config does not measure these frames: {self.valid:.0%} of its tilts are valid.", remedy
            )
        return None


def _shows_a_scene(proposal: Proposal, footage: Footage) -> bool:
    """Tell whether the windows have detail in common."""
    lattice, geometry = proposal.lattice, Geometry.from_config(proposal.config, 0)
    if lattice.layout == "single":
        return not lattice.blank
    image = np.nan_to_num(footage.less_dark(footage.mean))
    windows = relative(geometry.cut(image, geometry.window)[lattice.lit])
    return bool(np.median(correlation(windows, windows.sum(axis=0) - windows)) > ALIKE)


def _lack_seams(image: np.ndarray, lattice: Lattice, levels: np.ndarray) -> np.ndarray:
    """Return (n,) bool: the cells that lack the seam which the brightest have around them, as a bias does."""
    step = lattice.pitch * np.exp(1j * np.radians(lattice.rotation))
    border = border_of(step * np.array([1, np.exp(1j * np.pi / 3) if lattice.layout == "hex" else 1j]))
    seam, inside = (
        sample(image, lattice.lit_points[:, None] + fraction * border).mean(axis=1) for fraction in (1, 0.5)
    )
    depths = inside - seam
    usual = np.median(depths[levels >= np.quantile(levels, 0.75)])
    return np.asarray(depths * np.sign(usual) < _SHALLOW * abs(usual))


def _fault_in_the_light(config: Config, lattice: Lattice, image: np.ndarray) -> str | None:
    """Return what shows that `image` is no flat of these cells, or None if it is one."""
    geometry = Geometry.from_config(config, 0)
    smooth = ndimage.uniform_filter(image, 3)
    windows = geometry.cut(smooth, geometry.window)[lattice.lit]
    levels, outside = np.median(windows, axis=(1, 2)), np.ones(image.shape, bool)
    for x, y in geometry.origins[lattice.lit]:
        outside[y : y + geometry.window, x : x + geometry.window] = False
    darkest = np.percentile(smooth[outside], _DARKEST) if outside.any() else 0.0
    level = np.median(levels)
    light = level - darkest
    noise = np.sqrt(np.median(white_variance(geometry.cut(image, geometry.window))))
    if not light > max(_SIGMAS * noise, _FAINTEST_SEAM * abs(level)):
        return "the cells are no brighter than what lies between and around them"
    # Where the frame shows nothing dark, `light` is only the depth of the seams.
    has_dark = light > _OUTSHINES * level
    brightest = np.quantile(levels, 0.95) + max(_OUTSHINES * light, _UNLIT * level)
    if np.count_nonzero(smooth > brightest) > 9 * _MOST_SPECKS * len(levels):
        return "there is brighter light than the cells', such as spots"
    unlit = levels - darkest < _UNLIT * light if has_dark else _lack_seams(smooth, lattice, levels)
    return "many of the cells are not lit" if unlit.mean() > _MOST_UNLIT else None


def _flags(config: Config, footage: Footage) -> np.ndarray:
    """Return (frames, regions, n): the flags that `config` gives, with the first frame as its reference."""
    sensor = trial_sensor(config, Calibration(dark=footage.dark))
    sensor.set_reference(footage.samples[0])
    flags = [sensor.process(frame).flags for frame in footage.samples[:_FRAMES]]
    return np.reshape(flags, (len(flags), len(config.sensor.regions), -1))


def _outcome(flags: np.ndarray, valid: float) -> str:
    words = [f"In the first frame, {np.sum(flags[0] == 0)} of {flags[0].size} tilts are valid."]
    if len(flags) > 1:
        words.append(f"Over {len(flags)} frames, {valid:.0%} of the lit lenslets match.")
    if flags.any():
        words.append(f"Most others are flagged: {describe_flags(int(np.bincount(flags[flags > 0]).argmax()))}.")
    blind = np.flatnonzero(flags.all(axis=(0, 2)))
    if blind.size and flags.shape[1] > 1:
        words.append(f"None is valid in region {', '.join(map(str, blind))}.")
    return " ".join(words)


def try_out(proposal: Proposal, footage: Footage, may_be_flat: bool) -> Trial:
    """Measure some frames of `footage` with the config of `proposal`. A flat has no tilts, so its light is judged."""
    config, lattice = proposal.config, proposal.lattice
    try:
        flags = _flags(config, footage)
        # A pattern that stands still is for the flat to cure, which is taken after this.
        matched = np.isin(flags[:, :, lattice.lit], (0, Flag.STANDING))
        valid = float(matched.mean(axis=(0, 2)).max())
        outcome = _outcome(flags, valid)
    except UnusableFrameError as error:
        valid, outcome = 0.0, f"The first frame gives no tilts: {error}"
    if valid >= _GOOD or lattice.spots or not may_be_flat or _shows_a_scene(proposal, footage):
        return Trial(proposal, valid, outcome)
    if lattice.layout != "single" and (fault := _fault_in_the_light(config, lattice, footage.image)):
        return Trial(proposal, valid, f"{outcome} Nor is it a flat of these cells: {fault}.")
    return Trial(proposal, 1.0, "The lenslets show no scene, as in a flat, so only their light was judged.")


def best_trial(candidates: Iterable[Lattice], footage: Footage, known: Known) -> Trial:
    """Return the trial of the highest rank, and of equals the first. The top rank ends the search."""
    trials: list[Trial] = []
    refusals = []
    for lattice in candidates:
        try:
            for proposal in proposals(lattice, footage, known):
                # Frames in which any config has matched something are no flat, though other cells show no scene.
                may_be_flat = not any(trial.valid for trial in trials)
                trials.append(try_out(proposal, footage, may_be_flat))
                if trials[-1].rank == _TOP_RANK:
                    return trials[-1]
        except InputError as error:
            refusals.append(error)
    if not trials:
        raise refusals[0]
    return max(trials, key=lambda trial: trial.rank)


def with_stops_written(proposal: Proposal, footage: Footage) -> Proposal:
    """Return it with `geometry.field_stop`, if its frames show the sensor that the edges of the fields are stops."""
    sensor = trial_sensor(proposal.config, Calibration(dark=footage.dark))
    for frame in map(sensor.as_frame, footage.samples):
        sensor.inspect(frame, sensor.setup.meter.measure(frame))
    stops = sensor.setup.stops
    if stops is None or np.isnan(stops.half_widths).any():
        return proposal
    width, height = np.round(2 * stops.half_widths, 1).tolist()
    note = f"The field stops are {width:g} by {height:g} px. Their edges stand still while the scene moves."
    return proposal.amended(note, geometry={"field_stop": [width, height]})
