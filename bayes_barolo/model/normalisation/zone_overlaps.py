"""The hot loop of the azimuthal normalisation: the Gram matrix of the zones, from sparse spectra."""

from typing import Any

import numpy as np

from ..operator import Operator
from ..render import CELL, FIRST, STOP, ZONE
from ..simd import LANES, hot_loop, load, splat, store, total

_GROUP = 4  # cells side by side, which share one pass over their neighbours
_NEGLIGIBLE = 1e-2  # of a cell's coupling to itself


class Neighbours:
    """The pairs of cells that the beam and the noise couple, each pair once.

    `near` marks them. A row of `groups` is a group's first cell and first run; a row of `runs` is the first cell
    and the stop of its neighbours on one line of the lattice, and their place among the `couplings`.
    """

    def __init__(self, operator: Operator) -> None:
        quadratic, line = operator.nominal.quadratic, np.nonzero(operator.kept)[0]
        negligible = 0.0 if operator.variable_beam else _NEGLIGIBLE  # distant couplings change with the beam
        size = np.sqrt(quadratic.diagonal())
        self.near = np.triu(np.abs(quadratic) >= np.outer(size * np.float32(negligible), size + 0.01 * size.max()))
        np.fill_diagonal(self.near, True)
        for cell, first, stop in zip(*_runs(self.near, line)):
            self.near[cell, first:stop] = True

        leaders = np.flatnonzero((np.arange(len(line)) - np.searchsorted(line, line)) % _GROUP == 0)
        bounds = np.r_[leaders, len(line)]
        group, first, stop = _runs(np.logical_or.reduceat(self.near, leaders), line)
        place = np.cumsum(stop - first) - (stop - first)
        self.groups = np.stack([bounds, np.searchsorted(group, np.arange(len(bounds)))], axis=1)
        self.runs = np.stack([first, stop, place], axis=1)

        group = np.repeat(group, stop - first)[:, None]
        other = np.arange(len(group))[:, None] + np.repeat(first - place, stop - first)[:, None]
        member = bounds[group] + np.arange(_GROUP)
        cell = np.minimum(member, bounds[group + 1] - 1)
        self._pairs = (cell * len(line) + other).ravel()
        # A cell meets itself once, not twice.
        self._shares = (self.near[cell, other] * (member == cell) / (1 + (cell == other))).astype(np.float32).ravel()

    def couplings(self, quadratic: np.ndarray) -> np.ndarray:
        """For each neighbour of each group, its coupling to every member. Padded, so that any can start a block."""
        return np.pad(quadratic.take(self._pairs) * self._shares, (0, LANES))


