"""How well two images of a scene agree, once all that the air does to an image is allowed for."""

import numpy as np

MAX_UNEXPLAINED = 0.1
"""Something else is in the frames if it has this fraction of the scene's power. A pattern that pulls tilts has more."""


def smooth_power(windows: np.ndarray) -> np.ndarray:
    """Return (n,): the covariance of neighbouring pixels, which is the power of a structure and none of noise."""
    down, across = windows[:, 1:] * windows[:, :-1], windows[:, :, 1:] * windows[:, :, :-1]
    return np.asarray(down.mean(axis=(1, 2)) + across.mean(axis=(1, 2))) / 2


def striped_power(windows: np.ndarray) -> float:
    """Return the power of what runs one way in all `windows`, as bands and fringes do. The air warps them every way."""
    spectrum = np.mean(np.abs(np.fft.fft2(windows, norm="forward")) ** 2, axis=0)
    turned = np.roll(np.rot90(spectrum), 1, axis=0)
    return float(np.maximum(spectrum - 8 * turned, 0).sum())


def strongest_frequency(windows: np.ndarray) -> tuple[float, float]:
    """Return the cycles per px, along x and along y, of the strongest plane wave in `windows`."""
    fine = 16 * windows.shape[-1]
    spectrum = np.sum(np.abs(np.fft.rfft2(windows[:: len(windows) // 4 or 1], (fine, fine))) ** 2, axis=0)
    down, across = np.unravel_index(spectrum.argmax(), spectrum.shape)
    return float(np.fft.rfftfreq(fine)[across]), float(np.fft.fftfreq(fine)[down])


def strongest_wave(windows: np.ndarray) -> np.ndarray:
    """Return the plane wave of the strongest frequency in `windows`, with each one's own amplitude and phase."""
    along_x, along_y = strongest_frequency(windows)
    y, x = np.indices(windows.shape[1:])
    phases = (2 * np.pi * (along_x * x + along_y * y)).ravel()
    waves = np.array([np.cos(phases), np.sin(phases)], np.float32)
    return np.asarray(windows.reshape(len(windows), -1) @ np.linalg.pinv(waves) @ waves).reshape(windows.shape)


def residuals(first: np.ndarray, second: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """Return (n, N, N): how `second` differs from `first`, beyond a change of place, contrast, blur and scale.

    `moves` (2, n) px say roughly how far the scene has gone. Pixels that only one window shows give 0.
    """
    count, side = first.shape[:2]
    columns, rows = np.arange(side) + np.rint(moves).astype(int)[:, :, None]
    shared = ((rows >= 0) & (rows < side))[:, :, None] & ((columns >= 0) & (columns < side))[:, None]
    rows, columns = rows.clip(0, side - 1), columns.clip(0, side - 1)
    second = second[np.arange(count)[:, None, None], rows[:, :, None], columns[:, None]]
    mean = (first + second) / 2
    along_y, along_x = np.gradient(mean, axis=(1, 2))
    y, x = np.indices((side, side), np.float32) / side
    blurs = *np.gradient(along_x, axis=(1, 2)), np.gradient(along_y, axis=1)
    stretches = x * along_x, y * along_x, x * along_y, y * along_y
    terms = np.stack(np.broadcast_arrays(1, x, y, mean, along_x, along_y, *blurs, *stretches), axis=1, dtype=float)
    terms = (terms * shared[:, None]).reshape(count, -1, side * side)
    change = ((second - first) * shared).reshape(count, -1, 1)
    normal = terms @ terms.swapaxes(1, 2) + 1e-12 * np.eye(terms.shape[1])
    return np.asarray(change - terms.swapaxes(1, 2) @ np.linalg.solve(normal, terms @ change)).reshape(first.shape)
