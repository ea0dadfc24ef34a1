"""The `[simulator]` table."""

from wfs_server.config.fields import Integer, Section


class SimulatorConfig(Section):
    seed: Integer = 0
