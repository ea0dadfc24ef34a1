"""`wfs-server ctl`: control of a running daemon."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import typer

from wfs_server.cli.common import AsJson, ConfigOption, Overwrite, given_once, output_option, print_report, read_config
from wfs_server.errors import InputError

app = typer.Typer(help="Control a running daemon.", no_args_is_help=True, rich_markup_mode=None)


def ask(config: Path | None, command: str, **arguments: Any) -> dict[str, Any]:
    from wfs_server.protocol.control import ControlClient

    return ControlClient.from_config(read_config(config)).request(command, **arguments)


def show(reply: dict[str, Any], as_json: bool, *remarks: str) -> None:
    line = "; ".join(f"{key.replace('_', ' ')}: {json.dumps(value)}" for key, value in reply.items())
    print_report(as_json, reply, line, *remarks)


@app.command()
def status(config: ConfigOption = None, as_json: AsJson = False) -> None:
    """Show the daemon's state and figures."""
    from wfs_server.cli.display import daemon_figures
    from wfs_server.protocol.status import Status

    reply = ask(config, "status")
    figures = {} if as_json else daemon_figures(Status.model_validate(reply), None)
    print_report(as_json, reply, *(f"{name:<12} {text}" for name, text in figures.items()))


@app.command()
def new_reference(config: ConfigOption = None, as_json: AsJson = False) -> None:
    """Take a new reference and a new zero point."""
    show(ask(config, "new_reference"), as_json)


@app.command()
def refresh_reference(
    config: ConfigOption = None,
    force: Annotated[bool, typer.Option("--force", help="Accept cloud and blur.")] = False,
    as_json: AsJson = False,
) -> None:
    """Take a new reference and keep the zero point."""
    show(ask(config, "refresh_reference", force=force), as_json)


@app.command(context_settings={"ignore_unknown_options": True})
def lock_point(
    x: float,
    y: float,
    config: ConfigOption = None,
    relative: Annotated[bool, typer.Option("--relative", help="Move from the present lock point.")] = False,
    rate: Annotated[float | None, typer.Option(help="Travel there at so many arcsec/s, over any distance.")] = None,
    as_json: AsJson = False,
) -> None:
    """Make a tip-tilt of X, Y arcsec read as zero. A closed loop then moves the image there."""
    remarks = ["It is on its way. `wfs-server watch` shows how far it has come."] if rate else []
    show(ask(config, "lock_point", tilt=[x, y], relative=relative, rate=rate), as_json, *remarks)


@app.command()
def mask(
    subapertures: Annotated[list[int] | None, typer.Argument()] = None,
    config: ConfigOption = None,
    add: Annotated[list[int] | None, typer.Option(help="Mask this one too. It may be given again.")] = None,
    remove: Annotated[list[int] | None, typer.Option(help="Unmask this one. It may be given again.")] = None,
    as_json: AsJson = False,
) -> None:
    """Mask these subapertures and no others. With none, and no --add or --remove, unmask all."""
    given = {"subapertures": subapertures, "add": add, "remove": remove}
    changes = {key: numbers for key, numbers in given.items() if numbers}
    show(ask(config, "mask", **changes or {"subapertures": []}), as_json)


@app.command()
def save_history(
    config: ConfigOption = None,
    file: Annotated[str | None, output_option("Its name in history.folder. The default is the time.", "--file")] = None,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
) -> None:
    """Save the latest raw frames, which the daemon keeps if history.frames is set, as a burst."""
    show(ask(config, "save_history", file=file, overwrite=overwrite), as_json)


def _table_and_key(name: str) -> tuple[str, str]:
    from wfs_server.config.models import Exposure, FlagsConfig, ReferenceConfig

    tables = {"reference": ReferenceConfig.model_fields, "flags": FlagsConfig.model_fields, "camera": Exposure._fields}
    for table, keys in tables.items():
        if name in keys or name.startswith(f"{table}."):
            return table, name.removeprefix(f"{table}.")
    return "sensor", name.removeprefix("sensor.")


def _value(text: str) -> object:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return {"true": True, "false": False}.get(text.lower(), text)


@app.command("set")
def configure(
    settings: Annotated[list[str], typer.Argument(metavar="KEY=VALUE...")],
    config: ConfigOption = None,
    as_json: AsJson = False,
) -> None:
    """Change the exposure, gain, algorithms, renewal or flags. For example: set exposure_us=150 renew=false."""
    changes: dict[str, dict[str, object]] = {}
    for setting in settings:
        name, equals, text = setting.partition("=")
        if not equals:
            raise InputError(f"{setting!r} has no value.", "Write KEY=VALUE, such as mismatch=adf2.")
        table, key = _table_and_key(name)
        changes.setdefault(table, {})[key] = _value(text)
    reply = ask(config, "configure", **changes)
    show({key: value for key, value in reply.items() if key in changes or key == "backend"}, as_json)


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


def keys(
    folder: Annotated[Path | None, typer.Argument(metavar="[FOLDER]", show_default=False)] = None,
    output: Annotated[Path | None, output_option("Where the keys go.", metavar="FOLDER")] = None,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
) -> None:
    """Make the CURVE keys that control needs on any address but loopback."""
    from wfs_server.protocol.keys import make_keys

    if (folder := given_once(folder, output)) is None:
        raise typer.BadParameter("give the folder for the keys.", param_hint="FOLDER")
    make_keys(folder, overwrite)
    advice = f'Put this in the config:\n\n[control]\nkeys = "{folder.resolve()}"\n'
    elsewhere = "On another host, ctl needs a folder with client.key_secret and server.key from there."
    print_report(as_json, {"output": str(folder.resolve())}, advice, elsewhere)
