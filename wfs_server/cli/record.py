from pathlib import Path
from typing import Annotated

import typer

from wfs_server.cli.common import (
    AsJson,
    ConfigOption,
    ConfigPath,
    Countdown,
    Seconds,
    output_option,
    print_report,
    read_config,
)


def record(
    config: ConfigPath = None,
    config_option: ConfigOption = None,
    output: Annotated[Path, output_option("Where the files go.", metavar="FOLDER")] = Path("recordings"),
    seconds: Seconds = None,
    rotate: Annotated[float, typer.Option(min=0.1, help="Start a new file after this many seconds.")] = 30.0,
    burst: Annotated[
        int | None, typer.Option(min=1, help="Save this many raw frames in place of tilts, and exit.")
    ] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Not needed: each file has a new name.")] = False,
    as_json: AsJson = False,
) -> None:
    """Record a running daemon's tilts as AOT FITS files. It fails if it has recorded nothing."""
    running = None if burst else Countdown()
    settings = read_config(config, config_option)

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
        text = f"Wrote {burst} frames to {path}. The daemon skipped {missing} between them."
        print_report(as_json, {"output": str(path), "frames": burst, "skipped": missing}, text)
        return
    make_folder(output)
    with background_logging():
        recorder = Recorder(settings, output, rotate)
        recorder.run(running.start(seconds).__bool__)
    print_report(as_json, {"output": str(output), "frames": recorder.frames, "lost": recorder.lost})
