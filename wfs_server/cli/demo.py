from typing import Annotated

import typer

from wfs_server.cli.common import AsJson, ConfigOption, ConfigPath, Countdown, Seconds, print_report, read_config


def demo(
    config: ConfigPath = None,
    config_option: ConfigOption = None,
    seconds: Seconds = None,
    closed_loop: Annotated[
        bool, typer.Option("--closed-loop", help="Also correct the wavefront with a mirror.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Run a simulated camera, the daemon and the monitor as real processes, and show their figures.

    CONFIG gives the sensor to simulate. Its camera, endpoints and calibration are left alone. The optics are
    the fast ones, unless it sets simulator.optics.

    The seconds count from the first tilts, or from when the loop closes. With --json they default to 10.
    """
    running = Countdown()

    from wfs_server.cli.demo_run import run_demo

    seconds = 10 if as_json and seconds is None else seconds
    summary = run_demo(read_config(config, config_option), running, seconds, closed_loop, quiet=as_json)
    if summary:
        print_report(as_json, summary)
