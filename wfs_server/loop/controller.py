"""The example controller under its earlier import path."""

from wfs_server.controller.controller import POKE_ARCSEC, POKE_UM, STALE_S, Controller, ground_layer

__all__ = ["POKE_ARCSEC", "POKE_UM", "STALE_S", "Controller", "ground_layer"]
