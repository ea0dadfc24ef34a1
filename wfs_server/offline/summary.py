"""What a run of `process` found, for a person and for a program."""

from dataclasses import asdict, dataclass, field
from typing import Any, TypedDict

from wfs_server.flags import Flag
from wfs_server.seeing.running import FEWEST_FRAMES, STEADY_FRAMES

REMEDIES = {
    Flag.NO_REFERENCE: "No frame had given a reference yet. Cure the other flags, and check the geometry with --plot.",
    Flag.DARK: "Too little light. Check camera.bits, or lower flags.dark_level.",
    Flag.SATURATED: "Pixels at full scale. Check camera.bits, shorten the exposure, or raise flags.saturated_fraction.",
    Flag.BORDER: "The shift reaches the end of the search. Raise sensor.search, or run `calibrate geometry`.",
    Flag.POOR_MATCH: "Too little like the reference. Pass --dark and --flat, or raise sensor.search. "
    "If the scene is smooth over many pixels, bin the frames. flags.min_correlation = 0 turns the flag off.",
    Flag.NO_BOWL: "No contrast, or structure in one direction only. Check the focus, or raise sensor.window.",
    Flag.NOT_FINITE: "A pixel is NaN or infinite. Mark it with `calibrate bad-pixels`.",
    Flag.AMBIGUOUS: "The scene repeats within the search. Lower sensor.search, or pass --flat for a fixed pattern.",
    Flag.NO_LOCK: "Too few other subapertures match. Cure their flags, or lower flags.min_lock.",
    Flag.MASKED: "Too many bad pixels in the window. Take the dark and the flat again, or run `calibrate geometry`.",
    Flag.FIELD_STOP: "The window or its search covers the field stop's edge. Run `calibrate geometry`, "
    "or lower sensor.window and sensor.search.",
    Flag.BAD_FRAME: "The frame starts at the wrong pixel, or repeats the one before. Check the camera and its link.",
    Flag.STANDING: "Dust or another fixed pattern holds the match. Pass --dark and --flat, or wait for clearer sky.",
}


class RegionSummary(TypedDict):
    offset: list[float]
    """x and y in px, as in `sensor.regions`."""
    valid: float
    """The fraction of its tilts that is valid, from 0 to 1."""
    referenced: bool
    """Whether it ever had a reference."""


@dataclass(frozen=True, kw_only=True)
class Summary:
    """Plain values, so that it can be pickled, and printed as JSON."""

    frames: int
    subapertures: int
    """The tilts in a frame: with several regions, the windows of all."""
    valid: float
    """The fraction of the tilts that is valid, from 0 to 1."""
    flags: dict[str, int]
    """How many tilts have each flag, by its name. A tilt may have several."""
    range: tuple[float, float] | None
    """The lowest and the highest pixel, or None if none is finite."""
    full_scale: int
    r0: float | None
    """Metres at 500 nm."""
    warnings: list[str]
    """The texts of `findings`."""
    findings: list[dict[str, Any]] = field(default_factory=list)
    """Each has a stable `kind`, a `text` and its `figures`."""
    notes: list[str] = field(default_factory=list)
    """What the files hold that was left out."""
    start_ns: int = 0
    end_ns: int = 0
    """The Unix times of the earliest and the latest frame. Frames with no date start at 0."""
    regions: list[RegionSummary] = field(default_factory=list)
    """Empty if there is only one."""

    def as_json(self) -> dict[str, Any]:
        return {key: value for key, value in asdict(self).items() if key != "regions" or value}

    def _region_lines(self) -> list[str]:
        if not self.regions:
            return []
        places = ["[{:g}, {:g}]".format(*region["offset"]) for region in self.regions]
        width = max(map(len, places))
        lines = ["Regions"]
        for number, (place, region) in enumerate(zip(places, self.regions, strict=True)):
            remark = "" if region["referenced"] else ", never had a reference"
            lines.append(f"  {number:>2} at {place:<{width}} {percent(region['valid']):>6} valid{remark}")
        return lines

    def _seeing(self) -> str:
        if self.r0 is not None:
            rough = f"roughly, from {self.frames} frames, " if self.frames < STEADY_FRAMES else ""
            return f"{rough}{100 * self.r0:.1f} cm at 500 nm, if sensor.plate_scale and seeing.subaperture are right"
        if self.frames < FEWEST_FRAMES:
            return f"unknown: it needs {FEWEST_FRAMES} frames"
        return "unknown: it needs 6 subapertures that move above their noise, and seeing.interaction in closed loop"

    def lines(self) -> list[str]:
        """All but the warnings."""
        tilts = self.frames * self.subapertures
        each = self.subapertures // max(len(self.regions), 1)
        factors = f"{self.frames:,} × {each:,}"
        if self.regions:
            factors += f" × {len(self.regions)} regions"
        pixels = "no finite pixel" if self.range is None else "{:g} to {:g}".format(*self.range)
        lines = [
            f"Tilts   {percent(self.valid)} of {tilts:,} are valid ({factors})",
            *self._region_lines(),
            f"Pixels  {pixels}, on a full scale of {self.full_scale}",
            f"r0      {self._seeing()}",
            *(f"Note    {note}" for note in self.notes),
        ]
        found = sorted(((name, count) for name, count in self.flags.items() if count), key=lambda item: -item[1])
        lines.append("Flags" if found else "Flags   none")
        width = len(f"{tilts:,}")
        return lines + [
            f"  {name:<12} {count:>{width},} {percent(count / tilts):>6}  {REMEDIES[Flag[name]]}"
            for name, count in found
        ]


def percent(fraction: float) -> str:
    """To a tenth, and 0% or 100% only if it is exactly that."""
    return "<0.1%" if 0 < fraction < 0.001 else ">99.9%" if 0.999 < fraction < 1 else f"{fraction:.1%}"
