"""Tries configs on the frames that they were made from, and keeps the one that measures them best."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from wfs_server.calibration.lenslets.cell_centres import ALIKE
from wfs_server.calibration.lenslets.flat_light import fault_in_the_light
from wfs_server.calibration.lenslets.footage import Footage
from wfs_server.calibration.lenslets.lattice import Lattice
from wfs_server.calibration.lenslets.proposal import Known, Proposal, propose
from wfs_server.calibration.trial_sensor import trial_sensor
from wfs_server.config import Config
from wfs_server.config.reader import with_changes
from wfs_server.errors import InputError, UnusableFrameError
from wfs_server.flags import Flag, describe_flags
from wfs_server.sensor.calibration import Calibration
from wfs_server.sensor.geometry import Geometry
from wfs_server.sensor.pattern.measures import relative

_GOOD = 0.9
"""With this part of the tilts valid, no other hypothesis is tried."""
_POOR = 0.7
"""Under this part a config is not written. Real frames in poor seeing, with their dim rims, give over 0.8."""
_STRAY = 0.03
"""The part of the lenslets' light that may lie outside all cells, as specks and ghosts do."""
_TIGHT = 14
"""Px: the smallest window with a search of ±3. A smaller cell seldom has the room to match."""
_FRAMES = 3
"""So many frames are measured."""
_OPTIONS = {
    "stops": "If each lit patch is a source that moves, give --figure, and if the cells touch, --touching.",
    "touching": "If each lenslet shows a spot, give --figure, and if it has a field stop, --stop.",
    "figures": "If each lit patch is a field stop, give --stop, and if the cells touch, --touching.",
}


class Trial(NamedTuple):
    """How one config has measured its frames."""

    proposal: Proposal
    valid: float
    """The part of the lit lenslets' tilts, in the best region. It is 1 for a flat, which is judged by its light."""
    outcome: str
    """Sentences that say so."""

    @property
    def covers_the_light(self) -> bool:
        """Whether every lit lenslet has a cell."""
        lattice = self.proposal.lattice
        return lattice.missed <= _STRAY * len(lattice.centres)

    def refusal(self) -> InputError | None:
        """Return why the config should not be used, or None if it may be."""
        lattice = self.proposal.lattice
        remedy = f"{_OPTIONS[lattice.kind]} --centres lists the lenslets, and --force writes the config as it is."
        if not self.covers_the_light:
            return InputError(f"the light of about {lattice.missed} lenslets lies outside all cells.", remedy)
        if self.valid < _POOR:
            return InputError(
                f"the config does not measure these frames: {self.valid:.0%} of its tilts are valid.", remedy
            )
        return None


def _shows_a_scene(config: Config, image: np.ndarray, seen: np.ndarray) -> bool:
    """Tell whether the windows of `image` have detail in common."""
    geometry = Geometry.from_config(config)
    windows = geometry.cut(np.nan_to_num(image), geometry.window)[: len(seen)][seen]
    windows = ndimage.gaussian_filter(relative(windows), (0, 1, 1))
    others = windows.sum(axis=0) - windows
    norms = np.linalg.norm(windows, axis=(1, 2)) * np.linalg.norm(others, axis=(1, 2))
    return bool(np.median(np.sum(windows * others, axis=(1, 2)) / np.maximum(norms, 1e-30)) > ALIKE)


def _flags(config: Config, frames: list[np.ndarray], dark: np.ndarray | None) -> np.ndarray:
    """Return (frames, regions, n): the flags that `config` gives, with the first frame as its reference."""
    sensor = trial_sensor(config, Calibration(dark=dark))
    sensor.set_reference(frames[0])
    return np.reshape([sensor.process(frame).flags for frame in frames], (len(frames), len(config.sensor.regions), -1))


def with_stops_written(proposal: Proposal, footage: Footage, dark: np.ndarray | None) -> Proposal:
    """Return it with `geometry.field_stop`, if its frames show the sensor that the edges of the fields are stops."""
    sensor = trial_sensor(proposal.config, Calibration(dark=dark))
    for frame in map(sensor.as_frame, footage.samples):
        sensor.inspect(frame, sensor.setup.meter.measure(frame))
    stops = sensor.setup.stops
    if stops is None or np.isnan(stops.half_widths).any():
        return proposal
    width, height = np.round(2 * stops.half_widths, 1).tolist()
    config = with_changes(proposal.config, {"geometry": {"field_stop": [width, height]}})
    note = f"The field stops are {width:g} by {height:g} px. Their edges stand still while the scene moves."
    return replace(proposal, config=config, notes=[*proposal.notes, note])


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


def try_out(proposal: Proposal, footage: Footage, dark: np.ndarray | None, may_be_flat: bool) -> Trial:
    """Measure some frames of `footage` with the config of `proposal`."""
    config, lattice = proposal.config, proposal.lattice
    try:
        flags = _flags(config, footage.samples[:_FRAMES], dark)
        # A pattern that stands still is for the flat to cure, which is taken after this.
        matched = np.isin(flags[:, :, lattice.seen], (0, Flag.STANDING))
        valid = float(matched.mean(axis=(0, 2)).max())
        trial = Trial(proposal, valid, _outcome(flags, valid))
    except UnusableFrameError as error:
        trial = Trial(proposal, 0.0, f"The first frame gives no tilts: {error}")
    if trial.valid >= _GOOD or lattice.spots or not may_be_flat:
        return trial
    image = footage.mean if dark is None else footage.mean - dark
    if lattice.blank if lattice.layout == "single" else not _shows_a_scene(config, image, lattice.seen):
        if fault := None if lattice.layout == "single" else fault_in_the_light(config, lattice, image):
            return trial._replace(outcome=f"{trial.outcome} Nor is it a flat of these cells: {fault}.")
        return Trial(proposal, 1.0, "The lenslets show no scene, as in a flat, so only their light was judged.")
    return trial


def _proposals(lattice: Lattice, footage: Footage, known: Known, dark: np.ndarray | None) -> Iterator[Proposal]:
    """Yield the plain config for `lattice`, and then one that suits harder frames."""
    plain = propose(lattice, footage, known, dark)
    yield plain
    if lattice.spots and not plain.config.sensor.subtract_plane:
        config = with_changes(plain.config, {"sensor": {"subtract_plane": True}})
        note = "Set sensor.subtract_plane, as the light under the spots slopes."
        yield replace(plain, config=config, notes=[*plain.notes, note])
    if lattice.kind == "stops" and lattice.side < _TIGHT:
        wider = propose(replace(lattice, side=_TIGHT), footage, known, dark)
        yield replace(
            wider, notes=[*wider.notes, "The stops are so small that the end of the search meets their edge."]
        )


def best_trial(lattices: Iterable[Lattice], footage: Footage, known: Known, dark: np.ndarray | None = None) -> Trial:
    """Return the trial of the first of `lattices` that measures well, or else of the best. It may raise InputError."""
    trials: list[Trial] = []
    refusals = []
    for lattice in lattices:
        try:
            for proposal in _proposals(lattice, footage, known, dark):
                trials.append(try_out(proposal, footage, dark, may_be_flat=not any(each.valid for each in trials)))
                if trials[-1].covers_the_light and trials[-1].valid >= _GOOD:
                    return trials[-1]
        except InputError as error:
            refusals.append(error)
    if not trials:
        raise refusals[0]
    return max(trials, key=lambda trial: (trial.covers_the_light, trial.valid))
