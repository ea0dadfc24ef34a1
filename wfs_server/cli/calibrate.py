"""`wfs-server calibrate`: the detector, the offsets and the geometry."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from wfs_server.cli.common import AsJson, ConfigOption, Frames, read_config, with_progress
from wfs_server.cli.ctl import ask, show
from wfs_server.cli.geometry import Hdu, geometry, open_frames, refuse_lone_hdu
from wfs_server.errors import EndpointError, InputError, UnfitCalibrationError

if TYPE_CHECKING:
    from wfs_server.sensor.calibration import Calibration

    Change = Callable[[Calibration], Calibration]

app = typer.Typer(
    help="Find the lenslets, and calibrate from files or in a running daemon.",
    no_args_is_help=True,
    rich_markup_mode=None,
)
FrameFile = Annotated[
    Path | None,
    typer.Argument(metavar="[FILE]", help="Frames to average, with no need of a daemon. The default is its live ones."),
]
_NO_DAEMON = "No daemon is running, so `process` and the next `serve` will use it."
_SCENE_FRAMES = 8


class Part(StrEnum):
    DARK = "dark"
    FLAT = "flat"
    BAD_PIXELS = "bad-pixels"
    OFFSETS = "offsets"


def _daemon_status(config: Path | None) -> dict[str, Any] | None:
    try:
        return ask(config, "status")
    except EndpointError:
        return None


def _change(config: Path | None, as_json: bool, change: "Change", command: str, **arguments: Any) -> None:
    """Send the request if a daemon answers, and else make the same `change` in the folder."""
    from wfs_server.calibration.stored import amend

    if _daemon_status(config):
        show(ask(config, command, **arguments), as_json)
    else:
        show(amend(change, read_config(config)), as_json, _NO_DAEMON)


def _from_file(
    config: Path | None,
    as_json: bool,
    file: Path,
    hdu: str | None,
    make: "Callable[..., Calibration]",
    sun: Path | None = None,
    **options: Any,
) -> None:
    from wfs_server.calibration.stored import amend

    settings, left_out = read_config(config), list[int]()
    options["told"] = left_out.append

    def change(calibration: "Calibration") -> "Calibration":
        # A dark and a flat in one calibration must lie the same way up.
        frames = open_frames(file, settings.camera.shape, hdu, row_order=calibration.row_order)
        scene = open_frames(sun, settings.camera.shape, option=None, row_order=frames.row_order) if sun else None
        tried_on = {} if scene is None else {"scene": list(itertools.islice(scene, _SCENE_FRAMES))}
        calibration = replace(calibration, row_order=frames.row_order)
        try:
            return make(calibration, with_progress(frames, "Averaging", len(frames)), settings, **tried_on, **options)
        except UnfitCalibrationError as error:
            raise error.at(file) from None

    reply = amend(change, settings)
    status = _daemon_status(config)
    remark = "The running daemon has another calibration.folder, and is unchanged." if status else _NO_DAEMON
    if status and status["settings"]["calibration"]["folder"] == settings.calibration.folder:
        ask(config, "load_calibration", file=reply["file"], or_later=True)
        remark = "The running daemon now uses it."
    show(reply | {"left_out": sum(left_out)}, as_json, remark)


@app.command()
def dark(
    file: FrameFile = None, config: ConfigOption = None, frames: Frames = 200, hdu: Hdu = None, as_json: AsJson = False
) -> None:
    """Take the dark, and find hot pixels. Block the light first."""
    refuse_lone_hdu(file, hdu)
    if file is None:
        show(ask(config, "calibrate", kind="dark", frames=frames), as_json)
        return
    from wfs_server.calibration.detector import with_dark

    _from_file(config, as_json, file, hdu, with_dark)


@app.command()
def flat(
    file: FrameFile = None,
    config: ConfigOption = None,
    frames: Frames = 1000,
    sun: Annotated[Path | None, typer.Option(metavar="FILE", help="Frames of the Sun to try a FILE's flat on.")] = None,
    force: Annotated[bool, typer.Option("--force", help="Accept a flat that seems to show the scene.")] = False,
    hdu: Hdu = None,
    as_json: AsJson = False,
) -> None:
    """Take the flat, and find weak pixels. Defocus the Sun, or keep the telescope moving.

    A flat from a file may be raw, dark-subtracted or normalised to 1.
    """
    refuse_lone_hdu(file, hdu)
    if file is None:
        if sun:
            raise InputError("--sun goes with a flat from a FILE.", "A daemon tries its flat on frames of its own.")
        show(ask(config, "calibrate", kind="flat", frames=frames, force=force), as_json)
        return
    from wfs_server.calibration.detector import with_flat

    _from_file(config, as_json, file, hdu, with_flat, sun, force=force)


@app.command()
def offsets(
    config: ConfigOption = None,
    frames: Frames = 200,
    file: Annotated[
        Path | None, typer.Option(help="A table of x and y for each subaperture, in arcsec unless its header says px.")
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Keep live offsets that moving air makes uncertain.")] = False,
    as_json: AsJson = False,
) -> None:
    """Take the tilt offsets. They come from a flat wavefront or a pinhole, or from a file."""
    if file is None:
        show(ask(config, "calibrate", kind="offsets", frames=frames, force=force), as_json)
        return
    from wfs_server.calibration.changes import with_offsets
    from wfs_server.files.tables import read_pairs

    pairs = read_pairs(file, "arcsec", read_config(config).sensor.plate_scale).tolist()
    _change(config, as_json, lambda old: with_offsets(old, pairs), "set_offsets", offsets=pairs)


@app.command()
def bad_pixels(
    mask: Annotated[Path, typer.Argument(help="A frame, not 0 where bad.")],
    config: ConfigOption = None,
    hdu: Hdu = None,
    as_json: AsJson = False,
) -> None:
    """Mark bad pixels besides those that the dark and the flat show."""
    from wfs_server.calibration.averaging import mean_of
    from wfs_server.calibration.changes import with_bad_pixels

    settings = read_config(config)
    rows, columns = mean_of(open_frames(mask, settings.camera.shape, hdu)).nonzero()
    pixels = list(zip(columns.tolist(), rows.tolist(), strict=True))
    _change(config, as_json, lambda old: with_bad_pixels(old, pixels, settings), "set_bad_pixels", pixels=pixels)


@app.command()
def clear(part: Part, config: ConfigOption = None, as_json: AsJson = False) -> None:
    """Drop one part of the calibration."""
    from wfs_server.calibration.changes import without

    kind = part.replace("-", "_")
    _change(config, as_json, lambda old: without(old, kind), "clear_calibration", kind=kind)


@app.command()
def restore(name: str, config: ConfigOption = None, as_json: AsJson = False) -> None:
    """Go back to an earlier file. Give its name in calibration.folder."""
    from wfs_server.calibration import stored
    from wfs_server.files.calibrations import CalibrationFolder

    settings = read_config(config)
    if _daemon_status(config):
        show(ask(config, "load_calibration", file=name), as_json)
    else:
        show(stored.save(CalibrationFolder(settings).load(name), settings), as_json, _NO_DAEMON)


app.command()(geometry)
