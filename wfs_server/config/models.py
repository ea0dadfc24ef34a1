"""Every key of the config, with its default and its range."""

import math
from typing import Annotated, Any, Literal, NamedTuple, Self, get_args

from pydantic import BeforeValidator, ConfigDict, Field, model_validator

from wfs_server.config.fields import (
    Address,
    Endpoint,
    Features,
    FeatureTable,
    Folded,
    Integer,
    Number,
    Point,
    Section,
    StreamName,
    Switch,
    fold_name,
    is_local,
)
from wfs_server.config.layout import check_cells, check_regions, field_of, lattice_centres
from wfs_server.config.simulator import MirrorConfig, SimulatorConfig
from wfs_server.errors import ConfigError

PixelFormat = Literal[
    "Mono8", "Mono10", "Mono12", "Mono14", "Mono16", "Mono10p", "Mono10Packed", "Mono12p", "Mono12Packed"
]
_PACKED_TOGETHER = {"Mono10p": 4, "Mono10Packed": 2, "Mono12p": 2, "Mono12Packed": 2}
"""Pixels that share their bytes."""
MAX_SUBAPERTURES = 16384
MAX_REGIONS = 64
"""`kMaxRegions` in the frame loop."""
_WINDOW_PER_SMOOTHING = 6
"""A window is at least so many σ of the smoothing wide. A narrower one holds a single blob."""
Side = Annotated[Integer, Field(ge=10, le=16384)]


def _pixel_format(value: object) -> object:
    return next((name for name in get_args(PixelFormat) if name.lower() == fold_name(value)), value)


def most_smoothing(window: int) -> float:
    """Return the greatest `sensor.smoothing` for a window, in whole tenths of a px."""
    return math.floor(10 * window / _WINDOW_PER_SMOOTHING) / 10


class SensorConfig(Section):
    window: Integer = Field(default=24, ge=8, le=64)
    search: Integer = Field(default=8, ge=1, le=16)
    mismatch: Annotated[Literal["sdf", "adf2", "adf", "cfi", "cff"], Folded] = "sdf"
    subpixel: Annotated[Literal["2qi", "2ls", "1qi", "1ls"], Folded] = "2qi"
    refine: Switch = False
    refine_window: Integer | None = Field(default=None, ge=8, le=96)
    smoothing: Number = Field(default=0.0, ge=0)
    normalize: Switch = True
    subtract_plane: Switch = False
    apodization: Annotated[Literal["hamming", "flat-top"], Folded] = "hamming"
    backend: Annotated[Literal["auto", "cuda", "cpu", "numpy"], Folded] = "auto"
    simd: Annotated[Literal["auto", "avx512", "avx512bw", "avx2", "portable"], Folded] = "auto"
    threads: Integer = Field(default=1, ge=1, le=64)
    plate_scale: Number = Field(default=0.41, gt=0)
    regions: tuple[Point, ...] = Field(default=((0.0, 0.0),), min_length=1, max_length=MAX_REGIONS)

    @property
    def cell(self) -> int:
        """The side of the reference, and of the part of the frame that one subaperture needs, in px."""
        return self.window + 2 * self.search

    @property
    def field(self) -> tuple[int, int]:
        """The width and height in px, about a subaperture's centre, that hold the cells of all its regions."""
        return field_of(self.regions, self.cell)

    @model_validator(mode="after")
    def _smoothing_leaves_detail(self) -> Self:
        if self.smoothing > self.window / _WINDOW_PER_SMOOTHING:
            raise ConfigError(
                f"sensor.smoothing = {self.smoothing:g} leaves too little detail in a window of {self.window} px.",
                f"Use {most_smoothing(self.window):g} or less.",
            )
        return self

    @model_validator(mode="after")
    def _refinement_fits_the_cell(self) -> Self:
        if (self.refine_window or 0) > self.cell:
            raise ConfigError(
                f"sensor.refine_window = {self.refine_window} is wider than the {self.cell} px cell of "
                "sensor.window + 2·sensor.search.",
                "Make it smaller.",
            )
        return self


