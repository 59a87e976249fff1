"""Carrying exact samples over to the wider posterior that a model's misfit calls for."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from .._climbing import slope_and_curvature
from .approximation import Approximation
from .shape import stir
from .surrogate import Squeeze, Surrogate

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
    moved = middle + shift + (samples - middle) @ curvature @ axes / np.sqrt(kept) @ axes.T
    moved = np.where(np.isfinite(wide(moved))[:, None], moved, samples)
    if change < 0.5:
        return moved
    if narrow.correction:
        wide = replace(wide, squeeze=_squeeze(narrow, fisher, samples, moved))
    # Stirring a long chain would cost much and add nothing: a part of it is stirred, and then fills it.
    cloud, shape, stride, worth = stir(wide, moved[rng.permutation(len(moved))[:1000]], target, min(change, 3), rng)
    parts = [cloud]
    while len(parts) * len(cloud) < len(samples):
        parts.append(shape.walk(wide, parts[-1], stride, int(np.clip(0.5 / max(worth, 1e-3), 2, 6)), rng)[0])
    return np.vstack(parts)[: len(samples)]


def _squeeze(narrow: Surrogate, fisher: np.ndarray, samples: np.ndarray, moved: np.ndarray) -> Squeeze:
    """The correction says nothing of what lies beyond the samples, so it is stretched along with them."""
    assert narrow.correction
    some = slice(None, None, max(1, len(samples) // 1000))
    before, after = (narrow.amplitudes(narrow.target.prior(points[some])[0]) for points in (samples, moved))
    ridge = np.diag(1e-6 * narrow.fisher.diagonal() + 1e-9)
    kept, axes = linalg.eigh(fisher + ridge, narrow.fisher + ridge)
    matrix = (narrow.fisher + ridge) @ axes * np.sqrt(np.clip(kept, 0, 1)) @ axes.T
    seen = narrow.correction.curved(before)
    return Squeeze(matrix, before.mean(0) - after.mean(0) @ matrix, (seen.min(), seen.max()))
