"""A free map of intrinsic flux, before the beam, integrated out exactly.

The flux of a cell is that of an axisymmetric disc plus a Gaussian random field. The field's strength varies
over the sky and is learnt from the data, because knots are anything but evenly spread.
"""

import os

import numpy as np
from scipy import linalg

from ..operator import Forms, Operator
from ..render import Spectra
from .base import Normalisation, Prediction, conditional, marginal

_CORRELATION_LENGTH = float(os.environ.get("CL", 0.5))  # of the field, in beam sigmas
_POOLING_LENGTH = float(os.environ.get("PL", 0.7))  # over which its strength is learnt, in beam sigmas
_LEAST_INFORMATION = float(os.environ.get("LI", 0.02))  # modes with a lower (S/N)² are left out
_ROUNDS = int(os.environ.get("RN", 8))
_FLOOR = float(os.environ.get("FL", 0.1))
_MOST_MODES = 350


class FluxMap(Normalisation):
    def __init__(self, operator: Operator, zones: int) -> None:
        super().__init__(operator, zones)
        self.modes = np.zeros((operator.cells, 0), np.float32)
        self._faint = np.float32(0)
        self._strength: np.ndarray | None = None

    def log_likelihood(self, spectra: Spectra, forms: Forms, clumpiness: float = 1.0) -> float:
        cells, basis = self._basis(spectra)
        return self.operator.constant + marginal(*self._system(cells, basis, forms), *self._prior(clumpiness))

    def predict(self, spectra: Spectra, forms: Forms, clumpiness: float = 1.0) -> Prediction:
        cells, basis = self._basis(spectra)
        amplitudes, root = conditional(*self._system(cells, basis, forms), *self._prior(clumpiness))
        factor = (basis @ amplitudes).astype(np.float32)
        intrinsic = cells * factor[:, None]
        maps = spectra.zone_maps(self.zones)

        def held(other: Spectra) -> np.ndarray:
            other_cells, other_basis = self._basis(other)
            return other_cells * (other_basis @ amplitudes).astype(np.float32)[:, None]

        return Prediction(
            intrinsic,
            self._observed(intrinsic, forms),
            factor @ maps / np.maximum(maps.sum(0), 1e-30),
            held,
            lambda weighted: root @ (np.einsum("pc,pc->p", cells, weighted) @ basis),
        )

    def learn(self, spectra: Spectra, forms: Forms) -> None:
        """Fit the field's strength to the data, for the kinematics of `spectra`, and choose its modes."""
        flux = spectra.zone_maps(self.zones).sum(1).astype(float)
        self._faint = np.float32(0.1 * np.quantile(flux[flux > 0], 0.25))
        cells, shares, per_flux = self._split(spectra)
        operator = self.operator
        x, y = np.tensordot(
            operator.grid.file_sky, [axis[operator.kept] for axis in operator.grid.pixels()], 1
        )
        squared = ((x[:, None] - x) ** 2 + (y[:, None] - y) ** 2) / operator.instrument.resolution**2
        pooling = np.exp(-0.5 * squared / _POOLING_LENGTH**2)
        pooling /= pooling.sum(1, keepdims=True)
        pattern = _unit_field(squared, (x, y), (flux > 0) & (forms.quadratic.diagonal() > 0))
        cell_gram, cell_overlap = self._cell_system(cells, forms)
        smooth = pooling @ flux
        strength = (
            0.5 * np.sqrt(smooth * (smooth + np.average(smooth, weights=smooth)))
            if self._strength is None
            else self._strength
        )
        mean = np.r_[np.ones(self.zones), np.zeros(pattern.shape[1])]
        for _ in range(_ROUNDS):
            field = pattern * strength[:, None]
            basis = np.concatenate([shares, field * per_flux], axis=1).astype(np.float32)
            gram, overlap = (basis.T @ (cell_gram @ basis)).astype(float), cell_overlap @ basis
            amplitudes, root = conditional(gram, overlap, mean, np.ones(len(mean)))
            # MacKay's update: the power found, over the share of the prior's variance that the data removed.
            found = (field @ amplitudes[self.zones :]) ** 2
            left = np.sum((pattern @ root[:, self.zones :].T) ** 2, axis=1)
            measured = np.maximum(np.sum(pattern**2, axis=1) - left, 0)
            doubt = float(os.environ.get("DB", 0.02))
            strength = np.sqrt((pooling @ found + doubt * strength**2) / (pooling @ measured + doubt))
            strength = np.maximum(strength, _FLOOR * smooth)
        self._strength = strength
        field = pattern * strength[:, None]
        seen = (field * per_flux).astype(np.float32)
        information, directions = np.linalg.eigh((seen.T @ (cell_gram @ seen)).astype(float))
        count = int(np.clip(np.sum(information > _LEAST_INFORMATION), 1, _MOST_MODES))
        self.modes = (field @ directions[:, -count:]).astype(np.float32)

    def _prior(self, clumpiness: float) -> tuple[np.ndarray, np.ndarray]:
        mean, spread = np.zeros(self.zones + self.modes.shape[1]), np.ones(self.zones + self.modes.shape[1])
        mean[: self.zones], spread[self.zones :] = 1, clumpiness
        return mean, spread

    def _basis(self, spectra: Spectra) -> tuple[np.ndarray, np.ndarray]:
        """The cells' spectra, and what each amplitude multiplies them by."""
        cells, shares, per_flux = self._split(spectra)
        return cells, np.concatenate([shares, self.modes * per_flux], axis=1)

    def _split(self, spectra: Spectra) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The cells' spectra, each zone's share of them, and the factor that gives them unit flux."""
        maps = spectra.zone_maps(self.zones)
        flux = maps.sum(1, keepdims=True)
        return (
            spectra.by_cell(),
            maps / (flux + np.float32(1e-12)),
            1 / (flux + self._faint + np.float32(1e-12)),
        )

    def _cell_system(self, cells: np.ndarray, forms: Forms) -> tuple[np.ndarray, np.ndarray]:
        # Noise that separates makes the overlap of two cells that of their beams times that of their spectra.
        gram = self.operator.along_spectrum(cells) @ cells.T
        gram *= forms.quadratic
        return gram, np.einsum("pc,pc->p", cells, forms.linear).astype(float)

    def _system(self, cells: np.ndarray, basis: np.ndarray, forms: Forms) -> tuple[np.ndarray, np.ndarray]:
        gram, overlap = self._cell_system(cells, forms)
        return (basis.T @ (gram @ basis)).astype(float), overlap @ basis


def _unit_field(squared: np.ndarray, where: tuple[np.ndarray, np.ndarray], lit: np.ndarray) -> np.ndarray:
    """A matrix that turns independent unit amplitudes into a smooth field of unit variance on the lit cells."""
    length = _CORRELATION_LENGTH
    while True:
        factor, order, rank, _ = linalg.lapack.dpstrf(
            np.exp(-0.5 * squared[np.ix_(lit, lit)] / length**2), tol=0.05, lower=1
        )
        if rank <= 2 * _MOST_MODES:
            break
        length *= 1.1 * np.sqrt(rank / (2 * _MOST_MODES))
    pattern = np.zeros((len(lit), rank))
    pattern[np.flatnonzero(lit)[order - 1]] = np.tril(factor)[:, :rank]
    return pattern
