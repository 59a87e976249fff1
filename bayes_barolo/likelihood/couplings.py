"""The noise-weighted form of many cubes of cells at once, for Fisher matrices."""

import numpy as np

from ..model.operator import Forms, Operator

_TILE = 12  # cells a side
_ONE_TILE = 700  # cells: up to this many, one dense product is quicker
_NEGLIGIBLE = 3e-4  # of a cell's coupling to itself


def weighted(operator: Operator, forms: Forms, cubes: np.ndarray) -> np.ndarray:
    """B'C⁻¹B cube S⁻¹ for an array of (cell, cube, channel).

    Cells couple only within a beam or two and a line fills few channels, so a large galaxy is done in tiles.
    """
    cells, _, channels = cubes.shape
    quadratic = forms.quadratic
    if cells <= _ONE_TILE:
        coupled = quadratic @ cubes.reshape(cells, -1)
    else:
        coupled, lit = np.zeros(cubes.shape, np.float32), cubes != 0
        lit_cubes, lit_channels = lit.any(2), lit.any(1)
        row, column = np.nonzero(operator.kept)
        tile = row // _TILE * operator.kept.shape[1] + column // _TILE
        for members in (np.flatnonzero(tile == number) for number in np.unique(tile)):
            block = quadratic[members]
            near = np.flatnonzero(np.abs(block).max(0) > _NEGLIGIBLE * block.max())
            which, span = np.flatnonzero(lit_cubes[near].any(0)), np.flatnonzero(lit_channels[near].any(0))
            if len(span):
                part = cubes[near[:, None], which, span[0] : span[-1] + 1]
                product = block[:, near] @ part.reshape(len(near), -1)
                coupled[members[:, None], which, span[0] : span[-1] + 1] = product.reshape(-1, *part.shape[1:])
    return operator.along_spectrum(coupled.reshape(-1, channels)).reshape(cubes.shape)
