"""A stand-in for ln L that renders nothing: the linearised model, plus what exact values say that it misses."""

from dataclasses import dataclass

import numpy as np

from .._climbing import Quadratic, Target, approximate

_NOISE_LEVELS = np.geomspace(0.03, 1000, 14)  # tried in turn; the one that predicts left-out values best is kept
_POWER_SIZE = 0.12  # of a power of one amplitude, against the products of all
_LOW_ENOUGH = (
    3.0  # in ln posterior, times 1 + √n, below the usual: how much lower a point lies would only wrench the fit
)
_CUBIC_AXES = 7
_MOST_LESSONS = 800
_TAME = 6.0  # sigmas at which the terms level off, so that they cannot run away beyond the lessons


class Correction:
    """A ridge regression of exact less quadratic ln L on the amplitudes: a line, and a tame cubic.

    A model bends most along the modes that move it furthest, so their products are allowed the largest terms.
    """

    def __init__(self, amplitudes: np.ndarray, gaps: np.ndarray, fisher: np.ndarray) -> None:
        self._middle, self._spread = amplitudes.mean(0), amplitudes.std(0) + 1e-300
        standard = (amplitudes - self._middle) / self._spread
        to_even = _inverse_root(standard) / self._spread[:, None]
        even, tame = (amplitudes - self._middle) @ to_even, self._tame(amplitudes)
        reach = np.sqrt(self._spread * fisher.diagonal() ** 0.25)
        reach /= np.linalg.norm(reach) + 1e-300
        far = tame * reach
        self._axes = reach[:, None] * np.linalg.eigh(far.T @ far)[1][:, -_CUBIC_AXES:]
        main, powers = tame @ self._axes, np.hstack([tame**2, tame**3 / 3])
        kernel = (
            1e4
            + 10 * even @ even.T
            + _POWER_SIZE**2 * powers @ powers.T
            + (far @ far.T) ** 2
            + (main @ main.T) ** 3 / 8
        )
        values, axes = np.linalg.eigh(kernel)
        level, gaps = np.median(gaps), gaps - np.median(gaps)
        for _ in range(2):  # the second time, with the wildest values pulled in
            shares = 1 / (np.maximum(values, 0)[:, None] + _NOISE_LEVELS)
            weights = axes @ (shares * (axes.T @ gaps)[:, None])
            misses = weights / (axes**2 @ shares)
            best = np.abs(misses).mean(0).argmin()
            self.scatter = scatter(misses[:, best])
            gaps = gaps - misses[:, best] + np.clip(misses[:, best], -1 - 3 * self.scatter, 1 + 3 * self.scatter)
        weights = weights[:, best]
        self.slope = 10 * to_even @ (even.T @ weights)
        self.level = float(level + 1e4 * weights.sum() - self._middle @ self.slope)
        squares, self._cubes = _POWER_SIZE**2 * (weights @ powers).reshape(2, -1) / [[1], [3]]
        self._pairs = (far.T * weights) @ far * np.outer(reach, reach) + np.diag(squares)
        self._triples = np.einsum("s,si,sj,sk->ijk", weights / 8, main, main, main).reshape(main.shape[1], -1)
        taught = (amplitudes - self._middle) @ self.slope + self._polynomial(amplitudes)
        self._ceiling = float(taught.max() + 1 + taught.std())

    def curved(self, amplitudes: np.ndarray) -> np.ndarray:
        """All but the line. With it, the correction never rises far above what any lesson has shown."""
        return np.minimum(self._polynomial(amplitudes), self._ceiling - (amplitudes - self._middle) @ self.slope)

    def _tame(self, amplitudes: np.ndarray) -> np.ndarray:
        standard = (amplitudes - self._middle) / self._spread
        return standard / np.sqrt(1 + standard**2 / _TAME**2)

    def _polynomial(self, amplitudes: np.ndarray) -> np.ndarray:
        tame = self._tame(amplitudes)
        main = tame @ self._axes
        cubic = np.einsum("sjk,sj,sk->s", (main @ self._triples).reshape(*main.shape, -1), main, main)
        return cubic + np.einsum("ij,ij->i", tame, tame * tame * self._cubes + tame @ self._pairs)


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
            values += approximate(self, amplitudes := self.amplitudes(vectors))
            if self.correction:
                values += self.trust * self.correction.curved(amplitudes)
        return np.where(values < np.inf, values, -np.inf)

    def taught(self, points: np.ndarray, exact: np.ndarray) -> "Surrogate":
        """Corrected by the `exact` ln posterior of `points`, or of the last of them if they are many."""
        known, plain = np.flatnonzero(np.isfinite(exact))[-_MOST_LESSONS:], Surrogate.of(self.target, self.quadratic)
        points, exact, guessed = points[known], exact[known], plain(points[known])
        level, floor = np.median(exact - guessed), np.median(exact) - _LOW_ENOUGH * (1 + np.sqrt(points.shape[1]))
        matters = np.maximum(exact, guessed + level) > floor
        points, gaps = points[matters], (np.maximum(exact, floor) - np.maximum(guessed, floor - level))[matters]
        learnt = Correction(self.amplitudes(self.target.prior(points)[0]), gaps, plain.fisher)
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
