from typing import Annotated

import typer

from wfs_server.cli.common import ConfigPath, on_stop_signal


def serve(
    config: ConfigPath = None,
    verbose: Annotated[bool, typer.Option("--verbose", "-v", help="Also log each renewal of the reference.")] = False,
) -> None:
    """Run the daemon: measure the camera's frames and publish their tilts."""
    import logging

    from wfs_server.config import load_config
    from wfs_server.daemon.server import Daemon
    from wfs_server.logs import background_logging

    with background_logging(logging.DEBUG if verbose else logging.INFO), Daemon(load_config(config)) as daemon:
        on_stop_signal(daemon.stop)
        daemon.run()
