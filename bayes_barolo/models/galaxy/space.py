"""The prior over a parameter vector.

The default prior of a rotation velocity is flat in vrot sin(inc), which the data measure, however inc is
treated. One flat in the vrot of each of n rings would favour low inclinations by 1/sin(inc) to the power n.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import astuple, replace
from typing import Any

import numpy as np
from scipy import special

from .departures import Bar
from .galaxy import Galaxy
from .joint_priors import Group, Shrinkable
from .parameters import Parameter
from .priors import Bounded, LogUniform, Normal, Uniform

# From vectors to a factor for each ring, as (vector, ring). It does not depend on the rotation velocities.
Projection = Callable[[np.ndarray], np.ndarray]


class ParameterSpace:
    """Methods take an array of vectors, as (vector, parameter)."""

    def __init__(self, parameters: list[Parameter], groups: Sequence[Group] = (), sines: Projection | None = None):
        self.parameters, self._sines = parameters, sines
        self.names = [parameter.name for parameter in parameters]
        self.low, self.high = np.array([p.prior.support() for p in parameters], dtype=float).T
        self.periodic = np.array([p.periodic for p in parameters]) & np.isclose(self.high - self.low, 360)
        self.quantiles = np.array([p.prior.ppf(np.array([0.16, 0.5, 0.84])) for p in parameters]).T
        self.projected = [i for i, p in enumerate(parameters) if p.projected]
        self._stepped = [i for i, p in enumerate(parameters) if p.roughness]
        self.groups = [(group, [self.names.index(name) for name in group.names + group.given]) for group in groups]
        alone = [i for i, p in enumerate(parameters) if not p.roughness and not p.grouped]
        self._stretched = [i for i in alone if i in self.projected]
        # Those with a default prior that depends on no other parameter.
        self.plain = [i for i in alone if isinstance(parameters[i].prior, Bounded | Normal) and i not in self.projected]
        self._plain_priors = by_kind({i: parameters[i].prior for i in self.plain})
        self._other_priors = by_kind({i: parameters[i].prior for i in alone if i not in self.plain})

    @property
    def start(self) -> np.ndarray:
        """The given values, and first guesses for the rest."""
        return np.array([parameter.start for parameter in self.parameters])

    def ring_factors(self, vectors: np.ndarray, projection: Projection | None = None) -> np.ndarray:
        """What each of the `projected` parameters is multiplied by; by default, as the prior does."""
        if not (self.projected and (projection := projection or self._sines)):
            return np.ones((len(vectors), len(self.projected)))
        by_ring, rings = projection(vectors), [self.parameters[i].ring for i in self.projected]
        return by_ring[:, [by_ring.shape[1] // 2 if k is None else k for k in rings]]

    def factors(self, vectors: np.ndarray) -> np.ndarray:
        """The prior's `ring_factors`, and 1 for every other parameter."""
        factors = np.ones_like(vectors)
        factors[:, self.projected] = self.ring_factors(vectors)
        return factors

    def wrapped(self, vectors: np.ndarray) -> np.ndarray:
        vectors, low = vectors.copy(order="K"), self.low[self.periodic]
        vectors[:, self.periodic] = (vectors[:, self.periodic] - low) % 360 + low
        return vectors

    def log_prior(self, vectors: np.ndarray, gaussians: bool = True) -> np.ndarray:
        """Without `gaussians`, it leaves out what is sampled as such: `plain` parameters and shrinkable groups."""
        with np.errstate(all="ignore"):
            factors = self.factors(vectors)
            values, total = self.wrapped(vectors) * factors, np.log(factors[:, self._stretched]).sum(1)
            for prior, alike in self._other_priors + self._plain_priors * gaussians:
                total += prior.logpdf(values[:, alike]).reshape(len(values), np.size(alike)).sum(1)
            for i in self._stepped:
                middle, spread, _, mass = self._step_from_previous(values, factors, i)
                total += np.log(factors[:, i] / (np.sqrt(2 * np.pi) * spread * mass))
                inside = (values[:, i] >= self.low[i]) & (values[:, i] <= self.high[i])
                total -= np.where(inside, ((values[:, i] - middle) / spread) ** 2 / 2, np.inf)
            for group, places in self.groups:
                if gaussians or not isinstance(group, Shrinkable):
                    total += group.logpdf(vectors[:, places])
        return np.where(total < np.inf, total, -np.inf)

    def prior_terms(self, vectors: np.ndarray) -> dict[tuple[str, ...], np.ndarray]:
        """`log_prior` of vectors inside it, in parts, by the parameters that each part is the prior of."""
        factors = self.factors(vectors)
        values, terms = self.wrapped(vectors) * factors, dict[tuple[str, ...], np.ndarray]()
        for i, parameter in enumerate(self.parameters):
            if parameter.roughness:
                middle, spread, _, mass = self._step_from_previous(values, factors, i)
                density = -(((values[:, i] - middle) / spread) ** 2) / 2 - np.log(np.sqrt(2 * np.pi) * spread * mass)
                terms[parameter.name,] = density + np.log(factors[:, i])
            elif not parameter.grouped:
                terms[parameter.name,] = parameter.prior.logpdf(values[:, i]) + np.log(factors[:, i])
        return terms | {group.names: group.logpdf(vectors[:, places]) for group, places in self.groups}

    def with_priors(self, priors: Mapping[str, Any]) -> "ParameterSpace":
        """A joint prior is dropped if its members are among `priors`, which they must then all be."""
        own = {"projected": False, "roughness": None, "grouped": "", "own_prior": True}
        parameters = [replace(p, prior=priors[p.name], **own) if p.name in priors else p for p in self.parameters]  # type: ignore[arg-type]
        return ParameterSpace(
            parameters, [group for group, _ in self.groups if group.names[0] not in priors], self._sines
        )

    def prior_transform(self, unit: np.ndarray) -> np.ndarray:
        values = np.column_stack([p.prior.ppf(column) for p, column in zip(self.parameters, unit.T)])
        # Inclinations first: a projected step depends on them.
        for i in sorted(self._stepped, key=lambda i: self.parameters[i].projected):
            middle, spread, below, mass = self._step_from_previous(values, self.factors(values), i)
            stepped = middle + spread * special.ndtri(below + unit[:, i] * mass)
            values[:, i] = np.clip(stepped, self.low[i], self.high[i])
        vectors = values / self.factors(values)
        for group, places in self.groups:
            own, given = places[: len(group.names)], places[len(group.names) :]
            vectors[:, own] = group.ppf(unit[:, own], vectors[:, given])
        return vectors

    def _step_from_previous(self, values: np.ndarray, factors: np.ndarray, i: int) -> tuple[np.ndarray, ...]:
        """A ring's Gaussian step: its middle and size, and the shares of it that fall below and within the bounds."""
        middle = values[:, i - 1] / factors[:, i - 1] * factors[:, i]
        spread = factors[:, i] * (self.parameters[i].roughness or 0)
        below, up_to = (special.ndtr((end[i] - middle) / spread) for end in (self.low, self.high))
        return middle, spread, below, np.maximum(up_to - below, 1e-300)


