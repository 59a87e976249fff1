"""The posterior: a prior over one vector, and one or more observations of the galaxy that it describes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from .._optimise import LEAST_CURVATURE, Peak, positive
from .._threads import Mapper
from ..models.galaxy.coordinates import Coordinates
from ..models.galaxy.galaxy import Rows
from ..models.galaxy.space import ParameterSpace
from .rendered_model import Inputs
from .term import LikelihoodTerm

# Steps, in prior widths. All before the renderer is in double precision and cheap, so it needs no derivatives.
_STEP, _PRIOR_STEP = 1e-7, 1e-4
_RENDERED_STEP = 2e-3  # well above single precision's rounding
_TURNS = {"inc": (-20.0, 18.0), "pa": (-55.0, 55.0)}  # degrees from one peak to where others may lie
_INNER = np.array([0.02, 0.95])  # quantiles of a prior within which to start, as its ends lie at infinity
_MANY_BEAMS = 40_000  # the size of a target that is so many beams across that it has but one peak


class GasModel(Protocol):
    def rows(self, vectors: np.ndarray) -> Rows: ...


@dataclass(frozen=True)
class ObservationModel:
    """A term of ln L, and how a vector sets its rows."""

    term: LikelihoodTerm
    gas: GasModel  # at the term's annuli, with density in the cube's unit
    places: np.ndarray  # of the gas's parameters in the vector
    conditions: Mapping[str, int]  # the places of those that are rows themselves

    def rows(self, vectors: np.ndarray) -> Rows:
        return self.gas.rows(vectors[:, self.places]) | {name: vectors[:, [i]] for name, i in self.conditions.items()}

    def inputs(self, vectors: np.ndarray) -> Inputs:
        return self.term.inputs(self.rows(vectors), len(vectors))

    def log_likelihood(self, vectors: np.ndarray) -> np.ndarray:
        return self.term.log_likelihood(self.inputs(vectors))


@dataclass(frozen=True)
class Problem:
    """Its methods are the protocol of `_optimise.Target`.

    A *vector* holds the physical parameters θ. A *point* holds the same in the samplers' unbounded `coordinates`.
    """

    space: ParameterSpace
    coordinates: Coordinates
    models: Sequence[ObservationModel]
    start_vectors: np.ndarray
    threads: Mapper = map

    def __getstate__(self) -> dict[str, Any]:
        """A copy that is sent to another process works alone there."""
        return self.__dict__ | {"threads": map}

    @property
    def starts(self) -> np.ndarray:
        return self.coordinates.of(self.start_vectors)

    @property
    def size(self) -> int:
        return sum(one.term.model.size for one in self.models)

    @property
    def is_small(self) -> bool:
        """If so, its orientation may be in doubt, and noise may pass for a whole pattern of clumps."""
        return self.size < _MANY_BEAMS

    @property
    def of_interest(self) -> np.ndarray:
        return np.array([not parameter.nuisance for parameter in self.space.parameters])

    def vectors(self, points: np.ndarray) -> np.ndarray:
        return self.coordinates.to_vectors(points)[0]

    def log_likelihood(self, vectors: np.ndarray) -> np.ndarray:
        return np.sum([one.log_likelihood(vectors) for one in self.models], axis=0)

    def log_posterior(self, points: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            vectors, values = self.coordinates.to_vectors(points)
            if (allowed := np.isfinite(values)).any():
                values[allowed] += self.log_likelihood(vectors[allowed])
        return np.where(allowed, values, -np.inf)

    def gradient(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """ln posterior and its gradient: exact from the gas onwards, and by finite differences up to there."""
        count, size = points.shape
        with np.errstate(all="ignore"):
            neighbours = points[:, None] + _STEP * np.eye(size + 1, size, -1)
            vectors, priors = self.coordinates.to_vectors(neighbours.reshape(-1, size))
            values, changes = self.first_order_changes(vectors, count)
            priors = priors.reshape(count, -1)
            values, gradients = values + priors[:, 0], (changes[:, 1:] + (priors[:, 1:] - priors[:, :1])) / _STEP
        finite = np.isfinite(values) & np.isfinite(gradients).all(1)
        return np.where(finite, values, -np.inf), np.where(finite[:, None], gradients, 0)

    def first_order_changes(self, vectors: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """`vectors` are `count` runs of near neighbours. Returns ln L of each run's first, and its change to each."""
        run = len(vectors) // count
        values, changes = np.zeros(count), np.zeros((count, run))
        for one in self.models:
            inputs = one.inputs(vectors)
            value, gradients = one.term.gradient(inputs.of(slice(None, None, run)))
            values += value
            for near, gradient in zip(inputs, gradients):
                changes += (near.reshape(count, run, near[0].size) @ gradient.reshape(count, near[0].size, 1))[..., 0]
        return values, changes - changes[:, :1]

    def curvature(self, point: np.ndarray) -> np.ndarray:
        count = len(point)
        neighbours = self.vectors(point + _RENDERED_STEP * np.eye(count + 1, count, -1))
        fisher = sum(one.term.fisher(one.inputs(neighbours), self.threads) for one in self.models)
        return positive(np.asarray(fisher) / _RENDERED_STEP**2) + self._prior_curvature(point)

    def _prior_curvature(self, point: np.ndarray) -> np.ndarray:
        count = len(point)
        steps, (i, j) = _PRIOR_STEP * np.eye(count), np.tril_indices(count, -1)
        with np.errstate(all="ignore"):
            neighbours = point + np.vstack([np.zeros(count), steps, -steps, steps[i] + steps[j]])
            prior = self.coordinates.to_vectors(neighbours)[1]
            prior = np.where(np.isfinite(prior), prior - prior[0], 0)[1:]
        ahead, behind = prior[:count], prior[count : 2 * count]
        hessian = np.diag(-ahead - behind)
        hessian[i, j] = hessian[j, i] = ahead[i] + ahead[j] - prior[2 * count :]
        values, axes = np.linalg.eigh(np.nan_to_num(hessian) / _PRIOR_STEP**2)
        return axes * np.maximum(values, LEAST_CURVATURE) @ axes.T

    def reparameterised(self, peaks: Sequence[Peak]) -> tuple["Problem", list[Peak]]:
        """The same posterior and its peaks, in coordinates that suit the first of them."""
        point, curvature = peaks[0].point, peaks[0].curvature
        suited = self.coordinates.with_rotation_shares(point, curvature, self._prior_curvature(point))
        problem = replace(self, coordinates=suited.with_centred_groups(point, curvature))
        points = problem.coordinates.of(self.vectors(np.array([peak.point for peak in peaks])))
        peaks = list(map(Peak, points, problem.log_posterior(points), map(problem.curvature, points)))
        sheared = replace(problem, coordinates=problem.coordinates.with_shear(peaks[0].point, peaks[0].curvature))
        moved = []
        for peak in peaks:  # a shear leaves the density as it is, and carries the curvature along
            points = peak.point + _PRIOR_STEP * np.eye(len(point) + 1, len(point), -1)
            points += problem.coordinates.shift(points) - sheared.coordinates.shift(points)
            back = np.linalg.inv((points[1:] - points[0]) / _PRIOR_STEP)
            moved.append(Peak(points[0], peak.value, back @ peak.curvature @ back.T))
        return sheared, moved

    def other_starts(self, point: np.ndarray) -> np.ndarray:
        """`point` with the disc tilted and turned either way. These coordinates hold the observed speeds meanwhile."""
        starts = np.zeros((0, len(point)))
        for name in (name for name in _TURNS if name in self.space.names and self.is_small):
            place, turned = self.space.names.index(name), np.repeat(self.vectors(point[None]), 2, axis=0)
            turned[:, place] += _TURNS[name]
            if not self.space.periodic[place]:
                turned[:, place] = np.clip(turned[:, place], *self.space.parameters[place].prior.ppf(_INNER))
            points = np.repeat(point[None], 2, axis=0)
            points[:, place] = self.coordinates.of(turned)[:, place]
            starts = np.vstack([starts, points])
        return starts
