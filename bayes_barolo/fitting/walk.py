"""Carrying the geometry from ring to ring, so that the fit can follow a warp of any size."""

from collections.abc import Iterator

import numpy as np

_MOST_STRIDES = 16  # with more rings than this, neighbours are fitted at once, which lets workers share them
_WANDER = 1.0  # steps by which the geometry is expected to change in a beam


def strides(count: int, first: int) -> Iterator[tuple[list[int], list[int]]]:
    """Outwards from ring `first`, then inwards: the rings to fit at once, and those with all that lie beyond them."""
    length = -(-count // _MOST_STRIDES)
    for way in (list(range(first, count)), list(range(first))[::-1]):
        for at in range(0, len(way), length):
            yield way[at : at + length], way[at:]


class Trail:
    """What the rings fitted so far say of the geometry, as offsets from its start. Arrays are (quantity, ring)."""

    def __init__(self, start: np.ndarray, steps: np.ndarray, beams: np.ndarray, first: int) -> None:
        """`beams` are the rings' radii. The start is thought to be best at ring `first`."""
        self._start, self._steps = start, steps
        difference = np.diff(np.eye(len(beams)), axis=0)
        self._prior = difference.T / (_WANDER**2 * np.diff(beams)) @ difference
        self._prior[first, first] += 1 / _WANDER**2
        self._offsets, self._precision = np.zeros(start.shape), np.zeros(start.shape)

    def expect(self, quantity: int, values: np.ndarray, noise: float) -> None:
        """Rough values, NaN where there are none, which stand for each ring until it is fitted."""
        steps = self._steps[quantity]
        self._offsets[quantity] = np.nan_to_num(values - self._start[quantity]) / steps
        self._precision[quantity] = np.isfinite(values) * (steps / noise) ** 2

    def add(self, ring: int, values: np.ndarray, noise: np.ndarray) -> None:
        self._offsets[:, ring] = (values - self._start[:, ring]) / self._steps[:, ring]
        self._precision[:, ring] = (self._steps[:, ring] / noise) ** 2

    def expected(self, rings: list[int]) -> np.ndarray:
        """The likeliest random walk through the fitted rings. Noisy ones hardly move it from the start."""
        offsets = [
            np.linalg.solve(self._prior + np.diag(precision), precision * found)
            for found, precision in zip(self._offsets, self._precision)
        ]
        return (self._start + self._steps * offsets)[:, rings]
