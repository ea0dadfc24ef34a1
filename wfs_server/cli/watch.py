import time

from wfs_server.cli.common import ConfigPath, Countdown, Seconds, read_config

_SILENCE_S = 1.5


def watch(config: ConfigPath = None, seconds: Seconds = None) -> None:
    """Show a running daemon's figures in the terminal."""
    from wfs_server.cli.display import Display, daemon_figures
    from wfs_server.protocol.client import TiltSubscriber
    from wfs_server.protocol.status import StatusSubscriber
    from wfs_server.protocol.verdict import STOPPED

    endpoints = read_config(config).endpoints
    running, heard, slopes = Countdown().start(seconds), time.monotonic(), None
    with (
        StatusSubscriber(endpoints.status) as statuses,
        TiltSubscriber(endpoints.slopes) as tilts,
        Display() as display,
    ):
        while running:
            if status := statuses.poll(0.25):
                heard, slopes = time.monotonic(), tilts.poll(0.05) or slopes
                if display.due:
                    display.show(daemon_figures(status, slopes))
            elif display.due and time.monotonic() - heard > _SILENCE_S:
                absent = f"no daemon at {endpoints.status}. Start one with: wfs-server serve"
                display.show({"state": absent, "verdict": STOPPED})
