"""What the process that `warm_start` forks has imported: the whole package, and so the libraries that it uses."""

import gc
import importlib
import pkgutil

import wfs_server
from tests.remembered import share_results

LIBRARIES = ("matplotlib.backends.backend_agg", "rich.progress", "rich.live")
LEFT_OUT = ("wfs_server.__main__", "wfs_server.offline.cluster")
"""The first would run, and the second imports Dask, which few commands need and which reads the environment."""

for name in (*(module.name for module in pkgutil.walk_packages(wfs_server.__path__, "wfs_server.")), *LIBRARIES):
    if name not in LEFT_OUT:
        importlib.import_module(name)
share_results()
# A collection in a fork would otherwise touch, and so copy, every page.
gc.freeze()
