from pathlib import Path
from typing import Annotated

import typer

from wfs_server.cli.common import AsJson, ConfigOption, Countdown, Seconds, output_option


def seeing(
    inputs: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="[CONFIG] [RECORDING]...",
            help="A TOML config, and files from record or process. With no file it follows the daemon.",
            show_default=False,
        ),
    ] = None,
    config: ConfigOption = None,
    output: Annotated[
        Path | None, output_option("Add a row each second. Earlier days get dated files.", metavar="LOG.csv")
    ] = None,
    plot: Annotated[Path | None, typer.Option(metavar="PICTURE", help="Draw the day.")] = None,
    interaction: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The loop's interaction matrix, for r0 in closed loop.")
    ] = None,
    seconds: Seconds = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Keep no earlier picture. A log is added to.")] = False,
    as_json: AsJson = False,
) -> None:
    """Log r0, tau0, the wind and the layers by height, from a daemon or from files of tilts."""
    running = Countdown()

    from wfs_server.cli.seeing_run import Request, run_seeing

    run_seeing(Request(inputs or [], config, output, plot, interaction, seconds, overwrite, as_json), running)
