"""Cuts many small windows out of images, or lays them in, faster than NumPy's sliding windows do."""

import numpy as np


class Windows:
    """Every window of `shape` in the last two axes of `images`. An index ends with the top row and the left column."""

    def __init__(self, images: np.ndarray, shape: tuple[int, int]) -> None:
        assert images.flags.c_contiguous
        rows, columns = shape
        *stack, height, width = images.shape
        self._shape, self._dtype = shape, images.dtype
        # NumPy copies a row up to twice as fast when it is one item.
        row = np.dtype((np.void, columns * images.itemsize))
        counts = *stack, height - rows + 1, width - columns + 1, rows
        self._rows = np.ndarray(counts, row, images, strides=(*images.strides, images.strides[-2]))

    def __getitem__(self, index: tuple[np.ndarray, ...]) -> np.ndarray:
        rows = self._rows[index]
        return np.asarray(rows.view(self._dtype).reshape(*rows.shape[:-1], *self._shape))

    def __setitem__(self, index: tuple[np.ndarray, ...], windows: np.ndarray) -> None:
        self._rows[index] = windows.view(self._rows.dtype)[..., 0]
