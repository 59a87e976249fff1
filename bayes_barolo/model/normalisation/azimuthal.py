"""An axisymmetric disc: one amplitude for each radial zone, integrated out."""

import numpy as np

from ..operator import Forms, Operator
from ..render import CELL, FIRST, STOP, ZONE, Spectra
from ..simd import LANES, hot_loop, load, splat, store, total
from .base import Normalisation, Prediction, conditional, marginal


class Azimuthal(Normalisation):
    """Each zone's density is the rendered one times an amplitude whose prior is 1 ± 1."""

    def __init__(self, operator: Operator, zones: int) -> None:
        super().__init__(operator, zones)
        self._runs, self._run_starts = _neighbour_runs(operator)
        self._ones = np.ones(zones)

    def system(self, spectra: Spectra, forms: Forms) -> tuple[np.ndarray, np.ndarray]:
        """The zones' noise-weighted overlaps with each other, and with the data."""
        gram, overlap = np.zeros((self.zones, self.zones)), np.zeros(self.zones)
        weighted = self.operator.along_spectrum(spectra.rows[: spectra.count])
        _overlaps(
            spectra.rows,
            spectra.index,
            weighted,
            forms.quadratic,
            forms.linear,
            self._runs,
            self._run_starts,
            gram,
            overlap,
        )
        return gram + gram.T, overlap

    def log_likelihood(self, spectra: Spectra, forms: Forms, clumpiness: float = 1.0) -> float:
        return self.operator.constant + marginal(*self.system(spectra, forms), self._ones, self._ones)

    def predict(self, spectra: Spectra, forms: Forms, clumpiness: float = 1.0) -> Prediction:
        amplitudes, root = conditional(*self.system(spectra, forms), self._ones, self._ones)
        intrinsic = spectra.by_cell(amplitudes)
        rows, index = spectra.rows[: spectra.count].copy(), spectra.index[: spectra.count].copy()

        def absorbed(weighted: np.ndarray) -> np.ndarray:
            by_row = np.einsum("rc,rc->r", rows, weighted[index[:, CELL]])
            return root @ np.bincount(index[:, ZONE], by_row, self.zones)

        return Prediction(
            intrinsic,
            self._observed(intrinsic, forms),
            amplitudes,
            lambda other: other.by_cell(amplitudes),
            absorbed,
        )


def _neighbour_runs(operator: Operator) -> tuple[np.ndarray, np.ndarray]:
    """For each cell, the runs of cells from itself onwards that the beam and the noise couple it to."""
    quadratic = operator.nominal.quadratic
    signal = max(operator.total_chi2 - operator.covariance.expected_chi2, 1.0)
    # What is left out shifts a parameter by about this fraction of the total S/N, in sigmas.
    negligible = np.clip(0.03 / np.sqrt(signal), 1e-6, 1e-3) * np.quantile(quadratic.diagonal(), 0.75)
    coupled = np.triu(np.abs(quadratic) > negligible) | np.eye(len(quadratic), dtype=bool)
    line = np.nonzero(operator.kept)[0]
    cell, other = np.nonzero(coupled)
    opens = np.r_[True, (np.diff(cell) != 0) | (np.diff(line[other]) != 0)]
    closes = np.r_[opens[1:], True]
    runs = np.stack([other[opens], other[closes] + 1], axis=1)
    return runs, np.searchsorted(cell[opens], np.arange(len(quadratic) + 1))


@hot_loop
def _overlaps(
    rows: np.ndarray,
    index: np.ndarray,
    weighted: np.ndarray,
    quadratic: np.ndarray,
    linear: np.ndarray,
    runs: np.ndarray,
    run_starts: np.ndarray,
    gram: np.ndarray,
    overlap: np.ndarray,
) -> None:
    """Fills `overlap`, and `gram` such that it plus its transpose is the Gram matrix."""
    count, length = weighted.shape
    cells, zones = len(quadratic), len(overlap)
    starts = np.zeros(cells + 2, np.int64)
    for row in range(count):
        starts[index[row, CELL] + 2] += 1
    for cell in range(cells):
        starts[cell + 2] += starts[cell + 1]
    # The rows in order of cell: where each one starts, where its zone's sum starts, and its cell.
    source, target, owner = np.empty(count, np.int64), np.empty(count, np.int64), np.empty(count, np.uint32)
    for row in range(count):
        place = starts[index[row, CELL] + 1]
        starts[index[row, CELL] + 1] += 1
        source[place], target[place], owner[place] = row * length, index[row, ZONE] * length, index[row, CELL]
    sums = np.zeros(zones * length, np.float32)
    for cell in range(cells):
        if starts[cell] == starts[cell + 1]:
            continue
        first, stop = length, 0
        for place in range(starts[cell], starts[cell + 1]):
            first = min(first, index[source[place] // length, FIRST])
            stop = max(stop, index[source[place] // length, STOP])
        coupling = quadratic[cell]
        for place in range(starts[cell], starts[cell + 1]):  # a cell meets itself once, not twice
            for c in range(first, stop, LANES):
                at = target[place] + c
                store(
                    sums, at, load(sums, at) - splat(0.5 * coupling[cell]) * load(weighted, source[place] + c)
                )
        c = first
        while c < stop:
            blocks = min((stop - c) // LANES, 4)
            for run in range(run_starts[cell], run_starts[cell + 1]):
                for other in range(np.uintp(starts[runs[run, 0]]), np.uintp(starts[runs[run, 1]])):
                    q, at, origin = splat(coupling[owner[other]]), target[other] + c, source[other] + c
                    store(sums, at, load(sums, at) + q * load(weighted, origin))
                    if blocks > 1:
                        store(sums, at + 8, load(sums, at + 8) + q * load(weighted, origin + 8))
                    if blocks > 2:
                        store(sums, at + 16, load(sums, at + 16) + q * load(weighted, origin + 16))
                    if blocks > 3:
                        store(sums, at + 24, load(sums, at + 24) + q * load(weighted, origin + 24))
            c += blocks * LANES
        for place in range(starts[cell], starts[cell + 1]):
            own, zone = source[place], target[place] // length
            product = splat(0.0)
            for c in range(first, stop, LANES):
                product = product + load(rows, own + c) * load(linear, cell * length + c)
            overlap[zone] += total(product)
            for other_zone in range(zones):
                product = splat(0.0)
                for c in range(first, stop, LANES):
                    product = product + load(rows, own + c) * load(sums, other_zone * length + c)
                gram[zone, other_zone] += total(product)
        for other_zone in range(zones):
            for c in range(first, stop, LANES):
                store(sums, other_zone * length + c, splat(0.0))
