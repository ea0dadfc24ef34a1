"""Beyond the paper: the refined estimator against the Cramér–Rao bound, and `sigma` against the real scatter."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from wfs_server.algorithms.mismatch import middle
from wfs_server.algorithms.refinement import cramer_rao_bound
from wfs_server.config import Config, parse_config
from wfs_server.errors import UnusableFrameError
from wfs_server.evaluation.imaging import SEARCH, Imager, Sample, field_grid
from wfs_server.evaluation.paper import Row
from wfs_server.evaluation.statistics import robust_sigma
from wfs_server.measurement import Measurement
from wfs_server.sensor.images import measure_shifts
from wfs_server.sensor.sensor import Sensor
from wfs_server.simulator.lenslets import Lenslets
from wfs_server.simulator.scene import Scene

CONDITIONS = ((0.03, 0.0), (0.03, 0.005), (0.03, 0.01), (0.015, 0.005))
"""Contrast and noise."""
ESTIMATORS = (("sdf", False), ("adf2", False), ("sdf", True))
_WINDOW, _REACH, _LEVEL = 24, 2.0, 1800


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.nanmean(np.square(values))))


def _through_sensor(sensor: Sensor, frames: np.ndarray) -> Measurement | None:
    try:
        sensor.set_reference(frames[0])
    except UnusableFrameError:
        return None
    return sensor.process(frames[1])


def run_refinement(
    scene: Scene, sample: Sample, seed: int, progress: Callable[[list], Iterable] = iter
) -> Iterator[Row]:
    """On windows with a noise-free reference, and through `Sensor` with a reference from one noisy frame."""
    random, lenslets = np.random.default_rng((seed, 3)), Lenslets(Config())
    imager = Imager(scene, _WINDOW + 2 * SEARCH, optics=lenslets.optics)
    count = len(lenslets.centres)
    sensors = {key: Sensor(parse_config({"sensor": {"mismatch": key[0], "refine": key[1]}})) for key in ESTIMATORS}
    plate_scale, found = lenslets.optics.plate_scale, defaultdict(list)
    for where, (contrast, noise) in progress(list(itertools.product(field_grid(min(sample.fields, 5)), CONDITIONS))):
        spectrum, shifts = imager.spectrum(where, contrast), random.uniform(-_REACH, _REACH, (2, count))
        images, reference = imager.shifted(shifts, spectrum)
        images = middle(images, _WINDOW) + random.normal(0, noise, (count, _WINDOW, _WINDOW))
        bound = np.array([cramer_rao_bound(reference, _WINDOW, shift, noise) for shift in shifts.T[:6]])
        planes = [lenslets.optics.plane(each * plate_scale) for each in (0 * shifts, shifts)]
        frames = np.array([lenslets.light(plane, spectrum) for plane in planes])
        frames = np.clip(np.round(_LEVEL * (frames + random.normal(0, noise, frames.shape))), 0, 4095).astype(np.uint16)
        for (name, refine), sensor in sensors.items():
            results = {"measure_shifts": (measure_shifts(images, reference, name, refine=refine), 1.0)}
            if noise and (measured := _through_sensor(sensor, frames)):
                results["Sensor"] = measured, plate_scale
            for route, (m, unit) in results.items():
                errors, sigma = (np.where(m.valid, values, np.nan) for values in (m.shifts - shifts, m.sigma / unit))
                found[route, contrast, noise, name, refine].append((errors, sigma, bound))
    for key, parts in sorted(found.items()):
        errors, sigma, bounds = (np.array(part) for part in zip(*parts, strict=True))
        yield dict(zip(("through", "contrast", "noise", "mismatch", "refine"), key, strict=True)) | {
            "robust_sigma": robust_sigma(errors),
            "rms": _rms(errors),
            "cramer_rao": _rms(bounds),
            "predicted_sigma": _rms(sigma),
            "flagged_percent": float(100 * np.isnan(errors).mean()),
        }
