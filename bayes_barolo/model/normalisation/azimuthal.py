"""An axisymmetric disc: one amplitude for each radial zone, integrated out."""

import numpy as np

from ..operator import Forms, Operator
from ..render import CELL, ZONE, Spectra
from .base import Normalisation, Prediction
from .zone_overlaps import Neighbours, zone_overlaps


class Azimuthal(Normalisation):
    """Each zone's density is the rendered one times an amplitude whose prior is 1 ± 1."""

    name = "azimuthal"

    def __init__(self, operator: Operator, zones: int) -> None:
        super().__init__(operator, zones)
        self._neighbours = Neighbours(operator)
        self._couplings = self._neighbours.couplings(operator.nominal.quadratic)
        self._distant = np.zeros_like(operator.nominal.linear)
        self._distant_constant = 0.0
        self._spectral = operator.precision[:0], operator.channel_weights, operator.baseline
        if not operator.covariance.independent_channels:
            self._spectral = operator.precision, np.ones_like(operator.baseline), 0 * operator.baseline

    def anchor(self, spectra: Spectra) -> None:
        operator = self.operator
        model = spectra.by_cell(_conditional(*self.system(spectra, operator.nominal))[0])
        self._distant = self._neighbours.distant(operator.nominal.quadratic) @ operator.along_spectrum(model)
        self._distant_constant = float(np.sum(model * self._distant, dtype=float) / 2)

    @property
    def constant(self) -> float:
        return self.operator.constant + self._distant_constant

    def system(self, spectra: Spectra, forms: Forms) -> tuple[np.ndarray, np.ndarray]:
        """The zones' noise-weighted overlaps with each other, and with the data."""
        return self._overlaps(spectra, forms)[:2]

    def log_likelihood(self, spectra: Spectra, forms: Forms, clumpiness: float = 1.0) -> float:
        return self.constant + self._overlaps(spectra, forms)[2]

    def predict(self, spectra: Spectra, forms: Forms, clumpiness: float = 1.0) -> Prediction:
        amplitudes, root = _conditional(*self.system(spectra, forms))
        intrinsic = spectra.by_cell(amplitudes)
        rows, index = spectra.rows[: spectra.count].copy(), spectra.index[: spectra.count].copy()

        def absorbed(weighted: np.ndarray) -> np.ndarray:
            by_row = np.einsum("rc,rc->r", rows, weighted.take(index[:, CELL], 0))
            return root @ np.bincount(index[:, ZONE], by_row, self.zones)

        model = self._observed(intrinsic, forms)
        return Prediction(intrinsic, model, amplitudes, lambda other: other.by_cell(amplitudes), absorbed)

    def _overlaps(self, spectra: Spectra, forms: Forms) -> tuple[np.ndarray, np.ndarray, float]:
        neighbours = self._neighbours
        return zone_overlaps(
            spectra.rows[: spectra.count],
            spectra.index,
            *self._spectral,
            self._couplings if forms is self.operator.nominal else neighbours.couplings(forms.quadratic),
            forms.linear,
            self._distant,
            neighbours.runs,
            neighbours.groups,
            self.zones,
        )


def _conditional(gram: np.ndarray, overlap: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The amplitudes' posterior mean, and a matrix R such that R'R is their covariance."""
    values, vectors = np.linalg.eigh(gram)
    root = (vectors / np.sqrt(1 + np.maximum(values, 0))).T  # rounding can make a large Gram matrix indefinite
    return 1 + root.T @ (root @ (overlap - gram.sum(1))), root
