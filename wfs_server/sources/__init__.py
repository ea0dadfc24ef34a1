"""Where frames come from, behind one small interface."""

import importlib

from wfs_server.config import Config
from wfs_server.sources.interface import Source


def open_source(config: Config) -> Source:
    """The source that `camera.source` names. It need not have a camera yet."""
    name = config.camera.source
    source: Source = getattr(importlib.import_module(f"{__name__}.{name}"), f"{name.title()}Source")(config.camera)
    return source
