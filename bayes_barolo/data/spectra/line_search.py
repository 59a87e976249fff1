"""Roughly where the galaxy's line lies, to tell it from the continuum and from its neighbours."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..._units import SIGMA_PER_MAD
from .lines import Line

_SEARCH = 800.0  # km/s either side of the given redshift
_DETECTION = 5.5  # sigma, in the smoothed cube
_WINGS = 3.0  # sigma, down to which a detected line is followed


@dataclass(frozen=True)
class Emission:
    """The reference line's extent in km/s. If it is not `found`, `centre` is only where it is expected."""

    centre: float
    half_width: float
    found: bool


def channel_noise(residual: np.ndarray) -> np.ndarray:
    """The noise of each channel, raised under sky lines; from the negative values, which emission spares."""
    planes = residual.reshape(len(residual), -1)
    planes = planes[:, :: 1 + planes.shape[1] // 20_000]
    below = [plane[plane < 0] for plane in planes]
    noise = np.array([-SIGMA_PER_MAD * float(np.median(values)) if values.size > 5 else 0.0 for values in below])
    floor = 1e-5 * float(np.nanmax(np.abs(residual), initial=0)) or 1.0  # for a noiseless model
    return np.maximum(noise, max(float(np.median(noise)), floor))


def spectrum_medians(data: np.ndarray) -> np.ndarray:
    """Row by row, as numpy's nanmedian is slow and copies the whole cube."""
    medians = np.empty(data.shape[1:], data.dtype)
    for y in range(data.shape[1]):
        ordered = np.sort(data[:, y], axis=0)  # NaN goes last
        count = np.isfinite(ordered).sum(axis=0)
        middle = np.take_along_axis(ordered, np.array([np.maximum(count - 1, 0) // 2, count // 2]), axis=0)
        medians[y] = middle.mean(axis=0)
    return medians


def _significance(data: np.ndarray, error: np.ndarray | None, half: int) -> np.ndarray:
    """Signal to noise after smoothing over 5 x 5 pixels and 2 half + 1 channels."""
    signal = data - spectrum_medians(data)
    if error is not None:
        signal /= error
    signal /= channel_noise(signal)[:, None, None].astype(np.float32)
    valid = np.isfinite(signal)
    for plane, good in zip(signal, valid):
        if good.sum() > 400:  # a sky residual shifts a whole channel; a galaxy in a wide field does not
            plane -= max(0.0, float(np.percentile(plane[good], 16)) + 0.5)
        plane[~good] = 0
    ndimage.uniform_filter(signal, (2 * half + 1, 5, 5), output=signal, mode="constant")
    signal[~valid] = np.nan
    signal /= channel_noise(signal)[:, None, None].astype(np.float32)
    return np.nan_to_num(signal, copy=False)


def locate_emission(
    data: np.ndarray, error: np.ndarray | None, velocity: np.ndarray, lines: Sequence[Line], known_place: bool
) -> Emission:
    """`lines` has the reference first. With `known_place`, it is expected near zero velocity."""
    step = float(np.ptp(velocity)) / (velocity.size - 1)
    significance = _significance(data, error, half=min(round(40 / step), velocity.size // 10))
    near = np.abs(velocity) <= (_SEARCH if known_place else math.inf)
    bright = (significance[near] > _DETECTION).any(axis=0)
    if not bright.any():
        return Emission(0.0 if known_place else float(velocity.mean()), 0.0, False)
    values = significance[:, bright]
    spectrum = np.where(values > _WINGS, values, 0).sum(axis=1, dtype=float)

    # Match the whole pattern of lines, so that a bright neighbour is not taken for the reference.
    trials = velocity[near][:: 1 + near.sum() // 500]
    offsets = velocity - trials[:, None]
    fluxes = np.array([np.exp(-0.5 * ((offsets - line.shift) / 150) ** 2) @ spectrum for line in lines])
    # The cube root lets a line's presence count for more than its strength, which varies between galaxies.
    centre = float(trials[np.argmax(np.minimum([line.ratio for line in lines], 1) @ np.cbrt(fluxes))])
    shifts = np.array([line.shift for line in lines[1:] if abs(line.shift) > 400] + [-math.inf, math.inf])
    below, above = shifts[shifts < 0].max(), shifts[shifts > 0].min()
    for _ in range(5):  # from one horn of a double-peaked line to its middle
        own = np.abs(velocity - centre) <= min(-below, above, 2 * _SEARCH) / 2
        if spectrum[own].any():
            centre = float(np.average(velocity[own], weights=spectrum[own]))

    # On each side, the line ends where it fades, or at the dip before its neighbour.
    ends = []
    for side, gap in ((-1, -below), (1, above)):
        distance = side * (velocity - centre)
        outward = np.flatnonzero((distance >= -step) & (distance <= max(0.7 * gap, step)))
        outward = outward[np.argsort(distance[outward])]
        profile = spectrum[outward]
        start = int(np.argmax(np.where(distance[outward] <= min(gap / 2, _SEARCH), profile, -1)))
        tail = np.maximum(profile[start:], 0.005 * profile[start])
        ends.append(float(velocity[outward[start + np.argmin(tail)]]))
    return Emission((ends[0] + ends[1]) / 2, abs(ends[1] - ends[0]) / 2, True)
