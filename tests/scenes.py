"""The real images beside the repository, and frames with known shifts made from them by Fourier optics alone."""

import functools
import os
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

SHARED = Path(__file__).parents[2] / "shared"
SCENES = {"granulation": ("sunrise_imax_quiet.fits", 0.055), "sunspot": ("sst_sunspot.fits", 0.059)}


def shared_file(name):
    path = SHARED / name
    if not path.exists():
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"{path} is missing")
    return path


@functools.cache
def real_scene(name):
    """A real scene and its arcsec per pixel."""
    file, scale = SCENES[name]
    image = np.squeeze(fits.getdata(shared_file(f"scenes/{file}"))).astype(float)
    return (image[100:852, 100:852] if name == "granulation" else image), scale
