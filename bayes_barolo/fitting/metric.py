"""The coordinates in which a posterior looks round, learnt from a chain's points and their gradients."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

_SKEWS = (0.3, 0.55, 0.75, 0.9)  # at the last, one side is drawn in 19 times more than the other
_KNEES = (0.07, 0.2, 0.45)  # quantiles, from the long tail's side
_WORTH = 0.01  # in ln density, that a skew must gain for each draw, or it is not worth its arithmetic
_CHANCE = 8.0  # and for all together: more than the best of the trials gains by chance
_MOST_DRAWS = 500  # that choose the skews: more would take longer than the steps between
_BY_GRADIENTS = 0.3  # their weight in the mean with the points: under a half, for the sake of curved ridges
_SLOWER = 0.7  # for nuisance parameters, which then mix about as fast as the others


class SkewTransform(NamedTuple):
    """Along each axis, x = knee + width (y + skew √(1 + y²)).

    A size that the data barely detect has a wall on one side and a long tail on the other, which no one step suits.
    """

    knee: np.ndarray
    width: np.ndarray
    skew: np.ndarray

    @classmethod
    def identity(cls, size: int) -> "SkewTransform":
        return cls(np.zeros(size), np.ones(size), np.zeros(size))

    def to_symmetric(self, points: np.ndarray) -> np.ndarray:
        scaled, rest = (points - self.knee) / self.width, 1 - self.skew**2
        return (scaled - self.skew * np.sqrt(scaled**2 + rest)) / rest

    def to_points(self, symmetric: np.ndarray) -> np.ndarray:
        return self.knee + self.width * (symmetric + self.skew * np.sqrt(1 + symmetric**2))

    def jacobian(self, symmetric: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """dx/dy, and the gradient of its logarithm."""
        root = np.sqrt(1 + symmetric**2)
        stretch = 1 + self.skew * symmetric / root
        return self.width * stretch, self.skew / (root**3 * stretch)


@dataclass(frozen=True)
class Metric:
    """Each axis is made symmetric, and then all are mixed by `factor`, a square root of their covariance."""

    factor: np.ndarray
    transform: SkewTransform

    def favouring(self, chosen: np.ndarray) -> np.ndarray:
        """`factor`, with slower motion in all that the `chosen` axes do not predict. That allows longer steps."""
        covariance = self.factor @ self.factor.T
        predicted = covariance[:, chosen] @ np.linalg.solve(covariance[np.ix_(chosen, chosen)], covariance[chosen])
        return np.linalg.cholesky(predicted + _SLOWER**2 * (covariance - predicted))

    def refined(self, points: np.ndarray, gradients: np.ndarray) -> "Metric":
        """The spread of the points and that of their gradients both tell the metric.

        Their geometric mean is exact for a Gaussian from very few draws, but is slow along a curved ridge.
        """
        old = self.transform.to_symmetric(points)
        precision = np.linalg.inv(self.factor @ self.factor.T)
        expected = old - (old - old.mean(0)) @ precision / precision.diagonal()  # of each axis, from the others
        some = slice(None, None, -(-len(points) // _MOST_DRAWS))
        transform = _best_transform(points[some], expected[some])
        new = transform.to_symmetric(points)
        jacobian, of_log_jacobian = transform.jacobian(new)
        factor = self.factor * (new.std(0) / (old.std(0) + 1e-300) + 1e-300)[:, None]
        root = matrix_power(shrunk_covariance(np.linalg.solve(factor, new.T).T), 0.5)
        information = shrunk_covariance((gradients * jacobian + of_log_jacobian) @ factor)
        covariance = root @ matrix_power(root @ information @ root, -_BY_GRADIENTS) @ root
        return Metric(factor @ matrix_power(covariance, 0.5), transform)


def _best_transform(points: np.ndarray, expected: np.ndarray) -> SkewTransform:
    """For each axis, the one under which it is likeliest to be a Gaussian about a multiple of what is `expected`."""
    expected = (expected - expected.mean(0)) / (expected.std(0) + 1e-300)
    ordered, size = np.sort(points, axis=0), points.shape[1]
    width = (ordered[3 * len(points) // 4] - ordered[len(points) // 4]) / 2 + 1e-12
    trials = [SkewTransform.identity(size)]
    for side in (-1, 1):
        for knee in ordered[::-side][(np.array(_KNEES) * len(points)).astype(int)]:
            trials += [SkewTransform(knee, width, np.full(size, side * skew)) for skew in _SKEWS]

    def cost(transform: SkewTransform) -> np.ndarray:
        symmetric = transform.to_symmetric(points)
        variance = symmetric.var(0) - np.mean(symmetric * expected, axis=0) ** 2
        return np.log(np.maximum(variance, 1e-300)) / 2 + np.log(transform.jacobian(symmetric)[0]).mean(0)

    costs = np.array([cost(transform) for transform in trials])
    costs[0] -= _WORTH + _CHANCE / len(points)
    return SkewTransform(*np.array(trials)[costs.argmin(0), :, np.arange(size)].T)


def shrunk_covariance(draws: np.ndarray) -> np.ndarray:
    """Their covariance, drawn towards the identity by as many draws as it has rows."""
    (count, size), centred = draws.shape, draws - draws.mean(0)
    return (centred.T @ centred + size * np.eye(size)) / (count + size)


def matrix_power(matrix: np.ndarray, power: float) -> np.ndarray:
    values, axes = np.linalg.eigh(matrix)
    return axes * np.maximum(values, 1e-300) ** power @ axes.T
