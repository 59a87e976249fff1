"""A compact source beside a galaxy: a small rotating disc, whose light is an elliptical Gaussian."""

from dataclasses import dataclass
from itertools import product
from math import factorial

import numpy as np
from scipy import special

from .beam import convolve
from .field import Instrument

_ORDER = 3  # of a Gauss-Hermite series, in the two directions on the sky and in velocity together
# Its terms, by their orders along those three axes, and the rms of each over the source. Higher orders are smaller.
TERMS = {orders: 0.4 / max(sum(orders), 1) for orders in product(range(_ORDER + 1), repeat=3) if sum(orders) <= _ORDER}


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
        """Independent changes of one sigma to `seen`, as a Gauss-Hermite series.

        The low orders change its flux, place, velocity, size, width and gradient. The rest allow for its own structure.
        """
        kernel = instrument.kernel()
        light, (along, across), mean = self._on_the_sky(instrument, *instrument.grid.widened(len(kernel) // 2).pixels())
        spectra = [gaussian_lines(instrument, mean, self.dispersion, order) for order in range(_ORDER + 1)]
        changes = []
        for (i, j, k), rms in TERMS.items():
            pattern = light * _hermite(i, along) * _hermite(j, across) * rms
            changes.append(convolve(np.moveaxis(pattern[..., None] * spectra[k], 2, 0).astype(np.float32), kernel))
        return changes

    def moments(self, instrument: Instrument, amplitudes: np.ndarray) -> tuple[np.ndarray, ...]:
        """The flux, x, y and velocity, for each row of `amplitudes` of the `irregularities`."""
        terms = dict(zip(TERMS, (amplitudes * list(TERMS.values())).T))
        growth = np.maximum(1 + terms[0, 0, 0], 0.1)
        shift = self._root(instrument) @ [terms[1, 0, 0], terms[0, 1, 0]] / growth
        faster = np.sqrt(self.dispersion**2 + instrument.line_variance) * terms[0, 0, 1] / growth
        return self.flux * growth, self.x + shift[0], self.y + shift[1], self.velocity + faster + self.gradient @ shift

    def _root(self, instrument: Instrument) -> np.ndarray:
        """The instrument's kernel expects light that a quadratic spline has shared among the grid's points."""
        return np.linalg.cholesky(self.covariance + instrument.grid.step**2 / 4 * np.eye(2))

    def _on_the_sky(self, instrument: Instrument, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, ...]:
        """Its brightness, the two whitened coordinates, and its mean velocity."""
        root, offsets = self._root(instrument), np.array([x - self.x, y - self.y])
        white = np.einsum("ij,j...->i...", np.linalg.inv(root), offsets)
        squared = np.sum(white**2, 0)
        light = self.flux / (2 * np.pi * root[0, 0] * root[1, 1]) * np.exp(-np.minimum(squared / 2, 30))
        rotation = np.einsum("j,j...->...", self.gradient, offsets) / np.sqrt(1 + squared / self.turnover**2)
        return light, white, self.velocity + rotation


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
