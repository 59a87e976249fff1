"""A density fitted to samples, and Markov moves that follow it."""

from collections.abc import Callable
from itertools import combinations_with_replacement

import numpy as np
from scipy import special

Density = Callable[[np.ndarray], np.ndarray]
_MOST_BENT = 7
_MOST_SWEEPS = 160
_ACCEPTANCE = 0.3


class Shape:
    """A one-to-one map under which the samples look like independent draws of a Student t.

    Each parameter is scaled to its own skew and tails, the ridges of those that `bends` marks are straightened by
    polynomials, and the correlations are removed. The t's tails are heavy, or walkers would stick in the posterior's.
    """

    def __init__(self, samples: np.ndarray, bends: np.ndarray) -> None:
        count = samples.shape[1]
        self._freedom = 8 + count / 2
        far_low, low, self._median, high, far_high = np.quantile(samples, special.ndtr(np.arange(-2, 3)), axis=0)
        near = np.maximum([self._median - low, high - self._median], 1e-3 * (far_high - far_low) + 1e-9)
        far = np.array([self._median - far_low, far_high - self._median])
        self._tails = np.arccosh(np.clip(far / near / 2, 1.001, 1.8))
        self._widths = near * self._tails / np.sinh(self._tails)
        scores = self._scores(samples)[0]
        # The loosest first, so that a tight one is a function of those before it.
        self._bent = np.flatnonzero(bends)[np.argsort((low - high)[bends])][:_MOST_BENT]
        others = np.setdiff1d(np.arange(count), self._bent)
        self._shears: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        for k in range(1, len(self._bent) + 1) if len(self._bent) > 1 else ():
            moved = self._bent[k : k + 1] if k < len(self._bent) else others
            terms = _polynomial(scores[:, self._bent[:k]])
            solved = np.linalg.solve(terms.T @ terms + np.eye(terms.shape[1]), terms.T @ scores[:, moved])
            self._shears.append((self._bent[:k], moved, solved))
        scores = np.clip(self._sheared(scores), -4.5, 4.5)
        self._mean, covariance = scores.mean(0), np.atleast_2d(np.cov(scores.T))
        self._factor = np.linalg.cholesky(covariance * (1 - 1 / self._freedom) + 1e-6 * np.eye(count))
        self._inverse = np.linalg.inv(self._factor)
        freedom = self._freedom
        self._constant = special.gammaln((freedom + count) / 2) - special.gammaln(freedom / 2)
        self._constant -= count / 2 * np.log(freedom * np.pi) + np.log(self._factor.diagonal()).sum()

    def whiten(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points' images, and the ln of this density at them."""
        scores, stretch = self._scores(points)
        white = (self._sheared(scores) - self._mean) @ self._inverse.T
        return white, self._log_density(white) - stretch

    def colour(self, white: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The inverse of `whiten`."""
        scores = white @ self._factor.T + self._mean
        for known, moved, solved in self._shears:
            scores[:, moved] += _polynomial(scores[:, known]) @ solved
        tails, widths = self._sides(scores > 0)
        rising = np.exp(np.clip(tails * scores, -30, 30))
        falling = 1 / rising
        points = self._median + widths / tails * (rising - falling) / 2
        return points, self._log_density(white) - np.log(widths * (rising + falling) / 2).sum(1)

    def from_unit(self, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Points of the unit cube as draws from this density, and its ln there."""
        gaussians = special.ndtri(np.clip(unit, 1e-15, 1 - 1e-15))
        squared, half = np.sum(gaussians**2, axis=1, keepdims=True) + 1e-300, unit.shape[1] / 2
        share = special.betaincinv(self._freedom / 2, half, np.maximum(special.gammaincc(half, squared / 2), 1e-300))
        return self.colour(gaussians * np.sqrt(self._freedom * (1 / share - 1) / squared))

    def walk(
        self, density: Density, points: np.ndarray, stride: float, steps: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Metropolis steps that leave `density` as it is. A `stride` of 1 is an independent draw.

        Returns the points, the density there, and the share of a fresh draw that each step was worth.
        """
        (white, own), points, values, worth = self.whiten(points), points.copy(), density(points), 0.0
        count, size = points.shape
        for _ in range(steps):
            strides = np.minimum(stride * 3 ** rng.uniform(-0.7, 0.3, (count, 1)), 1)
            spread = (self._freedom + np.sum(white**2, axis=1)) / rng.chisquare(self._freedom + size, count)
            kick = np.sqrt(spread)[:, None] * rng.standard_normal(white.shape)
            new_white = np.sqrt(1 - strides**2) * white + strides * kick
            new_points, new_own = self.colour(new_white)
            new_values = density(new_points)
            with np.errstate(invalid="ignore"):
                taken = np.log(rng.random(count)) < new_values - new_own - (values - own)
            for old, new in ((white, new_white), (own, new_own), (points, new_points), (values, new_values)):
                old[taken] = new[taken]
            worth += np.mean(taken * (1 - np.sqrt(1 - strides[:, 0] ** 2))) / steps
            self.acceptance = float(taken.mean())
        return points, values, float(worth)

    def _sides(self, above: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.where(above, self._tails[1], self._tails[0]), np.where(above, self._widths[1], self._widths[0])

    def _scores(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        tails, widths = self._sides(points > self._median)
        scaled = (points - self._median) * tails / widths
        return np.arcsinh(scaled) / tails, np.log(widths * np.sqrt(1 + scaled**2)).sum(1)

    def _sheared(self, scores: np.ndarray) -> np.ndarray:
        sheared = scores.copy()
        for known, moved, solved in self._shears:
            sheared[:, moved] -= _polynomial(scores[:, known]) @ solved
        return sheared

    def _log_density(self, white: np.ndarray) -> np.ndarray:
        power = (self._freedom + white.shape[1]) / 2
        return self._constant - power * np.log1p(np.sum(white**2, axis=1) / self._freedom)


def _polynomial(scores: np.ndarray) -> np.ndarray:
    """Terms up to the third order. They level off, so that they stay tame beyond the samples."""
    count = scores.shape[1]
    tame = np.c_[np.ones(len(scores)), 3 * np.tanh(scores / 3)]
    i, j, k = np.array(
        [one for one in combinations_with_replacement(range(count + 1), 3) if count < 5 or len({*one} - {0}) < 3]
    ).T
    return np.c_[scores, tame[:, i] * tame[:, j] * tame[:, k]]


def stir(
    density: Density, points: np.ndarray, bends: np.ndarray, effort: float, rng: np.random.Generator, cull: bool = True
) -> tuple[np.ndarray, Shape, float, float]:
    """Moves a cloud until each point has been renewed about `effort` times over, and so follows `density`.

    Returns the points, their shape, and the last stride with its worth. With `cull`, points that start hopelessly
    far down are replaced by copies of others.
    """
    history, stride, done, worth, values = [points], 0.8, 0.0, 0.0, density(points)
    steps = 3
    for _ in range(_MOST_SWEEPS // steps):
        lost = ~(values > np.median(values[np.isfinite(values)]) - 10 - 3.5 * np.sqrt(points.shape[1]))
        if cull and lost.any() and done < effort / 2:
            points = np.where(lost[:, None], points[rng.choice(np.flatnonzero(~lost), len(points))], points)
            history[-1] = points
        shape = Shape(np.vstack(history[max(len(history) // 2, len(history) - 4) :]), bends)
        points, values, worth = shape.walk(density, points, stride, steps, rng)
        history.append(points)
        done += steps * worth
        if done >= effort:
            break
        stride = float(np.clip(stride * np.exp(2 * (shape.acceptance - _ACCEPTANCE)), 0.02, 2.5))
    return points, Shape(np.vstack(history[max(len(history) // 2, len(history) - 4) :]), bends), stride, worth
