import time

from wfs_server.cli.common import AsJson, ConfigOption, ConfigPath, Countdown, Seconds, print_report, read_config

_SILENCE_S = 1.5


def watch(
    config: ConfigPath = None, config_option: ConfigOption = None, seconds: Seconds = None, as_json: AsJson = False
) -> None:
    """Show a running daemon's figures in the terminal. With --json it prints each status on a line."""
    from wfs_server.cli.display import Display, daemon_figures
    from wfs_server.protocol.client import TiltSubscriber
    from wfs_server.protocol.status import StatusSubscriber
    from wfs_server.protocol.verdict import STOPPED

    endpoints = read_config(config, config_option).endpoints
    running = Countdown().start(seconds)
    heard, slopes = time.monotonic(), None
    with (
        StatusSubscriber(endpoints.status) as statuses,
        TiltSubscriber(endpoints.slopes) as tilts,
        Display(stderr=as_json) as display,
    ):
        while running:
            if status := statuses.poll(0.25):
                heard, slopes = time.monotonic(), tilts.poll(0.05) or slopes
                if as_json:
                    print_report(as_json, status.model_dump(mode="json"))
                elif display.due:
                    display.show(daemon_figures(status, slopes))
            elif display.due and time.monotonic() - heard > _SILENCE_S:
                absent = f"no daemon at {endpoints.status}. Start one with: wfs-server serve"
                display.show({"state": absent, "verdict": STOPPED})
