"""Faults that last, as the status and `process` report them. docs/troubleshooting.md lists the kinds."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any


class FindingKind(StrEnum):
    """What a finding is about. The values are part of the wire format, and never change."""

    FIELD_STOP = "field_stop"
    STANDING_PATTERN = "standing_pattern"
    INTERFERENCE = "interference"
    LENSLET_DRIFT = "lenslet_drift"
    DISPLACED_FRAMES = "displaced_frames"
    FROZEN_CAMERA = "frozen_camera"
    BEYOND_FULL_SCALE = "beyond_full_scale"
    WRAPPED = "wrapped"
    NOT_COUNTS = "not_counts"
    CLIPPED = "clipped"
    ALL_DARK = "all_dark"
    ZERO_POINT_JUMP = "zero_point_jump"
    NO_REFERENCE = "no_reference"
    FRAME_TIMES = "frame_times"
    FRAMES_REJECTED = "frames_rejected"
    PACKET_LOSS = "packet_loss"
    SLOW_CAMERA = "slow_camera"
    NO_FRAME_RATE = "no_frame_rate"
    AUTO_MODE = "auto_mode"
    NO_DARK = "no_dark"
    NOT_FOLLOWED = "not_followed"
    SUPERVISOR_STARVED = "supervisor_starved"
    OUT_OF_FILES = "out_of_files"
    INTERNAL_ERROR = "internal_error"


@dataclass(frozen=True)
class Finding:
    """A fault that lasts. Programs go by its kind and its figures, and people by its text."""

    kind: str
    """One of `FindingKind`, or a kind that a later release has added."""
    text: str
    """What is wrong and what to do, in sentences whose wording may change."""
    figures: Mapping[str, float] = field(default_factory=dict)
    """The numbers behind the text, by name."""

    def as_map(self) -> dict[str, Any]:
        """Return it in plain types, for JSON and msgpack."""
        figures = {name: float(value) for name, value in self.figures.items()}
        return {"kind": str(self.kind), "text": self.text, "figures": figures}


def texts_of(findings: Iterable[Finding]) -> list[str]:
    """Return the findings as the `warnings` that stand beside them."""
    return [finding.text for finding in findings]
