"""The example controller's calibration under its earlier import path."""

from wfs_server.controller.bench import calibrate_in_still_air, still_air

__all__ = ["calibrate_in_still_air", "still_air"]
