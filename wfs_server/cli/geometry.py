"""`wfs-server calibrate geometry`."""

import math
import sys
import tomllib
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from wfs_server.cli.common import AsJson, Frames, Overwrite, output_option, print_report, read_as_written, with_progress
from wfs_server.cli.ctl import ask
from wfs_server.errors import InputError, RegionOutsideError

if TYPE_CHECKING:
    import numpy as np

    from wfs_server.calibration.lenslets.field_shape import Kind
    from wfs_server.calibration.lenslets.footage import Footage
    from wfs_server.config import Config
    from wfs_server.files.frames import FrameFiles

Hdu = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="The FITS extension, HDF5 dataset or TIFF channel of the file to read."),
]


def open_frames(
    file: Path,
    shape: tuple[int, int] | None = None,
    hdu: str | None = None,
    option: str | None = "--hdu",
    row_order: str | None = None,
) -> "FrameFiles":
    """Says what it leaves out."""
    from wfs_server.files.frames import FrameFiles

    frames = FrameFiles([file], shape, hdu=hdu, option=option, row_order=row_order)
    for note in frames.notes:
        print(note, file=sys.stderr)
    return frames


def refuse_lone_hdu(file: Path | None, hdu: str | None) -> None:
    if file is None and hdu is not None:
        raise typer.BadParameter("it names a part of a FILE, and none is given.", param_hint="--hdu")


def _positive(value: float | None) -> float | None:
    if value is not None and not 0 < value < math.inf:
        raise typer.BadParameter("it must be a number above 0.")
    return value


def _report(step: str) -> None:
    print(f"{step}…", file=sys.stderr, flush=True)


def _starting_config(path: Path | None) -> "Config":
    """Its regions need not fit its own lattice and window, as those are about to be replaced."""
    from wfs_server.config import SensorConfig
    from wfs_server.config.reader import decode_text, parse_config, parse_section

    try:
        return read_as_written(path)
    except RegionOutsideError:
        if path is None:
            raise
    data = tomllib.loads(decode_text(path.read_bytes()))
    central = parse_config(data | {"sensor": data["sensor"] | {"regions": [[0, 0]]}}, str(path))
    return central.model_copy(update={"sensor": parse_section(SensorConfig, data["sensor"], str(path))})


def _footage(file: Path | None, config: Path | None, count: int, hdu: str | None) -> "Footage":
    import numpy as np

    from wfs_server.calibration.lenslets.footage import Footage

    if file:
        frames = open_frames(file, hdu=hdu)
        return Footage.of(with_progress(frames, "Reading", len(frames)) if len(frames) > 1 else frames, len(frames))
    reply = ask(config, "mean_frame", frames=count)
    return Footage.of([np.frombuffer(reply["pixels"], "<f4").reshape(reply["shape"])], 1)


def _dark(file: Path, shape: tuple[int, ...], full_scale: float) -> "np.ndarray":
    import numpy as np

    from wfs_server.calibration.averaging import mean_of_alike
    from wfs_server.calibration.detector import left_out_note

    dark, _, left_out = mean_of_alike(open_frames(file, option=None), full_scale, is_dark=True)
    if left_out:
        print(f"{file}: {left_out_note(left_out)}", file=sys.stderr)
    if dark.shape != shape:
        raise InputError(
            f"{file}: the dark has the shape {list(dark.shape)}, and the frames {list(shape)}.",
            "Use this camera's dark.",
        )
    return np.asarray(np.nan_to_num(dark, posinf=0, neginf=0), np.float32)


def _kind(figure: bool | None, touching: bool) -> "Kind | None":
    if figure is None:
        return "touching" if touching else None
    if touching:
        raise typer.BadParameter("give only one of --touching, --figure and --stop.", param_hint="--touching")
    return "figures" if figure else "stops"


