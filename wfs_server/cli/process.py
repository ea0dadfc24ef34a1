import sys
from pathlib import Path
from typing import Annotated

import typer

from wfs_server.cli.common import Overwrite, read_config, with_progress
from wfs_server.errors import InputError


def process(
    config: Annotated[Path, typer.Argument(help="A TOML config.")],
    frames: Annotated[list[Path], typer.Argument(help="FITS files, or a folder of them.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The AOT FITS file to write.")],
    overwrite: Overwrite = False,
) -> None:
    """Measure the frames in FITS files, and write their tilts as AOT."""
    from wfs_server.files.atomic import refuse_existing
    from wfs_server.files.calibrations import CalibrationFolder
    from wfs_server.files.frames import FitsFrames
    from wfs_server.sensor.sensor import Sensor
    from wfs_server.telemetry.offline import process_files

    settings = read_config(config)
    files = FitsFrames(frames, settings.camera.shape)
    if output.exists() and any(output.samefile(path) for path in [config, *files.paths] if path.exists()):
        raise InputError(f"{output} is one of the inputs. Choose another --output.")
    refuse_existing(output, overwrite)
    sensor = Sensor(settings, CalibrationFolder(settings).latest())
    valid = process_files(sensor, files, with_progress(files, "Measuring", len(files)), output, overwrite)
    print(f"Wrote {len(files):,} frames to {output}. {valid:.1%} of the tilts are valid.")
    if sensor.reference is None:
        print(
            "warning: no frame could give a reference. Check camera.bits, the light and the geometry.", file=sys.stderr
        )
