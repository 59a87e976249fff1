"""The samplers' coordinates describe the same prior as the parameters themselves."""

import numpy as np
import pytest
from scipy import stats

from bayes_barolo.models.galaxy import priors
from bayes_barolo.models.galaxy.coordinates import Coordinates
from bayes_barolo.models.galaxy.parameters import Parameter
from bayes_barolo.models.galaxy.space import ParameterSpace

PRIORS = [
    priors.Uniform(-3.0, 5.0),
    priors.LogUniform(0.02, 3.0),
    priors.Isotropic(20.0, 90.0),
    priors.UniformVariance(0.0, 200.0),
    priors.UniformVariance(5.0, 50.0),
    priors.Weibull(0.5, 0.07, 0.95),
    priors.Normal(2.0, 0.3),
    priors.TruncatedNormal(0.6, 0.06, 0.36, 0.84),
    priors.Truncated(stats.norm(20, 10), 0.0, np.inf, "vdisp"),
    priors.Truncated(stats.norm(20, 10), -np.inf, np.inf, "vsys"),
]


@pytest.mark.parametrize("prior", PRIORS, ids=str)
def test_the_density_in_a_coordinate_is_the_prior_times_the_jacobian(prior):
    space = ParameterSpace([Parameter("a", "", float(prior.ppf(0.4)), 0.0, prior)])
    coordinates, points = Coordinates(space, space.start), np.linspace(-1.5, 3, 10)[:, None]
    values, densities = coordinates.to_vectors(points)
    stretch = (coordinates.to_vectors(points + 1e-5)[0] - coordinates.to_vectors(points - 1e-5)[0]) / 2e-5
    assert densities == pytest.approx(prior.logpdf(values[:, 0]) + np.log(stretch[:, 0]), abs=1e-5)
    assert coordinates.of(values) == pytest.approx(points, abs=1e-4)
