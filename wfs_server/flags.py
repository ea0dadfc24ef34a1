"""Why a subaperture is invalid. The values are part of the wire format, and `kernels/cpu/plan.hpp` repeats them."""

from enum import IntFlag


class Flag(IntFlag):
    """Each flag is one bit of a tilt's `flags`, and gives a reason not to use that tilt.

    A tilt with no flag is valid. The manual's troubleshooting page gives the causes and cures.
    """

    NO_REFERENCE = 1
    """There is no reference to compare with yet."""
    DARK = 2
    """The window has too little light."""
    SATURATED = 4
    """Too many of the window's pixels are at full scale."""
    BORDER = 8
    """The best match lies on the edge of the search range."""
    POOR_MATCH = 16
    """The window looks too little like the reference."""
    NO_BOWL = 32
    """The window has no contrast, or structure in one direction only."""
    NOT_FINITE = 64
    """A pixel is NaN or infinite."""
    AMBIGUOUS = 128
    """The reference repeats within the search range."""
    NO_LOCK = 256
    """The window seems to match, but too few of the other subapertures do."""
    MASKED = 512
    """The operator has masked the subaperture, or it has too many bad pixels."""
    FIELD_STOP = 1024
    """At this shift the window covers the edge of the field stop."""
    BAD_FRAME = 2048
    """The frame is not a whole, new picture of this sensor."""
    STANDING = 4096
    """The match is held by something that stands still, such as dust."""


def describe_flags(flags: int) -> str:
    """The reasons in `flags` as words, such as "dark, masked"."""
    return ", ".join(str(flag.name).lower().replace("_", " ") for flag in Flag if flags & flag.value)
