"""The tilts as milk streams, for a controller that reads shared memory."""

import numpy as np

from wfs_server.backends.measurement import Measurement
from wfs_server.protocol.milk import StreamWriter, stream_path


class MilkTilts:
    def __init__(self, name: str, count: int) -> None:
        self._tilts = StreamWriter(stream_path(name), (2, count), np.dtype("f4"))
        self._flags = StreamWriter(stream_path(f"{name}_flags"), (1, count), np.dtype("u2"))

    def write(self, measurement: Measurement, number: int, t_ns: int) -> None:
        # The flags first, so that they are there when the tilts wake a reader.
        self._flags.write(measurement.flags, number, t_ns)
        self._tilts.write(measurement.tilts, number, t_ns)

    def close(self) -> None:
        self._tilts.close()
        self._flags.close()
