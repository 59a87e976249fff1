"""Gauss-Newton steps to the peak of a posterior."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ._threads import Spread

_STEP = 1e-4  # prior widths, for differences of what is exact and cheap
_LEAST_CURVATURE = 0.25  # a prior one unit wide holds a point back this much even where it is flat
_LONGEST_STEP = 1.5  # prior widths
_SHARES = np.array([2.0, 1.4, 1.0, 0.55, 0.25])  # of a step, which are tried together
_MOST_STEPS = 40
_EXCESS_A_UNIT = 600  # a real galaxy fits badly by thousands in χ²; chasing the last few units of that moves nothing


class Quadratic(Protocol):
    """ln L ≈ value + gradient·a - a·fisher·a/2, in amplitudes a that are cheap to find from a vector."""

    @property
    def value(self) -> float: ...
    @property
    def gradient(self) -> np.ndarray: ...
    @property
    def fisher(self) -> np.ndarray: ...
    @property
    def excess_chi2(self) -> float: ...
    def amplitudes(self, vectors: np.ndarray) -> np.ndarray: ...


@dataclass(frozen=True)
class Bends:
    """Where a posterior's ridges are curved."""

    blocks: np.ndarray  # labels the parameters that bend together: 1 for a curve's, more for others, else 0
    # From points to sizes on which the `moved` parameters depend about linearly, and which do not depend on them.
    levers: Callable[[np.ndarray], np.ndarray] | None = None
    moved: tuple[int, ...] = ()


class Target(Protocol):
    """All that a back end knows of a posterior. Points are rows, unbounded, with a prior about one unit wide."""

    @property
    def starts(self) -> np.ndarray:
        """Points to climb from."""

    @property
    def bends(self) -> Bends: ...

    @property
    def threads(self) -> Spread: ...

    @property
    def size(self) -> int:
        """In rough proportion to the cost of ln L."""

    def prior(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points' vectors, and the normalised ln prior."""

    def log_likelihood(self, vectors: np.ndarray) -> np.ndarray: ...

    def linearise(self, point: np.ndarray, cloud: np.ndarray | None = None) -> Quadratic: ...

    def rival_starts(self, point: np.ndarray) -> np.ndarray:
        """Where other peaks than the one at `point` may lie."""


@dataclass(frozen=True)
class Peak:
    point: np.ndarray
    value: float  # ln posterior
    curvature: np.ndarray

    @property
    def log_evidence(self) -> float:
        """Laplace's estimate."""
        return self.value - float(np.linalg.slogdet(self.curvature / (2 * np.pi))[1]) / 2

    def distance(self, point: np.ndarray) -> float:
        """In sigmas."""
        return float(np.sqrt((point - self.point) @ self.curvature @ (point - self.point)))


def log_posterior(target: Target, points: np.ndarray) -> np.ndarray:
    vectors, values = target.prior(points)
    allowed = np.isfinite(values)
    values[allowed] += target.log_likelihood(vectors[allowed])
    return values


def approximate(quadratic: Quadratic, amplitudes: np.ndarray) -> np.ndarray:
    bend = np.einsum("ij,ij->i", amplitudes @ quadratic.fisher, amplitudes)
    return np.nan_to_num(quadratic.value + amplitudes @ quadratic.gradient - bend / 2, nan=-np.inf, neginf=-np.inf)


def slope_and_curvature(target: Target, quadratic: Quadratic, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the quadratic ln L plus the ln prior. The curvature is Gauss-Newton's, and so always positive."""
    count = len(point)
    steps, (i, j) = _STEP * np.eye(count), np.tril_indices(count, -1)
    vectors, prior = target.prior(point + np.vstack([np.zeros(count), steps, -steps, steps[i] + steps[j]]))
    prior = np.where(np.isfinite(prior), prior - prior[0], 0)[1:]
    ahead, behind = prior[:count], prior[count : 2 * count]
    bends = np.diag(-ahead - behind)
    bends[i, j] = bends[j, i] = ahead[i] + ahead[j] - prior[2 * count :]
    values, axes = np.linalg.eigh(bends / _STEP**2)
    amplitudes = quadratic.amplitudes(vectors[: count + 1])
    tangents = np.nan_to_num(amplitudes[1:] - amplitudes[0]) / _STEP
    slope = tangents @ (quadratic.gradient - quadratic.fisher @ amplitudes[0]) + (ahead - behind) / (2 * _STEP)
    return slope, tangents @ quadratic.fisher @ tangents.T + axes * np.maximum(values, _LEAST_CURVATURE) @ axes.T


def newton_step(slope: np.ndarray, curvature: np.ndarray, damping: float = 0.0) -> np.ndarray:
    curvature, drag = curvature + damping * np.diag(curvature.diagonal()), 0.0
    while np.abs(step := np.linalg.solve(curvature + drag * np.eye(len(slope)), slope)).max() > _LONGEST_STEP:
        drag = 2 * drag + 0.5
    return step


def summit(target: Target, quadratic: Quadratic, point: np.ndarray, steps: int = 3) -> tuple[np.ndarray, float]:
    """Towards the peak of the quadratic ln L plus the prior, and the gain. No model is rendered."""
    gain, shares = 0.0, np.r_[0, _SHARES, 0.1, 0.03]
    for _ in range(steps):
        trials = point + shares[:, None] * newton_step(*slope_and_curvature(target, quadratic, point))
        vectors, values = target.prior(trials)
        values = values + approximate(quadratic, quadratic.amplitudes(vectors))
        point, gain = trials[values.argmax()], gain + values.max() - values[0]
        if not values.max() - values[0] > 0.01 + 0.02 * gain:
            break
    return point, gain


def climb_to_peak(
    target: Target, point: np.ndarray, tolerance: float = 0.5, known: Peak | None = None, floor: float = -np.inf
) -> Peak:
    """It gives up once it is heading for the `known` peak, or has no hope of reaching `floor`."""
    value, curvature = float(log_posterior(target, point[None])[0]), np.eye(len(point))
    began = known.distance(point) if known else 0.0
    for _ in range(_MOST_STEPS if np.isfinite(value) else 0):
        quadratic = target.linearise(point)
        slope, curvature = slope_and_curvature(target, quadratic, point)
        goal, promised = summit(target, quadratic, point)
        if known and known.distance(goal) < max(0.3 * began, 2):
            return known
        enough = tolerance * (1 + max(quadratic.excess_chi2, 0) / _EXCESS_A_UNIT)
        steps = _SHARES[:, None] * (goal - point)
        values = log_posterior(target, point + steps)
        if values.max() < value + 0.1 * promised and promised > enough:  # too far for the linear model
            damped = np.array([newton_step(slope, curvature, damping) for damping in (0.01, 0.1, 1, 10)])
            steps, values = np.vstack([steps, damped]), np.r_[values, log_posterior(target, point + damped)]
        gain = float(values.max()) - value
        if gain > 0:
            point, value = point + steps[values.argmax()], value + gain
        if gain < enough or value + 6 * max(gain, promised) < floor:
            break
    return Peak(point, value, curvature)
