"""The declared dependencies leave out the versions that are known to fail."""

import tomllib
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from packaging.requirements import Requirement

from wfs_server.files.frames import FrameFiles

ROOT = Path(__file__).parents[1]
PYPROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())
BUILD = PYPROJECT["build-system"]["requires"]
DECLARED = [*BUILD, *PYPROJECT["project"]["dependencies"], *PYPROJECT["project"]["optional-dependencies"]["cluster"]]


@pytest.mark.parametrize(
    ("name", "version"),
    [
        pytest.param("dask", "2024.8.2", id="dask listens on every interface"),
        pytest.param("typer", "0.15.4", id="typer does not go with click 8.2"),
        pytest.param("scikit-build-core", "0.10.7", id="scikit-build-core rejects the licence field"),
        pytest.param("astropy", "6.1.7", id="astropy ignores BLANK in compressed files"),
    ],
)
def test_a_version_that_fails_is_not_allowed(name, version):
    (requirement,) = (each for each in map(Requirement, DECLARED) if each.name == name)
    assert version not in requirement.specifier


def test_the_makefile_asks_for_the_same_build_backend():
    (backend,) = (text for text in BUILD if Requirement(text).name == "scikit-build-core")
    assert f"'{backend}'" in (ROOT / "Makefile").read_text()


def test_a_blank_pixel_in_a_compressed_file_becomes_nan(tmp_path):
    image = fits.CompImageHDU(np.array([[1, -99]], "i2"), fits.Header({"BLANK": -99}))
    image.writeto(tmp_path / "frame.fits.fz")
    (frame,) = FrameFiles([tmp_path / "frame.fits.fz"])
    np.testing.assert_array_equal(frame, [[1, np.nan]])
