"""A source beside a galaxy: a small rotating disc, and the ways in which a real one may differ from it."""

from dataclasses import dataclass
from itertools import product
from math import factorial

import numpy as np
from scipy import special

from .beam import convolve
from .field import Instrument

_CORE_AND_WINGS = (0.4, 1.6)  # the variances of two Gaussians of equal flux, which together are nearly exponential
_ORDER = 3  # of a Gauss-Hermite series, in the two directions on the sky and in velocity together
# Its terms, by their orders along those three axes, and the rms of each over the source. Higher orders are smaller.
_TERMS = {orders: 0.4 / max(sum(orders), 1) for orders in product(range(_ORDER + 1), repeat=3) if sum(orders) <= _ORDER}
_PATCHES = (0.6, 0.2)  # the rms of a local change of brightness, and of velocity in sigmas of the line
_PATCHES_ACROSS, _PATCHES_REACH = 7, 3.0  # at most this many, over this many sigmas of the light on either side


@dataclass(frozen=True)
class Companion:
    """Places are in the file's pixels, and speeds in km/s."""

    flux: float  # summed over those pixels, in units of the noise times km/s
    x: float
    y: float
    velocity: float
    covariance: np.ndarray  # of its light on the sky
    dispersion: float
    gradient: np.ndarray  # of the velocity at its centre, along x and y
    turnover: float = 1.5  # sigmas of its light, beyond which its rotation curve is flat
    is_clump: bool = False  # it moves with the disc: it is fitted like any other, but counts as part of the disc

    def sharp(self, instrument: Instrument, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Its spectra at points of the instrument's grid, before the beam, as (..., channel)."""
        light, _, mean = self._on_the_sky(instrument, x, y)
        return light[..., None] * gaussian_lines(instrument, mean, self.dispersion)

    def seen(self, instrument: Instrument) -> np.ndarray:
        """(channel, y, x)."""
        kernel = instrument.kernel()
        cube = self.sharp(instrument, *instrument.grid.widened(len(kernel) // 2).pixels())
        return convolve(np.moveaxis(cube, 2, 0).astype(np.float32), kernel)

    def irregularities(self, instrument: Instrument) -> list[np.ndarray]:
        """Independent changes of one sigma to `seen`."""
        kernel = instrument.kernel()
        x, y = instrument.grid.widened(len(kernel) // 2).pixels()
        mean = self._on_the_sky(instrument, x, y)[2]
        spectra = [gaussian_lines(instrument, mean, self.dispersion, order) for order in range(_ORDER + 1)]
        return [
            convolve(np.moveaxis(pattern[..., None] * spectra[order], 2, 0).astype(np.float32), kernel)
            for pattern, order in self._patterns(instrument, x, y)
        ]

    def moments(self, instrument: Instrument) -> np.ndarray:
        """The flux, and its products with x, y and velocity: a row for the source, and one for each irregularity."""
        x, y = instrument.grid.widened(len(instrument.kernel()) // 2).pixels()
        light, _, mean = self._on_the_sky(instrument, x, y)
        weights = np.zeros((_ORDER + 1, 4, *x.shape))
        weights[0], weights[1, 3] = (
            [np.ones(x.shape), x, y, mean],
            np.sqrt(self.dispersion**2 + instrument.line_variance),
        )
        patterns = [(light, 0), *self._patterns(instrument, x, y)]
        return (
            np.array([np.sum(weights[order] * pattern, axis=(1, 2)) for pattern, order in patterns])
            * instrument.grid.step**2
        )

    def _patterns(self, instrument: Instrument, x: np.ndarray, y: np.ndarray) -> list[tuple[np.ndarray, int]]:
        """Maps, and the Gauss-Hermite order of the line that each multiplies.

        A Gauss-Hermite series changes the source as a whole: its flux, place, velocity, size, width and gradient.
        Patches about a beam across allow for its clumps and its irregular motions.
        """
        light, white, _ = self._on_the_sky(instrument, x, y)
        patterns = [
            (light * _hermite(i, white[0]) * _hermite(j, white[1]) * rms, k) for (i, j, k), rms in _TERMS.items()
        ]
        beam = instrument.resolution / instrument.grid.spacing * instrument.grid.step
        sizes = np.linalg.norm(self._root(instrument, 1.0), axis=0)
        gaps = np.maximum(1.5 * beam / sizes, 2 * _PATCHES_REACH / (_PATCHES_ACROSS - 1))
        for place in product(range(-(_PATCHES_ACROSS // 2), _PATCHES_ACROSS // 2 + 1), repeat=2):
            if np.hypot(*place * gaps) <= _PATCHES_REACH and any(place):
                patch = light * np.exp(-np.sum((np.moveaxis(white, 0, -1) / gaps - place) ** 2, axis=-1) * np.pi / 2)
                patterns += [(patch * rms, order) for order, rms in enumerate(_PATCHES)]
        return patterns

    def _root(self, instrument: Instrument, scale: float) -> np.ndarray:
        """The instrument's kernel expects light that a quadratic spline has shared among the grid's points."""
        return np.linalg.cholesky(scale * self.covariance + instrument.grid.step**2 / 4 * np.eye(2))

    def _on_the_sky(self, instrument: Instrument, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, ...]:
        """Its brightness, the two whitened coordinates, and its mean velocity."""
        offsets = np.array([x - self.x, y - self.y])
        roots = np.array([self._root(instrument, scale) for scale in (1.0, *_CORE_AND_WINGS)])
        white = np.einsum("kij,j...->ki...", np.linalg.inv(roots), offsets)
        squared, peaks = np.sum(white**2, axis=1), self.flux / (4 * np.pi * roots[1:, 0, 0] * roots[1:, 1, 1])
        light = np.einsum("k,k...->...", peaks, np.exp(-np.minimum(squared[1:] / 2, 30)))
        rotation = np.einsum("j,j...->...", self.gradient, offsets) / np.sqrt(1 + squared[0] / self.turnover**2)
        return light, white[0], self.velocity + rotation


def gaussian_lines(
    instrument: Instrument, mean: np.ndarray, dispersion: np.ndarray | float, order: int = 0
) -> np.ndarray:
    """(..., channel): the instrument's lines at their usual ratios, of unit flux, times a Hermite polynomial."""
    width, spectra = np.sqrt(dispersion**2 + instrument.line_variance), np.zeros((*mean.shape, instrument.channels))
    for line in (line for line in instrument.lines if abs(line.shift) < np.ptp(instrument.edges)):
        scaled = (instrument.velocity - (line.shift + line.stretch * mean)[..., None]) / width
        spectra += line.ratio * np.exp(-np.minimum(scaled**2 / 2, 30)) * (_hermite(order, scaled) if order else 1)
    return spectra / (np.sqrt(2 * np.pi) * width)


def _hermite(order: int, x: np.ndarray) -> np.ndarray:
    """Orthonormal under a unit Gaussian."""
    return special.eval_hermitenorm(order, x) / np.sqrt(factorial(order))
