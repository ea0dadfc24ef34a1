"""The seeing experiment's wavefronts."""

import functools

import numpy as np
import pytest
from scipy import linalg

from wfs_server.evaluation.seeing import Wavefronts
from wfs_server.simulator.optics import Optics


def optics_for(sides):
    return Optics(field=64, plate_scale=0.41, wavelength=500e-9, width=0.098, sides=sides)


@pytest.mark.parametrize("sides", [4, 6])
def test_a_seed_gives_the_same_wavefronts_with_another_eigensolver(sides, monkeypatch):
    usual = Wavefronts(optics_for(sides), np.random.default_rng(3)).draw(16)
    monkeypatch.setattr(np.linalg, "eigh", functools.partial(linalg.eigh, driver="evr", lower=False))
    other = Wavefronts(optics_for(sides), np.random.default_rng(3)).draw(16)
    assert np.abs(other - usual).max() < 1e-4 * usual.std()


@pytest.mark.parametrize("sides", [4, 6])
def test_they_have_kolmogorovs_structure_function(sides):
    optics = optics_for(sides)
    phases = Wavefronts(optics, np.random.default_rng(4)).draw(4096)
    middle = optics.samples // 2
    for apart in (1, 4, 10):
        differences = phases[:, middle, middle + apart] - phases[:, middle, middle]
        assert np.mean(differences**2) == pytest.approx(6.88 * (apart * optics.step) ** (5 / 3), rel=0.05)
