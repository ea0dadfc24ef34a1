"""What a GigE camera's counts of frames say about its link and its settings."""

from typing import NamedTuple, Self

from wfs_server import _native
from wfs_server.findings import Finding, FindingKind

WINDOW_S = 2.0
"""The least time over which frames are counted."""
ENOUGH_FRAMES = 10
"""So that one frame more or less, or a short burst of loss, decides nothing."""
_SLOW = 0.8
_STANDARD_MTU = 1500


class Counts(NamedTuple):
    time: float
    whole: int
    rejected: int
    lost_packets: int
    """Those of the rejected that the network left incomplete."""

    @classmethod
    def of(cls, seen: _native.Snapshot, time: float) -> Self:
        return cls(time, seen.published + seen.superseded, seen.rejected, seen.lost_packets)


def stream_findings(start: Counts, end: Counts, why_rejected: str, set_rate: float, packet_size: int) -> list[Finding]:
    """Judge the frames between two counts. `set_rate` is 0 where the config does not decide the rate."""
    whole = end.whole - start.whole
    rejected = end.rejected - start.rejected
    lost_packets = end.lost_packets - start.lost_packets
    found = []
    if rejected > whole and rejected - lost_packets > lost_packets:
        found.append(Finding(FindingKind.FRAMES_REJECTED, f"The camera's frames are rejected: {why_rejected}."))
    elif rejected and not whole:
        smaller = f", or set camera.packet_size = {_STANDARD_MTU}" if packet_size > _STANDARD_MTU else ""
        text = (
            f"Every frame from the camera loses packets. They are {packet_size} bytes long: raise the MTU of the "
            f"interface and of each switch to at least that{smaller}. If it is, lower camera.frame_rate."
        )
        found.append(Finding(FindingKind.PACKET_LOSS, text, {"packet_size": packet_size}))
    delivered = (whole + rejected) / (end.time - start.time)
    if 0 < delivered < _SLOW * set_rate:
        text = (
            f"The camera delivers too few frames: {delivered:.3g} a second, where camera.frame_rate = {set_rate:g}. "
            "Shorten camera.exposure_us, use a smaller region or pixel format or a faster link, or lower the rate."
        )
        found.append(Finding(FindingKind.SLOW_CAMERA, text, {"rate_hz": delivered}))
    return found
