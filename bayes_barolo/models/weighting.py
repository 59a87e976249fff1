"""Cubes of cells taken through the beam, the inverse of the noise, and back: B'N⁻¹B."""

from functools import cached_property

import numpy as np

from .operator import FEW_CELLS, Operator
from .simd import LANES, hot_loop, load, magnitude, splat, store, total

_NEGLIGIBLE = 2e-3  # of a cell's coupling to itself
_GROUP = 4  # cells side by side, which share one pass over their neighbours


class Weighting:
    """`couplings` is the operator's quadratic form; in a large galaxy, less its faintest entries."""

    def __init__(self, operator: Operator) -> None:
        self.operator, self.couplings = operator, operator.nominal.quadratic
        self._neighbours: tuple[np.ndarray, ...] = ()
        if operator.cells > FEW_CELLS:
            size = np.sqrt(self.couplings.diagonal())
            size += np.float32(0.01) * size.max()
            self.couplings = self.couplings * (np.abs(self.couplings) > np.outer(size * np.float32(_NEGLIGIBLE), size))
            groups = np.pad(self.couplings, ((0, -operator.cells % _GROUP), (0, 0))).reshape(-1, _GROUP, operator.cells)
            group, other = np.nonzero(groups.any(1))
            starts = np.searchsorted(group, np.arange(len(groups) + 1))
            self._neighbours = starts, other.astype(np.uint32), np.ascontiguousarray(groups[group, :, other])

    def __call__(self, cubes: np.ndarray, needed: np.ndarray, also: np.ndarray | None = None) -> np.ndarray:
        """Of (cube, cell, channel). Where `needed` and `also` are zero the answer may be too, which saves most work."""
        spread = self.operator.along_spectrum(cubes.reshape(-1, cubes.shape[2])).reshape(cubes.shape)
        if not self._neighbours:
            return self.couplings @ spread
        coupled = np.zeros_like(spread)
        for k, one in enumerate(spread):
            lit = needed[k if len(needed) > 1 else 0]
            _couple(one, lit, lit if also is None else also, *self._neighbours, coupled[k])
        return coupled

    @cached_property
    def _beam_terms(self) -> list[np.ndarray]:
        return self.operator.beam_changes()

    def with_beam(self, cubes: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """The cubes that look, through the nominal beam, as `cubes` do through beams wider by these shares."""
        if not self.operator.variable_beam:
            return cubes
        first, second = self._beam_terms
        change = changes.astype(np.float32)[:, None, None]
        return cubes + change * (first @ cubes + change * (second @ cubes))

    def through_beam(self, pulls: np.ndarray, cubes: np.ndarray, changes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Slopes against what `with_beam` returns, as slopes against its two arguments."""
        if not self.operator.variable_beam:
            return pulls, np.zeros(len(pulls))
        first, second = (term.T @ pulls for term in self._beam_terms)
        change = changes.astype(np.float32)[:, None, None]
        by_change = np.einsum("npc,npc->np", first + 2 * change * second, cubes).sum(1, dtype=float)
        return pulls + change * (first + change * second), by_change


@hot_loop
def _couple(
    cube: np.ndarray,
    needed: np.ndarray,
    also: np.ndarray,
    starts: np.ndarray,
    others: np.ndarray,
    couplings: np.ndarray,
    out: np.ndarray,
) -> None:
    cells, length = cube.shape
    sums, blocks = np.empty(_GROUP * 3 * LANES, np.float32), np.empty(length // LANES + 2, np.intp)
    for group in range(len(starts) - 1):
        leader, members, count = group * _GROUP, min(_GROUP, cells - group * _GROUP), 0
        for c in range(0, length, LANES):
            lit = splat(0.0)
            for member in range(members):
                at = (leader + member) * length + c
                lit = lit + magnitude(load(needed, at)) + magnitude(load(also, at))
            if total(lit) > 0:
                blocks[count : count + 3] = c
                count += 1
        for first in range(0, count, 3):  # three blocks of a whole group fit in the registers
            c, d, e = blocks[first], blocks[first + 1], blocks[first + 2]
            c0 = c1 = c2 = c3 = d0 = d1 = d2 = d3 = e0 = e1 = e2 = e3 = splat(0.0)
            for k in range(np.uintp(starts[group]), np.uintp(starts[group + 1])):
                at = np.intp(others[k]) * length
                x, y, z = load(cube, at + c), load(cube, at + d), load(cube, at + e)
                q = splat(couplings[k, 0])
                c0, d0, e0 = c0 + q * x, d0 + q * y, e0 + q * z
                q = splat(couplings[k, 1])
                c1, d1, e1 = c1 + q * x, d1 + q * y, e1 + q * z
                q = splat(couplings[k, 2])
                c2, d2, e2 = c2 + q * x, d2 + q * y, e2 + q * z
                q = splat(couplings[k, 3])
                c3, d3, e3 = c3 + q * x, d3 + q * y, e3 + q * z
            for place, value in enumerate((c0, d0, e0, c1, d1, e1, c2, d2, e2, c3, d3, e3)):
                store(sums, place * LANES, value)
            for member in range(members):
                for block in range(3):
                    at = (leader + member) * length + blocks[first + block]
                    store(out, at, load(sums, (3 * member + block) * LANES))
