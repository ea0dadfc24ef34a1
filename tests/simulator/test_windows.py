"""The fast optics' windows, against plain slices."""

import numpy as np
import pytest

from wfs_server.simulator.fast.windows import Windows

TOPS, LEFTS = np.array([0, 6, 2]), np.array([7, 0, 5])


@pytest.mark.parametrize("shape", [(3, 4), (1, 1), (3, 0), (0, 4)], ids=str)
@pytest.mark.parametrize("dtype", [np.float32, np.int16, np.int64])
def test_windows_are_cut_from_a_stack_even_if_they_are_empty(shape, dtype):
    images = np.arange(2 * 9 * 11, dtype=dtype).reshape(2, 9, 11)
    numbers = np.array([1, 1, 0])
    expected = [images[k, y : y + shape[0], x : x + shape[1]] for k, y, x in zip(numbers, TOPS, LEFTS, strict=True)]
    np.testing.assert_array_equal(Windows(images, shape)[numbers, TOPS, LEFTS], np.array(expected), strict=True)


def test_a_later_window_is_laid_over_an_earlier_one():
    windows = np.arange(1, 37, dtype=np.int16).reshape(3, 3, 4)
    image, expected = np.zeros((2, 9, 11), np.int16)
    for y, x, window in zip(TOPS, LEFTS, windows, strict=True):
        expected[y : y + 3, x : x + 4] = window
    Windows(image, (3, 4))[TOPS, LEFTS] = windows
    np.testing.assert_array_equal(image, expected)
