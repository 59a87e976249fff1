"""An axisymmetric disc: one amplitude for each radial zone, integrated out."""

import numpy as np

from ..operator import Forms, Operator
from ..render import CELL, ZONE, Spectra
from .base import Normalisation, Prediction, conditional, marginal
from .zone_overlaps import Neighbours, zone_overlaps


class Azimuthal(Normalisation):
    """Each zone's density is the rendered one times an amplitude whose prior is 1 ± 1."""

    name = "azimuthal"

    def __init__(self, operator: Operator, zones: int) -> None:
        super().__init__(operator, zones)
        self._neighbours = Neighbours(operator)
        self._couplings = self._neighbours.couplings(operator.nominal.quadratic)
        self._ones = np.ones(zones)
        self._distant = np.zeros_like(operator.nominal.linear)
        self._distant_constant = 0.0

    def anchor(self, spectra: Spectra) -> None:
        """Makes ln L exact, with its slope, at this model. Only nearby cells are coupled on each call; the
        faint coupling of distant ones is taken from here."""
        operator = self.operator
        model = self.predict(spectra, operator.nominal).intrinsic
        near = self._neighbours.near
        distant = np.where(near | near.T, np.float32(0), operator.nominal.quadratic)
        self._distant = distant @ operator.along_spectrum(model)
        self._distant_constant = float(np.sum(model * self._distant, dtype=float) / 2)

    @property
    def constant(self) -> float:
        return self.operator.constant + self._distant_constant

    def system(self, spectra: Spectra, forms: Forms) -> tuple[np.ndarray, np.ndarray]:
        """The zones' noise-weighted overlaps with each other, and with the data."""
        operator, rows = self.operator, spectra.rows[: spectra.count]
        gram, overlap = np.zeros((self.zones, self.zones)), np.zeros(self.zones)
        if operator.covariance.independent_channels:
            weighted, weights, baseline = rows, operator.channel_weights, operator.baseline
        else:
            weighted, weights, baseline = (
                rows @ operator.precision,
                np.ones_like(operator.baseline),
                0 * operator.baseline,
            )
        zone_overlaps(
            rows,
            spectra.index,
            weighted,
            weights,
            baseline,
            self._couplings if forms is operator.nominal else self._neighbours.couplings(forms.quadratic),
            forms.linear,
            self._distant,
            self._neighbours.runs,
            self._neighbours.groups,
            gram,
            overlap,
        )
        return gram + gram.T, overlap

    def log_likelihood(self, spectra: Spectra, forms: Forms, clumpiness: float = 1.0) -> float:
        return self.constant + marginal(*self.system(spectra, forms), self._ones, self._ones)

    def predict(self, spectra: Spectra, forms: Forms, clumpiness: float = 1.0) -> Prediction:
        amplitudes, root = conditional(*self.system(spectra, forms), self._ones, self._ones)
        intrinsic = spectra.by_cell(amplitudes)
        rows, index = spectra.rows[: spectra.count].copy(), spectra.index[: spectra.count].copy()

        def absorbed(weighted: np.ndarray) -> np.ndarray:
            by_row = np.einsum("rc,rc->r", rows, weighted[index[:, CELL]])
            return root @ np.bincount(index[:, ZONE], by_row, self.zones)

        model = self._observed(intrinsic, forms)
        return Prediction(intrinsic, model, amplitudes, lambda other: other.by_cell(amplitudes), absorbed)
