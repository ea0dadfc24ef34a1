"""The milk streams that the daemon writes, which docs/protocol.md describes."""

import logging

import numpy as np

from wfs_server._native import MilkOutlet, MilkStream
from wfs_server.devices.milk import StreamWriter, stream_path
from wfs_server.errors import InputError
from wfs_server.logs import RateLimitedLog
from wfs_server.sensor.setup import Setup

log = logging.getLogger(__name__)


class TiltStreams(MilkOutlet):
    """An outlet that makes its streams, and makes them again when they are deleted or truncated."""

    def __init__(self, name: str, run: str, setup: Setup) -> None:
        count = setup.geometry.count
        layouts = {"": (2, count, "f4"), "_flags": (1, count, "u2"), "_sigma": (2, count, "f4"), "_state": (1, 4, "i8")}
        if setup.modes:
            layouts["_modes"] = (1, setup.mode_count, "f4")
        self._writers: dict[str, StreamWriter] = {}
        self._retired: list[StreamWriter] = []
        """Kept mapped for as long as the loop may write to them."""
        self._limited_log = RateLimitedLog(log)
        try:
            for suffix, (rows, columns, dtype) in layouts.items():
                path = stream_path(name + suffix)
                version = setup.config.milk.struct_version
                self._writers[suffix] = StreamWriter(path, (rows, columns), np.dtype(dtype), version)
        except BaseException:
            self.close()
            raise
        super().__init__(*self._natives(), run=int(run, 16))

    def _natives(self) -> tuple[MilkStream, MilkStream, MilkStream, MilkStream, MilkStream | None]:
        native = {suffix: writer.native for suffix, writer in self._writers.items()}
        return native[""], native["_flags"], native["_sigma"], native["_state"], native.get("_modes")

    def tend(self) -> None:
        """Make each stream again that is no longer there, or log why that cannot be done."""
        for suffix, writer in self._writers.items():
            if not writer.replaced:
                continue
            try:
                self._writers[suffix] = writer.successor()
            except InputError as error:
                self._limited_log.warning(str(error))
                continue
            self._retired.append(writer)
            self.give(*self._natives())
            log.warning("made the milk stream %s again, because it was deleted or overwritten", writer.path)
        if self._retired and self.settled():
            self._retired.clear()

    def close(self) -> None:
        for writer in self._writers.values():
            writer.close()
