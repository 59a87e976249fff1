"""Proposals that take a walker to the like place in another part of the posterior, where no trajectory would go.

Each returns the new points, and the ln of their Jacobians: minus infinity where the reverse would not be proposed.
"""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from .._clusters import in_second_cluster
from .._optimise import Peak, nearest_peaks
from .metric import matrix_power, shrunk_covariance

LAG, _SLOW = 3, 0.6  # a direction is slow if it keeps this correlation over so many steps
_OWN_SHAPE = 8  # draws for each dimension, from which a lobe's own shape counts for more than that of both

Proposal = tuple[np.ndarray, np.ndarray]


def to_another_peak(peaks: Sequence[Peak], points: np.ndarray, rng: np.random.Generator) -> Proposal:
    """Each pair of peaks is tried as often as its reverse."""
    centres, factors = np.array([peak.point for peak in peaks]), np.array([peak.factor for peak in peaks])
    homes = nearest_peaks(peaks, points)
    others = (homes + rng.integers(1, len(peaks), len(points))) % len(peaks)
    sigmas = np.array([(point - centres[at]) @ peaks[at].root for point, at in zip(points, homes)])
    moved = centres[others] + (factors[others] @ sigmas[:, :, None])[..., 0]
    volumes = np.log(factors.diagonal(0, 1, 2)).sum(1)  # they are triangular
    return moved, np.where(nearest_peaks(peaks, moved) == others, volumes[others] - volumes[homes], -np.inf)


def to_the_other_lobe(lobes: np.ndarray, points: np.ndarray) -> Proposal:
    """Between two lobes that the search did not find, and that trajectories seldom leave."""
    (normal, above, below), upwards = lobes[:3], lobes[3:]

    def is_high(some: np.ndarray) -> np.ndarray:
        return (some - (above + below) / 2) @ normal > 0

    high, downwards = is_high(points), np.linalg.solve(upwards, (points - above).T).T
    moved = np.where(high[:, None], below + downwards, above + (points - below) @ upwards.T)
    return moved, np.where(is_high(moved) != high, np.where(high, -1, 1) * np.linalg.slogdet(upwards)[1], -np.inf)


def find_lobes(points: np.ndarray, factor: np.ndarray, old: np.ndarray) -> np.ndarray:
    """A chain of (step, walker, parameter), split in two across its slowest direction.

    The rows returned are that direction, the two lobes' means, and a linear map between the lobes. If no direction is
    slow, that may be thanks to jumps between the `old` lobes, which then stay.
    """
    flat, lag = points.reshape(-1, points.shape[2]), LAG * points.shape[1]
    white = np.linalg.solve(factor, (flat - flat.mean(0)).T).T
    lagged = white[lag:].T @ white[:-lag] / len(white)
    autocorrelations, axes = linalg.eigh((lagged + lagged.T) / 2, shrunk_covariance(white))
    if autocorrelations[-1] < _SLOW and not old.size:
        return old
    axis = axes[:, -1] if autocorrelations[-1] >= _SLOW else factor.T @ old[0]
    high = in_second_cluster(white @ axis[:, None], np.ones(len(white)))
    lobes = high, ~high
    shapes = [shrunk_covariance(white[lobe]) for lobe in lobes]
    pooled = sum(lobe.mean() * shape for lobe, shape in zip(lobes, shapes))
    own = [lobe.sum() / (lobe.sum() + _OWN_SHAPE * len(factor)) for lobe in lobes]
    upper, lower = (share * shape + (1 - share) * pooled for share, shape in zip(own, shapes))
    root, back = matrix_power(lower, 0.5), matrix_power(lower, -0.5)
    upwards = factor @ root @ matrix_power(back @ upper @ back, 0.5) @ back @ np.linalg.inv(factor)
    return np.vstack([np.linalg.solve(factor.T, axis), *(flat[lobe].mean(0) for lobe in lobes), upwards])
