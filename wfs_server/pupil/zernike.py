"""Zernike polynomials in Noll's order and normalisation (1976, JOSA 66, 207): an rms of 1 over the unit disc."""

import math

import numpy as np


def noll_orders(j: int) -> tuple[int, int]:
    """The radial order n and the azimuthal order m of mode `j`. A negative m is a sine, which odd j are."""
    n = (math.isqrt(8 * (j - 1) + 1) - 1) // 2
    place = j - 1 - n * (n + 1) // 2
    m = n % 2 + 2 * ((place + 1 - n % 2) // 2)
    return n, -m if j % 2 else m


def kolmogorov_variance(j: int) -> float:
    """Return the rad² that Kolmogorov turbulence gives mode `j`, over a circle that is one r0 across."""
    n = noll_orders(j)[0]
    return 0.7534 * (n + 1) * math.exp(math.lgamma(n - 5 / 6) - math.lgamma(n + 23 / 6))


def zernike(j: int, points: np.ndarray) -> np.ndarray:
    """Mode `j` at `points`, which are x + iy in units of the radius."""
    n, m = noll_orders(j)
    order, t = abs(m), 2 * np.abs(points) ** 2 - 1
    # Jacobi's recurrence, because the sum of factorials loses all its digits at high orders.
    before, radial = np.zeros_like(t), np.ones_like(t)
    for k in range(1, (n - order) // 2 + 1):
        c = 2 * k + order
        if k == 1:
            before, radial = radial, 1 + c * (t - 1) / 2
        else:
            rest = (c - 1) * (c * (c - 2) * t - order**2) * radial - 2 * (k - 1) * (k + order - 1) * c * before
            before, radial = radial, rest / (2 * k * (k + order) * (c - 2))
    turn = points**order
    return np.asarray(np.sqrt((n + 1) * (2 if m else 1)) * radial * (turn.imag if m < 0 else turn.real))
