"""The coordinates in which a posterior looks round, learnt from a chain's points and their gradients."""

from dataclasses import dataclass

import numpy as np

_SKEWS = (0.3, 0.55, 0.75, 0.9)  # at the last, one side is drawn in 19 times more than the other
_KNEES = (0.07, 0.2, 0.45)  # quantiles, from the long tail's side
_WORTH = 0.01  # in ln density, that a bend must gain for each draw, or it is not worth its arithmetic
_CHANCE = 8.0  # and for all together: more than the best of the trials gains by chance
_MOST_DRAWS = 500  # that choose the bends: more would take longer than the steps between
_BY_GRADIENTS = 0.3  # their weight in the mean with the points: under a half, for the sake of curved ridges


@dataclass(frozen=True)
class Metric:
    """Each axis is bent, and then all are mixed by `factor`, a square root of their covariance.

    A size that the data barely detect has a wall on one side and a long tail on the other, which no one step suits.
    So an axis is x = knee + width (y + skew √(1 + y²)).
    """

    factor: np.ndarray
    bends: np.ndarray  # (knee, width and skew; axis)

    @classmethod
    def straight(cls, factor: np.ndarray) -> "Metric":
        return cls(factor, np.array([[0.0], [1.0], [0.0]]).repeat(len(factor), axis=1))

    def refined(self, points: np.ndarray, slopes: np.ndarray) -> "Metric":
        """The spread of the points and that of their gradients both tell the metric.

        Their geometric mean is exact for a Gaussian from very few draws, but is slow along a curved ridge.
        """
        old = bent(points, self.bends)
        precision = np.linalg.inv(self.factor @ self.factor.T)
        expected = old - (old - old.mean(0)) @ precision / precision.diagonal()  # of each axis, from the others
        some = slice(None, None, -(-len(points) // _MOST_DRAWS))
        bends = _best_bends(points[some], expected[some])
        new = bent(points, bends)
        _, stretch, stretch_slope = unbent(new, bends)
        factor = self.factor * (new.std(0) / (old.std(0) + 1e-300) + 1e-300)[:, None]
        spread = shrunk_covariance(np.linalg.solve(factor, new.T).T)
        stiffness, root = shrunk_covariance((slopes * stretch + stretch_slope) @ factor), matrix_power(spread, 0.5)
        return Metric(
            factor @ matrix_power(root @ matrix_power(root @ stiffness @ root, -_BY_GRADIENTS) @ root, 0.5), bends
        )


def bent(points: np.ndarray, bends: np.ndarray) -> np.ndarray:
    knee, width, skew = bends
    scaled, rest = (points - knee) / width, 1 - skew**2
    return (scaled - skew * np.sqrt(scaled**2 + rest)) / rest


def unbent(places: np.ndarray, bends: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The points x, dx/dy, and the slope of the ln of that."""
    (knee, width, skew), root = bends, np.sqrt(1 + places**2)
    stretch = 1 + skew * places / root
    return knee + width * (places + skew * root), width * stretch, skew / (root**3 * stretch)


def _best_bends(points: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """For each axis, the bend under which it is likeliest to be a Gaussian about a multiple of what is `expected`."""
    expected = (expected - expected.mean(0)) / (expected.std(0) + 1e-300)
    ordered, ones = np.sort(points, axis=0), np.ones(points.shape[1])
    width = (ordered[3 * len(points) // 4] - ordered[len(points) // 4]) / 2 + 1e-12
    trials = [np.array([0 * ones, ones, 0 * ones])]
    for side in (-1, 1):
        for knee in ordered[::-side][(np.array(_KNEES) * len(points)).astype(int)]:
            trials += [np.array([knee, width, side * skew * ones]) for skew in _SKEWS]

    def cost(bends: np.ndarray) -> np.ndarray:
        places = bent(points, bends)
        variance = places.var(0) - np.mean(places * expected, axis=0) ** 2
        return np.log(np.maximum(variance, 1e-300)) / 2 + np.log(unbent(places, bends)[1]).mean(0)

    costs = np.array([cost(bends) for bends in trials])
    costs[0] -= _WORTH + _CHANCE / len(points)
    return np.array(trials)[costs.argmin(0), :, np.arange(len(ones))].T


def shrunk_covariance(draws: np.ndarray) -> np.ndarray:
    """Their covariance, drawn towards the identity by as many draws as it has rows."""
    (count, size), centred = draws.shape, draws - draws.mean(0)
    return (centred.T @ centred + size * np.eye(size)) / (count + size)


def matrix_power(matrix: np.ndarray, power: float) -> np.ndarray:
    values, axes = np.linalg.eigh(matrix)
    return axes * np.maximum(values, 1e-300) ** power @ axes.T
