from dataclasses import replace

import numpy as np

from tests.stand_ins import config_of
from wfs_server.calibration import changes, stored
from wfs_server.files.calibrations import CalibrationFolder


def test_a_calibration_that_is_overtaken_keeps_the_part_of_the_quicker_one(tmp_path):
    config = config_of(calibration={"folder": str(tmp_path)})
    others = [lambda old: changes.with_offsets(old, [(0.1, 0.2)] * 85)]

    def slow_dark(old):
        while others:
            stored.amend(others.pop(), config)
        return replace(old, dark=np.full(config.camera.shape, 7))

    assert stored.amend(slow_dark, config)["file"] == "calibration-0002.fits"
    latest = CalibrationFolder(config).latest()
    assert (latest.dark == 7).all()
    np.testing.assert_allclose(latest.offsets.T, [(0.1, 0.2)] * 85)
