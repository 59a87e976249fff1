"""The emission lines in a whole spectrum, and the redshifts that they suggest."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..._units import SIGMA_PER_MAD, SPEED_OF_LIGHT
from .line_search import channel_noise
from .lines import REST_WAVELENGTH, typical_flux

_DETECTION = 6.5  # sigmas: a cube holds a million trials
_SMOOTHING, _CONTINUUM = 70.0, 4000.0  # km/s
_SAME = 200.0  # km/s, between a line and where a redshift puts it
_MOST_LINES, _MOST_REDSHIFTS = 12, 4
_CELLS = 40  # along each side: the cube is binned down to this


@dataclass(frozen=True)
class SeenLine:
    wavelength: float  # in vacuum, metres
    snr: float
    x: int
    y: int


def find_lines(data: np.ndarray, wavelength: np.ndarray) -> list[SeenLine]:
    """The strongest first."""
    from scipy import signal  # slow to import, and seldom needed

    step, width = -(-max(data.shape[1:]) // _CELLS), SPEED_OF_LIGHT * float(np.abs(np.diff(np.log(wavelength))).mean())
    starts = [np.arange(0, size, step) for size in data.shape[1:]]
    small = np.array([np.add.reduceat(np.add.reduceat(np.nan_to_num(p), starts[0]), starts[1], axis=1) for p in data])
    small = ndimage.gaussian_filter(small, (0, 1, 1))
    stride = max(1, round(_CONTINUUM / width / 15))
    continuum = ndimage.median_filter(small[::stride], (15, 1, 1), mode="mirror")
    small -= np.repeat(continuum, stride, axis=0)[: len(small)]
    small -= np.median(small, axis=(1, 2), keepdims=True)  # what fills the field is the sky
    small = ndimage.gaussian_filter1d(small / channel_noise(small)[:, None, None], _SMOOTHING / width, axis=0)
    own = SIGMA_PER_MAD * np.median(np.abs(small), axis=0)
    snr = (small / np.maximum(own, np.median(own[own > 0]) if own.any() else 1.0)).reshape(len(small), -1)
    best, lines = snr.max(1), []
    for k in signal.find_peaks(best, _DETECTION, distance=max(1.0, 2 * _SAME / width), prominence=_DETECTION / 2)[0]:
        y, x = np.unravel_index(snr[k].argmax(), small.shape[1:])
        near = slice(max(k - round(_SAME / width), 0), k + round(_SAME / width) + 1)
        weights = np.where(snr[near] > 3, snr[near], 0).sum(1)  # both sides of a rotating disc
        middle = float(np.average(wavelength[near], weights=weights))
        lines.append(SeenLine(middle, float(best[k]), int((x + 0.5) * step), int((y + 0.5) * step)))
    return sorted(lines, key=lambda line: -line.snr)[:_MOST_LINES]


def suggest_redshifts(lines: list[SeenLine]) -> list[tuple[float, list[str]]]:
    """For the strongest line: first those that explain most others, and then those that make it a bright one."""
    rests, names, trials = np.array(list(REST_WAVELENGTH.values())), list(REST_WAVELENGTH), []
    for name, rest in REST_WAVELENGTH.items() if lines else ():
        stretch = lines[0].wavelength / rest
        if 0.998 < stretch < 16:
            misses = np.abs(np.log(np.array([line.wavelength for line in lines])[:, None] / rests / stretch))
            matched = [names[row.argmin()] for row in misses if row.min() * SPEED_OF_LIGHT < _SAME]
            trials.append((len(set(matched)), typical_flux(name), stretch - 1, list(dict.fromkeys(matched))))
    return [(redshift, matched) for *_, redshift, matched in sorted(trials, reverse=True)[:_MOST_REDSHIFTS]]
