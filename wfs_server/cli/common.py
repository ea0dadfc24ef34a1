"""What several commands share."""

import functools
import json
import signal
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import typer

if TYPE_CHECKING:
    from wfs_server.config import Config

T = TypeVar("T")

ConfigPath = Annotated[
    Path | None,
    typer.Argument(metavar="[CONFIG]", help="A TOML config. The default is sst85.toml.", show_default=False),
]
ConfigOption = Annotated[
    Path | None, typer.Option("--config", "-c", help="The config, which may also be given as a plain argument.")
]
Frames = Annotated[int, typer.Option(min=1, max=100_000, help="How many frames to average.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace the output if it exists.")]
Seconds = Annotated[float | None, typer.Option(min=0, help="Stop after this long. The default is to run until Ctrl-C.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object, and nothing else, on standard output.")]
SceneFile = Annotated[
    Path | None, typer.Option(metavar="FITS", help="An image to use in place of generated granulation.")
]
SceneScale = Annotated[float | None, typer.Option(metavar="ARCSEC", help="Arcseconds per pixel of that image.")]


def output_option(help_text: str, *other_names: str, metavar: str = "FILE") -> Any:
    """Return the option by which every command takes its output."""
    return typer.Option("--output", "-o", *other_names, metavar=metavar, help=help_text)


def given_once(plain: Path | None, option: Path | None) -> Path | None:
    """Return the path that was given as a plain argument or as an option."""
    if plain and option and plain != option:
        raise typer.BadParameter(f"both {plain} and {option} are given. Keep one.")
    return option or plain


def print_report(as_json: bool, figures: object, *lines: str) -> None:
    """Print `lines` for a person. With --json they go to standard error, and `figures` to standard output."""
    for line in lines:
        print(line, file=sys.stderr if as_json else sys.stdout, flush=True)
    if as_json:
        print(json.dumps(figures), flush=True)


@functools.cache
def _say_once(text: str) -> None:
    print(text, file=sys.stderr)


def read_as_written(path: Path | None) -> "Config":
    """It says so when a name stands for a shipped example, which someone in the wrong folder would not expect."""
    from wfs_server.config.reader import load_as_written, shipped_example

    if path and (example := shipped_example(path)):
        _say_once(f"note: there is no {path} in {Path.cwd()}, so this is the shipped example {example}.")
    return load_as_written(path)


def read_config(plain: Path | None, option: Path | None = None) -> "Config":
    """Return the config that was given as a plain argument or as an option, with its relative paths anchored."""
    from wfs_server.config.reader import anchor_paths

    path = given_once(plain, option)
    return anchor_paths(read_as_written(path), path)


def on_stop_signal(stop: Callable[[], object]) -> None:
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: stop())


class Countdown:
    """True until `seconds` after `start`, or until SIGINT or SIGTERM."""

    def __init__(self) -> None:
        self.interrupted = False
        self._deadline = float("inf")
        on_stop_signal(lambda: setattr(self, "interrupted", True))

    def start(self, seconds: float | None) -> "Countdown":
        self._deadline = float("inf") if seconds is None else time.monotonic() + seconds
        return self

    def __bool__(self) -> bool:
        return not self.interrupted and time.monotonic() < self._deadline


def with_progress(items: Iterable[T], description: str, total: int | None = None) -> Iterator[T]:
    """`items`, with a progress bar on standard error."""
    from rich.console import Console
    from rich.progress import track

    yield from track(items, description, total=total, console=Console(stderr=True))
