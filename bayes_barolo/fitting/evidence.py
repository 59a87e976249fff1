"""A density fitted to samples, and the evidence by bridge sampling between it and the posterior."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from .._optimise import Peak, Target

_BRIDGE_WORK, _FEWEST_DRAWS, _MOST_DRAWS = 6e6, 100, 500  # draws times the target's size; and limits on them


class StudentT:
    """Heavy-tailed, so that it covers the posterior's tails. `room` widens it."""

    def __init__(self, samples: np.ndarray, peak: Peak, room: float = 1.0) -> None:
        (count, size), self._mean = samples.shape, samples.mean(0)
        centred, self._freedom = samples - self._mean, 8 + size / 2
        # Few samples cannot fill a large covariance, so Laplace's counts for as many as it has rows.
        covariance = (centred.T @ centred + size * np.linalg.inv(peak.curvature)) / (count + size)
        self._factor = room * np.linalg.cholesky(covariance)
        self._inverse = np.linalg.inv(self._factor)
        self._constant = special.gammaln((self._freedom + size) / 2) - special.gammaln(self._freedom / 2)
        self._constant -= size / 2 * np.log(self._freedom * np.pi) + np.log(self._factor.diagonal()).sum()

    def log_density(self, points: np.ndarray) -> np.ndarray:
        squared = np.sum(((points - self._mean) @ self._inverse.T) ** 2, axis=1)
        return self._constant - (self._freedom + len(self._mean)) / 2 * np.log1p(squared / self._freedom)

    def from_unit(self, unit: np.ndarray) -> np.ndarray:
        """Points of the unit cube as draws from this density."""
        gaussians = special.ndtri(np.clip(unit, 1e-15, 1 - 1e-15))
        squared, half = np.sum(gaussians**2, axis=1, keepdims=True) + 1e-300, unit.shape[1] / 2
        share = special.betaincinv(self._freedom / 2, half, np.maximum(special.gammaincc(half, squared / 2), 1e-300))
        return self._mean + gaussians * np.sqrt(self._freedom * (1 / share - 1) / squared) @ self._factor.T


def bridge(
    target: Target, peaks: Sequence[Peak], samples: np.ndarray, values: np.ndarray, seed: int
) -> tuple[float, float]:
    """ln Z and its error (Meng & Wong 1996), from samples in the order of their chains and their ln posterior.

    Each half of the samples is held against a density that was fitted to the other, or ln Z would come out low.
    """
    rng, halves = np.random.default_rng([seed, 1]), np.array_split(np.arange(len(samples)), 2)
    count = int(np.clip(_BRIDGE_WORK / target.size, _FEWEST_DRAWS, _MOST_DRAWS)) // 2
    densities = [StudentT(samples[half], peaks[0]) for half in halves[::-1]]
    drawn = [density.from_unit(rng.random((count, samples.shape[1]))) for density in densities]
    inside = np.concatenate([values[half] - one.log_density(samples[half]) for half, one in zip(halves, densities)])
    heights = target.threads(target.log_posterior, drawn)
    outside = np.concatenate([found - one.log_density(points) for found, one, points in zip(heights, densities, drawn)])
    estimate = float(np.median(inside))
    for _ in range(50):
        up, down = special.expit(outside - estimate), special.expit(estimate - inside)
        estimate += float(np.log((up.mean() + 1e-300) / (down.mean() + 1e-300)))
    # Neighbours in a chain are alike, so that side's error comes from the scatter of long runs.
    runs = np.array([run.mean() for run in np.array_split(down, 8)])
    return estimate, float(np.sqrt(sum(side.var() / (side.mean() ** 2 + 1e-300) / len(side) for side in (up, runs))))
