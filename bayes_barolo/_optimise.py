"""The maximum of a smooth function, by Gauss-Newton steps that BFGS refines."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from ._threads import Mapper

LEAST_CURVATURE = 0.25  # a prior one unit wide holds a point back this much even where it is flat
_LONGEST_STEP = 1.5  # prior widths: a longer step would leave the prior's bulk
_NEAR = 30.0  # in ln L: steps that gain less leave the curvature as good as it was
_REFRESH = 12  # steps: measuring the curvature costs as much as a gradient for every other parameter
SAME_PEAK = 4.0  # sigmas: a trajectory of the sampler can cross less


class Objective(Protocol):
    """What `maximise` climbs. Points are rows, unbounded, with a prior about one unit wide."""

    def gradient(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The ln of the posterior, and its gradient."""

    def curvature(self, point: np.ndarray) -> np.ndarray:
        """The Fisher matrix plus the prior's curvature, which is always positive."""


class Target(Objective, Protocol):
    """All that a back end knows of a posterior."""

    @property
    def starts(self) -> np.ndarray:
        """Points to optimise from, the likeliest first."""

    @property
    def threads(self) -> Mapper: ...

    @property
    def size(self) -> int:
        """In rough proportion to the cost of ln L."""

    @property
    def of_interest(self) -> np.ndarray:
        """Marks the parameters that are no nuisance."""

    def vectors(self, points: np.ndarray) -> np.ndarray:
        """The parameters that are reported."""

    def log_posterior(self, points: np.ndarray) -> np.ndarray: ...

    def other_starts(self, point: np.ndarray) -> np.ndarray:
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

    @cached_property
    def root(self) -> np.ndarray:
        """The Cholesky factor of the curvature."""
        return np.linalg.cholesky(self.curvature)

    @cached_property
    def factor(self) -> np.ndarray:
        """A square root of Laplace's covariance."""
        return np.linalg.inv(self.root).T

    def distance(self, points: np.ndarray) -> np.ndarray:
        """Of a point, or of each of several, in sigmas."""
        return np.sqrt(np.sum((points - self.point) @ self.curvature * (points - self.point), axis=-1))


def nearest_peaks(peaks: Sequence[Peak], points: np.ndarray) -> np.ndarray:
    """For each point, the number of the peak that it is fewest sigmas from."""
    return np.argmin([peak.distance(points) for peak in peaks], axis=0)


def maximise(
    target: Objective,
    point: np.ndarray,
    tolerance: float = 0.05,
    known: Peak | None = None,
    floor: float = -np.inf,
    steps: int = 120,
) -> Peak:
    """It gives up once it is heading for the `known` peak, or has no hope of reaching `floor`."""
    (value,), (gradient,) = target.gradient(point[None])
    if not np.isfinite(value):
        return Peak(point, -np.inf, np.eye(len(point)))
    fisher = curvature = target.curvature(point)
    since, share, recent = 0.0, 1.0, [-np.inf] * 4
    for number in range(steps):
        step = _newton_step(gradient, curvature)
        promised, step = gradient @ step / 2, share * step
        hopeless = value + 6 * max(promised, value - recent[-4]) < floor
        if hopeless or max(promised, value - recent[-1]) < tolerance or value - recent[-4] < tolerance or share < 1e-3:
            break
        if known and known.distance(point) < SAME_PEAK:
            return known
        (new_value,), (new_gradient,) = target.gradient((point + step)[None])
        if not new_value > value:
            share *= 0.3
            continue
        curvature, since = _updated(curvature, step, gradient - new_gradient), since + new_value - value
        recent.append(value)
        point, value, gradient, share = point + step, new_value, new_gradient, min(2.5 * share, 1.0)
        if since > _NEAR and (len(recent) - 4) % _REFRESH == 0 and number + 1 < steps:
            fisher = curvature = target.curvature(point)
            since = 0.0
    return Peak(point, float(value), target.curvature(point) if since > len(point) / 4 and steps > _REFRESH else fisher)


def find_peaks(target: Target, known: Peak | None = None, within: float = 10.0) -> list[Peak]:
    """From the target's starts, and then from others about the best. The one with most evidence comes first."""
    peaks = [known] if known else []

    def search(starts: np.ndarray) -> None:
        best = peaks[0] if peaks else None
        floor = best.value - within if best else -np.inf
        for found in target.threads(lambda start: maximise(target, start, known=best, floor=floor), starts):
            if found.value > floor:
                same = [peak.distance(found.point) < SAME_PEAK for peak in peaks]
                twins = [peak for peak, is_same in zip(peaks, same) if is_same]
                peaks[:] = [peak for peak, is_same in zip(peaks, same) if not is_same]
                peaks.append(max([*twins, found], key=lambda peak: peak.value))
                peaks.sort(key=lambda peak: -peak.log_evidence)

    starts = target.starts
    while len(starts) and not peaks:
        search(starts[:1])
        starts = starts[1:]
    if peaks:
        search(np.vstack([starts, target.other_starts(peaks[0].point)]))
    return peaks


def _newton_step(gradient: np.ndarray, curvature: np.ndarray) -> np.ndarray:
    drag = 0.0
    while np.abs(step := np.linalg.solve(curvature + drag * np.eye(len(gradient)), gradient)).max() > _LONGEST_STEP:
        drag = 2 * drag + 0.5
    return step


def _updated(curvature: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """BFGS, with Powell's damping to keep it positive. `change` is how far the gradient fell over the `step`."""
    expected = curvature @ step
    bend, found = step @ expected, step @ change
    if found < 0.2 * bend:
        change = expected + 0.8 * bend / (bend - found) * (change - expected)
    return curvature - np.outer(expected, expected) / bend + np.outer(change, change) / (step @ change)


def positive(matrix: np.ndarray) -> np.ndarray:
    """The nearest matrix with no negative curvature, which rounding can leave."""
    scale = np.sqrt(np.abs(matrix.diagonal())) + 1e-3
    values, vectors = np.linalg.eigh(np.nan_to_num(matrix + matrix.T) / 2 / np.outer(scale, scale))
    return (vectors * np.maximum(values, 0)) @ vectors.T * np.outer(scale, scale)
