"""Where are the lenslets?"""

import numpy as np
import pytest

from tests.figures import sweep
from tests.lenslet_frames import Bench
from tests.scenes import real_sky
from tests.stand_ins import config_of
from tests.trust.watching import watch
from wfs_server import Calibration, Flag


def crept(bench, places):
    """Frames in which the stops and their images lie each of `places` px further along x, and their true shifts."""
    frames, truth = bench.cube(len(places), 0.5)
    truth[:, 0] += np.reshape(places, (-1, 1))
    moved = [
        np.fft.irfft(np.fft.rfft(frame) * np.exp(-2j * np.pi * np.fft.rfftfreq(frame.shape[1]) * place)).astype("f4")
        for frame, place in zip(frames, places, strict=True)
    ]
    return moved, truth


@pytest.mark.parametrize("whole_pixels", [False, True])
@pytest.mark.parametrize("step", [0.2, 10.0])
@pytest.mark.slow
def test_a_drift_is_named_early_and_leaves_no_wrong_tilt(step, whole_pixels):
    bench, places = Bench(pitch=48, stop=40), np.maximum(np.linspace(-1, 6, 70), 0)
    places = np.round(places) if whole_pixels else places
    frames, truth = crept(bench, places)
    watched = watch(config_of(**bench.tables(24, 8), reference={"interval_s": 3 * step}), frames, step)
    assert not watched.wrong(truth).any()
    # Until it has lasted, a step of a whole pixel cannot be told from a split frame.
    held_back = 2 * 6 if whole_pixels and step < 1 else 0
    assert np.sum((watched.flags & Flag.BAD_FRAME).any(axis=1)) == held_back
    assert np.mean(np.isin(watched.flags, [0, Flag.BAD_FRAME])) > 0.9
    assert all("lenslet_drift" in kinds for kinds, place in zip(watched.kinds, places, strict=True) if place > 2)
    assert not any(kinds for kinds, place in zip(watched.kinds, places, strict=True) if place < 0.6)
    (drift,) = (finding for finding in watched.sensor.findings if finding.kind == "lenslet_drift")
    assert drift.figures["x_px"] == pytest.approx(6, abs=0.3)
    assert drift.figures["y_px"] == pytest.approx(0, abs=0.3)


@pytest.mark.slow
def test_windows_that_reach_the_edge_are_flagged_until_the_lenslets_are_back():
    bench = Bench(pitch=48, stop=41)
    places = np.concatenate([np.zeros(6), np.linspace(0, 7, 25), np.linspace(7, 0, 25), np.zeros(4)])
    frames, _ = crept(bench, places)
    watched = watch(bench.config(30, 5), frames, step=1.0)
    assert np.all(watched.flags[places > 4.8] & Flag.FIELD_STOP)
    assert not watched.flags[-4:].any()
    assert watched.kinds[-1] == set()
    assert watched.sensor.setup.zero_point_count == 1


@pytest.mark.parametrize("flat", sweep(False, True))
@pytest.mark.slow
def test_forty_pointings_about_a_sunspot_raise_no_alarm(flat):
    random, flagged = np.random.default_rng(7), []
    for number, at in enumerate(random.uniform(-25, 25, (40, 2))):
        bench = Bench(pitch=48, stop=random.uniform(41, 46), across=3, sky=real_sky("sunspot"), seed=number)
        calibration = Calibration(flat=np.mean(bench.flats(), axis=0)) if flat else None
        watched = watch(bench.config(24, 8), bench.cube(10, 0.7, at)[0], calibration=calibration)
        assert watched.ever == set(), at
        flagged.append(np.mean(watched.flags != 0))
    assert np.mean(flagged) < 0.01


@pytest.mark.slow
def test_an_umbra_beside_the_seam_of_touching_cells_is_no_stop():
    random = np.random.default_rng(12)
    for number, at in enumerate(random.uniform(-25, 25, (40, 2))):
        bench = Bench(pitch=40, stop=60, sky=real_sky("sunspot"), seed=number)
        assert watch(bench.config(24, 8), bench.cube(10, 0.7, at)[0]).ever == set(), at
