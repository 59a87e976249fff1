"""The table of a galaxy's companions."""

from typing import Any

import numpy as np
from astropy.table import Column, Table

from ..likelihood.observations import Observation
from ..likelihood.tracer import Tracer
from ..models.companion import Companion
from .fields import ENDS, interval

_DRAWS = 200  # of the posterior, for each of which a cube is rendered
_UNITS = {"x": "pix", "y": "pix", "east": "arcsec", "north": "arcsec", "offset": "arcsec", "velocity": "km/s"}
_UNITS |= {"flux_share": "", "size": "arcsec", "dispersion": "km/s", "gradient": "km/(s arcsec)"}
_WITH_ERRORS = ("east", "north", "offset", "velocity", "flux_share")


def of_quick_fit(observation: Observation, rings: Table) -> Table:
    """Best values alone."""
    centre = [np.full(1, np.nanmedian(rings[name])) for name in ("x0", "y0", "vsys")]
    return _table(_described(observation, [one[:1] for one in _moments(observation)], centre), with_errors=False)


def of_posterior(tracer: Tracer, samples: np.ndarray, seed: int) -> Table:
    """The likelihood integrates the companions' terms out, so they are drawn here, given each sample of the disc."""
    observation, term = tracer.observation, tracer.model.term
    if all(one.is_clump for one in observation.companions):
        return _table([], with_errors=True)
    rng = np.random.default_rng([seed, 2])
    vectors, moments = samples[rng.choice(len(samples), _DRAWS)], _moments(observation)
    ends = np.cumsum([len(one) - 1 for one in moments])
    terms = term.drawn_amplitudes(tracer.model.inputs(vectors), tracer.rendered.modes.templates.cubes[-ends[-1] :], rng)
    # The quick fit and the posterior may share out light that moves with the disc differently. The draws span both.
    terms -= terms.mean(0) * rng.normal(0.5, 0.5, (_DRAWS, 1))
    drawn = [one[0] + own @ one[1:] for one, own in zip(moments, np.split(terms, ends[:-1], axis=1))]
    rows = tracer.galaxy.at(tracer.galaxy.rings.radius).rows(tracer.own(vectors))
    centre = [np.median(rows[name], axis=1) for name in ("x0", "y0", "vsys")]
    return _table(_described(observation, drawn, centre), with_errors=True)


def _moments(observation: Observation) -> list[np.ndarray]:
    return [one.moments(observation.cutout.field.instrument) for one in observation.companions]


def _described(observation: Observation, moments: list[np.ndarray], centre: list[np.ndarray]) -> list[dict[str, Any]]:
    """`moments` are draws of each companion's, and `centre` the disc's x0, y0 and vsys for each draw."""
    sky, total = observation.cube.sky, observation.disc_flux + sum(one.flux for one in observation.companions)

    def described(companion: Companion, own: np.ndarray) -> dict[str, Any]:
        flux = np.maximum(own[:, 0], 0.1 * companion.flux)
        usual = np.array([companion.x, companion.y, companion.velocity])
        x, y, velocity = (usual + (own[:, 1:] - own[:, :1] * usual) / flux[:, None]).T
        east, north = sky @ [x - centre[0], y - centre[1]]
        found = {"x": x, "y": y, "east": east, "north": north, "offset": np.hypot(east, north)}
        found |= {"velocity": velocity - centre[2], "flux_share": flux / total, "dispersion": [companion.dispersion]}
        size = np.linalg.det(sky @ companion.covariance @ sky.T) ** 0.25
        return found | {"size": [size], "gradient": [np.linalg.norm(companion.gradient @ np.linalg.inv(sky))]}

    return [described(one, own) for one, own in zip(observation.companions, moments) if not one.is_clump]


def _table(companions: list[dict[str, Any]], with_errors: bool) -> Table:
    table = Table()
    for name, unit in _UNITS.items():
        ends = np.reshape([interval(one[name]) for one in companions], (-1, 3)).T
        for end, values in zip(ENDS, ends if with_errors and name in _WITH_ERRORS else ends[:1]):
            table[name + end] = Column(values, unit=unit or None)
    return table
