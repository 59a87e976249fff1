"""Spreading a cloud along a thin, bent ridge, such as that between the masses of a disc and a halo.

Markov moves creep along such a ridge. So each point is given a fresh draw from the prior of the bent parameters, and
is brought as near to it as the data allow (randomised maximum likelihood, Oliver et al. 1996).
"""

import numpy as np

from .surrogate import Surrogate

_STEP = 1e-4
_ROUNDS = 14
_LONGEST_STEP = 0.5  # prior widths


def along_the_ridge(surrogate: Surrogate, peak: np.ndarray, cloud: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """`cloud` is Gaussian about `peak`. Each point keeps the gas that a linear model would give it."""
    target, count = surrogate.target, len(cloud)
    bent = np.flatnonzero(target.bends.blocks == 1)
    if len(bent) < 2:
        return cloud
    values, axes = np.linalg.eigh(surrogate.fisher)
    root = axes * np.sqrt(np.maximum(values, 0))

    def seen(points: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.nan_to_num(surrogate.amplitudes(target.prior(points)[0]), posinf=0, neginf=0) @ root

    near = seen(peak + _STEP * np.eye(len(peak) + 1, len(peak), -1))
    wanted = near[0] + (cloud - peak) @ (near[1:] - near[0]) / _STEP
    anchors, steps = rng.standard_normal((count, len(bent))), _STEP * np.eye(len(peak))[bent]
    points, damping = cloud.copy(), np.zeros(count)
    points[:, bent] = peak[bent]
    misses = seen(points) - wanted
    for remaining in range(_ROUNDS, 0, -1):
        slopes = np.stack([(seen(points + step) - wanted - misses) / _STEP for step in steps], axis=1)
        curvature = slopes @ slopes.swapaxes(1, 2) + (1 + damping[:, None, None]) * np.eye(len(bent))
        # The last rounds only settle onto the ridge, which each stride along it has left.
        pull = (anchors - points[:, bent]) * (remaining > 3) - np.einsum("pkm,pm->pk", slopes, misses)
        moves = np.linalg.solve(curvature, pull[..., None])[..., 0]
        points[:, bent] += moves / np.maximum(np.abs(moves).max(1, keepdims=True) / _LONGEST_STEP, 1)
        before, misses = np.sum(misses**2, axis=1), seen(points) - wanted
        damping = np.where(np.sum(misses**2, axis=1) > before + 10, 2 * damping + 1, damping / 2)
    return points
