"""Small windows resemble other parts of the scene by chance. Such a match is flagged, and a blurred true one is not."""

import numpy as np
import pytest

from tests.figures import assert_rare, sweep
from tests.scenes import by_scene
from tests.sensor.small_window_frames import COUNT, SIDE, WHOLE, cut, expose, far_steps, near_steps, views
from wfs_server import Flag, measure_shifts

pytestmark = pytest.mark.slow

SCENES = pytest.mark.parametrize("scene", ["granulation", "sunspot", "generated"])
NOISE = 0.005
REFERENCE_NOISE = NOISE / 8
SIZES = [(10, 3), (10, 5), (12, 4), (16, 5)]
# For each size, the % of far images that are valid and of good ones that are flagged. docs/figures.md has an excerpt.
PUBLISHED = {
    "granulation": [(0.016, 0.12), (0.013, 0.08), (0.003, 0.02), (0, 0)],
    "sunspot": [(0.020, 0.41), (0.020, 0.53), (0.010, 0.20), (0, 0.03)],
    "generated": [(0.065, 0.42), (0.098, 0.29), (0.003, 0.04), (0, 0.01)],
}
ON_STAND_INS = {
    "granulation": [(0.020, 0.22), (0.013, 0.28), (0, 0.05), (0, 0)],
    "sunspot": [(0.026, 0.15), (0.007, 0.21), (0, 0.06), (0, 0.01)],
}


def fields(scene, r0, window, search, count, aged=0.0):
    """For `count` places: the reference, and what exposes a frame there. `aged` is its share of new power."""
    random, (images, _, sharp) = np.random.default_rng((window, search)), views(scene, r0)
    other = views("generated", r0)[2].T[::-1]
    whole = 1 + np.sqrt(1 - aged) * (sharp - 1) + np.sqrt(aged) * (other - 1)
    room = SIDE // 2 - 22
    for place in random.integers(-room, room + 1, (count, 2)):
        reference = cut(whole[None], window + 2 * search, place, np.zeros((2, 1), int))[0]

        def frame(steps, noise=NOISE, place=place):
            return expose(cut(images, window, place, steps), noise, random)

        yield 2000 * (reference + random.normal(0, REFERENCE_NOISE, reference.shape)), frame, random


@SCENES
@pytest.mark.parametrize("r0", sweep(0.07, None))
@pytest.mark.parametrize("size", sweep(*SIZES), ids=str)
def test_far_images_are_flagged_and_good_ones_are_not(scene, r0, size):
    window, search = size
    far, good = [], []
    for reference, frame, random in fields(scene, r0, window, search, 120):
        steps = [near_steps(search, random), *(far_steps(search, random) for _ in range(3))]
        flags = measure_shifts(np.concatenate([frame(s) for s in steps]), reference).flags
        good.append(flags[:COUNT])
        far.append(flags[COUNT:] == 0)
    good = np.array(good)
    print(f"\n{scene} {r0} {window} ±{search}: of {np.size(far)} far, {np.mean(far):.3%} valid;", end=" ")
    print(f"of {good.size} good, {np.mean(good != 0):.2%} flagged, {np.mean(good[:, WHOLE:] != 0):.1%} of half-lit")
    table = by_scene(scene, PUBLISHED, ON_STAND_INS) if scene in ON_STAND_INS else PUBLISHED
    valid_percent, flagged_percent = table[scene][SIZES.index((window, search))]
    assert_rare(far, valid_percent)
    assert_rare(good, flagged_percent)


@SCENES
@pytest.mark.parametrize("noise", [0, NOISE])
def test_a_jump_of_every_image_by_the_same_amount_is_flagged(scene, noise):
    valid = []
    for reference, frame, random in fields(scene, 0.07, 10, 3, 150):
        jumps = [frame(np.tile(jump[:, None], COUNT), noise) for jump in far_steps(3, random).T[:4]]
        valid.append(measure_shifts(np.concatenate(jumps), reference).valid)
    assert np.mean(valid) <= 0.001


@pytest.mark.parametrize("scene", ["granulation", "generated"])
def test_noise_free_images_stay_valid(scene):
    valid = [measure_shifts(f(near_steps(3, r), 0), image).valid for image, f, r in fields(scene, None, 10, 3, 40)]
    assert np.mean(valid) >= 0.999


@pytest.mark.parametrize(
    ("window", "search", "percents"), [(10, 3, (3.2, 10.4)), (12, 4, (1.0, 2.5)), (16, 5, (0.2, 0.49))]
)
def test_a_reference_that_is_due_for_renewal_still_serves(window, search, percents):
    """A tenth of new power lowers the correlation by 0.05, the default `reference.correlation_drop`."""
    cases = fields("granulation", 0.07, window, search, 60, aged=0.1)
    flagged = [~measure_shifts(f(near_steps(search, r)), image).valid for image, f, r in cases]
    print(f"\naged, {window} ±{search}: {np.mean(flagged):.2%} flagged")
    assert_rare(flagged, by_scene("granulation", *percents))


def test_an_image_is_judged_alike_alone_and_among_others():
    for reference, frame, random in fields("granulation", 0.07, 10, 5, 2):
        images = np.concatenate([frame(near_steps(5, random))[WHOLE - 3 :], frame(far_steps(5, random))])
        alone = [measure_shifts(image[None], reference).valid[0] for image in images]
        assert set(alone) == {True, False}
        assert measure_shifts(images, reference).valid.tolist() == alone


@pytest.mark.parametrize(
    "options",
    [
        {"backend": "numpy"},
        {"simd": "portable"},
        {"mismatch": "adf2"},
        {"mismatch": "cfi"},
        {"refine": True},
        {"subtract_plane": True},
    ],
    ids=str,
)
def test_every_method_rejects_chance_likenesses(options):
    far, good = [], []
    for reference, frame, random in fields("granulation", 0.07, 10, 3, 60):
        images = np.concatenate([frame(near_steps(3, random))[:WHOLE], frame(far_steps(3, random))])
        valid = measure_shifts(images, reference, **options).valid
        good.append(valid[:WHOLE])
        far.append(valid[WHOLE:])
    # Less its plane, a window matches by chance more often: about 0.18% of the time on the real scene.
    assert np.mean(far) <= (0.003 if "subtract_plane" in options else 0.001)
    assert np.mean(good) >= 0.99


def test_min_correlation_of_zero_turns_the_test_off():
    for reference, frame, random in fields("granulation", 0.07, 10, 5, 5):
        flags = measure_shifts(frame(far_steps(5, random)), reference, min_correlation=0).flags
        assert (flags == 0).any()
        assert not (flags & Flag.POOR_MATCH).any()
