"""The hot loop of the azimuthal normalisation: the Gram matrix of the zones, from sparse spectra."""

import numpy as np

from ..operator import Operator
from ..render import CELL, FIRST, STOP, ZONE
from ..simd import LANES, hot_loop, load, splat, store, total

_UNROLLED = 8  # blocks
_NEGLIGIBLE = 1e-2  # of a cell's coupling to itself


def neighbour_runs(operator: Operator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each cell, the runs of cells from itself onwards that the beam and the noise couple it to.

    Returns the runs (first cell, stop, place among the pairs), each cell's first run, and the pairs as a mask.
    """
    quadratic = operator.nominal.quadratic
    negligible = 0.0 if operator.variable_beam else _NEGLIGIBLE  # distant couplings change with the beam
    size = np.sqrt(quadratic.diagonal())
    coupled = np.triu(np.abs(quadratic) >= np.outer(size * np.float32(negligible), size + 0.01 * size.max()))
    np.fill_diagonal(coupled, True)
    line = np.nonzero(operator.kept)[0]
    cell, other = np.nonzero(coupled)
    opens = np.r_[True, (np.diff(cell) != 0) | (np.diff(line[other]) != 0)]
    first, stop = other[opens], other[np.r_[opens[1:], True]] + 1
    runs = np.stack([first, stop, np.cumsum(stop - first) - (stop - first)], axis=1)
    for row, start, end in zip(cell[opens], first, stop):
        coupled[row, start:end] = True
    return runs, np.searchsorted(cell[opens], np.arange(len(quadratic) + 1)), coupled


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
    run_starts: np.ndarray,
    gram: np.ndarray,
    overlap: np.ndarray,
) -> None:
    """Fills `overlap`, and `gram` such that it plus its transpose is the Gram matrix.

    Two rows overlap by sum(one * weights * other's `weighted`), less the product of their sums with `baseline`.
    """
    count, length = rows.shape
    cells, zones = len(linear), len(overlap)
    starts = np.zeros(cells + 2, np.int64)
    for row in range(count):
        starts[index[row, CELL] + 2] += 1
    for cell in range(cells):
        starts[cell + 2] += starts[cell + 1]
    # The rows in order of cell: each one's number, zone, cell and baseline sum.
    number, zone, owner = np.empty(count, np.uint32), np.empty(count, np.uint32), np.empty(count, np.uint32)
    level = np.empty(count, np.float32)
    for row in range(count):
        place = starts[index[row, CELL] + 1]
        starts[index[row, CELL] + 1] += 1
        number[place], zone[place], owner[place] = row, index[row, ZONE], index[row, CELL]
        product = splat(0.0)
        for c in range(index[row, FIRST], index[row, STOP], LANES):
            product = product + load(rows, row * length + c) * load(baseline, c)
        level[place] = total(product)
    # For one cell at a time, the sum of its neighbours in each zone.
    sums, levels = np.zeros(zones * length, np.float32), np.zeros(zones, np.float32)
    for cell in range(cells):
        if starts[cell] == starts[cell + 1]:
            continue
        half_own, first, stop = 0.5 * couplings[runs[run_starts[cell], 2]], length, 0
        for place in range(starts[cell], starts[cell + 1]):
            first, stop = min(first, index[number[place], FIRST]), max(stop, index[number[place], STOP])
        for place in range(starts[cell], starts[cell + 1]):  # a cell meets itself once, not twice
            levels[zone[place]] -= half_own * level[place]
            for c in range(first, stop, LANES):
                at = zone[place] * length + c
                store(sums, at, load(sums, at) - splat(half_own) * load(weighted, number[place] * length + c))
        c = first
        while c < stop:
            blocks, once = min((stop - c) // LANES, _UNROLLED), np.float32(c == first)
            for run in range(run_starts[cell], run_starts[cell + 1]):
                packed = runs[run, 2] - runs[run, 0]
                for other in range(np.uintp(starts[runs[run, 0]]), np.uintp(starts[runs[run, 1]])):
                    strength = couplings[np.uintp(packed + owner[other])]
                    levels[zone[other]] += once * strength * level[other]
                    q, at, origin = splat(strength), zone[other] * length + c, number[other] * length + c
                    for block in range(_UNROLLED):
                        if block < blocks:
                            to = at + block * LANES
                            store(sums, to, load(sums, to) + q * load(weighted, origin + block * LANES))
            c += blocks * LANES
        for place in range(starts[cell], starts[cell + 1]):
            own, product = number[place] * length, splat(0.0)
            for c in range(first, stop, LANES):
                at = cell * length + c
                product = product + load(rows, own + c) * (load(linear, at) - load(distant, at))
            overlap[zone[place]] += total(product)
        for other_zone in range(zones):
            reached = splat(0.0)
            for c in range(first, stop, LANES):
                at = other_zone * length + c
                store(sums, at, load(sums, at) * load(weights, c))
                reached = reached + load(sums, at) * load(sums, at)
            if total(reached) == 0 and levels[other_zone] == 0:
                continue
            for place in range(starts[cell], starts[cell + 1]):
                own, product, c = number[place] * length, splat(0.0), first
                while c < stop:
                    product = product + load(rows, own + c) * load(sums, other_zone * length + c)
                    c += LANES
                gram[zone[place], other_zone] += total(product) - level[place] * levels[other_zone]
            levels[other_zone] = 0
            for c in range(first, stop, LANES):
                store(sums, other_zone * length + c, splat(0.0))
