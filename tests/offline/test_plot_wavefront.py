from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib.figure import Figure

from tests.stand_ins import config_of
from wfs_server.offline.plot_wavefront import draw_wavefront
from wfs_server.offline.series import SampledWavefronts


@pytest.mark.parametrize("modes", [{}, {"zernike": 2}, {"matrix": "own.npy"}], ids=str)
def test_the_bars_are_the_rms_of_the_valid_frames_and_the_map_rises_with_the_tilts(modes):
    wavefronts, (map_axes, bar_axes) = SampledWavefronts(), Figure().subplots(1, 2)
    for number in range(1500):
        size, flags = 1 + 2 * (number >= 750), np.full(85, number % 3 == 0)
        tilts = 0.206265 * size * np.array([[2.0], [-1.0]]) * np.ones(85)
        published = size * np.array([3.0, 4.0] if modes else [])
        wavefronts.add(SimpleNamespace(frame=number, tilts=tilts, flags=flags, regions=1, modes=published))
    draw_wavefront(map_axes, bar_axes, wavefronts, config_of(modes=modes | {"diameter": 1.0}))
    assert len(wavefronts.sample) == 500
    bars = [bar.get_height() for bar in bar_axes.patches][:3]
    assert bars == pytest.approx(np.sqrt(5) * np.array([3, 4] if modes else [0.5, 0.25, 0]), rel=0.05, abs=1e-6)
    assert bar_axes.get_xticklabels()[0].get_text() == ("0" if "matrix" in modes else "tip")

    def at(x, y):
        column, row = map_axes.transData.transform((x, y))
        return map_axes.images[0].get_cursor_data(SimpleNamespace(x=column, y=row))

    assert at(0.3, 0) > at(0, -0.3) > 0 > at(0, 0.3) > at(-0.3, 0)
    assert map_axes.yaxis_inverted()
