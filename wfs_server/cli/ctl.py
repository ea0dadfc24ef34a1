"""`wfs-server ctl`: control of a running daemon."""

import json
from contextlib import suppress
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


def _table_and_key(name: str) -> tuple[str, str]:
    from wfs_server.config.models import FlagsConfig, ReferenceConfig

    for table, model in (("reference", ReferenceConfig), ("flags", FlagsConfig)):
        if name in model.model_fields or name.startswith(f"{table}."):
            return table, name.removeprefix(f"{table}.")
    return "sensor", name.removeprefix("sensor.")


def _value(text: str) -> object:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return {"true": True, "false": False}.get(text.lower(), text)


@app.command("set")
def configure(
    settings: Annotated[list[str], typer.Argument(metavar="KEY=VALUE...")], config: ConfigOption = None
) -> None:
    """Change algorithms, renewal or flags until the daemon stops. For example: set mismatch=adf2 renew=false."""
    changes: dict[str, dict[str, object]] = {}
    for setting in settings:
        name, equals, text = setting.partition("=")
        if not equals:
            raise InputError(f"{setting!r} has no value.", "Write KEY=VALUE, such as mismatch=adf2.")
        table, key = _table_and_key(name)
        changes.setdefault(table, {})[key] = _value(text)
    reply = ask(config, "configure", **changes)
    show({key: value for key, value in reply.items() if key in changes or key == "backend"})


@app.command()
def mean_tilts(
    config: ConfigOption = None,
    frames: Annotated[int, typer.Option(min=1, max=100_000, help="How many frames to average.")] = 100,
    as_json: AsJson = False,
) -> None:
    """Average each subaperture's valid tilts over the next frames, as for an interaction matrix."""
    reply = ask(config, "mean_tilts", frames=frames)
    if as_json:
        print(json.dumps(reply))
        return
    print("subaperture  x_arcsec  y_arcsec  scatter_x  scatter_y  valid")
    rows = zip(*reply["tilts"], *reply["scatter"], reply["valid"], strict=True)
    for number, (x, y, scatter_x, scatter_y, valid) in enumerate(rows):
        print(f"{number:11}  {x:+8.4f}  {y:+8.4f}  {scatter_x:9.4f}  {scatter_y:9.4f}  {valid:5.0%}")


def keys(folder: Path) -> None:
    """Make the CURVE keys that control needs on any address but loopback."""
    from wfs_server.protocol.keys import make_keys

    make_keys(folder)
    print(f'Put this in the config:\n\n[control]\nkeys = "{folder.resolve()}"\n')
    print("On another host, ctl needs a folder with client.key_secret and server.key from there.")
