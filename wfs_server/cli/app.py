"""The list of commands."""

from typing import Annotated

import typer

from wfs_server import __version__
from wfs_server.cli import (
    bench,
    calibrate,
    check,
    check_gpu,
    ctl,
    demo,
    evaluate,
    loop,
    monitor,
    process,
    record,
    seeing,
    serve,
    simulate,
    watch,
)
from wfs_server.cli.config_group import ConfigGroup

app = typer.Typer(
    help="A real-time Shack–Hartmann wavefront sensor for solar adaptive optics.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"wfs-server {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    pass


for command in (
    demo.demo,
    serve.serve,
    simulate.simulate,
    watch.watch,
    monitor.monitor,
    loop.loop,
    check.check,
    check_gpu.check_gpu,
    process.process,
    record.record,
    seeing.seeing,
    evaluate.evaluate,
    bench.bench,
    ctl.keys,
):
    # Left to itself, the list of commands cuts each summary off at the end of a line.
    app.command(short_help=str(command.__doc__).splitlines()[0])(command)
app.add_typer(ctl.app, name="ctl", cls=ConfigGroup)
app.add_typer(calibrate.app, name="calibrate", cls=ConfigGroup)
