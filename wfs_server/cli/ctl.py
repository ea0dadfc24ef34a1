"""`wfs-server ctl`: control of a running daemon."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from wfs_server.cli.common import AsJson, ConfigOption, read_config
from wfs_server.errors import InputError

app = typer.Typer(help="Control a running daemon.", no_args_is_help=True, rich_markup_mode=None)


def ask(config: Path | None, command: str, **arguments: Any) -> dict[str, Any]:
    from wfs_server.protocol.control import ControlClient

    return ControlClient.from_config(read_config(config)).request(command, **arguments)


def show(reply: dict[str, Any]) -> None:
    print("; ".join(f"{key.replace('_', ' ')}: {json.dumps(value)}" for key, value in reply.items()))


@app.command()
def status(config: ConfigOption = None, as_json: AsJson = False) -> None:
    """Show the daemon's state and figures."""
    reply = ask(config, "status")
    if as_json:
        print(json.dumps(reply))
        return
    from wfs_server.cli.display import daemon_figures
    from wfs_server.protocol.status import Status

    for name, text in daemon_figures(Status.model_validate(reply), None).items():
        print(f"{name:<12} {text}")


@app.command()
def new_reference(config: ConfigOption = None) -> None:
    """Take a new reference and a new zero point."""
    show(ask(config, "new_reference"))


@app.command()
def refresh_reference(
    config: ConfigOption = None,
    force: Annotated[bool, typer.Option("--force", help="Accept cloud and blur.")] = False,
) -> None:
    """Take a new reference and keep the zero point."""
    show(ask(config, "refresh_reference", force=force))


@app.command(context_settings={"ignore_unknown_options": True})
def lock_point(
    x: float,
    y: float,
    config: ConfigOption = None,
    relative: Annotated[bool, typer.Option("--relative", help="Move from the present lock point.")] = False,
) -> None:
    """Make a tip-tilt of X, Y arcsec read as zero. A closed loop then moves the image there."""
    show(ask(config, "lock_point", tilt=[x, y], relative=relative))


@app.command()
def mask(subapertures: Annotated[list[int] | None, typer.Argument()] = None, config: ConfigOption = None) -> None:
    """Mask these subapertures and no others. With none, unmask all."""
    show(ask(config, "mask", subapertures=subapertures or []))


@app.command("set")
def configure(
    settings: Annotated[list[str], typer.Argument(metavar="KEY=VALUE...")], config: ConfigOption = None
) -> None:
    """Change algorithms until the daemon stops. For example: set mismatch=adf2 refine=true."""
    changes = {}
    for setting in settings:
        key, equals, value = setting.partition("=")
        if not equals:
            raise InputError(f"{setting!r} has no value.", "Write KEY=VALUE, such as mismatch=adf2.")
        changes[key.removeprefix("sensor.")] = {"true": True, "false": False}.get(value.lower(), value)
    show(ask(config, "configure", sensor=changes))


def keys(folder: Path) -> None:
    """Make the CURVE keys that control needs on any address but loopback."""
    from wfs_server.protocol.keys import make_keys

    make_keys(folder)
    print(f'Put this in the config:\n\n[control]\nkeys = "{folder.resolve()}"\n')
    print("On another host, ctl needs a folder with client.key_secret and server.key from there.")
