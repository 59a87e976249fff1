"""Independent proposals from a density fitted to the chain so far."""

from typing import Any

import numpy as np
from scipy import linalg, special

_FREEDOM = 8.0  # of the Student t: tails heavier than the posterior's, or walkers stick in them
_SCORES = np.linspace(-2.4, 2.4, 9)


class FittedProposal:
    """Each parameter is mapped to a normal score by its own quantiles, and the scores follow a Student t.

    That follows skewed and bounded posteriors, and so takes a few steps to forget where differential
    evolution alone takes a hundred.
    """

    def __init__(self, samples: np.ndarray) -> None:
        quantiles = np.quantile(samples, special.ndtr(_SCORES), axis=0)
        spread = np.maximum(np.ptp(quantiles, axis=0), 1e-12 * np.abs(quantiles[0]) + 1e-300)
        quantiles += 0.004 * spread * _SCORES[:, None]  # strictly increasing
        beyond = 1000.0
        slopes = np.diff(quantiles, axis=0) / np.diff(_SCORES)[:, None]
        self._scores = np.r_[_SCORES[0] - beyond, _SCORES, _SCORES[-1] + beyond]
        self._knots = np.vstack([quantiles[0] - beyond * slopes[0], quantiles, quantiles[-1] + beyond * slopes[-1]]).T
        self._log_slopes = np.log(np.vstack([slopes[0], slopes, slopes[-1]])).T
        scores = np.clip(self._to_scores(samples), -4, 4)
        self._factor = np.linalg.cholesky(0.9 * np.atleast_2d(np.cov(scores.T)) + 1e-4 * np.eye(len(spread)))

    def __call__(self, walkers: np.ndarray, random: Any) -> tuple[np.ndarray, np.ndarray]:
        """New positions and the Metropolis-Hastings correction, as emcee's MHMove wants them."""
        scores = random.randn(*walkers.shape) @ self._factor.T
        scores /= np.sqrt(random.chisquare(_FREEDOM, (len(walkers), 1)) / _FREEDOM)
        proposed = np.stack(
            [np.interp(score, self._scores, knots) for score, knots in zip(scores.T, self._knots)], axis=1
        )
        return proposed, self._log_density(walkers) - self._log_density(proposed)

    def _to_scores(self, points: np.ndarray) -> np.ndarray:
        return np.stack([np.interp(value, knots, self._scores) for value, knots in zip(points.T, self._knots)], axis=1)

    def _log_density(self, points: np.ndarray) -> np.ndarray:
        scores = self._to_scores(points)
        piece = np.searchsorted(_SCORES, scores)
        stretch = self._log_slopes[np.arange(points.shape[1]), piece].sum(1)
        distance = np.sum(linalg.solve_triangular(self._factor, scores.T, lower=True) ** 2, axis=0)
        return -(_FREEDOM + points.shape[1]) / 2 * np.log1p(distance / _FREEDOM) - stretch
