"""A symmetric matrix between cells, as square tiles, times cubes: fast, as a cell couples to few others."""

import numpy as np

from ..models.simd import LANES, TILE, add_product, hot_loop, load, magnitude, splat, store, total

AREA = TILE * TILE
FEW_CELLS = 500  # up to this many, nearly all are coupled, and none is left out
_NEGLIGIBLE = 0.01  # of a cell's coupling to itself: leaving out the fainter tiles moves a χ² by under 0.1%
_FAINT = 0.01  # of the best seen cell's: one beyond the pixels counts as coupled to itself this much
_SIDE = 4  # cells: a square of them fills a tile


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


class TiledMatrix:
    """The `kept` cells in compact patches of one tile each, with the tiles of `matrix` that are not negligible."""

    def __init__(self, kept: np.ndarray, matrix: np.ndarray) -> None:
        rows, columns = np.nonzero(kept)
        self._order = np.lexsort((rows, columns, rows // _SIDE))
        size = np.sqrt(matrix.diagonal()[self._order])
        size += np.float32(_FAINT) * size.max()
        matrix = matrix.take(self._order, 0).take(self._order, 1)
        least = _NEGLIGIBLE if len(matrix) > FEW_CELLS else 0
        strongest = largest_in_tiles(matrix / size / size[:, None])
        self._tiling = Tiling(np.maximum(strongest, strongest.T) > least)
        self._tiles = self._tiling.cut(matrix)
        self._tiles[np.abs(self._tiles) < 1e-12 * size.max() ** 2] = 0  # denormal numbers would slow each product

    def dense(self) -> np.ndarray:
        """The matrix as it is applied."""
        back = np.argsort(self._order)
        return self._tiling.join(self._tiles).take(back, 0).take(back, 1)

    def __matmul__(self, cubes: np.ndarray) -> np.ndarray:
        """Of (cube, cell, padded channel)."""
        products = np.empty(cubes.shape, np.float32)
        _multiply(self._tiles, self._tiling.places, self._order, np.ascontiguousarray(cubes, np.float32), products)
        return products


@hot_loop
def _multiply(
    tiles: np.ndarray, places: np.ndarray, order: np.ndarray, cubes: np.ndarray, products: np.ndarray
) -> None:
    cells, length = cubes.shape[1:]
    patches, bands = -(-cells // TILE), -(-length // TILE)
    spectra, sums = np.empty(patches * bands * AREA, np.float32), np.empty(patches * bands * AREA, np.float32)
    lit = np.empty((patches, bands), np.bool_)
    for k in range(len(cubes)):
        for patch in range(patches):
            for band in range(bands):
                light = splat(0.0)
                for member in range(TILE):
                    for c in range(band * TILE, (band + 1) * TILE, LANES):
                        there = patch * TILE + member < cells and c < length
                        some = load(cubes[k], order[patch * TILE + member] * length + c) if there else splat(0.0)
                        at = (patch * bands + band) * AREA + member * TILE + c % TILE
                        store(spectra, at, some)
                        store(sums, at, splat(0.0))
                        light = light + magnitude(some)
                lit[patch, band] = total(light) != 0
        for tile in range(len(places)):
            patch, other = places[tile, 0], places[tile, 1]
            for band in range(bands):
                if lit[patch, band]:
                    add_product(
                        sums, (other * bands + band) * AREA, tiles, tile * AREA, spectra, (patch * bands + band) * AREA
                    )
        for place in range(cells):
            for c in range(0, length, LANES):
                at = (place // TILE * bands + c // TILE) * AREA + place % TILE * TILE + c % TILE
                store(products[k], order[place] * length + c, load(sums, at))
