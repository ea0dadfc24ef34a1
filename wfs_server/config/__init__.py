"""The TOML config: its keys, its checks and its reader."""

from wfs_server.config.models import CameraConfig, Config, GeometryConfig, SensorConfig
from wfs_server.config.reader import dump_config, load_config, parse_config

__all__ = ["CameraConfig", "Config", "GeometryConfig", "SensorConfig", "dump_config", "load_config", "parse_config"]
