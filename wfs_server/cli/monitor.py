from typing import Annotated

import typer

from wfs_server.cli.common import ConfigOption, ConfigPath, Countdown, read_config
from wfs_server.readiness import announce_ready


def monitor(
    config: ConfigPath = None,
    config_option: ConfigOption = None,
    listen: Annotated[str, typer.Option(metavar="HOST:PORT", help="Port 0 takes a free one.")] = "127.0.0.1:8055",
    control: Annotated[
        bool, typer.Option("--control", help="Add buttons, for whoever has the printed secret.")
    ] = False,
) -> None:
    """Serve a web page of what the sensor sees, and /metrics for Prometheus."""
    running = Countdown()

    import logging
    import threading
    from contextlib import closing

    from wfs_server.logs import background_logging
    from wfs_server.monitor.observer import Observer
    from wfs_server.monitor.web import MonitorServer
    from wfs_server.protocol.control import ControlClient
    from wfs_server.scheduling import step_back

    settings = read_config(config, config_option)
    step_back(frame_cores=settings.realtime.cpus)
    endpoint = settings.endpoints.status
    client = ControlClient.from_config(settings) if control else None
    log = logging.getLogger("wfs_server.monitor")
    with (
        background_logging(),
        closing(Observer(endpoint)) as observer,
        MonitorServer(listen, observer, client) as server,
    ):
        threading.Thread(target=server.serve_forever, args=(0.2,), daemon=True).start()
        if server.actions:
            log.info("with its controls: %s#secret=%s", server.url, server.actions.secret)
        announce_ready(log, f"the monitor is at {server.url}")
        while running:
            observer.listen()
        server.shutdown()
