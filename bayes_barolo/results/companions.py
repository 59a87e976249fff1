"""The table of a galaxy's companions."""

from typing import Any

import numpy as np
from astropy.table import Column, Table

from ..likelihood.observations import Observation
from ..likelihood.tracer import Tracer
from ..models.companion import TERMS, Companion
from .fields import ENDS, interval

_DRAWS = 200  # of the posterior, for each of which a cube is rendered
_UNITS = {"x": "pix", "y": "pix", "east": "arcsec", "north": "arcsec", "offset": "arcsec", "velocity": "km/s"}
_UNITS |= {"flux_share": "", "size": "arcsec", "dispersion": "km/s", "gradient": "km/(s arcsec)"}
_WITH_ERRORS = ("east", "north", "offset", "velocity", "flux_share")


def of_quick_fit(observation: Observation, rings: Table) -> Table:
    """Best values alone."""
    centre = [np.full(1, np.nanmedian(rings[name])) for name in ("x0", "y0", "vsys")]
    return _table(_described(observation, np.zeros((1, len(observation.companions), len(TERMS))), centre), False)


def of_posterior(tracer: Tracer, samples: np.ndarray, seed: int) -> Table:
    """The likelihood integrates the companions' terms out, so they are drawn here, given each sample of the disc."""
    observation, term = tracer.observation, tracer.model.term
    if all(one.is_clump for one in observation.companions):
        return _table([], with_errors=True)
    rng = np.random.default_rng([seed, 2])
    vectors, count = samples[rng.choice(len(samples), _DRAWS)], len(observation.companions) * len(TERMS)
    terms = term.drawn_amplitudes(tracer.model.rows(vectors), tracer.rendered.modes.templates.cubes[-count:], rng)
    rows = tracer.galaxy.at(tracer.galaxy.rings.radius).rows(tracer.own(vectors))
    centre = [np.median(rows[name], axis=1) for name in ("x0", "y0", "vsys")]
    return _table(_described(observation, terms.reshape(_DRAWS, -1, len(TERMS)), centre), with_errors=True)


def _described(observation: Observation, terms: np.ndarray, centre: list[np.ndarray]) -> list[dict[str, Any]]:
    """`terms` is (draw, companion, term), and `centre` the disc's x0, y0 and vsys for each draw."""
    instrument, sky = observation.cutout.field.instrument, observation.cube.sky
    total = observation.disc_flux + sum(one.flux for one in observation.companions)

    def described(companion: Companion, own: np.ndarray) -> dict[str, Any]:
        flux, x, y, velocity = companion.moments(instrument, own)
        east, north = sky @ [x - centre[0], y - centre[1]]
        found = {"x": x, "y": y, "east": east, "north": north, "offset": np.hypot(east, north)}
        found |= {"velocity": velocity - centre[2], "flux_share": flux / total, "dispersion": [companion.dispersion]}
        size = np.linalg.det(sky @ companion.covariance @ sky.T) ** 0.25
        return found | {"size": [size], "gradient": [np.linalg.norm(companion.gradient @ np.linalg.inv(sky))]}

    return [described(one, terms[:, k]) for k, one in enumerate(observation.companions) if not one.is_clump]


def _table(companions: list[dict[str, Any]], with_errors: bool) -> Table:
    table = Table()
    for name, unit in _UNITS.items():
        ends = np.reshape([interval(one[name]) for one in companions], (-1, 3)).T
        for end, values in zip(ENDS, ends if with_errors and name in _WITH_ERRORS else ends[:1]):
            table[name + end] = Column(values, unit=unit or None)
    return table
