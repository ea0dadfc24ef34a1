"""`calibrate geometry` proposes smoothing for faint frames, and for no others."""

import pytest

from tests.finding import proposal_for
from tests.lenslet_frames import Bench
from tests.scenes import random_sky

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(("contrast", "smoothing"), [(0.007, 1.2), (0.03, 0), (None, 0)])
def test_smoothing_is_proposed_where_much_of_the_detail_is_noise(contrast, smoothing):
    bench = Bench(sky=random_sky(0, contrast or 0.03))
    proposal = proposal_for(bench.cube(6, 0.6)[0] if contrast else bench.flats(6))
    assert proposal.config.sensor.smoothing == smoothing
    assert any("sensor.smoothing" in note for note in proposal.notes) == bool(smoothing)