class GeometryConfig(Section):
    layout: Annotated[Literal["hex", "square", "list"], Folded] = "hex"
    count: Integer = Field(default=85, ge=1, le=MAX_SUBAPERTURES)
    pitch: Number = Field(default=48.0, gt=0)
    centre: Point = (239.5, 231.5)
    rotation: Number = 0.0
    centres: tuple[Point, ...] = Field(default=(), max_length=MAX_SUBAPERTURES)
    field_stop: tuple[Annotated[Number, Field(gt=0)], Annotated[Number, Field(gt=0)]] | None = None

    @model_validator(mode="after")
    def _centres_go_with_the_list_layout(self) -> Self:
        if self.layout == "list" and not self.centres:
            raise ConfigError('geometry.layout = "list" needs geometry.centres = [[x, y], ...].')
        if self.layout != "list" and self.centres:
            raise ConfigError('geometry.centres is only read with geometry.layout = "list".', "Set that, or remove it.")
        return self

    def points(self) -> list[tuple[float, float]]:
        """The (x, y) centre of every subaperture in px, in their order."""
        if self.layout == "list":
            return list(self.centres)
        return lattice_centres(self.layout, self.count, self.pitch, self.centre, self.rotation)


def _number_as_name(value: object) -> object:
    return str(value) if type(value) is int else value


class Exposure(NamedTuple):
    """The keys of `[camera]` that may change while the daemon runs. None is whatever the camera had."""

    exposure_us: float | None
    gain: float | None


class CameraConfig(Section):
    model_config = ConfigDict(serialize_by_alias=True)

    source: Annotated[Literal["zmq", "gige", "milk", "fits"], Folded] = "zmq"
    shape: tuple[Side, Side] = (464, 480)
    bits: Integer = Field(default=12, ge=8, le=16)
    given_full_scale: Integer | None = Field(default=None, ge=1, alias="full_scale")
    """The key `full_scale`. The property of that name fills in its default."""
    timeout_s: Number = Field(default=1.0, gt=0)
    endpoint: Endpoint = "tcp://127.0.0.1:5555"
    address: Address = "127.0.0.1"
    serial: str | None = Field(default=None, min_length=1)
    offset: tuple[Annotated[Integer, Field(ge=0)], Annotated[Integer, Field(ge=0)]] = (0, 0)
    pixel_format: Annotated[PixelFormat, BeforeValidator(_pixel_format)] = "Mono8"
    swap_bytes: Switch = False
    frame_rate: Number = Field(default=100.0, ge=0)
    trigger: str | None = Field(default=None, pattern=r"^[A-Za-z0-9_]+$")
    exposure_us: Number | None = Field(default=None, gt=0)
    gain: Number | None = Field(default=None, ge=0)
    packet_size: Integer | None = Field(default=None, ge=220, le=16384)
    features: Features = FeatureTable()
    stream: StreamName = "wfs_frames"
    path: str | None = Field(default=None, min_length=1)
    hdu: Annotated[str, BeforeValidator(_number_as_name)] | None = Field(default=None, min_length=1)
    repeat: Switch = False

    @model_validator(mode="after")
    def _the_source_has_what_it_needs(self) -> Self:
        if self.source == "fits" and self.path is None:
            raise ConfigError('camera.source = "fits" needs camera.path: a file, a folder or a pattern.')
        if self.source == "fits" and not self.frame_rate:
            raise ConfigError('camera.source = "fits" has no rate of its own.', "Set camera.frame_rate above 0.")
        group = _PACKED_TOGETHER.get(self.pixel_format, 1)
        if self.source == "gige" and self.shape[1] % group:
            columns = "an even number of" if group == 2 else f"a multiple of {group}"
            raise ConfigError(f"camera.pixel_format = {self.pixel_format} needs {columns} columns in camera.shape.")
        if self.source == "gige" and self.swap_bytes and (group > 1 or self.pixel_format == "Mono8"):
            raise ConfigError(
                f"camera.swap_bytes is for two-byte pixels, which {self.pixel_format} has not.", "Remove it."
            )
        return self

    @property
    def exposure(self) -> Exposure:
        """The settings that a dark holds for."""
        return Exposure(self.exposure_us, self.gain)

    @property
    def description(self) -> str:
        camera = f"serial {self.serial}" if self.serial else self.address
        place = {"zmq": self.endpoint, "gige": camera, "milk": self.stream, "fits": self.path}
        return f"{self.source} {place[self.source]}"

    @model_validator(mode="after")
    def _full_scale_fits_the_depth(self) -> Self:
        if self.full_scale.bit_length() > self.depth:
            raise ConfigError(
                f"camera.full_scale = {self.full_scale} is more than the camera's {self.depth} bits hold.",
                "Raise camera.bits, or lower it.",
            )
        return self

    @property
    def depth(self) -> int:
        """The bits in a pixel: `bits`, or those of a GigE pixel format if it has fewer."""
        return min(self.bits, int(self.pixel_format[4:6])) if self.source == "gige" else self.bits

    @property
    def full_scale(self) -> int:
        """The counts at which the camera clips: the key `full_scale`, or else the most that `depth` holds."""
        return self.given_full_scale or (1 << self.depth) - 1


