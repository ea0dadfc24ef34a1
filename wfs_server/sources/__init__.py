"""Where frames come from, behind one small interface."""

from wfs_server.config import Config
from wfs_server.sources.interface import Source


def open_source(config: Config) -> Source:
    """The source that `camera.source` names. It need not have a camera yet."""
    from wfs_server.sources.zmq import ZmqSource

    return ZmqSource(config.camera)
