import itertools

import numpy as np
import pytest

from tests.scenes import random_sky
from wfs_server.algorithms import intensity, mismatch, spline, subpixel
from wfs_server.algorithms.search import Method, oracle_shifts, whole_pixel_minimum

RANDOM = np.random.default_rng(1)
X, Y = np.meshgrid([-1, 0, 1], [-1, 0, 1])


@pytest.mark.parametrize(
    ("function", "term"),
    [
        (mismatch.square_difference, lambda g, r: (g - r) ** 2),
        (mismatch.absolute_difference, lambda g, r: abs(g - r)),
        (mismatch.image_covariance, lambda g, r: -g * r),
    ],
)
def test_mismatch_is_the_papers_sum_written_as_loops(function, term):
    g, reference = RANDOM.normal(size=(5, 5)), RANDOM.normal(size=(9, 9))
    c = function(g[None], mismatch.shifted_windows(reference, 5))[0]
    for j, i in itertools.product(range(5), repeat=2):
        assert c[j, i] == pytest.approx(sum(term(g[y, x], reference[y + j, x + i]) for y in range(5) for x in range(5)))


def test_cff_is_the_circular_covariance_of_the_tapered_images():
    g, reference = RANDOM.normal(size=(2, 8, 8))
    taper = mismatch.hamming(8)
    w2 = np.outer(taper, taper)
    c = mismatch.fourier_covariance(g[None], reference, taper, 4)[0]
    for j, i in itertools.product(range(-3, 4), repeat=2):
        assert c[j + 4, i + 4] == pytest.approx(-np.sum(w2 * g * np.roll(w2 * reference, (-j, -i), (0, 1))))
    assert np.isinf(c[0]).all()
    assert taper[0] == pytest.approx(0.07672)


@pytest.mark.parametrize("name", ["2qi", "2ls", "1qi", "1ls"])
def test_interpolation_finds_the_minimum_of_a_paraboloid(name):
    cross = 0.8 if name.startswith("2") else 0
    s = 2 * (X - 0.3) ** 2 + 3 * (Y + 0.2) ** 2 + cross * (X - 0.3) * (Y + 0.2) + 7
    assert subpixel.interpolate(s[None], name)[:, 0] == pytest.approx([0.3, -0.2])


def test_2ls_is_the_least_squares_conic():
    s = RANDOM.normal(size=(3, 3))
    design = np.stack([X**0, X, X**2, Y, Y**2, X * Y], axis=-1).reshape(9, 6)
    assert np.ravel(subpixel.least_squares(s[None])) == pytest.approx(np.linalg.lstsq(design, s.ravel())[0][1:])


def test_plane_subtraction_leaves_the_least_squares_residual():
    g = RANDOM.normal(size=(7, 7))
    y, x = np.indices(g.shape).reshape(2, -1)
    design = np.stack([x**0, x, y], axis=1)
    assert intensity.subtract_plane(g).ravel() == pytest.approx(
        g.ravel() - design @ np.linalg.lstsq(design, g.ravel())[0]
    )


def test_a_tie_goes_to_the_first_shift_in_row_order():
    c = np.ones((1, 5, 5))
    c[0, 3, 1], c[0, 1, 4] = 0.5, 0.5 + 1e-15
    assert np.ravel(whole_pixel_minimum(c)).tolist() == [1, 4]


def test_a_shift_is_positive_toward_a_larger_index():
    reference = random_sky().view(40)
    moved = np.roll(reference, (-2, 5), axis=(0, 1))[None, 8:32, 8:32]
    assert oracle_shifts(moved, reference, Method())[:, 0] == pytest.approx([5, -2], abs=0.03)


@pytest.mark.parametrize("derivative", [0, 1, 2])
def test_spline_reproduces_a_sine_and_its_derivatives(derivative):
    x, k = np.arange(40), 0.7
    found = spline.sampling_matrix(40, 1.3, derivative) @ np.sin(k * x)
    expected = k**derivative * np.sin(k * (x + 1.3) + derivative * np.pi / 2)
    assert found[8:-10] == pytest.approx(expected[8:-10], abs=5e-4)
