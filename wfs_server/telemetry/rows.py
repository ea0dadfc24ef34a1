"""One row for each frame, in the byte order of FITS."""

from collections.abc import Sequence

import numpy as np

from wfs_server.protocol.slopes import Slopes

_INTEGERS = ("frame", "seq", "t_camera_ns", "t_received_ns", "t_published_ns", "reference", "zero_point")


def table_dtype(count: int) -> np.dtype:
    """The columns of the WFS_FRAMES table."""
    integers = [(name.upper(), ">i8") for name in (*_INTEGERS, "frames_missing", "messages_lost")]
    arrays = [("TIP_TILT", ">f4", (2,)), ("FLAGS", ">i2", (count,)), ("SIGMA", ">f4", (2, count))]
    return np.dtype([*integers, ("STATE", "S10"), *arrays])


def sections(messages: Sequence[Slopes], previous: Slopes | None) -> dict[str, bytes]:
    """The bytes that `messages` add to each growing part of a file. `previous` is the message before the first."""
    table = np.zeros(len(messages), table_dtype(len(messages[0].flags)))
    for name in (*_INTEGERS, "state", "tip_tilt", "flags", "sigma"):
        table[name.upper()] = [getattr(message, name) for message in messages]
    for column, key in (("FRAMES_MISSING", "frame"), ("MESSAGES_LOST", "seq")):
        before = getattr(previous or messages[0], key)
        table[column] = np.maximum(np.diff(table[key.upper()], prepend=before) - 1, 0)
    return {
        "times": (table["T_CAMERA_NS"] / 1e9).astype(">f8").tobytes(),
        "numbers": table["FRAME"].astype(">f8").tobytes(),
        "tilts": np.array([message.tilts for message in messages], ">f4").tobytes(),
        "intensities": np.array([message.intensity for message in messages], ">f4").tobytes(),
        "table": table.tobytes(),
    }
