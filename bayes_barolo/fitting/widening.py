"""Carrying exact samples over to the wider posterior that a model's misfit calls for."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from .._climbing import slope_and_curvature
from .approximation import Approximation
from .shape import stir

_NO_CHANGE = 0.02  # nats between the two posteriors


def widened(
    samples: np.ndarray, start: Approximation, gradient: np.ndarray, fisher: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """`gradient` and `fisher` replace the surrogate's. The priors keep their own weight against them.

    The samples are stretched as two Gaussians would be, and then stirred for as long as the change is large.
    """
    narrow, middle = start.surrogate, samples.mean(0)
    target, wide = narrow.target, replace(narrow, gradient=gradient, fisher=fisher)
    (slope, curvature), (new_slope, new_curvature) = (
        slope_and_curvature(target, q, start.best) for q in (narrow, wide)
    )
    kept, axes = linalg.eigh(new_curvature, curvature)
    kept = np.clip(kept, 1e-8, 1)
    shift = np.linalg.solve(new_curvature, new_slope) - np.linalg.solve(curvature, slope)
    change = (np.sum(1 / kept - 1 + np.log(kept)) + shift @ curvature @ shift) / 2
    if change < _NO_CHANGE:
        return samples
    if narrow.correction:  # it was learnt where the samples are, and says nothing of what lies beyond
        seen = narrow.correction.curved(narrow.amplitudes(target.prior(start.cloud)[0]), narrow.quadratic)
        wide = replace(wide, trust=float(kept.mean()), limits=(seen.min(), seen.max()))
    moved = middle + shift + (samples - middle) @ curvature @ axes / np.sqrt(kept) @ axes.T
    moved = np.where(np.isfinite(wide(moved))[:, None], moved, samples)
    if change < 0.5:
        return moved
    # Stirring a long chain would cost much and add nothing: a part of it is stirred, and then fills it.
    cloud, shape, stride, worth = stir(
        wide, moved[rng.permutation(len(moved))[:1000]], target.bends, min(change, 3), rng
    )
    parts = [cloud]
    while len(parts) * len(cloud) < len(samples):
        parts.append(shape.walk(wide, parts[-1], stride, int(np.clip(0.5 / max(worth, 1e-3), 2, 6)), rng)[0])
    return np.vstack(parts)[: len(samples)]
