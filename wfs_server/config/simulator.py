"""The `[simulator]` and `[mirror]` tables."""

from contextlib import suppress
from typing import Annotated, Literal, NamedTuple, Self

from pydantic import Field, ValidationError, ValidatorFunctionWrapHandler, field_validator, model_validator

from wfs_server.config.fields import Endpoint, Folded, Integer, Number, Point, Section, Switch
from wfs_server.errors import ConfigError

_STOP_SIZES = (4, 256)
"""Px. The widest is over twice the widest cell."""

GigeQuirk = Literal[
    "triggered",
    "no_frame_rate",
    "auto_modes",
    "coupled_limits",
    "coarse_width",
    "slow",
    "line_padding",
    "wider_frames",
    "big_endian",
    "small_mtu",
    "chunk_data",
    "trailing_chunks",
]


Angle = Annotated[Number, Field(ge=-100, le=100)]
Vibration = tuple[Annotated[Number, Field(gt=0, le=100_000)], Angle, Angle]
"""Hz, and the amplitude in x and in y in arcsec."""
Offset = Annotated[Number, Field(ge=-50, le=50)]


class LayerSettings(NamedTuple):
    height: float
    share: float
    """Of the whole turbulence, ∫Cn² dh."""
    wind_speed: float
    wind_direction: float


class FaultKeys(Section):
    fault_times: tuple[Annotated[Number, Field(ge=0)], Annotated[Number, Field(ge=0)]] | None = None
    dust: Number = Field(default=0.0, ge=0, le=1)
    haze: Number = Field(default=0.0, ge=0, le=1)
    fringes: Number = Field(default=0.0, ge=0, le=0.5)
    fringe_period: Number = Field(default=7.3, ge=2)
    alternating_columns: Number = Field(default=0.0, ge=0, le=0.9)
    mosaic: Number = Field(default=0.0, ge=0, le=0.9)
    clip_level: Number = Field(default=1.0, gt=0, le=1)
    split_frames: Number = Field(default=0.0, ge=0, le=1)
    frozen: Switch = False
    drift: Point = (0.0, 0.0)
    dropped_frames: Number = Field(default=0.0, ge=0, le=1)
    late_frames: Number = Field(default=0.0, ge=0, le=1)
    late_s: Number = Field(default=0.01, gt=0, le=1)

    @model_validator(mode="after")
    def _a_fault_begins_before_it_ends(self) -> Self:
        if self.fault_times and self.fault_times[0] >= self.fault_times[1]:
            raise ConfigError(f"simulator.fault_times = {list(self.fault_times)} is empty.", "Give [start, end].")
        return self


class LiveKeys(FaultKeys):
    """The keys that the mirror socket's `conditions` can change too."""

    r0: Number = Field(default=0.1, ge=0.01)
    dead: tuple[Integer, ...] = ()
    vibrations: tuple[Vibration, ...] = Field(default=(), max_length=64)


