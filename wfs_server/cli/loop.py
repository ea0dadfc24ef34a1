from pathlib import Path
from typing import Annotated

import typer

from wfs_server.cli.common import (
    AsJson,
    ConfigOption,
    ConfigPath,
    Countdown,
    Overwrite,
    Seconds,
    output_option,
    print_report,
    read_config,
)
from wfs_server.errors import ConfigError
from wfs_server.readiness import announce_ready


def loop(
    config: ConfigPath = None,
    config_option: ConfigOption = None,
    gain: Annotated[float, typer.Option(min=0, max=2, help="Of the integrator.")] = 0.5,
    leak: Annotated[float, typer.Option(min=0, max=1, help="The fraction of the command forgotten each frame.")] = 0.01,
    regularisation: Annotated[float, typer.Option(min=1e-6, help="In arcsec². More trusts the tilts less.")] = 0.02,
    seconds: Seconds = None,
    save_interaction: Annotated[
        Path | None, output_option("Save the interaction matrix, as .fits or .npy.", "--save-interaction")
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="PICTURE", help="At the end, plot the rejection beside its theory.")
    ] = None,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
) -> None:
    """Run the example controller: close the loop between the daemon and the simulator's mirrors."""
    from wfs_server.controller import rejection, session
    from wfs_server.controller.bench import calibrate_in_still_air
    from wfs_server.controller.controller import Controller
    from wfs_server.files.atomic import PLOT_SUFFIXES, refuse_existing, require_suffix
    from wfs_server.logs import background_logging
    from wfs_server.protocol.client import TiltSubscriber
    from wfs_server.protocol.control import ControlClient
    from wfs_server.protocol.mirror import MirrorClient

    settings, log = read_config(config, config_option), session.log
    if settings.mirror.endpoint is None:
        raise ConfigError("the config has no mirror.endpoint.", "Run simulate, serve and loop with closed-loop.toml.")
    for path, suffixes in ((save_interaction, session.MATRIX_SUFFIXES), (plot, PLOT_SUFFIXES)):
        if path:
            require_suffix(path, suffixes)
            refuse_existing(path, overwrite)
    with (
        background_logging(),
        TiltSubscriber(settings.endpoints.slopes) as tilts,
        MirrorClient(settings.mirror.endpoint) as mirror,
    ):
        controller = Controller(tilts, mirror, gain, leak, regularisation)
        log.info("measuring the interaction matrix of %d actuators", len(controller.command) - 2)
        calibrate_in_still_air(controller, mirror, ControlClient.from_config(settings))
        if save_interaction:
            session.save_interaction(controller.controlled, save_interaction, overwrite)
        countdown = Countdown()
        if plot:
            log.info("watching the open loop for %d frames", rejection.FRAMES)
            opened, closed = session.watch_open_loop(controller, countdown.__bool__), rejection.Trace(controller)
        if as_json:
            mirror.request("reset_exposure")
        announce_ready(log, "closing the loop")
        session.keep_closed(controller, countdown.start(seconds).__bool__, closed if plot else None)
        if plot:
            session.save_rejection(controller, mirror, opened, closed, plot, overwrite)
        if as_json:
            figures = {key: value for key, value in mirror.request("report").items() if key != "dm"}
            print_report(as_json, figures | {"holding": controller.holding})
