"""A density fitted to samples, and Markov moves that follow it."""

from collections.abc import Callable
from functools import cache, partial
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy import special

from .._climbing import Bends, Target

Density = Callable[[np.ndarray], np.ndarray]
_MOST_BENT = 7
_STEPS = 4  # in a sweep
_WEAK = 0.1  # of the prior's width
_ACCEPTANCE = 0.35
_STRIDES = 4.0  # the longest stride over the shortest: short ones free the points that the shape underrates
_WORTH_THREADS = 20_000  # points times parameters: numpy then spends much of its time without the GIL
_BATCH = 250  # points at which a call of the surrogate costs twice its overhead


class Walk(NamedTuple):
    points: np.ndarray
    values: np.ndarray  # the ln density there
    before: np.ndarray  # and at the start
    worth: float  # the share of a fresh draw that each step was worth
    acceptance: float  # the share of candidates that would have been taken alone


class Shape:
    """A one-to-one map under which the samples look like independent draws of a Student t.

    What the levers of `bends` explain is taken out, each parameter is scaled to its own skew and tails, the ridges
    within each block are straightened by polynomials, and the correlations are removed. The t's tails are heavy, or
    walkers would stick in the posterior's.
    """

    def __init__(self, samples: np.ndarray, bends: Bends) -> None:
        count, blocks, self._levers = samples.shape[1], bends.blocks, bends.levers
        if self._levers:
            levers, led = self._levers(samples), np.isin(np.arange(count), bends.moved)
            scale = levers.std(0) + 1e-300
            even = (levers - levers.mean(0)) / scale
            self._arms = np.linalg.solve(even.T @ even + np.eye(len(scale)), even.T @ samples) * led / scale[:, None]
        samples = self._levered(samples, -1)
        self._freedom = 8 + count / 2
        far_low, low, self._median, high, far_high = np.quantile(samples, special.ndtr(np.arange(-2, 3)), axis=0)
        near = np.maximum([self._median - low, high - self._median], 1e-3 * (far_high - far_low) + 1e-9)
        far = np.array([self._median - far_low, far_high - self._median])
        # What may be only sampling noise is left out: over many parameters it adds up.
        noise = 3 / np.sqrt(len(samples))
        self._tails = np.arccosh(np.clip(far / near / 2 - noise, 1.001, 1.8))
        near = (near + far / np.cosh(self._tails)) / 3
        near = near * (near.mean(0) / near) ** np.minimum(noise / (np.abs(np.log(near[0] / near[1])) + 1e-12), 1)
        self._widths = near * self._tails / np.sinh(self._tails)
        scores = self._scores(samples)[0]
        self._shears: list[tuple[np.ndarray, np.ndarray, bool, np.ndarray]] = []
        for label in np.unique(blocks[blocks > 0])[::-1]:
            # The loosest first, so that a tight one is a function of those before it.
            block, full = np.flatnonzero(blocks == label)[np.argsort((low - high)[blocks == label])], label == 1
            block = block[:_MOST_BENT] if full else block
            moves = [block[k : k + 1] for k in range(1, len(block))] + [np.flatnonzero(blocks == 0)] * int(full)
            for k, moved in enumerate(moves if len(block) > 1 else (), start=1):
                terms = _polynomial(scores[:, block[:k]], full)
                solved = np.linalg.solve(terms.T @ terms + np.eye(terms.shape[1]), terms.T @ scores[:, moved])
                self._shears.append((block[:k], moved, full, solved))
        scores = np.clip(self._sheared(scores), -4.5, 4.5)
        self._mean, covariance = scores.mean(0), np.atleast_2d(np.cov(scores.T))
        self._factor = np.linalg.cholesky(covariance + 1e-6 * np.eye(count))
        self._inverse = np.linalg.inv(self._factor)
        freedom = self._freedom
        self._constant = special.gammaln((freedom + count) / 2) - special.gammaln(freedom / 2)
        self._constant -= count / 2 * np.log(freedom * np.pi) + np.log(self._factor.diagonal()).sum()

    def whiten(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points' images, and the ln of this density at them."""
        scores, stretch = self._scores(self._levered(points, -1))
        white = (self._sheared(scores) - self._mean) @ self._inverse.T
        return white, self._log_density(white) - stretch

    def colour(self, white: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The inverse of `whiten`."""
        scores = white @ self._factor.T + self._mean
        for known, moved, full, solved in self._shears:
            scores[:, moved] += _polynomial(scores[:, known], full) @ solved
        tails, widths = self._sides(scores > 0)
        rising = np.exp(np.clip(tails * scores, -30, 30))
        falling = 1 / rising
        points = self._levered(self._median + widths / tails * (rising - falling) / 2, 1)
        return points, self._log_density(white) - np.log(widths * (rising + falling) / 2).sum(1)

    def from_unit(self, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Points of the unit cube as draws from this density, and its ln there."""
        gaussians = special.ndtri(np.clip(unit, 1e-15, 1 - 1e-15))
        squared, half = np.sum(gaussians**2, axis=1, keepdims=True) + 1e-300, unit.shape[1] / 2
        share = special.betaincinv(self._freedom / 2, half, np.maximum(special.gammaincc(half, squared / 2), 1e-300))
        return self.colour(gaussians * np.sqrt(self._freedom * (1 / share - 1) / squared))

    def walk(
        self,
        density: Density,
        points: np.ndarray,
        stride: float,
        steps: int,
        rng: np.random.Generator,
        values: np.ndarray | None = None,
        mixed_in: float = -np.inf,
    ) -> Walk:
        """Reversible steps that leave `density` as it is. A `stride` of 1 is an independent draw.

        A few points would not repay a call of `density`, so each then weighs several candidates, drawn about a point
        halfway (Glatt-Holtz et al. 2024). With `mixed_in`, the ln of a weight, that much of this shape is added to
        `density`.
        """
        (white, own), points = self.whiten(points), points.copy()

        def mixed(values: np.ndarray, own: np.ndarray) -> np.ndarray:
            return np.where(values > -np.inf, np.logaddexp(values, mixed_in + own), -np.inf)

        before = mixed(density(points), own) if values is None else values
        values = before.copy()
        (count, size), worth, acceptance = points.shape, 0.0, 0.0
        tries, rows = max(1, _BATCH // count), np.arange(count)
        for _ in range(steps):
            keep = np.sqrt(1 - np.minimum(stride * _STRIDES ** rng.uniform(-0.75, 0.25, (count, 1, 1)), 1) ** 2)
            spread = (self._freedom + np.sum(white**2, axis=1)) / rng.chisquare(self._freedom + size, count)
            new_white, kept = white[:, None], keep if tries == 1 else np.sqrt(keep)
            for copies in (1,) if tries == 1 else (1, tries):
                kick = np.sqrt(spread[:, None, None] * (1 - kept**2)) * rng.standard_normal((count, copies, size))
                new_white = kept * new_white + kick
            new_white = new_white.reshape(-1, size)
            new_points, new_own = self.colour(new_white)
            new_values = mixed(density(new_points), new_own)
            with np.errstate(invalid="ignore"):
                gains = np.nan_to_num(
                    (new_values - new_own).reshape(count, tries) - (values - own)[:, None], nan=-np.inf
                )
            weights = np.exp(np.clip(gains, -700, 30))
            choice = (gains + rng.gumbel(size=gains.shape)).argmax(1)
            others = weights.sum(1) - weights[rows, choice]
            taken = rng.random(count) * (1 + others) < weights.sum(1)
            chosen = (rows * tries + choice)[taken]
            for old, new in ((white, new_white), (own, new_own), (points, new_points), (values, new_values)):
                old[taken] = new[chosen]
            worth += np.mean(taken * (1 - keep[:, 0, 0])) / steps
            acceptance += np.minimum(weights, 1).mean() / steps
        return Walk(points, values, before, float(worth), float(acceptance))

    def _levered(self, points: np.ndarray, sign: int) -> np.ndarray:
        return points + sign * self._levers(points) @ self._arms if self._levers else points

    def _sides(self, above: np.ndarray) -> tuple[np.ndarray, ...]:
        return tuple(pair[0] + above * (pair[1] - pair[0]) for pair in (self._tails, self._widths))

    def _scores(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        tails, widths = self._sides(points > self._median)
        scaled = (points - self._median) * tails / widths
        return np.arcsinh(scaled) / tails, np.log(widths * np.sqrt(1 + scaled**2)).sum(1)

    def _sheared(self, scores: np.ndarray) -> np.ndarray:
        sheared = scores.copy()
        for known, moved, full, solved in self._shears:
            sheared[:, moved] -= _polynomial(scores[:, known], full) @ solved
        return sheared

    def _log_density(self, white: np.ndarray) -> np.ndarray:
        power = (self._freedom + white.shape[1]) / 2
        return self._constant - power * np.log1p(np.sum(white**2, axis=1) / self._freedom)


class Stirred(NamedTuple):
    cloud: np.ndarray
    shape: Shape
    stride: float  # that suits `shape.walk`
    worth: float  # of one such step


def _polynomial(scores: np.ndarray, full: bool) -> np.ndarray:
    """Terms up to the third order, or only the squares. They level off, so that they stay tame beyond the samples."""
    tame = np.ones((len(scores), scores.shape[1] + 1))
    tame[:, 1:] = scores / np.sqrt(1 + scores**2 / 16)
    if not full:
        return np.hstack([scores, tame**2])
    i, j, k = _triples(scores.shape[1])
    return np.hstack([scores, tame[:, i] * tame[:, j] * tame[:, k]])


@cache
def _triples(count: int) -> np.ndarray:
    triples = combinations_with_replacement(range(count + 1), 3)
    return np.array([one for one in triples if count < 5 or len({*one} - {0}) < 3]).T


def _redraw_one(
    density: Density, points: np.ndarray, values: np.ndarray, others: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """A Metropolis step that draws one weakly measured coordinate of each point from about its prior.

    The rest follow as they do among `others`. This finds the plateaus that the cloud's own shape knows nothing of.
    """
    covariance = np.atleast_2d(np.cov(others.T))
    if not len(weak := np.flatnonzero(covariance.diagonal() > _WEAK**2)):
        return points, values
    which, fresh = rng.choice(weak, len(points)), rng.standard_normal(len(points))
    old = points[np.arange(len(points)), which]
    proposed = points + (fresh - old)[:, None] * (covariance / covariance.diagonal()[:, None])[which]
    heights = density(proposed)
    with np.errstate(invalid="ignore"):
        taken = np.log(rng.random(len(points))) < heights - values + (fresh**2 - old**2) / 2
    return np.where(taken[:, None], proposed, points), np.where(taken, heights, values)


def _sweep(
    density: Density,
    bends: Bends,
    stride: float,
    half: np.ndarray,
    values: np.ndarray,
    others: np.ndarray,
    rng: np.random.Generator,
) -> Walk:
    half, values = _redraw_one(density, half, values, others, rng)
    return Shape(others, bends).walk(density, half, stride, _STEPS, rng, values)


def stir(
    density: Density, points: np.ndarray, target: Target, effort: float, rng: np.random.Generator, most_steps: int = 160
) -> Stirred:
    """Moves a cloud until each point has been renewed about `effort` times over, and so follows `density`.

    Each half of the cloud moves by the shape
    of the other: by its own, the points in the tails would be the first to go, and the cloud would shrink.
    """
    halves, values = np.array_split(points.copy(), 2), np.array_split(density(points), 2)
    bends, spread = target.bends, target.threads if points.size > _WORTH_THREADS else map
    history, stride, done, worth = [halves], 0.8, 0.0, 0.0
    for _ in range(most_steps // _STEPS):
        recent = history[max(len(history) // 2, len(history) - 4) :]
        for half, heights in zip(halves, values):
            # A start that is hopelessly far down would take long to come in, so it is replaced by a copy of another.
            lost = ~(heights > np.median(heights[np.isfinite(heights)]) - 10 - 3.5 * np.sqrt(half.shape[1]))
            if done < effort / 2:
                copied = rng.choice(np.flatnonzero(~lost), lost.sum())
                half[lost], heights[lost] = half[copied], heights[copied]
        others = [np.vstack([earlier[1 - own] for earlier in recent]) for own in range(2)]
        walks = list(spread(partial(_sweep, density, bends, stride), halves, values, others, rng.spawn(2)))
        halves, values = [walk.points for walk in walks], [walk.values for walk in walks]
        history.append(halves)
        worth, acceptance = np.mean([(walk.worth, walk.acceptance) for walk in walks], axis=0)
        if (done := done + _STEPS * worth) >= effort:
            break
        stride = float(np.clip(stride * np.exp(2 * (acceptance - _ACCEPTANCE)), 0.02, 1.5))
    recent = history[max(len(history) // 2, len(history) - 4) :]
    shape = Shape(np.vstack([half for earlier in recent for half in earlier]), bends)
    return Stirred(np.vstack(halves), shape, stride, worth)
