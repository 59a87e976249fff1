"""Sparse matrices as stacks of square tiles."""

import numpy as np

from .simd import TILE

AREA = TILE * TILE


def tile_count(size: int) -> int:
    return -(-size // TILE)


def as_tiles(matrix: np.ndarray) -> np.ndarray:
    """Padded with zeros, and indexed by (tile's row, tile's column, row, column)."""
    down, across = map(tile_count, matrix.shape)
    whole = np.zeros((down * TILE, across * TILE), matrix.dtype)
    whole[: matrix.shape[0], : matrix.shape[1]] = matrix
    return whole.reshape(down, TILE, across, TILE).swapaxes(1, 2)


def largest_in_tiles(matrix: np.ndarray) -> np.ndarray:
    return np.abs(as_tiles(matrix).swapaxes(1, 2)).max(1).max(2)


class Tiling:
    """Which tiles of a matrix are stored: those marked `present`, in reading order."""

    def __init__(self, present: np.ndarray) -> None:
        self.present = present
        self.places = np.ascontiguousarray(np.argwhere(present))
        self.numbers = np.cumsum(present).reshape(present.shape) - 1

    def cut(self, matrix: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(as_tiles(matrix)[self.present])

    def join(self, tiles: np.ndarray) -> np.ndarray:
        down, across = self.present.shape
        matrix = np.zeros((down, TILE, across, TILE), tiles.dtype)
        matrix.swapaxes(1, 2)[self.present] = tiles
        return matrix.reshape(down * TILE, across * TILE)
