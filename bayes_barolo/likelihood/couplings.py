"""The noise-weighted form of many cubes of cells at once, for Fisher matrices."""

import numpy as np

from ..model.operator import Forms, Operator

_FEW_CELLS = 500  # up to this many, one dense product is quicker
_BLOCK = 4  # channels
_DARK = 1e-4  # of the brightest voxel of a cell


def weighted(operator: Operator, forms: Forms, cubes: np.ndarray, light: np.ndarray) -> np.ndarray:
    """B'C⁻¹B cube S⁻¹ for an array of (cube, cell, channel), wherever the model `light` is not dark.

    In any one channel most of a large galaxy is dark, and what is found there would only be multiplied by zero.
    """
    count, cells, channels = cubes.shape
    precision = operator.along_spectrum(np.eye(channels, dtype=np.float32))
    spread = (precision @ cubes.reshape(-1, channels).T).reshape(channels, count, cells)
    if cells <= _FEW_CELLS:
        coupled = spread.reshape(-1, cells) @ forms.quadratic
    else:
        light, coupled = np.abs(light), np.zeros(spread.shape, np.float32)
        lit = light > _DARK * light.max(1, keepdims=True) + 1e-2 * _DARK * light.max()
        for block in (slice(first, first + _BLOCK) for first in range(0, channels, _BLOCK)):
            if len(seen := np.flatnonzero(lit[:, block].any(1))):
                product = spread[block].reshape(-1, cells) @ forms.quadratic[seen].T
                coupled[block][..., seen] = product.reshape(-1, count, len(seen))
    return np.ascontiguousarray(coupled.reshape(channels, -1).T).reshape(cubes.shape)
