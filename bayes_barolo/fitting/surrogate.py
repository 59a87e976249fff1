"""A stand-in for ln L that renders nothing: the linearised model, plus what exact values say that it misses."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from .._climbing import Quadratic, Target, approximate

_NOISE_LEVELS = np.geomspace(0.01, 1000, 16)  # tried in turn; the one that predicts left-out values best is kept
_POWER_SIZE = 0.2  # of a power of one amplitude
_BUMP_VARIANCE, _BUMP_WIDTH = 300.0, 2.0  # the width is in radii of the cloud
_MOST_BUMPY = 20  # amplitudes: among more, the lessons lie too far apart for bumps to add anything
_LOW_ENOUGH = 3.0  # in ln posterior, times 1 + √n, below the usual: how much lower would only wrench the fit
_MOST_LESSONS, _TRIAL_LESSONS = 1600, 350
_TAME = 15.0  # sigmas at which the terms level off, so that they cannot run away beyond the lessons


class Correction:
    """A Gaussian process for exact less quadratic ln L: a tame polynomial, and a bump at each lesson.

    A model bends most along the modes that move it furthest, so the bumps are narrowest along those.
    """

    def __init__(self, amplitudes: np.ndarray, gaps: np.ndarray, fisher: np.ndarray) -> None:
        self._middle, self._spread = amplitudes.mean(0), amplitudes.std(0) + 1e-300
        standard, tame = (amplitudes - self._middle) / self._spread, self._tame(amplitudes)
        to_even = _inverse_root(standard)
        even, powers = standard @ to_even, np.hstack([tame**2, tame**3 / 3])
        paired = tame @ (to_paired := to_even / np.sqrt(len(to_even)))
        reach = np.sqrt(self._spread * fisher.diagonal() ** 0.25)
        self._reach = reach / (np.linalg.norm(reach) + 1e-300) / _BUMP_WIDTH
        far, level = tame * self._reach, np.median(gaps)
        near = far[: len(far) * (len(reach) <= _MOST_BUMPY)]
        centres = np.c_[near, -np.sum(near**2, axis=1) / 2, np.ones(len(near))].T
        self._centres = np.ascontiguousarray(centres, np.float32)
        bent = 0.0 if len(near) else _BUMP_VARIANCE / 2  # the bumps' own second order
        kernel = 1e4 + 10 * even @ even.T + _POWER_SIZE**2 * powers @ powers.T + (paired @ paired.T) ** 2
        kernel += _BUMP_VARIANCE * self._bumps(tame, centres) if len(near) else bent * (far @ far.T) ** 2
        weights, self.scatter = _regress(kernel, gaps - level)
        squares, self._cubes = _POWER_SIZE**2 * (weights @ powers).reshape(2, -1) / [[1], [3]]
        self._pairs = to_paired @ ((paired.T * weights) @ paired) @ to_paired + np.diag(squares)
        self._pairs += bent * ((far.T * weights) @ far) * np.outer(self._reach, self._reach)
        self._heights = (_BUMP_VARIANCE * weights[: len(near)]).astype(np.float32)
        # The bumps hold a line too. It is moved to `slope`, where it steers the climb and the allowance for misfit.
        self._level, self._slope = 0.0, np.zeros(len(self._middle))
        curved = self._curves(amplitudes)
        self._level, self._slope = curved.mean(), to_even @ (even.T @ curved) / len(curved) / self._spread
        self.slope = 10 * to_even @ (even.T @ weights) / self._spread + self._slope
        self.level = float(level + 1e4 * weights.sum() + self._level - self._middle @ self.slope)
        taught = (amplitudes - self._middle) @ self.slope + self._curves(amplitudes)
        self._ceiling = float(taught.max() + 1 + taught.std())

    def curved(self, amplitudes: np.ndarray) -> np.ndarray:
        """All but the line. With it, the correction never rises far above what any lesson has shown."""
        return np.minimum(self._curves(amplitudes), self._ceiling - (amplitudes - self._middle) @ self.slope)

    def _tame(self, amplitudes: np.ndarray) -> np.ndarray:
        standard = (amplitudes - self._middle) / self._spread
        return standard / np.sqrt(1 + standard**2 / _TAME**2)

    def _bumps(self, tame: np.ndarray, centres: np.ndarray) -> np.ndarray:
        """(point, lesson)."""
        far = tame * self._reach
        terms = np.column_stack([far, np.ones(len(far)), -np.einsum("ij,ij->i", far, far) / 2])
        exponents = terms.astype(centres.dtype) @ centres
        return np.exp(exponents, out=exponents)

    def _curves(self, amplitudes: np.ndarray) -> np.ndarray:
        tame = self._tame(amplitudes)
        polynomial = np.einsum("ij,ij->i", tame, tame * tame * self._cubes + tame @ self._pairs)
        return (
            polynomial
            + self._bumps(tame, self._centres) @ self._heights
            - self._level
            - (amplitudes - self._middle) @ self._slope
        )


class Squeeze(NamedTuple):
    matrix: np.ndarray
    offset: np.ndarray
    limits: tuple[float, float]


@dataclass(frozen=True)
class Surrogate:
    """It is a `Quadratic` too: `quadratic` with the correction's linear part folded in."""

    target: Target
    quadratic: Quadratic
    value: float
    gradient: np.ndarray
    fisher: np.ndarray
    correction: Correction | None = None
    # Takes amplitudes to those at which the correction's curved part is read, and bounds that part.
    squeeze: Squeeze | None = None
    power: float = 1.0  # of the likelihood: below 1, the posterior is wider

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
            vectors, prior = self.target.prior(points)
            values = approximate(self, amplitudes := self.amplitudes(vectors))
            if self.correction:
                read_at, limits = amplitudes, (-np.inf, np.inf)
                if self.squeeze:
                    read_at, limits = self.squeeze.offset + amplitudes @ self.squeeze.matrix, self.squeeze.limits
                values += np.clip(self.correction.curved(read_at), *limits)
            values = prior + self.power * values
        return np.where(values < np.inf, values, -np.inf)

    def taught(self, points: np.ndarray, exact: np.ndarray) -> "Surrogate":
        """Corrected by the `exact` ln posterior of `points`, or of the last of them if they are many."""
        known, plain = np.flatnonzero(np.isfinite(exact))[-_MOST_LESSONS:], Surrogate.of(self.target, self.quadratic)
        points, exact, guessed = points[known], exact[known], plain(points[known])
        level, floor = np.median(exact - guessed), np.median(exact) - _LOW_ENOUGH * (1 + np.sqrt(points.shape[1]))
        matters = np.maximum(exact, guessed + level) > floor
        guessed = np.where(exact > floor, guessed, np.maximum(guessed, floor - level))
        points, gaps = points[matters], (np.maximum(exact, floor) - guessed)[matters]
        learnt = Correction(self.amplitudes(self.target.prior(points)[0]), gaps, plain.fisher)
        value, gradient = plain.value + learnt.level, plain.gradient + learnt.slope
        return Surrogate(self.target, self.quadratic, value, gradient, plain.fisher, learnt)


