from typing import Annotated

import typer

from wfs_server.cli.common import ConfigPath, Countdown, read_config
from wfs_server.readiness import announce_ready


def monitor(
    config: ConfigPath = None,
    listen: Annotated[str, typer.Option(metavar="HOST:PORT", help="Port 0 takes a free one.")] = "127.0.0.1:8055",
) -> None:
    """Serve a read-only web page of what the sensor sees, and /metrics for Prometheus."""
    running = Countdown()

    import logging
    import threading
    from contextlib import closing

    from wfs_server.logs import background_logging
    from wfs_server.monitor.observer import Observer
    from wfs_server.monitor.web import MonitorServer
    from wfs_server.scheduling import step_back

    settings = read_config(config)
    step_back(frame_cores=settings.realtime.cpus)
    endpoint = settings.endpoints.status
    with background_logging(), closing(Observer(endpoint)) as observer, MonitorServer(listen, observer) as server:
        threading.Thread(target=server.serve_forever, args=(0.2,), daemon=True).start()
        announce_ready(logging.getLogger("wfs_server.monitor"), f"the monitor is at {server.url}")
        while running:
            observer.listen()
        server.shutdown()
