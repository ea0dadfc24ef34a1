from typing import Annotated

import typer

from wfs_server.cli.common import ConfigPath, read_config


def check_gpu(
    config: ConfigPath = None,
    frames: Annotated[int, typer.Option(min=1, help="How many frames each comparison takes.")] = 1000,
) -> None:
    """Check an NVIDIA card against the CPU, and race the two.

    It races them on the default sensor, on dkist.toml and on your config, each calibrated and refined. It then compares
    real daemons over zmq and milk. It exits with an error if there is no card, or if the two differ.
    """
    from wfs_server.config import Config, load_config
    from wfs_server.evaluation import gpu_check

    configs = {"The default sensor": Config(), "dkist.toml": load_config("dkist.toml")}
    if config:
        configs[str(config)] = read_config(config)
    gpu_check.check_gpu(configs, frames, print)
