"""The gas in projection, and the gradients of the maps to it and back."""

import numpy as np
import pytest

from bayes_barolo.likelihood.forward import LSF_SIGMA
from bayes_barolo.likelihood.projected import deproject, deproject_gradient, project, project_gradient
from bayes_barolo.models.rings import INC, VROT, WIND_SHARE, Z0


def some_gas(seed):
    gas = np.random.default_rng(seed).uniform(0.5, 2, (2, LSF_SIGMA + 2, 3))
    gas[:, INC] *= 40
    gas[:, WIND_SHARE] *= 0.3
    return gas


def test_a_disc_at_30_degrees_shows_half_its_rotation():
    gas = some_gas(0)
    gas[:, INC] = 30
    seen = project(gas)
    assert seen[:, VROT] == pytest.approx(gas[:, VROT] / 2) and seen[:, INC] == pytest.approx(0.75)
    assert deproject(seen) == pytest.approx(gas)


@pytest.mark.parametrize("seed", range(3))
def test_the_gradients_are_those_of_finite_differences(seed):
    gas = some_gas(seed)
    seen, (weights, step) = project(gas), np.random.default_rng(seed).normal(size=(2, *gas.shape))
    step *= 1e-6
    for function, gradient, at in ((project, project_gradient, gas), (deproject, deproject_gradient, seen)):
        change = np.vdot(weights, function(at + step) - function(at - step)) / 2
        assert np.vdot(gradient(gas, weights), step) == pytest.approx(change, rel=1e-5)


def test_a_thin_disc_without_wind_or_line_spread_has_finite_gradients():
    gas = some_gas(0)
    gas[:, [Z0, WIND_SHARE, LSF_SIGMA]] = 0
    assert np.isfinite(project_gradient(gas, deproject_gradient(gas, np.ones(gas.shape)))).all()
