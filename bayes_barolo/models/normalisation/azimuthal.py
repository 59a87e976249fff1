"""An axisymmetric disc: one amplitude for each radial zone, integrated out. Two others differ only in F's scaling."""

from typing import Any

import numpy as np

from ..operator import Forms, Operator
from ..render import Models, Renderer, Spectra, render_next
from ..simd import hot_loop
from .base import Normalisation, Prediction
from .zone_overlaps import Neighbours, zone_overlaps, zone_products

_TRACE = 1e-3  # of the noise in one voxel: keeps the ratio smooth where the model vanishes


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

    def log_likelihood(self, spectra: Spectra, forms: Forms) -> float:
        return self.constant + self._overlaps(spectra, forms)[2]

    def log_likelihoods(self, renderer: Renderer, models: Models, forms: Forms) -> np.ndarray:
        return self.constant + renderer.score_each(models, _score, self._setting(forms))

    def predict(self, spectra: Spectra, forms: Forms) -> Prediction:
        amplitudes, root = _conditional(*self.system(spectra, forms))
        intrinsic = spectra.by_cell(amplitudes)
        rows, index = spectra.rows[: spectra.count].copy(), spectra.index[: spectra.count].copy()

        def absorbed(weighted: np.ndarray) -> np.ndarray:
            return root @ zone_products(rows, index, np.ascontiguousarray(weighted, np.float32), self.zones)

        return Prediction(
            intrinsic, self._observer(forms), amplitudes, lambda other: other.by_cell(amplitudes), absorbed
        )

    def _overlaps(self, spectra: Spectra, forms: Forms) -> tuple[np.ndarray, np.ndarray, float]:
        return zone_overlaps(spectra.rows[: spectra.count], spectra.index, *self._setting(forms))

    def _setting(self, forms: Forms) -> tuple[Any, ...]:
        near = self._neighbours
        return *self._spectral, self._couplings, forms.linear, self._distant, near.runs, near.groups, self.zones


@hot_loop
def _score(values: np.ndarray, job: Any, count: int, setting: Any) -> int:
    for model in range(len(values)):
        rows, index, count = render_next(job, model, count)
        if count < 0:
            break
        values[model] = zone_overlaps(rows[:count], index, *setting)[2]
    return count


def _conditional(gram: np.ndarray, overlap: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The amplitudes' posterior mean, and a matrix R such that R'R is their covariance."""
    values, vectors = np.linalg.eigh(gram)
    root = (vectors / np.sqrt(1 + np.maximum(values, 0))).T  # rounding can make a large Gram matrix indefinite
    return 1 + root.T @ (root @ (overlap - gram.sum(1))), root


class Local(Azimuthal):
    """Place by place, after the beam: the model is scaled to the data's moment map.

    In ln L that would count the map's noise as signal, so there it stands for a brightness field before the beam.
    """

    name = "local"
    after_beam = True

    @staticmethod
    def pixel_scale(data_flux: np.ndarray, model_flux: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.maximum(data_flux, 0) / np.maximum(model_flux, _TRACE)


class Fixed(Azimuthal):
    """The density is given, or fitted like any other parameter."""

    name = "none"
    solves_brightness = False

    @staticmethod
    def pixel_scale(data_flux: np.ndarray, model_flux: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.ones(len(weights))
