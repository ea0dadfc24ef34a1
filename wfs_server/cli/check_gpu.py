import sys
from typing import Annotated

import typer

from wfs_server.cli.common import AsJson, ConfigOption, ConfigPath, given_once, print_report, read_config


def check_gpu(
    config: ConfigPath = None,
    config_option: ConfigOption = None,
    frames: Annotated[int, typer.Option(min=1, help="How many frames each comparison takes.")] = 1000,
    as_json: AsJson = False,
) -> None:
    """Check an NVIDIA card against the CPU, and race the two.

    It races them on the default sensor, on dkist.toml and on your config, each calibrated and refined. It then compares
    real daemons over zmq and milk. It exits with an error if there is no card, or if the two differ.
    """
    from wfs_server.config import Config, load_config
    from wfs_server.errors import WfsError
    from wfs_server.evaluation import gpu_check

    configs = {"The default sensor": Config(), "dkist.toml": load_config("dkist.toml")}
    if config := given_once(config, config_option):
        configs[str(config)] = read_config(config)
    lines: list[str] = []

    def say(text: str) -> None:
        lines.extend(text.splitlines())
        print(text, file=sys.stderr if as_json else sys.stdout)

    try:
        gpu_check.check_gpu(configs, frames, say)
    except WfsError as error:
        print_report(as_json, {"agrees": False, "report": lines, "error": str(error)})
        raise
    print_report(as_json, {"agrees": True, "report": lines})
