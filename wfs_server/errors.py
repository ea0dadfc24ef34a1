"""Errors that a user can act on. The command line prints them with no traceback."""


class WfsError(Exception):
    """The base of every error whose message says what is wrong, where, and what to do."""


class ConfigError(WfsError, ValueError):
    """A config that cannot be read or cannot work."""


class InputError(WfsError, ValueError):
    """An argument, image or file that cannot be used."""


class UnusableFrameError(InputError):
    """Frames that cannot give a reference."""


class ProtocolError(WfsError, ValueError):
    """A message that breaks the wire format."""


class EndpointError(WfsError):
    """An endpoint that cannot be bound, connected or reached."""


class BackendError(WfsError):
    """A backend that is missing, fails its self-test or breaks while running."""


class CameraError(WfsError):
    """A camera that cannot be opened, controlled or set as the config asks."""
