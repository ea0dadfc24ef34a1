import json
import warnings
from types import SimpleNamespace

import aotpy
import numpy as np
import pytest
from astropy.io import fits


@pytest.fixture
def read_aot():
    def read(path):
        with warnings.catch_warnings(action="ignore"):
            sensor = aotpy.AOSystem.read_from_file(path).wavefront_sensors[0]
        with fits.open(path, memmap=False) as hdus:
            hdus.verify("exception")
            return SimpleNamespace(
                sensor=sensor,
                tilts=sensor.measurements.data,
                time=sensor.measurements.time,
                rows=np.array(hdus["WFS_FRAMES"].data),
                centres=hdus["WFS_GEOMETRY"].data.tolist(),
                settings={table: json.loads(text) for table, text in hdus["WFS_SETTINGS"].data},
                header=hdus[0].header,
            )

    return read
