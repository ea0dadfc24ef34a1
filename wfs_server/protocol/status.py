"""The status message: all that a client needs to know about a daemon, several times a second."""

from typing import Any

from pydantic import BaseModel, ValidationError

from wfs_server.errors import ProtocolError
from wfs_server.protocol.client import Subscriber
from wfs_server.protocol.wire import VERSION, unpack_versioned

LATENCY_EDGES_US = (25, 35, 50, 70, 100, 140, 200, 280, 400, 560, 800, 1600, 3200)


class Counters(BaseModel):
    """Since the start. Every frame of the camera's is published, skipped or rejected."""

    published: int
    skipped: int
    rejected: int
    missed: int
    """Those of the skipped that never arrived."""
    repeated: int = 0
    """Those of the published that were the frame before, over again."""


class Latency(BaseModel):
    """Microseconds, over the latest frames."""

    p50: float = 0
    p90: float = 0
    p99: float = 0
    max: float = 0
    histogram: list[int] = []
    """Counts below the first of `LATENCY_EDGES_US`, between each pair of them, and above the last."""


class GeometryStatus(BaseModel):
    count: int
    centres: list[tuple[float, float]]
    window: int
    search: int
    shape: tuple[int, int]
    plate_scale: float
    regions: int = 1
    """`count` and `centres` are of the windows of all regions."""


class ReferenceStatus(BaseModel):
    count: int
    zero_point: int
    age_s: float | None
    refused: int
    """Candidates that were not fit to use."""
    note: str
    """Why the latest candidate was refused, for as long as one is wanted."""
    held: bool = False
    """Whether `reference.renew` is off, so that only a command changes the reference."""


class CalibrationStatus(BaseModel):
    file: str
    parts: list[str]
    bad_pixels: int
    age_s: float | None = None
    """Since its file was written."""


class SetupStatus(BaseModel):
    """What the slopes messages with a `setup` from `first` to `last` were measured with, but for the reference."""

    first: int
    last: int
    calibration: str
    backend: str
    sensor: dict[str, Any]
    """The keys of `settings["sensor"]` that can change while the daemon runs."""
    lock_point: tuple[float, float]
    masked: list[int]


class FindingStatus(BaseModel):
    """A fault that lasts. Programs go by its `kind`, which never changes its meaning."""

    kind: str
    text: str
    """What is wrong and what to do."""
    figures: dict[str, float] = {}


class WorkStatus(BaseModel):
    """A control request that has no reply yet."""

    command: str
    age_s: float
    progress: float | None = None
    """The fraction of its frames that it has taken, if it takes many."""


class EventStatus(BaseModel):
    """Something that has happened. Programs go by its `kind`."""

    t_ns: int
    kind: str
    text: str


class TravelStatus(BaseModel):
    """Where the lock point is on its way to."""

    target: tuple[float, float]
    rate: float


class Verdict(BaseModel):
    """Whether a loop can use the sensor, in one word."""

    level: str
    """One of good, degraded and stopped."""
    reason: str = ""
    remedy: str = ""


class Status(BaseModel):
    v: int = VERSION
    run: str
    t_ns: int
    uptime_s: float
    state: str
    verdict: Verdict | None = None
    backend: str
    backend_detail: str
    camera: str
    camera_note: str
    """What is wrong with the camera or its frames, if anything."""
    geometry: GeometryStatus
    settings: dict[str, Any]
    counters: Counters
    rate_hz: float
    latency_us: Latency
    """From frame received to tilts published."""
    camera_latency_us: Latency
    """From the camera's time stamp to tilts published."""
    overhead_us: Latency = Latency()
    """The part of `latency_us` that is not spent measuring: packing and sending."""
    reference: ReferenceStatus
    calibration: CalibrationStatus
    masked: list[int]
    lock_point: tuple[float, float]
    travel: TravelStatus | None = None
    light: float = 0
    """The brightest lit window's level, as a fraction of full scale."""
    events: list[EventStatus] = []
    """The latest, oldest first."""
    setups: list[SetupStatus] = []
    """The recent ones, oldest first."""
    r0: float | None
    """Metres at 500 nm."""
    preview: str
    """The endpoint of the previews."""
    tip_tilt: tuple[float, float]
    valid: int
    correlation: float
    warnings: list[str] = []
    """The texts of `findings`."""
    findings: list[FindingStatus] = []
    work: list[WorkStatus] = []
    """The first is being carried out, and the others wait for it."""


def decode_status(data: bytes) -> Status:
    try:
        return Status.model_validate(unpack_versioned(data, "the status message"))
    except ValidationError as error:
        problem = error.errors()[0]
        raise ProtocolError(
            f"the status message has a bad {'.'.join(map(str, problem['loc']))}: {problem['msg']}"
        ) from None


class StatusSubscriber(Subscriber[Status]):
    """The daemon's newest status."""

    def __init__(self, endpoint: str = "tcp://127.0.0.1:5557", *, timeout: float | None = None) -> None:
        super().__init__(endpoint, decode_status, timeout=timeout)
