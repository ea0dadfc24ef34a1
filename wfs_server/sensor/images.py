"""Shifts of a stack of images, with no camera and no geometry."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from wfs_server.algorithms.search import Method
from wfs_server.backends.cpu import CpuBackend
from wfs_server.backends.interface import PIXEL_TYPES
from wfs_server.backends.selection import open_backend
from wfs_server.config import SensorConfig
from wfs_server.config.reader import parse_section
from wfs_server.errors import InputError
from wfs_server.measurement import Measurement
from wfs_server.plan import Limits, Plan


def method_of(settings: SensorConfig) -> Method:
    return Method(**{name: getattr(settings, name) for name in Method.__dataclass_fields__})


def real_array(values: Any, name: str) -> np.ndarray:
    """`values` as an array of real numbers. A masked pixel becomes NaN."""
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(f"{name} must be an array whose images all have one shape.") from None
    if array.dtype.kind not in "buif":
        raise InputError(f"{name} must hold real numbers, not {array.dtype}.")
    return np.where(np.ma.getmaskarray(values), np.nan, array) if np.ma.is_masked(values) else array


def _check_shapes(images: np.ndarray, reference: np.ndarray) -> tuple[int, int]:
    if images.ndim != 3 or images.shape[1] != images.shape[2] or not 8 <= images.shape[1] <= 64:
        raise InputError(f"images must have the shape (n, N, N) with a window N from 8 to 64, not {images.shape}.")
    window = images.shape[1]
    margin = len(reference) - window if reference.ndim == 2 else 0
    if reference.shape != (window + margin,) * 2 or margin % 2 or not 2 <= margin <= 32:
        raise InputError(
            f"reference must be a square of side {window} + 2·search with search from 1 to 16, not {reference.shape}."
        )
    return window, margin // 2


def _as_pixels(images: np.ndarray, reference: np.ndarray, normalize: bool) -> tuple[np.ndarray, np.ndarray]:
    """Both in a range where float32 loses nothing that matters, whatever their level and scale."""
    if images.dtype in PIXEL_TYPES[:2] and np.abs(reference).max() < 1e9 and np.ptp(reference) > 1e-6:
        return np.ascontiguousarray(images), reference
    with np.errstate(invalid="ignore", over="ignore"):
        # Halves cannot overflow when subtracted. Taking out a pixel's value keeps a constant image exactly constant.
        values, reference = images.astype(float) / 2, reference / 2
        values -= values[:, :1, :1].copy() if normalize else reference[0, 0]
        reference -= reference[0, 0]
        unit = np.ldexp(1.0, np.frexp(np.abs(reference).max())[1] - 1)
        values /= np.ldexp(1.0, np.frexp(np.abs(values).max((1, 2), keepdims=True))[1] - 1) if normalize else unit
        # Beyond this the squares are infinite in float32, and the image is flagged as if it were.
        values[np.abs(values) > 1e15] = np.inf
        return np.ascontiguousarray(values, np.float32), reference / unit


def stack_plan(
    images: np.ndarray, reference: np.ndarray, method: Method, min_correlation: float
) -> tuple[Plan, np.ndarray]:
    """A plan, and a frame for it in which `images` lie one below another."""
    window, search = _check_shapes(images, reference)
    count = len(images)
    usable = bool(np.isfinite(reference).all())
    reference = np.asarray(reference if usable else np.zeros(reference.shape), float)
    pixels, reference = _as_pixels(images, reference, method.normalize)
    plan = Plan(
        method=method,
        window=window,
        search=search,
        shape=(count * window, window),
        origins=np.stack([np.zeros(count, int), np.arange(count) * window], axis=1),
        reference=reference if usable else None,
        limits=Limits(min_correlation=min_correlation),
    )
    return plan, pixels.reshape(plan.shape)


def measure_shifts(
    images: ArrayLike,
    reference: ArrayLike,
    mismatch: str = "sdf",
    subpixel: str = "2qi",
    normalize: bool = True,
    refine: bool = False,
    backend: str = "auto",
    *,
    subtract_plane: bool = False,
    apodization: str = "hamming",
    simd: str = "auto",
    min_correlation: float = 0.6,
) -> Measurement:
    """Measure how far each image has moved from the middle of the reference. This needs no config.

    Any real dtype, strides and intensity scale will do. The manual's concepts page explains the methods.

    Args:
        images: The images, of shape (n, N, N), with N from 8 to 64 px. For one image, pass `image[None]`.
        reference: The image to match them against, of shape (N + 2·search, N + 2·search). Its margin sets
            the search range, from 1 to 16 px each way.
        mismatch: The function that compares two images: "sdf", "adf2", "adf", "cfi" or "cff".
        subpixel: The method that places the best match between pixels: "2qi", "2ls", "1qi" or "1ls".
        normalize: Whether to match each image's gain and bias to the reference's.
        refine: Whether to add a Gauss–Newton step, which lowers the error.
        backend: The backend that measures: "cpu", "cuda" or "numpy". "auto" chooses cpu, or numpy for CFI and CFF.
        subtract_plane: Whether to take a fitted plane of brightness out of both images.
        apodization: The window function of CFF: "hamming" or "flat-top".
        simd: The cpu backend's instructions: "auto", "avx512", "avx512bw", "avx2" or "portable".
        min_correlation: The correlation coefficient, 0 to 1, below which a match is flagged. 0 turns off
            `POOR_MATCH` and `AMBIGUOUS`.

    Returns:
        A `Measurement` whose `shifts`, `tilts` and `sigma` all have the shape (2, n) and are in px.
        A shift is positive toward a larger index.
    """
    options = {"normalize": bool(normalize), "refine": bool(refine), "subtract_plane": bool(subtract_plane)}
    names = {"mismatch": mismatch, "subpixel": subpixel, "backend": backend, "apodization": apodization, "simd": simd}
    settings = parse_section(SensorConfig, options | names, "measure_shifts")
    method = method_of(settings)
    stack = real_array(images, "images")
    plan, frame = stack_plan(stack, real_array(reference, "reference"), method, min_correlation)
    name = settings.backend if settings.backend != "auto" else "cpu" if method.differences else "numpy"
    chosen = open_backend(name, method, settings.simd)
    if plan.reference is None or not len(stack):
        chosen, plan = CpuBackend(), replace(plan, method=Method())
    result = chosen.meter(plan).measure(frame)
    if frame.dtype == np.float32:
        with np.errstate(invalid="ignore", over="ignore"):
            result.intensity[:] = np.nan_to_num(stack.mean(axis=(1, 2), dtype=float).astype("f4"), posinf=0, neginf=0)
    return result
