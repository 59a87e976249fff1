"""The hot loops of the paper's residual: one ring's light through the beam, and its distance from the data."""

import numpy as np

from ..models.render import CELL, FIRST, STOP
from ..models.simd import LANES, hot_loop, larger, load, magnitude, root, smaller, splat, store, total


@hot_loop
def smear(
    rows: np.ndarray,
    index: np.ndarray,
    cells_across: int,
    corner: tuple[int, int],
    kernel: np.ndarray,
    half_widths: np.ndarray,
    before: np.ndarray,
    columns: np.ndarray,
    window: np.ndarray,
    model: np.ndarray,
    flux: np.ndarray,
) -> None:
    """Adds the rows, through the beam, to the spectra `model` of some pixels; and sums those within `window`.

    The pixels are in reading order in a box whose corner is cell `corner`. `before[y, x]` counts the pixels
    that come before that place, so each line of the kernel meets one unbroken run of them.
    """
    length, half = rows.shape[1], len(kernel) // 2
    height, width = before.shape[0], before.shape[1] - 1
    for row in range(len(index)):
        x, y = index[row, CELL] % cells_across - corner[0], index[row, CELL] // cells_across - corner[1]
        if x < -half or x >= width + half:
            continue
        first, stop = index[row, FIRST], index[row, STOP]
        for line in range(max(y - half, 0), min(y + half + 1, height)):
            reach, weights = half_widths[line - y + half], kernel[line - y + half]
            left, right = min(max(x - reach, 0), width), min(max(x + reach + 1, 0), width)
            for pixel in range(before[line, left], before[line, right]):
                weight = splat(weights[np.uintp(columns[np.uintp(pixel)] - x + half)])
                c = first
                while c < stop:
                    at = pixel * length + c
                    store(model, at, load(model, at) + weight * load(rows, row * length + c))
                    c += LANES
    for pixel in range(len(model)):
        summed = splat(0.0)
        for at in range(pixel * length, (pixel + 1) * length, LANES):
            summed = summed + load(model, at) * load(window, at)
        flux[pixel] = total(summed)


@hot_loop
def distance(
    model: np.ndarray, scale: np.ndarray, data: np.ndarray, weights: np.ndarray, blank: np.ndarray, kind: int
) -> tuple[float, float]:
    """The weighted sum of residuals of `kind`, and how many `blank` voxels hold model. The noise is 1."""
    length, zero, one = model.shape[1], splat(0.0), splat(1.0)
    summed = spilt = 0.0
    for pixel in range(len(model)):
        factor, residuals, spill = splat(scale[pixel]), zero, zero
        for at in range(pixel * length, (pixel + 1) * length, LANES):
            m, d = factor * load(model, at), load(data, at)
            residual = magnitude(m - d)
            if kind == 0:
                residual = residual * residual / root(larger(d, one))
            elif kind == 2:
                residual = residual / larger(m + d, one)
            residuals = residuals + residual * load(weights, at)
            spill = spill + smaller(m, one) * load(blank, at)
        summed += total(residuals)
        spilt += total(spill)
    return summed, spilt