class MilkConfig(Section):
    tilts: StreamName | None = None
    struct_version: Literal["2.00", "2.01"] | None = None


class FlagsConfig(Section):
    dark_level: Number = Field(default=0.05, ge=0, lt=1)
    saturated_fraction: Number = Field(default=0.01, gt=0, le=1)
    min_correlation: Number = Field(default=0.6, ge=0, lt=1)
    min_lock: Number = Field(default=0.25, ge=0, le=1)
    repeats: Integer = Field(default=0, ge=0, le=1_000_000)

    @model_validator(mode="after")
    def _a_repeat_takes_two(self) -> Self:
        if self.repeats == 1:
            raise ConfigError("flags.repeats = 1 would flag every frame.", "Give 2 or more, or 0 to only warn.")
        return self


class ReferenceConfig(Section):
    renew: Switch = True
    interval_s: Number = Field(default=30.0, ge=0)
    correlation_drop: Number = Field(default=0.05, gt=0, le=1)
    lost_s: Number = Field(default=1.0, ge=0)
    patience_s: Number = Field(default=30.0, ge=0)
    resume_s: Number = Field(default=0.0, ge=0)


class HistoryConfig(Section):
    frames: Integer = Field(default=0, ge=0)
    folder: str = Field(default="history", min_length=1)
    interval_s: Number = Field(default=60.0, ge=0)
    max_mb: Number = Field(default=10_000.0, ge=0)


class RealtimeConfig(Section):
    cpus: tuple[Annotated[Integer, Field(ge=0, le=4095)], ...] = ()
    priority: Integer = Field(default=0, ge=0, le=99)
    lock_memory: Switch = False
    busy_poll: Switch = False


class CalibrationConfig(Section):
    folder: str = Field(default="calibration", min_length=1)


class SeeingConfig(Section):
    subaperture: Number = Field(default=0.0955, gt=0)
    interaction: str | None = Field(default=None, min_length=1)


class ModesConfig(Section):
    zernike: Integer = Field(default=0, ge=0, le=2000)
    matrix: str | None = Field(default=None, min_length=1)
    diameter: Number | None = Field(default=None, gt=0)

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if self.zernike and self.matrix:
            raise ConfigError("modes.zernike and modes.matrix are both set.", "Keep one.")
        return self


class ControlConfig(Section):
    keys: str | None = Field(default=None, min_length=1)


class EndpointsConfig(Section):
    slopes: Endpoint = "tcp://127.0.0.1:5556"
    status: Endpoint = "tcp://127.0.0.1:5557"
    control: Endpoint = "tcp://127.0.0.1:5558"
    preview: Endpoint | None = None


