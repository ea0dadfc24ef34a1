"""`wfs-server calibrate`: the detector, the offsets and the geometry."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from wfs_server.cli.common import ConfigOption, Overwrite
from wfs_server.cli.ctl import ask, show

app = typer.Typer(help="Calibrate a running daemon, or find the lattice.", no_args_is_help=True, rich_markup_mode=None)
Frames = Annotated[int, typer.Option(min=1, max=100_000, help="How many frames to average.")]


class Part(StrEnum):
    DARK = "dark"
    FLAT = "flat"
    BAD_PIXELS = "bad-pixels"
    OFFSETS = "offsets"


@app.command()
def dark(config: ConfigOption = None, frames: Frames = 200) -> None:
    """Take the dark, and find hot pixels. Block the light first."""
    show(ask(config, "calibrate", kind="dark", frames=frames))


@app.command()
def flat(config: ConfigOption = None, frames: Frames = 1000) -> None:
    """Take the flat, and find weak pixels. Defocus the Sun, or keep the telescope moving."""
    show(ask(config, "calibrate", kind="flat", frames=frames))


@app.command()
def offsets(
    config: ConfigOption = None,
    frames: Frames = 200,
    file: Annotated[
        Path | None, typer.Option(help="FITS or text with x and y for each subaperture, in arcsec.")
    ] = None,
) -> None:
    """Take the tilt offsets. They come from a flat wavefront or a pinhole, or from a file."""
    if file is None:
        show(ask(config, "calibrate", kind="offsets", frames=frames))
        return
    from wfs_server.files.tables import read_pairs

    show(ask(config, "set_offsets", offsets=read_pairs(file).tolist()))


@app.command()
def bad_pixels(
    mask: Annotated[Path, typer.Argument(help="A FITS frame, not 0 where bad.")], config: ConfigOption = None
) -> None:
    """Mark bad pixels besides those that the dark and the flat show."""
    from wfs_server.cli.common import read_config
    from wfs_server.files.frames import FitsFrames

    rows, columns = FitsFrames([mask], read_config(config).camera.shape).mean().nonzero()
    show(ask(config, "set_bad_pixels", pixels=list(zip(columns.tolist(), rows.tolist(), strict=True))))


@app.command()
def clear(part: Part, config: ConfigOption = None) -> None:
    """Drop one part of the calibration."""
    show(ask(config, "clear_calibration", kind=part.replace("-", "_")))


@app.command()
def restore(name: str, config: ConfigOption = None) -> None:
    """Go back to an earlier file. Give its name in calibration.folder."""
    show(ask(config, "load_calibration", file=name))


@app.command()
def geometry(
    file: Annotated[
        Path | None, typer.Argument(metavar="[FITS]", help="The default is the daemon's live frames.")
    ] = None,
    config: ConfigOption = None,
    output: Annotated[Path, typer.Option(help="The new config. The overlay goes beside it.")] = Path("geometry.toml"),
    frames: Frames = 50,
    overwrite: Overwrite = False,
) -> None:
    """Find the lenslets in a flat or a spot frame. It writes a config and an overlay picture."""
    import numpy as np

    from wfs_server.cli.lattice_output import config_for, draw_overlay, summary
    from wfs_server.config import dump_config, load_config
    from wfs_server.errors import InputError
    from wfs_server.files.atomic import drafting, refuse_existing
    from wfs_server.files.frames import FitsFrames
    from wfs_server.sensor.lattice import find_lattice

    base, picture = load_config(config), output.with_suffix(".png")
    for path in (output, picture):
        refuse_existing(path, overwrite)
    if file:
        frame = FitsFrames([file]).mean()
    else:
        reply = ask(config, "mean_frame", frames=frames)
        frame = np.frombuffer(reply["pixels"], "<f4").reshape(reply["shape"])
    try:
        lattice = find_lattice(frame, base.geometry)
    except InputError as error:
        raise InputError(f"{file or 'the camera'}: {error}") from None
    found = config_for(lattice, base, frame)
    with drafting(picture, overwrite) as draft:
        draw_overlay(frame, lattice, found, draft)
    with drafting(output, overwrite) as draft:
        draft.write_text(f"# {summary(lattice)}\n{dump_config(found)}", encoding="utf-8")
    print(summary(lattice))
    if found.sensor != base.sensor:
        print(
            f"To fit between them, the window is now {found.sensor.window} px and the search ±{found.sensor.search} px."
        )
    print(f"Wrote {output}. Look at {picture} before you use it.")