class SimulatorConfig(LiveKeys):
    seed: Integer = Field(default=0, ge=0)
    optics: Annotated[Literal["full", "fast"], Folded] = "full"
    frame_rate: Number = Field(default=2000.0, gt=0, le=100_000)
    replay_frames: Integer = Field(default=400, ge=0, le=100_000)
    truth_endpoint: Endpoint | None = None
    packet_loss: Number = Field(default=0.0, ge=0, le=1)
    gige_quirks: tuple[Annotated[GigeQuirk, Folded], ...] = ()

    scene: str | None = None
    scene_scale: Number | None = Field(default=None, gt=0)
    contrast: Number | None = Field(default=None, gt=0, le=0.5)
    feature: Annotated[Literal["none", "sunspot", "penumbra", "limb", "near_limb", "prominence"], Folded] = "none"
    illumination: Annotated[Literal["sun", "pinhole", "flat", "dark"], Folded] = "sun"
    evolution_s: Number = Field(default=0.0, ge=0)

    wind_speed: Number = Field(default=10.0, ge=0, le=200)
    wind_direction: Number = 20.0
    layer_heights: tuple[Annotated[Number, Field(ge=0, le=50_000)], ...] = Field(
        default=(0.0,), min_length=1, max_length=8
    )
    layer_strengths: tuple[Annotated[Number, Field(ge=1e-30, le=1e30)], ...] = ()
    layer_winds: tuple[tuple[Annotated[Number, Field(ge=0, le=200)], Number], ...] = ()
    wavelength: Number = Field(default=500e-9, ge=300e-9, le=5e-6)
    subaperture: Number = Field(default=0.0955, ge=0.02, le=0.5)
    diameter: Number | None = Field(default=None, ge=0.01, le=50)
    obstruction: Number = Field(default=0.0, ge=0, le=0.9)
    spiders: Integer = Field(default=0, ge=0, le=16)
    spider_width: Number = Field(default=0.02, ge=0, le=1)
    pupil: str | None = Field(default=None, min_length=1)
    pointing: Point = (0.0, 0.0)
    transmission: Number = Field(default=1.0, ge=0, le=1)
    cloud_period_s: Number = Field(default=0.0, ge=0)
    cloud_duration_s: Number = Field(default=1.0, gt=0)
    cloud_transmission: Number = Field(default=0.01, ge=0, le=1)

    stop_shape: Annotated[Literal["square", "rectangular", "hexagonal", "round"], Folded] = "square"
    stop_size: Number | Point | None = None
    dirt: Number = Field(default=0.0, ge=0, le=0.3)
    vignetting: Number = Field(default=0.0, ge=0, le=1)
    lattice_offset: Point = (0.0, 0.0)
    lattice_rotation: Number = 0.0
    lattice_scale: Number = Field(default=1.0, ge=0.5, le=2)
    lattice_scatter: Number = Field(default=0.0, ge=0, le=5)

    level: Number = Field(default=0.45, gt=0, le=10)
    electrons: Number = Field(default=40_000.0, gt=0)
    read_noise: Number = Field(default=20.0, ge=0)
    dark_current: Number = Field(default=0.0, ge=0, le=1)
    flat_error: Number = Field(default=0.0, ge=0, le=0.3)
    hot_pixels: Number = Field(default=0.0, ge=0, le=0.1)

    @model_validator(mode="after")
    def _one_pupil(self) -> Self:
        if self.pupil and self.has_a_round_pupil:
            raise ConfigError(
                "simulator.pupil is the whole pupil, but diameter, obstruction or spiders is set too.", "Keep one."
            )
        return self

    @property
    def has_a_round_pupil(self) -> bool:
        return bool(self.diameter or self.obstruction or self.spiders)

    @property
    def r0_at_wavelength(self) -> float:
        """Fried's parameter at the working wavelength, in metres."""
        return float(self.r0 * (self.wavelength / 500e-9) ** 1.2)

    @property
    def layers(self) -> list[LayerSettings]:
        count = len(self.layer_heights)
        strengths = self.layer_strengths or (1.0,) * count
        winds = self.layer_winds or ((self.wind_speed, self.wind_direction),) * count
        return [
            LayerSettings(height, strength / sum(strengths), *wind)
            for height, strength, wind in zip(self.layer_heights, strengths, winds, strict=True)
        ]

    @model_validator(mode="after")
    def _each_layer_has_its_values(self) -> Self:
        for key, values in (("layer_strengths", self.layer_strengths), ("layer_winds", self.layer_winds)):
            if values and len(values) != len(self.layer_heights):
                raise ConfigError(
                    f"simulator.{key} has a length of {len(values)}, and simulator.layer_heights of "
                    f"{len(self.layer_heights)}.",
                    "Give one entry for each layer.",
                )
        return self

    @field_validator("stop_size", mode="wrap")
    @classmethod
    def _is_a_size(cls, value: object, read: ValidatorFunctionWrapHandler) -> object:
        least, most = _STOP_SIZES
        with suppress(ValidationError):
            size = read(value)
            if size is None or all(least <= side <= most for side in (size if isinstance(size, tuple) else [size])):
                return size
        raise ConfigError(f"should be a width from {least} to {most} px, or [width, height] for a rectangular stop.")

    @model_validator(mode="after")
    def _the_stops_size_suits_its_shape(self) -> Self:
        if self.stop_shape == "rectangular" and not isinstance(self.stop_size, tuple):
            raise ConfigError('simulator.stop_shape = "rectangular" needs simulator.stop_size = [width, height].')
        if self.stop_shape != "rectangular" and isinstance(self.stop_size, tuple):
            raise ConfigError(
                f"a {self.stop_shape} stop has one number as its simulator.stop_size.",
                'Give one, or set simulator.stop_shape = "rectangular".',
            )
        return self


class MirrorConfig(Section):
    endpoint: Endpoint | None = None
    lockstep: Switch = False
    delay_frames: Integer = Field(default=1, ge=0, le=1000)
    stroke_um: Number = Field(default=3.0, gt=0, le=1000)
    tip_tilt_stroke: Number = Field(default=5.0, gt=0, le=100)
    coupling: Number = Field(default=0.4, ge=0.01, le=0.9)
    actuators: str | None = Field(default=None, min_length=1)
    influence: str | None = Field(default=None, min_length=1)
    offset: tuple[Offset, Offset] = (0.0, 0.0)
    rotation: Number = 0.0

    @model_validator(mode="after")
    def _one_mirror(self) -> Self:
        if self.actuators and self.influence:
            raise ConfigError("mirror.actuators and mirror.influence are both set.", "Keep one.")
        return self
