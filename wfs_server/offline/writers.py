"""Files of tilts, written a batch of messages at a time."""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from wfs_server.config import Config
from wfs_server.protocol.slopes import Slopes
from wfs_server.sensor.sensor import Sensor
from wfs_server.telemetry.rows import sections

Append = Callable[[Sequence[Slopes]], None]


def tilts_or_nan(message: Slopes) -> np.ndarray:
    """(2, 1 + n) arcsec: the tip-tilt and then each tilt, with NaN for what is not known."""
    valid = message.valid
    return np.where(np.append(valid.any(), valid), np.column_stack([message.tip_tilt, message.tilts]), np.nan)


def _window_names(config: Config, kind: str) -> list[str]:
    regions, count = len(config.sensor.regions), len(config.geometry.points())
    return [f"{f'region{r}_' * (regions > 1)}{kind}{number}" for r in range(regions) for number in range(count)]


@contextlib.contextmanager
def writing_csv(path: Path, sensor: Sensor) -> Iterator[Append]:
    """Every cell is a number, so that any reader of tables takes it."""
    columns = {"frame": "%d", "time_s": "%.6f", "zero_point": "%d", "valid_count": "%d"}
    columns |= {"mean_x_arcsec": "%.7g", "mean_y_arcsec": "%.7g"}
    columns |= {f"{name}_arcsec": "%.7g" for axis in "xy" for name in _window_names(sensor.config, axis)}
    columns |= dict.fromkeys(_window_names(sensor.config, "flags"), "%d")
    for number in range(sensor.setup.mode_count):
        columns[f"zernike{number + 2}_um" if sensor.config.modes.zernike else f"mode{number}"] = "%.7g"
    row = ",".join(columns.values()) + "\n"

    def append(messages: Sequence[Slopes]) -> None:
        for message in messages:
            tilts = tilts_or_nan(message)
            start = message.frame, message.t_camera_ns / 1e9, message.zero_point, message.valid.sum()
            modes = np.where(message.valid.any(), message.modes, np.nan).tolist()
            file.write(row % (*start, *tilts[:, 0], *tilts[:, 1:].ravel().tolist(), *message.flags.tolist(), *modes))

    with path.open("w", encoding="ascii") as file:
        file.write(",".join(columns) + "\n")
        yield append


@contextlib.contextmanager
def writing_aot(path: Path, sensor: Sensor, length: int, cards: Mapping[str, str]) -> Iterator[Append]:
    from wfs_server.telemetry.aot import AotLayout, AotWriter

    previous: Slopes | None = None

    def append(messages: Sequence[Slopes]) -> None:
        nonlocal previous
        # The lock point and the masks do not change within a run of files.
        writer.append(sections(messages, previous, [sensor.setup] * len(messages)))
        previous = messages[-1]

    # A FITS header holds only ASCII, and a file's name may hold more.
    cards = {key: text.encode("unicode_escape").decode() for key, text in cards.items()}
    template = AotLayout(sensor.geometry.centres, sensor.config.daemon_tables(), cards, sensor.setup.mode_count)
    with AotWriter(path, template, length) as writer:
        yield append
