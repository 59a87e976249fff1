"""The noise-weighted form of many cubes of cells at once, for Fisher matrices."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from ..model.operator import Forms, Operator

Spread = Callable[..., Iterable[Any]]  # a `map`
_FEW_CELLS = 500  # up to this many, one dense product is quicker
_BLOCK = 8  # channels
_DARK = 2e-3  # of the brightest voxel of a cell


def for_size(operator: Operator, threads: Spread) -> Spread:
    """A small galaxy's tasks are too short to repay a thread."""
    return threads if operator.cells > _FEW_CELLS else map


def weighted(operator: Operator, forms: Forms, cubes: np.ndarray, light: np.ndarray, threads: Spread) -> np.ndarray:
    """B'C⁻¹B cube S⁻¹ for an array of (cube, cell, channel), wherever the model `light` is not dark.

    In any one channel most of a large galaxy is dark, and what is found there would only be multiplied by zero.
    """
    count, cells, channels = cubes.shape
    if cells <= _FEW_CELLS:
        return forms.quadratic @ operator.along_spectrum(cubes.reshape(-1, channels)).reshape(cubes.shape)
    precision = operator.along_spectrum(np.eye(channels, dtype=np.float32))
    light, coupled = np.abs(light), np.zeros(cubes.shape, np.float32)
    lit = light > _DARK * (light.max(1, keepdims=True) + _DARK * light.max())

    def couple(first: int) -> None:
        block = slice(first, first + _BLOCK)
        if len(seen := np.flatnonzero(lit[:, block].any(1))):
            spread = (precision[block] @ cubes.reshape(-1, channels).T).reshape(-1, cells)
            product = (spread @ forms.quadratic[seen].T).reshape(-1, count, len(seen))
            coupled[:, seen, block] = product.transpose(1, 2, 0)

    list(threads(couple, range(0, channels, _BLOCK)))
    return coupled
