"""One row for each frame, in the byte order of FITS."""

import itertools
from collections.abc import Sequence
from operator import attrgetter
from typing import TYPE_CHECKING, Any

import numpy as np

from wfs_server.protocol.slopes import Slopes
from wfs_server.protocol.status import SetupStatus

if TYPE_CHECKING:
    from wfs_server.sensor.setup import Setup

_INTEGERS = ("frame", "seq", "t_camera_ns", "t_received_ns", "t_published_ns", "reference", "zero_point")
_MASK_UNKNOWN = 255
UNITS = {
    **dict.fromkeys(("FRAME", "SEQ", "REFERENCE", "ZERO_POINT", "SETUP", "FRAMES_MISSING", "MESSAGES_LOST"), "count"),
    "REGION": "count",
    **dict.fromkeys(("T_CAMERA_NS", "T_RECEIVED_NS", "T_PUBLISHED_NS"), "ns"),
    **dict.fromkeys(("TIP_TILT", "SIGMA", "LOCK_POINT"), "arcsec"),
    **dict.fromkeys(("X", "Y"), "pixel"),
}
"""By column, for all of our tables. Flags and text have none."""


def region_name(name: str, number: int, regions: int) -> str:
    """What one region's sensor, source or image is called. A lone region has the plain name."""
    return name if regions == 1 else f"{name}_{number}"


def table_dtype(count: int) -> np.dtype:
    """The columns of the WFS_FRAMES table."""
    integers = [(name.upper(), ">i8") for name in (*_INTEGERS, "frames_missing", "messages_lost")]
    arrays = [("TIP_TILT", ">f4", (2,)), ("FLAGS", ">i2", (count,)), ("SIGMA", ">f4", (2, count))]
    setup = [("SETUP", ">i8"), ("LOCK_POINT", ">f8", (2,)), ("MASKED", "u1", (count,))]
    return np.dtype([*integers, ("STATE", "S10"), *arrays, *setup])


def sections(
    messages: Sequence[Slopes], previous: Slopes | None, setups: "Sequence[Setup | SetupStatus | None]" = ()
) -> dict[str, bytes]:
    """The bytes that `messages` add to each growing part of a file. `previous` is the message before the first.

    `setups` holds what each message was measured with. A row that has none is marked as unknown.
    """
    table = np.zeros(len(messages), table_dtype(len(messages[0].flags)))

    def column(name: str) -> list[Any]:
        return list(map(attrgetter(name), messages))

    for name in (*_INTEGERS, "setup", "state", "tip_tilt"):
        table[name.upper()] = column(name)
    table["FLAGS"], table["SIGMA"] = np.array(column("flags")), np.array(column("sigma"))
    lock_points, masks = table["LOCK_POINT"], table["MASKED"]
    lock_points[:], masks[:] = np.nan, _MASK_UNKNOWN
    start = 0
    for _, alike in itertools.groupby(setups, id):
        rows = slice(start, start + len(list(alike)))
        if setup := setups[start]:
            lock_points[rows], masks[rows] = setup.lock_point, 0
            masks[rows, setup.masked] = 1
        start = rows.stop
    for name, key in (("FRAMES_MISSING", "frame"), ("MESSAGES_LOST", "seq")):
        before = getattr(previous or messages[0], key)
        table[name] = np.maximum(np.diff(table[key.upper()], prepend=before) - 1, 0)
    regions = messages[0].regions
    images = {"MODES": np.array(column("modes")).astype(">f4").tobytes()}
    for name, key in (("TILTS", "tilts"), ("INTENSITIES", "intensity")):
        values = np.array(column(key)).astype(">f4")
        for number, part in enumerate(np.split(values, regions, axis=-1)):
            images[region_name(name, number, regions)] = part.tobytes()
    return images | {
        "times": (table["T_CAMERA_NS"] / 1e9).astype(">f8").tobytes(),
        "numbers": table["FRAME"].astype(">f8").tobytes(),
        "WFS_FRAMES": table.tobytes(),
    }