class Config(Section):
    """A config describes a whole sensor, with one field for each TOML table.

    The manual's configuration page gives every key and its unit.
    """

    version: Literal[1] = 1
    """This is the version of the config's format."""
    sensor: SensorConfig = SensorConfig()
    """This table sets the window, the search, the algorithms and the plate scale."""
    geometry: GeometryConfig = GeometryConfig()
    """This table says where the subapertures lie on the detector."""
    camera: CameraConfig = CameraConfig()
    """This table says where frames come from, and gives their shape and bit depth."""
    flags: FlagsConfig = FlagsConfig()
    """This table sets the limits beyond which a tilt is invalid."""
    reference: ReferenceConfig = ReferenceConfig()
    """This table says when the daemon renews the reference."""
    calibration: CalibrationConfig = CalibrationConfig()
    """This table says where calibrations are kept."""
    history: HistoryConfig = HistoryConfig()
    """This table says how many raw frames the daemon keeps in memory, and where it saves them."""
    seeing: SeeingConfig = SeeingConfig()
    """This table gives what the estimate of r0 needs."""
    modes: ModesConfig = ModesConfig()
    """This table chooses the Zernikes or the matrix to apply to the tilts."""
    control: ControlConfig = ControlConfig()
    """This table names the keys for control from another host."""
    milk: MilkConfig = MilkConfig()
    """This table names the shared-memory stream for tilts."""
    realtime: RealtimeConfig = RealtimeConfig()
    """This table sets the frame loop's cores and priority."""
    endpoints: EndpointsConfig = EndpointsConfig()
    """This table names the sockets that the daemon binds."""
    simulator: SimulatorConfig = SimulatorConfig()
    """This table describes the simulated Sun, atmosphere and detector."""
    mirror: MirrorConfig = MirrorConfig()
    """This table describes the simulated mirrors."""

    def window_centres(self, region: int | None = None) -> list[tuple[float, float]]:
        """Return the (x, y) centre in px of each window of one region, or of all regions, one after another.

        Args:
            region: An index in `sensor.regions`, from 0. None gives all of them.
        """
        offsets = self.sensor.regions if region is None else [self.sensor.regions[region]]
        points = self.geometry.points()
        return [(x + dx, y + dy) for dx, dy in offsets for x, y in points]

    def daemon_tables(self) -> dict[str, Any]:
        """Return the settings as a status and a recording carry them, which is without the simulator's tables."""
        return self.model_dump(mode="json", exclude={"simulator", "mirror"})

    @model_validator(mode="after")
    def _cells_fit(self) -> Self:
        pitch = None if self.geometry.layout == "list" else self.geometry.pitch
        points = self.geometry.points()
        check_cells(points, self.sensor.cell, self.camera.shape, pitch)
        check_regions(points, self.sensor.regions, self.sensor.cell, self.camera.shape)
        if self.modes.zernike > 2 * len(points):
            raise ConfigError(
                f"modes.zernike = {self.modes.zernike} is more than the {2 * len(points)} tilts can fix.", "Use fewer."
            )
        return self

    @model_validator(mode="after")
    def _endpoints_differ(self) -> Self:
        used = {self.camera.endpoint: "camera.endpoint"} if self.camera.source == "zmq" else {}
        for name, endpoint in self.endpoints:
            if endpoint and endpoint in used:
                raise ConfigError(f"endpoints.{name} and {used[endpoint]} are both {endpoint}.", "Give each its own.")
            used[endpoint] = f"endpoints.{name}"
        if self.camera.source == "milk" and self.milk.tilts == self.camera.stream:
            raise ConfigError(f"milk.tilts and camera.stream are both {self.milk.tilts}.", "Give each its own name.")
        return self

    @model_validator(mode="after")
    def _remote_control_needs_keys(self) -> Self:
        if not (self.control.keys or is_local(self.endpoints.control)):
            raise ConfigError(
                f"endpoints.control = {self.endpoints.control} is not on loopback, so it needs CURVE keys.",
                "Make them with `wfs-server keys FOLDER`, and set control.keys to that folder.",
            )
        return self
