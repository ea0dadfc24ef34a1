"""Each flag of docs/flags.md, on windows that are made to lie on either side of its limit."""

import numpy as np
import pytest

from tests.backends.cases import stacked
from tests.scenes import random_sky
from wfs_server import Flag
from wfs_server.backends.cpu import CpuBackend
from wfs_server.backends.numpy import NumpyBackend
from wfs_server.plan import Limits

REFERENCE = 2000 * random_sky().view(40)
GOOD = REFERENCE[8:32, 8:32]


@pytest.fixture(params=[NumpyBackend, CpuBackend])
def flags_of(request):
    def flags_of(images, reference=REFERENCE, masked=None, beyond_stop=None, **limits):
        options = {"limits": Limits(**limits), "masked": masked, "beyond_stop": beyond_stop}
        plan, frame = stacked(np.array(images, "f4"), reference, **options)
        result = request.param().meter(plan).measure(frame)
        assert not result.shifts[:, result.flags != 0].any()
        return result.flags.tolist()

    return flags_of


def test_dark_begins_at_its_level(flags_of):
    images = [GOOD / GOOD.mean() * mean for mean in (199, 201)]
    assert flags_of(images, full_scale=4000, dark_level=0.05) == [Flag.DARK, 0]


def test_saturated_begins_at_its_fraction_of_the_pixels(flags_of):
    top, brightest = np.ceil(GOOD.max()) + 1, np.argsort(GOOD, axis=None)
    images = np.array([GOOD.ravel()] * 2)
    images[0, brightest[-9:]] = images[1, brightest[-8:]] = top
    assert flags_of(images.reshape(2, 24, 24), full_scale=top, saturated_fraction=9 / 576) == [Flag.SATURATED, 0]


def test_border_begins_half_a_pixel_inside_the_search_range_on_every_side(flags_of):
    directions = np.array([[1, -1, 0, 0], [0, 0, 1, -1]])
    assert flags_of(2000 * random_sky().views(24, 7.4 * directions)) == [0] * 4
    assert flags_of(2000 * random_sky().views(24, 7.6 * directions)) == [Flag.BORDER] * 4


def test_poor_match_begins_at_min_correlation(flags_of):
    noisy = GOOD + np.random.default_rng(0).normal(0, 0.4 * GOOD.std(), GOOD.shape)
    correlation = np.corrcoef(noisy.ravel(), GOOD.ravel())[0, 1]
    assert flags_of([noisy], min_correlation=correlation + 0.005) == [Flag.POOR_MATCH]
    assert flags_of([noisy], min_correlation=correlation - 0.005) == [0]


@pytest.mark.parametrize(("period", "flag"), [(6, Flag.AMBIGUOUS), (12, 0)])
def test_a_reference_is_ambiguous_if_it_repeats_within_the_search_range(flags_of, period, flag):
    reference = np.tile(REFERENCE[:, :period], 7)[:, :40]
    assert flags_of([reference[8:32, 8:32]], reference) == [flag]


@pytest.mark.parametrize("period", [8, 12])
def test_a_repeat_that_is_further_than_the_search_range_is_ambiguous_off_centre(flags_of, period):
    reference = np.tile(REFERENCE[:, :period], 5)[:, :40]
    assert flags_of([reference[8:32, 14:38]], reference) == [Flag.AMBIGUOUS]


def test_a_near_repeat_is_ambiguous_only_where_noise_could_hide_the_difference(flags_of):
    random, wave = np.random.default_rng(0), np.sin(np.arange(40) * np.pi / 3)
    reference = 2000 + 100 * (wave + wave[:, None] + random.normal(0, 0.14, (40, 40)))
    clean = reference[8:32, 8:32]
    assert flags_of([clean, clean + random.normal(0, 105, clean.shape)], reference) == [0, Flag.AMBIGUOUS]


def test_no_lock_begins_at_its_fraction_of_the_lit_windows(flags_of):
    blank, dark = np.full((24, 24), 2000), GOOD / 100
    images, rest = [GOOD, GOOD, blank, blank, blank, dark], [Flag.NO_BOWL] * 3 + [Flag.DARK]
    limits = {"full_scale": 4095, "dark_level": 0.05}
    assert flags_of(images, min_lock=0.39, **limits) == [0, 0, *rest]
    assert flags_of(images, min_lock=0.41, **limits) == [Flag.NO_LOCK, Flag.NO_LOCK, *rest]


def test_a_mask_and_a_stop_flag_only_their_own_window_and_shift(flags_of):
    beyond = np.zeros((17, 17), bool)
    beyond[8, 11] = True
    images = [GOOD, GOOD, REFERENCE[8:32, 11:35], REFERENCE[11:35, 8:32]]
    assert flags_of(images, masked=np.arange(4) == 1, beyond_stop=beyond) == [0, Flag.MASKED, Flag.FIELD_STOP, 0]