def by_kind(priors: Mapping[int, Any]) -> list[tuple[Any, int | np.ndarray]]:
    """The priors and their places. Those of a common kind are joined as one of arrays, which saves most calls."""
    kinds = Uniform, LogUniform, Normal
    joined: list[tuple[Any, int | np.ndarray]] = [(one, i) for i, one in priors.items() if type(one) not in kinds]
    for kind in kinds:
        if places := [i for i, one in priors.items() if type(one) is kind]:
            joined.append((kind(*np.array([astuple(priors[i]) for i in places], float).T), np.array(places)))
    return joined


class Projector:
    """sin(inc) at the rings, for vectors in which `places` are the galaxy's parameters.

    With `apparent`, the warp and the bar are in it too.
    """

    def __init__(self, galaxy: Galaxy, places: np.ndarray, apparent: bool) -> None:
        galaxy = galaxy if apparent else replace(galaxy, effects=())
        self._inclinations, self._places = galaxy.at(galaxy.rings.radius, only=["inc"]), places
        self._bars = [(effect, galaxy.places_of(effect)) for effect in galaxy.effects if isinstance(effect, Bar)]

    def __call__(self, vectors: np.ndarray) -> np.ndarray:
        vectors, radii = vectors[:, self._places], self._inclinations.radii
        factors = np.maximum(np.sin(np.radians(self._inclinations.rows(vectors)["inc"])), 1e-6)
        for bar, places in self._bars:
            factors = factors * bar.boost(vectors[:, places], radii)
        return factors * np.ones((len(vectors), len(radii)))
