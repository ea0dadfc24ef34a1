"""One run of `wfs-server seeing`: where its tilts come from, and where its rows go."""

import contextlib
import itertools
import json
import logging
import math
import time
from collections import deque
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from wfs_server.cli.common import Countdown, given_once, read_config
from wfs_server.config import Config
from wfs_server.config.reader import shipped_example, with_changes
from wfs_server.errors import InputError
from wfs_server.files.atomic import PLOT_SUFFIXES, drafting, keep_previous, refuse_existing, require_suffix
from wfs_server.logs import background_logging
from wfs_server.protocol.client import TiltSubscriber
from wfs_server.protocol.slopes import Slopes
from wfs_server.readiness import announce_ready
from wfs_server.seeing.estimate import Atmosphere, Seeing
from wfs_server.seeing.log import Log, is_log, notes_on, read_log
from wfs_server.seeing.seconds import ROW, Frames, Rows, by_second, summary_of

log = logging.getLogger("wfs_server.seeing")

_POLL_S = 0.1
"""Messages are read in batches this far apart, because waking for each would cost more than all else."""
_REDRAW_S = 300
_DAY_S = 86_400


class Request(NamedTuple):
    inputs: list[Path]
    config: Path | None
    output: Path | None
    plot: Path | None
    interaction: Path | None
    seconds: float | None
    overwrite: bool
    as_json: bool


def _windows(config: Config) -> int:
    return len(config.geometry.points()) * len(config.sensor.regions)


def _frames_of(messages: list[Slopes], windows: int) -> Frames:
    if odd := next((message for message in messages if len(message.flags) != windows), None):
        raise InputError(
            f"the daemon sends tilts of {len(odd.flags)} windows, where the config has {windows}.",
            "Give the daemon's own config.",
        )
    flagged = np.array([message.flags for message in messages])[:, None] != 0
    tilts = np.where(flagged, np.nan, np.array([message.tilts for message in messages]))
    return Frames(tilts, np.array([m.t_camera_ns for m in messages]) / 1e9, np.array([m.frame for m in messages]))


def _followed(config: Config, running: Countdown, seconds: float | None) -> Iterator[tuple[float, Frames | None]]:
    """Yield each second of this host's clock, with the frames that came in it."""
    windows = _windows(config)
    with TiltSubscriber(config.endpoints.slopes, newest=False) as subscriber:
        announce_ready(log, f"following {config.endpoints.slopes}")
        running.start(seconds)
        while running:
            start, messages = math.floor(time.time()), list[Slopes]()
            while running and 0 < (left := start + 1 - time.time()) <= 1:
                time.sleep(min(left, _POLL_S))
                messages += iter(subscriber.poll, None)
            yield start, _frames_of(messages, windows) if messages else None


def _sensor_and_files(request: Request) -> tuple[Config, list[Path]]:
    files = list(request.inputs)
    has_config = bool(files) and (files[0].suffix.lower() == ".toml" or shipped_example(files[0]) is not None)
    path = given_once(files.pop(0) if has_config else None, request.config)
    config = read_config(path)
    if not path and files and not is_log(files[0]):
        from wfs_server.telemetry.tilt_files import recorded_sensor

        config = recorded_sensor(files[0]) or config
    if request.interaction:
        config = with_changes(config, {"seeing": {"interaction": str(request.interaction)}})
    return config, files


def _estimates(
    config: Config, files: list[Path], request: Request, running: Countdown
) -> Iterator[tuple[np.ndarray, Seeing]]:
    if files and all(map(is_log, files)):
        return ((row, Seeing(notes=notes_on(row))) for path in files for row in read_log(path))
    rows = Rows(Atmosphere(config))
    seconds: Iterable[tuple[float, Frames | None]] = _followed(config, running, request.seconds)
    if files:
        from wfs_server.telemetry.tilt_files import read_tilts

        frames = itertools.chain.from_iterable(read_tilts(path, _windows(config)) for path in files)
        seconds = itertools.takewhile(lambda _: not running.interrupted, by_second(frames))
    return itertools.starmap(rows.add, seconds)


def _describe(figures: dict[str, Any]) -> str:
    shown = {
        "r0": (100, "r0 {:.1f} cm"),
        "r0_ground": (100, "under 1 km {:.1f} cm"),
        "theta0": (1, "theta0 {:.1f} arcsec"),
        "tau0": (1000, "tau0 {:.1f} ms"),
        "wind_speed": (1, "wind {:.1f} m/s"),
        "wind_direction": (1, "toward {:.0f}°"),
        "lock": (100, "locked {:.0f}%"),
        "valid": (100, "valid {:.0f}%"),
    }
    parts = [text.format(scale * figures[name]) for name, (scale, text) in shown.items() if figures[name] is not None]
    return ", ".join(parts if figures["r0"] else ["r0 not known", *parts])


def _draw(rows: Iterable[bytes], path: Path) -> None:
    from wfs_server.seeing.plot import draw_day

    table = np.frombuffer(b"".join(rows), ROW)
    days = table["time_utc"] // _DAY_S
    with drafting(path, overwrite=True) as draft:
        draw_day(table[days == days.max(initial=-np.inf)], draft, path.suffix.lower()[1:])


def run_seeing(request: Request, running: Countdown) -> None:
    config, files = _sensor_and_files(request)
    if request.plot:
        require_suffix(request.plot, PLOT_SUFFIXES)
        refuse_existing(request.plot, overwrite=True)
        keep_previous(request.plot, request.overwrite)
    estimates = _estimates(config, files, request, running)
    own: deque[bytes] = deque(maxlen=_DAY_S if files or request.as_json or request.plot else 0)
    notes: dict[str, None] = {}
    with background_logging(), contextlib.ExitStack() as stack:
        logbook = request.output and stack.enter_context(contextlib.closing(Log(request.output)))
        earlier = [read_log(logbook.path).tobytes()] if logbook and request.plot and not files else []
        for count, (row, seeing) in enumerate(estimates, start=1):
            own.append(row.tobytes())
            if logbook:
                logbook.add(row)
            if not (files or logbook or request.as_json):
                figures = vars(seeing) | {"lock": row["sensor_lock"], "valid": row["valid_part"]}
                print(f"{datetime.fromtimestamp(int(row['time_utc']), UTC):%H:%M:%S}  {_describe(figures)}", flush=True)
            for note in [] if files else [note for note in seeing.notes if note not in notes]:
                log.info("%s", note)
            # A last second with no tilts must not hide what the others had to say.
            if row["frames_used"]:
                notes.clear()
            notes |= dict.fromkeys(seeing.notes)
            if request.plot and not files and count % _REDRAW_S == 0:
                _draw([*earlier, *own], request.plot)
    if request.plot:
        _draw([*earlier, *own], request.plot)
    summary = summary_of(np.frombuffer(b"".join(own), ROW))
    if request.as_json:
        print(json.dumps(summary | {"notes": list(notes)}))
    elif files:
        print(f"{summary['seconds']} s: {_describe(summary)}", *notes, sep="\n")
