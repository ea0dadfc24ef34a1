"""One run of `process`: its files, and the function that carries it out."""

import contextlib
import itertools
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from wfs_server.calibration.changes import turned_over
from wfs_server.calibration.detector import Told, left_out_note, with_dark, with_flat
from wfs_server.config import Config
from wfs_server.errors import InputError, UnfitCalibrationError
from wfs_server.files.atomic import drafting, refuse_existing
from wfs_server.files.calibrations import CalibrationFolder
from wfs_server.files.frames import FrameFiles
from wfs_server.findings import Finding, FindingKind
from wfs_server.offline.measuring import measure_all
from wfs_server.offline.summary import Summary
from wfs_server.offline.tally import Tally
from wfs_server.offline.writers import Append, writing_aot, writing_csv
from wfs_server.sensor.calibration import Calibration
from wfs_server.sensor.sensor import Sensor
from wfs_server.wording import and_more

PICTURE_KINDS = ("png", "pdf", "svg", "jpg", "jpeg")
_BATCH = 128
_SCENE_FRAMES = 8
"""A flat is judged by so many frames of the Sun."""
_SCENE_REACH = 256
"""They are spread over so many frames at the start, because a file can only be read in order."""
Progress = Callable[[Iterable[np.ndarray], int], Iterable[np.ndarray]]


@dataclass(frozen=True, kw_only=True)
class Job:
    """It can be pickled, as can its `Summary`, so another process can carry it out."""

    config: Config
    frames: Sequence[Path]
    """Files, folders or patterns, measured as one run."""
    hdu: str | None = None
    """The extension or data set that holds the frames. It does not apply to the dark and the flat."""
    output: Path | None = None
    """CSV if its name ends in .csv, and otherwise AOT."""
    plot: Path | None = None
    dark: Path | None = None
    flat: Path | None = None
    force: bool = False
    """Use a flat that seems to show the scene."""
    overwrite: bool = False
    protected: Sequence[Path] = ()
    """Further inputs that no output may replace, such as the config's file."""


def _kind(path: Path) -> str:
    return path.suffix[1:].lower()


def _check_outputs(job: Job, inputs: Sequence[Path]) -> None:
    if job.plot and _kind(job.plot) not in PICTURE_KINDS:
        raise InputError(f"--plot {job.plot}: end its name in one of .{', .'.join(PICTURE_KINDS)}.")
    if job.plot and job.output and job.plot.resolve() == job.output.resolve():
        raise InputError(f"--output and --plot are both {job.plot}.", "Give each its own name.")
    for option, path in (("--output", job.output), ("--plot", job.plot)):
        if path is None:
            continue
        if path.exists() and any(path.samefile(other) for other in inputs if other.exists()):
            raise InputError(f"{path} is one of the inputs.", f"Choose another {option}.")
        refuse_existing(path, job.overwrite)
        if not os.access(path.parent, os.W_OK):
            raise InputError(f"{path}: the folder {path.parent} is not writable.", f"Choose another {option}.")


@contextlib.contextmanager
def _naming(path: Path | None) -> Iterator[None]:
    try:
        yield
    except UnfitCalibrationError as error:
        raise error.at(path) from None


def _calibration(job: Job, files: FrameFiles, notes: list[str]) -> Calibration:
    """Return the config's, with the job's dark and flat in place of its own, and add their readers' `notes`.

    It checks the outputs before the long work.
    """
    config, folder = job.config, CalibrationFolder(job.config)
    dark, flat = (
        None if path is None else FrameFiles([path], config.camera.shape, option=None, row_order=files.row_order)
        for path in (job.dark, job.flat)
    )
    notes += [note for read in (dark, flat) if read is not None for note in read.notes]
    calibration = folder.latest()
    if turned := turned_over(calibration, files.row_order):
        notes.append(f"{calibration.name}: its ROWORDER is not that of the frames, so it is turned over.")
        calibration = turned
    inputs = [path for read in (files, dark, flat) if read is not None for path in read.paths]
    inputs += [Path(name) for name in (config.modes.matrix, config.seeing.interaction) if name]
    _check_outputs(job, [*inputs, *job.protected, *folder.path.glob("calibration-*.fits")])

    def noting(path: Path | None) -> Told:
        return lambda count: notes.extend([f"{path}: {left_out_note(count)}"] if count else [])

    if dark is not None:
        with _naming(job.dark):
            calibration = with_dark(calibration, dark, config, told=noting(job.dark))
    if flat is not None:
        stride = max(min(len(files), _SCENE_REACH) // _SCENE_FRAMES, 1)
        scene = list(itertools.islice(files, 0, stride * _SCENE_FRAMES, stride))
        with _naming(job.flat):
            calibration = with_flat(calibration, flat, config, scene=scene, force=job.force, told=noting(job.flat))
    return calibration


@contextlib.contextmanager
def _writing(job: Job, output: Path, sensor: Sensor, length: int, time_source: str) -> Iterator[Append]:
    cards = {"TIMESRC": time_source, "CALIB": sensor.setup.calibration.name}
    cards |= {key: path.name for key, path in (("DARKFILE", job.dark), ("FLATFILE", job.flat)) if path}
    with (
        drafting(output, job.overwrite) as draft,
        writing_csv(draft, sensor) if _kind(output) == "csv" else writing_aot(draft, sensor, length, cards) as append,
    ):
        yield append


def process_files(job: Job, progress: Progress = lambda frames, _: frames) -> Summary:
    """Measure the job's frames and write its outputs, also if no tilt is valid. `progress` wraps the frames."""
    files = FrameFiles(job.frames, job.config.camera.shape, hdu=job.hdu)
    notes = list(files.notes)
    sensor = Sensor(job.config, _calibration(job, files, notes))
    length = len(files)
    timing = files.timing(job.config.camera.frame_rate)
    tally = Tally(sensor, length)
    consumers: list[Append] = []
    if job.plot:
        from wfs_server.offline.plot import draw
        from wfs_server.offline.series import Series

        series = Series(length, sensor.geometry.count)
        consumers.append(series.add)
    with contextlib.ExitStack() as stack:
        if job.output:
            consumers.append(stack.enter_context(_writing(job, job.output, sensor, length, timing.source)))
        # A batch holds no frame, which may be a thousand times the size of its measurement.
        measurements, messages = [], []
        for measured in measure_all(sensor, progress(files, length), timing.stamps):
            tally.add_frame(measured)
            measurements.append(measured.measurement)
            messages.append(measured.message)
            if len(messages) == _BATCH or measured.message.seq == length - 1:
                tally.add_batch(measurements)
                for consume in consumers:
                    consume(messages)
                measurements, messages = [], []
    summary = tally.summary([Finding(FindingKind.FRAME_TIMES, text) for text in timing.warnings], notes)
    if job.plot:
        name = and_more(files.paths[0].name, len(files.paths))
        with drafting(job.plot, job.overwrite) as draft:
            draw(draft, _kind(job.plot), name, summary, tally, series, sensor.geometry)
    return summary
