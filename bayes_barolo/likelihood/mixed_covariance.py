"""A Gaussian whose covariance is a weighted sum of fixed matrices: its deviance and gradient, without the GIL."""

from typing import NamedTuple

import numpy as np

from ..measurement.tiles import AREA, Tiling, tile_count
from ..models.simd import LANES, TILE, add_product, hot_loop, load, load_row, splat, splat_row, store, store_row, total


class Deviance(NamedTuple):
    values: np.ndarray  # z'C⁻¹z + ln det C
    solved: np.ndarray  # C⁻¹z
    gradient: np.ndarray  # of `values`, against the weights


class MixedCovariance:
    """`parts` are (part, row, column). Single precision suffices while their weighted sum is not far from 1."""

    def __init__(self, parts: np.ndarray) -> None:
        self.parts, count = parts.astype(np.float32), tile_count(parts.shape[1])
        self.parts[np.abs(self.parts) < 1e-12] = 0  # denormal numbers would slow each product
        upper = Tiling(np.triu(np.ones((count, count), bool)))
        self._tiles, self._numbers = np.array([upper.cut(part) for part in self.parts]), upper.numbers

    def matrix(self, weights: np.ndarray) -> np.ndarray:
        return np.tensordot(weights, self.parts, 1)

    def deviance(self, weights: np.ndarray, vectors: np.ndarray) -> Deviance:
        """For each row of `weights`, and that of `vectors`."""
        count, size = vectors.shape
        solved, values, gradient = (
            np.zeros((count, len(self._numbers) * TILE)),
            np.zeros(count),
            np.zeros(weights.shape),
        )
        solved[:, :size] = vectors
        _deviances(self._tiles, self._numbers, size, weights, solved, values, gradient)
        return Deviance(values, solved[:, :size], gradient)


@hot_loop
def _deviances(
    parts: np.ndarray,
    numbers: np.ndarray,
    size: int,
    weights: np.ndarray,
    vectors: np.ndarray,
    values: np.ndarray,
    gradient: np.ndarray,
) -> None:
    """Each of `vectors` is replaced by C⁻¹ times it."""
    count, length = len(numbers), parts.shape[1] * AREA
    matrix = np.empty(length, np.float32)
    for k in range(len(weights)):
        for at in range(0, length, LANES):
            summed = splat(0.0)
            for part in range(len(parts)):
                summed = summed + splat(weights[k, part]) * load(parts, part * length + at)
            store(matrix, at, summed)
        for padding in range(size, count * TILE):
            matrix[length - AREA + (padding % TILE) * (TILE + 1)] = 1
        values[k], given, solved = _sweep(matrix, numbers), vectors[k], np.zeros(count * TILE)
        for i in range(count):
            for j in range(i, count):
                down, across = splat_row(0.0), load_row(given, j * TILE)
                for row in range(TILE):
                    line = load_row(matrix, numbers[i, j] * AREA + row * TILE)
                    down = down + splat_row(given[i * TILE + row]) * line
                    solved[i * TILE + row] -= total(line * across) * (i != j)
                store_row(solved, j * TILE, load_row(solved, j * TILE) - down)
        short, powers = solved.astype(np.float32), np.zeros(len(parts))
        for part in range(len(parts)):
            for i in range(count):
                for j in range(i, count):
                    at, trace, power = numbers[i, j] * AREA, splat(0.0), splat(0.0)
                    for c in range(0, AREA, LANES):
                        entries = load(parts, part * length + at + c)
                        trace = trace + entries * load(matrix, at + c)
                        power = power + entries * load(short, j * TILE + c % TILE) * splat(short[i * TILE + c // TILE])
                    gradient[k, part] -= (1 + (i != j)) * (total(trace) + total(power))
                    powers[part] += (1 + (i != j)) * total(power)
            values[k] -= weights[k, part] * powers[part]
        for i in range(size):  # as 2 z'y - y'Cy, which feels the rounding of y only to second order
            values[k] += 2 * given[i] * solved[i]
            given[i] = solved[i]


@hot_loop
def _sweep(matrix: np.ndarray, numbers: np.ndarray) -> float:
    """Turns the upper tiles of a matrix into those of minus its inverse. Returns its ln det, or NaN."""
    count, log_determinant = len(numbers), 0.0
    panel, solved = np.empty(count * AREA, np.float32), np.empty(count * AREA, np.float32)
    pivot = np.empty(AREA)
    for k in range(count):
        for j in range(count):
            at = numbers[min(j, k), max(j, k)] * AREA
            for row in range(TILE):
                for column in range(TILE):
                    source = row * TILE + column if j >= k else column * TILE + row
                    panel[np.uintp(j * AREA + row * TILE + column)] = matrix[np.uintp(at + source)]
        pivot[:] = panel[k * AREA : (k + 1) * AREA]
        for i in range(TILE):
            own = pivot[i * TILE + i]
            if not own > 0:
                return np.nan
            log_determinant, pivot[i * TILE + i] = log_determinant + np.log(own), -1.0
            scaled = load_row(pivot, i * TILE) * splat_row(1 / own)
            for row in range(TILE):
                factor, pivot[row * TILE + i] = pivot[row * TILE + i], 0.0
                store_row(pivot, row * TILE, load_row(pivot, row * TILE) - splat_row(factor) * scaled)
            store_row(pivot, i * TILE, scaled)
        diagonal, solved[:] = numbers[k, k] * AREA, 0
        matrix[diagonal : diagonal + AREA] = pivot
        for j in range(count):
            if j != k:
                add_product(solved, j * AREA, matrix, diagonal, panel, j * AREA)
        for i in range(count):
            for j in range(i, count):
                if i != k and j != k:
                    add_product(matrix, numbers[i, j] * AREA, panel, i * AREA, solved, j * AREA)
        for j in range(count):
            at = numbers[min(j, k), max(j, k)] * AREA
            for row in range(TILE if j != k else 0):
                for column in range(TILE):
                    target = row * TILE + column if j > k else column * TILE + row
                    matrix[np.uintp(at + target)] = -solved[np.uintp(j * AREA + row * TILE + column)]
    return log_determinant
