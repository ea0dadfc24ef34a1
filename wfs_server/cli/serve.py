from typing import Annotated

import typer

from wfs_server.cli.common import ConfigOption, ConfigPath, on_stop_signal, read_config


def serve(
    config: ConfigPath = None,
    config_option: ConfigOption = None,
    verbose: Annotated[bool, typer.Option("--verbose", "-v", help="Also log each renewal of the reference.")] = False,
    uncalibrated: Annotated[bool, typer.Option("--uncalibrated", help="Start without the saved calibration.")] = False,
) -> None:
    """Run the daemon: measure the camera's frames and publish their tilts."""
    import logging
    import os

    from wfs_server.daemon.server import Daemon
    from wfs_server.logs import background_logging

    with (
        background_logging(logging.DEBUG if verbose else logging.INFO),
        Daemon(read_config(config, config_option), not uncalibrated) as daemon,
    ):
        on_stop_signal(daemon.stop)
        daemon.run()
    # All is closed. A thread that is still inside a long native call could abort the interpreter's own exit.
    os._exit(0)