def _regress(kernel: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, float]:
    """The weights of a Gaussian process, and the scatter of its predictions for values that are left out."""
    few = slice(None, None, -(-len(values) // _TRIAL_LESSONS))
    variances, axes = np.linalg.eigh(kernel[few, few])
    shares = 1 / (np.maximum(variances, 0)[:, None] + _NOISE_LEVELS)
    misses = axes @ (shares * (axes.T @ values[few])[:, None]) / (axes**2 @ shares)
    noise = _NOISE_LEVELS[np.abs(misses).mean(0).argmin()] + 1e-12 * variances[-1]
    root = linalg.lapack.dtrtri(linalg.cholesky(kernel + noise * np.eye(len(values)), check_finite=False))[0]
    misses = root @ (values @ root) / np.einsum("ij,ij->i", root, root)
    spread = scatter(misses)
    tamed = values - misses + np.clip(misses, -1 - 3 * spread, 1 + 3 * spread)  # the wildest values are pulled in
    return root @ (tamed @ root), spread


def scatter(values: np.ndarray) -> float:
    """A standard deviation that a few wild values do not upset."""
    low, high = np.quantile(np.nan_to_num(values, neginf=-1e9, posinf=1e9), [0.1, 0.9])
    return float(high - low) / 2.563


def _inverse_root(scaled: np.ndarray) -> np.ndarray:
    """The symmetric matrix that whitens these standardised samples, leaving out directions that they do not span."""
    values, axes = np.linalg.eigh(scaled.T @ scaled / len(scaled))
    return axes * (values > 1e-7) / np.sqrt(np.maximum(values, 1e-7)) @ axes.T