def geometry(
    file: Annotated[
        Path | None, typer.Argument(metavar="[FILE]", help="A frame or a cube. The default is the daemon's frames.")
    ] = None,
    config: Annotated[
        Path | None, typer.Option("--config", "-c", help="The config to start from, and the daemon's.")
    ] = None,
    output: Annotated[Path, output_option("The new config. The overlay goes beside it.")] = Path("geometry.toml"),
    plate_scale: Annotated[
        float | None, typer.Option(metavar="ARCSEC", callback=_positive, help="Arcseconds per pixel.")
    ] = None,
    bits: Annotated[int | None, typer.Option(metavar="N", min=8, max=16, help="The camera's bit depth.")] = None,
    subaperture: Annotated[
        float | None, typer.Option(metavar="METRES", callback=_positive, help="The lenslets' pitch in the pupil.")
    ] = None,
    dark: Annotated[Path | None, typer.Option(metavar="FILE", help="A dark to subtract first.")] = None,
    centres: Annotated[
        Path | None, typer.Option(metavar="FILE", help="x and y of each lenslet in px, used as they are.")
    ] = None,
    figure: Annotated[
        bool | None,
        typer.Option("--figure/--stop", help="Whether each lit patch is a source that moves, or a field stop."),
    ] = None,
    touching: Annotated[
        bool, typer.Option("--touching", help="The lenslets' fields have no dark between them.")
    ] = False,
    force: Annotated[
        bool, typer.Option("--force", help="Write the config even if it does not measure the frames.")
    ] = False,
    frames: Frames = 50,
    overwrite: Overwrite = False,
    hdu: Hdu = None,
    as_json: AsJson = False,
) -> None:
    """Find the lenslets in a flat, a pinhole, a star or the Sun. It writes a config and an overlay picture."""
    from wfs_server.calibration.lenslets.candidates import candidates
    from wfs_server.calibration.lenslets.footage import Known
    from wfs_server.calibration.lenslets.overlay import draw_overlay, summary
    from wfs_server.calibration.lenslets.trial import best_trial, with_stops_written
    from wfs_server.config import dump_config
    from wfs_server.files.atomic import drafting, refuse_existing
    from wfs_server.files.tables import read_pairs

    refuse_lone_hdu(file, hdu)
    kind = _kind(figure, touching)
    base = _starting_config(config)
    picture = output.with_suffix(".png")
    if picture == output or (file and file.resolve() in (output.resolve(), picture.resolve())):
        raise InputError(
            f"{output}: the config, its overlay and the frames need three names.", "Give another --output."
        )
    for path in (output, picture):
        refuse_existing(path, overwrite)
    listed = read_pairs(centres) if centres else None
    footage = _footage(file, config, frames, hdu)
    dark_frame = _dark(dark, footage.mean.shape, 2 ** (bits or footage.range.bits) - 1) if dark else None
    footage = replace(footage, dark=dark_frame)
    known = Known(
        config=base if config or not file else None,
        bits=bits,
        plate_scale=plate_scale,
        subaperture=subaperture,
        kind=kind,
        centres=listed,
    )
    source = file or "the camera"
    try:
        trial = best_trial(candidates(footage, known, _report), footage, known)
    except InputError as error:
        raise footage.explained(error).at(source) from None
    _report("Drawing the overlay")
    found, refusal = with_stops_written(trial.proposal, footage), trial.refusal()
    lines = [summary(found.lattice), *found.notes]
    if footage.range.wraps:
        lines.append(footage.range.wrapping().text)
    with drafting(picture, overwrite) as draft:
        draw_overlay(footage.less_dark(footage.mean), found.lattice, found.config, draft)
    figures = {
        "subapertures": len(found.config.geometry.points()),
        "overlay": str(picture),
        "notes": [*lines, trial.outcome],
        "warning": refusal and refusal.problem,
    }
    if refusal and not force:
        text = f"Wrote no config. {picture} shows the cells that were tried."
        print_report(as_json, figures | {"output": None}, lines[0], trial.outcome, text)
        raise footage.explained(refusal, has_dark=dark is not None).at(source)
    with drafting(output, overwrite) as draft:
        draft.write_text("".join(f"# {line}\n" for line in lines) + dump_config(found.config), encoding="utf-8")
    warning = [f"Warning: {refusal.problem}"] if refusal else []
    text = f"Wrote {output}. Look at {picture} before you use it."
    print_report(as_json, figures | {"output": str(output)}, *lines, trial.outcome, *warning, text)
