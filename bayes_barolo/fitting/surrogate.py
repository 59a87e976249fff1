"""A stand-in for ln L that renders nothing: the linearised model, plus what exact values say that it misses."""

from dataclasses import dataclass

import numpy as np

from .._climbing import Quadratic, Target, approximate

_NOISE_LEVELS = np.geomspace(0.01, 300, 14)  # tried in turn; the one that predicts left-out values best is kept
_PAIR_SIZE = 0.2  # of a product of two coordinates, against a power of one
_MOST_LESSONS = 900


class Correction:
    """A ridge regression of exact less quadratic ln L: linear in the amplitudes, and a tame cubic in the points."""

    def __init__(self, points: np.ndarray, amplitudes: np.ndarray, gaps: np.ndarray, cloud: np.ndarray) -> None:
        self._middle, scale = cloud.mean(0), cloud.std(0) + 1e-12
        self._whitening = _inverse_root((cloud - self._middle) / scale) / scale[:, None]
        centred, tame = amplitudes - amplitudes.mean(0), self._tame(points)
        spread = centred.std(0) + 1e-300
        to_even = _inverse_root(centred / spread) / spread[:, None]
        even, powers = centred @ to_even, np.hstack([tame, tame**2, tame**3])
        kernel = 1e4 + 100 * even @ even.T + powers @ powers.T + (_PAIR_SIZE * tame @ tame.T) ** 2 / 2
        values, axes = np.linalg.eigh(kernel)
        level, gaps = np.median(gaps), gaps - np.median(gaps)
        for _ in range(2):  # the second time, with the wildest values pulled in
            shares = 1 / (np.maximum(values, 0)[:, None] + _NOISE_LEVELS * len(self._middle))
            weights = axes @ (shares * (axes.T @ gaps)[:, None])
            misses = weights / (axes**2 @ shares)
            best = np.abs(misses).mean(0).argmin()
            self.scatter = scatter(misses[:, best])
            gaps = gaps - misses[:, best] + np.clip(misses[:, best], -1 - 3 * self.scatter, 1 + 3 * self.scatter)
        weights = weights[:, best]
        self.slope = 100 * to_even @ (even.T @ weights)
        self.level = float(level + 1e4 * weights.sum() - amplitudes.mean(0) @ self.slope)
        self._powers, self._pairs = (weights @ powers).reshape(3, -1), _PAIR_SIZE**2 / 2 * (tame.T * weights) @ tame

    def _tame(self, points: np.ndarray) -> np.ndarray:
        white = (points - self._middle) @ self._whitening
        return white / np.sqrt(1 + white**2 / 16)

    def curved(self, points: np.ndarray) -> np.ndarray:
        tame, (first, second, third) = self._tame(points), self._powers
        return np.einsum("ij,ij->i", tame, first + tame * (second + tame * third) + tame @ self._pairs)


@dataclass(frozen=True)
class Surrogate:
    """It is a `Quadratic` too: `quadratic` with the correction's linear part folded in."""

    target: Target
    quadratic: Quadratic
    value: float
    gradient: np.ndarray
    fisher: np.ndarray
    correction: Correction | None = None
    trust: float = 1.0  # in the correction's curved part

    @classmethod
    def of(cls, target: Target, quadratic: Quadratic) -> "Surrogate":
        return cls(target, quadratic, quadratic.value, quadratic.gradient, quadratic.fisher)

    @property
    def excess_chi2(self) -> float:
        return self.quadratic.excess_chi2

    def amplitudes(self, vectors: np.ndarray) -> np.ndarray:
        return self.quadratic.amplitudes(vectors)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """The ln posterior."""
        with np.errstate(all="ignore"):
            vectors, values = self.target.prior(points)
            values += approximate(self, self.amplitudes(vectors))
            if self.correction:
                values += self.trust * self.correction.curved(points)
        return np.where(values < np.inf, values, -np.inf)

    def taught(self, points: np.ndarray, exact: np.ndarray, cloud: np.ndarray) -> "Surrogate":
        """Corrected by the `exact` ln posterior of `points`, of which the last count most, to hold over `cloud`."""
        known, plain = np.flatnonzero(np.isfinite(exact))[-_MOST_LESSONS:], Surrogate.of(self.target, self.quadratic)
        points, gaps = points[known], exact[known] - plain(points[known])
        learnt = Correction(points, self.amplitudes(self.target.prior(points)[0]), gaps, cloud)
        value, gradient = plain.value + learnt.level, plain.gradient + learnt.slope
        return Surrogate(self.target, self.quadratic, value, gradient, plain.fisher, learnt)


def scatter(values: np.ndarray) -> float:
    """A standard deviation that a few wild values do not upset."""
    low, high = np.quantile(np.nan_to_num(values, neginf=-1e9, posinf=1e9), [0.1, 0.9])
    return float(high - low) / 2.563


def _inverse_root(scaled: np.ndarray) -> np.ndarray:
    """The symmetric matrix that whitens these standardised samples, leaving out directions that they do not span."""
    values, axes = np.linalg.eigh(scaled.T @ scaled / len(scaled))
    return axes * (values > 1e-7) / np.sqrt(np.maximum(values, 1e-7)) @ axes.T
