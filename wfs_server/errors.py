"""Errors that a user can act on. The command line prints them with no traceback."""

from typing import Self


class WfsError(Exception):
    """This is the base of every error that a user can act on. Its message is its problem and then its remedy.

    Args:
        problem: A sentence that says what is wrong, and where.
        remedy: A sentence that says what to do about it. It is empty where the problem leaves nothing to add.
    """

    def __init__(self, problem: str = "", remedy: str = "") -> None:
        super().__init__(f"{problem} {remedy}" if remedy else problem)
        self.problem = problem
        """The problem says what is wrong, and where."""
        self.remedy = remedy
        """The remedy says what to do about the problem. It may be empty."""

    def at(self, place: object) -> Self:
        """Return the same error with a place in front of its problem.

        Args:
            place: The place where the error happened, such as a file's name.
        """
        return type(self)(f"{place}: {self.problem}", self.remedy)


class ConfigError(WfsError, ValueError):
    """A config that cannot be read or cannot work."""


class RegionOutsideError(ConfigError):
    """A config that is sound, but for a region that leaves its subaperture's cell."""


class InputError(WfsError, ValueError):
    """An argument, image or file that cannot be used."""


class UnusableFrameError(InputError):
    """Frames that cannot give a reference."""


class StandingPatternError(UnusableFrameError):
    """Frames that show mostly what stands still, and too little of the scene."""


class NoLockError(UnusableFrameError):
    """Frames that match the present reference too little to renew it."""


class UnfitCalibrationError(InputError):
    """A dark, flat or table of offsets that was read whole, and does not suit the sensor."""


class ProtocolError(WfsError, ValueError):
    """A message that breaks the wire format."""


class EndpointError(WfsError):
    """An endpoint that cannot be bound, connected or reached."""


class BackendError(WfsError):
    """A backend that is missing, fails its self-test or breaks while running."""


class CameraError(WfsError):
    """A camera that cannot be opened, controlled or set as the config asks."""
