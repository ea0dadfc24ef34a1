from typing import Annotated

import typer

from wfs_server.cli.common import ConfigPath, Countdown, Seconds, read_config
from wfs_server.errors import ConfigError
from wfs_server.readiness import announce_ready


def loop(
    config: ConfigPath = None,
    gain: Annotated[float, typer.Option(min=0, max=2, help="Of the integrator.")] = 0.5,
    leak: Annotated[float, typer.Option(min=0, max=1, help="The part of the command forgotten each frame.")] = 0.01,
    regularisation: Annotated[float, typer.Option(min=1e-6, help="In arcsec². More trusts the tilts less.")] = 0.02,
    seconds: Seconds = None,
) -> None:
    """Run the example controller: close the loop between the daemon and the simulator's mirrors."""
    import logging

    from wfs_server.controller.bench import calibrate_in_still_air
    from wfs_server.controller.controller import Controller
    from wfs_server.logs import background_logging
    from wfs_server.protocol.client import TiltSubscriber
    from wfs_server.protocol.control import ControlClient
    from wfs_server.protocol.mirror import MirrorClient

    settings, log = read_config(config), logging.getLogger("wfs_server.controller")
    if settings.mirror.endpoint is None:
        raise ConfigError("the config has no mirror.endpoint.", "Run simulate, serve and loop with closed-loop.toml.")
    with (
        background_logging(),
        TiltSubscriber(settings.endpoints.slopes) as tilts,
        MirrorClient(settings.mirror.endpoint) as mirror,
    ):
        controller = Controller(tilts, mirror, gain, leak, regularisation)
        log.info("measuring the interaction matrix of %d actuators", len(controller.command) - 2)
        calibrate_in_still_air(controller, mirror, ControlClient.from_config(settings))
        announce_ready(log, "closing the loop")
        running, reported = Countdown().start(seconds), None
        while running:
            controller.step()
            if controller.holding != reported:
                reported = controller.holding
                log.info(f"holding the mirror: {reported}" if reported else "the loop is closed")
