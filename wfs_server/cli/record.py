from pathlib import Path
from typing import Annotated

import typer

from wfs_server.cli.common import ConfigPath, Countdown, Seconds, read_config


def record(
    config: ConfigPath = None,
    output: Annotated[Path, typer.Option(metavar="FOLDER", help="Where the files go.")] = Path("recordings"),
    seconds: Seconds = None,
    rotate: Annotated[float, typer.Option(min=0.1, help="Start a new file after this many seconds.")] = 30.0,
    burst: Annotated[
        int | None, typer.Option(min=1, help="Save this many raw frames in place of tilts, and exit.")
    ] = None,
) -> None:
    """Record a running daemon's tilts as AOT FITS files. It fails if it has recorded nothing."""
    running, settings = None if burst else Countdown(), read_config(config)

    from wfs_server.files.atomic import make_folder
    from wfs_server.logs import background_logging
    from wfs_server.protocol.control import ControlClient
    from wfs_server.scheduling import step_back
    from wfs_server.telemetry.burst import folder_if_used, save_burst
    from wfs_server.telemetry.recorder import Recorder

    step_back(frame_cores=settings.realtime.cpus)
    if running is None:
        with folder_if_used(output):
            path, missing = save_burst(ControlClient.from_config(settings), burst or 1, output)
        print(f"Wrote {burst} frames to {path}. The daemon skipped {missing} between them.")
        return
    make_folder(output)
    with background_logging():
        Recorder(settings, output, rotate).run(running.start(seconds).__bool__)
