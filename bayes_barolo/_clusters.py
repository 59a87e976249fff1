"""Parting weighted points into two clusters. The k-means of scipy takes no weights."""

import numpy as np

_STEPS = 6  # of Lloyd's algorithm: from a cut across the long axis, later ones move few points


def in_second_cluster(points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each row of `points`, whether it is nearer the second of the two means."""
    offsets = points - np.average(points, axis=0, weights=weights)
    second = offsets @ np.linalg.eigh(offsets.T * weights @ offsets)[1][:, -1] > 0
    for _ in range(_STEPS):
        if second.all() or not second.any():
            break
        one, other = (np.average(offsets[part], axis=0, weights=weights[part]) for part in (~second, second))
        second = (offsets - (one + other) / 2) @ (other - one) > 0
    return second