def _runs(marked: np.ndarray, line: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each row of `marked` and each line of the lattice: the row, and the first and the stop of its cells."""
    row, cell = np.nonzero(marked)
    opens = np.r_[True, (np.diff(row) != 0) | (np.diff(line[cell]) != 0)]
    return row[opens], cell[opens], cell[np.r_[opens[1:], True]] + 1


@hot_loop
def _sort_rows(index: np.ndarray, count: int, cells: int, zones: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Row numbers by zone and then cell; the cell of each; and the place at which each (zone, cell) starts."""
    starts = np.zeros((zones, cells + 1), np.uint32)
    for row in range(count):
        starts[index[row, ZONE], index[row, CELL]] = 1
    places = 0
    for zone in range(zones):
        for cell in range(cells + 1):
            places, starts[zone, cell] = places + starts[zone, cell], places
    numbers, owners = np.empty(count, np.uint32), np.empty(count, np.uint32)
    for row in range(count):
        place = starts[index[row, ZONE], index[row, CELL]]
        numbers[place], owners[place] = row, index[row, CELL]
    return numbers, owners, starts


@hot_loop
def zone_overlaps(
    rows: np.ndarray,
    index: np.ndarray,
    weighted: np.ndarray,
    weights: np.ndarray,
    baseline: np.ndarray,
    couplings: np.ndarray,
    linear: np.ndarray,
    distant: np.ndarray,
    runs: np.ndarray,
    groups: np.ndarray,
    gram: np.ndarray,
    overlap: np.ndarray,
) -> None:
    """Fills `overlap`, and `gram` such that it plus its transpose is the Gram matrix.

    Two rows overlap by sum(one * weights * other's `weighted`), less the product of their sums with `baseline`.
    """
    count, length = rows.shape
    zones = len(overlap)
    numbers, owners, starts = _sort_rows(index, count, len(linear), zones)
    levels = np.empty(count, np.float32)
    for place in range(count):
        row, level, product = numbers[place], splat(0.0), splat(0.0)
        for c in range(index[row, FIRST], index[row, STOP], LANES):
            values, at = load(rows, row * length + c), owners[place] * length + c
            level = level + values * load(baseline, c)
            product = product + values * (load(linear, at) - load(distant, at))
        levels[place] = total(level)
        overlap[index[row, ZONE]] += total(product)

    own, others, pairs = np.empty(_GROUP * zones, np.uint32), np.empty(count, np.uint32), np.empty(count, np.uint32)
    sums, level_sums = np.empty(_GROUP * length, np.float32), np.empty(LANES, np.float32)
    for group in range(len(groups) - 1):
        leader, held, first, stop = groups[group, 0], 0, length, 0
        for zone in range(zones):
            for place in range(starts[zone, leader], starts[zone, groups[group + 1, 0]]):
                own[held], held = place, held + 1
                first, stop = min(first, index[numbers[place], FIRST]), max(stop, index[numbers[place], STOP])
        for zone in range(zones if held else 0):
            listed, level = np.uintp(0), splat(0.0)
            for run in range(np.uintp(groups[group, 1]), np.uintp(groups[group + 1, 1])):
                packed = runs[run, 2] - runs[run, 0]
                for place in range(starts[zone, np.uintp(runs[run, 0])], starts[zone, np.uintp(runs[run, 1])]):
                    pair = _GROUP * (packed + owners[place])
                    others[listed], pairs[listed] = numbers[place] * length, pair
                    level = level + splat(levels[place]) * load(couplings, pair)
                    listed += np.uintp(1)
            if listed == 0:
                continue
            store(level_sums, 0, level)
            # Three blocks for each of the four cells stay in registers. Any past the end repeat the last block.
            for c in range(first, stop, 3 * LANES):
                d, e = min(c + LANES, stop - LANES), min(c + 2 * LANES, stop - LANES)
                c0 = c1 = c2 = c3 = d0 = d1 = d2 = d3 = e0 = e1 = e2 = e3 = splat(0.0)
                for k in range(listed):
                    at, pair = others[k], np.uintp(pairs[k])
                    x, y, z = load(weighted, at + c), load(weighted, at + d), load(weighted, at + e)
                    q = splat(couplings[pair])
                    c0, d0, e0 = c0 + q * x, d0 + q * y, e0 + q * z
                    q = splat(couplings[pair + np.uintp(1)])
                    c1, d1, e1 = c1 + q * x, d1 + q * y, e1 + q * z
                    q = splat(couplings[pair + np.uintp(2)])
                    c2, d2, e2 = c2 + q * x, d2 + q * y, e2 + q * z
                    q = splat(couplings[pair + np.uintp(3)])
                    c3, d3, e3 = c3 + q * x, d3 + q * y, e3 + q * z
                _store_group(sums, weights, c, c0, c1, c2, c3)
                _store_group(sums, weights, d, d0, d1, d2, d3)
                _store_group(sums, weights, e, e0, e1, e2, e3)
            for k in range(held):
                place = own[k]
                row, member, product, c = numbers[place], np.uintp(owners[place] - leader), splat(0.0), first
                while c < stop:
                    product = product + load(rows, row * length + c) * load(sums, _GROUP * c + LANES * np.intp(member))
                    c += LANES
                gram[np.uintp(index[row, ZONE]), zone] += total(product) - levels[place] * level_sums[member]


@hot_loop
def _store_group(sums: np.ndarray, weights: np.ndarray, c: int, one: Any, two: Any, three: Any, four: Any) -> None:
    weight = load(weights, c)
    store(sums, _GROUP * c, one * weight)
    store(sums, _GROUP * c + LANES, two * weight)
    store(sums, _GROUP * c + 2 * LANES, three * weight)
    store(sums, _GROUP * c + 3 * LANES, four * weight)
