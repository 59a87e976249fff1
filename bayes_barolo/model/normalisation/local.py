"""Pixel by pixel, after the beam: the model's moment map is made equal to the data's."""

import numpy as np

from ..operator import Forms
from ..render import Spectra
from .base import Normalisation, Prediction

_TRACE = 1e-3  # of the noise in one voxel: keeps the ratio smooth where the model vanishes


class Local(Normalisation):
    """Data and model are summed over the same channels, so wings outside them bias nothing."""

    name = "local"
    after_beam = True

    def log_likelihood(self, spectra: Spectra, forms: Forms, clumpiness: float = 1.0) -> float:
        residual = self.operator.data - self.predict(spectra, forms).model
        return float(self.operator.normalisation - self.operator.covariance.chi2(residual) / 2)

    def predict(self, spectra: Spectra, forms: Forms, clumpiness: float = 1.0) -> Prediction:
        intrinsic = spectra.by_cell()
        model, window = self._observed(intrinsic, forms), self.operator.window
        data_flux, model_flux = (self.operator.data * window).sum(1), (model * window).sum(1)
        # A ratio of two noise-sized sums would be wild, so faint pixels lean towards the smooth model.
        lean = 0.1 * window.sum(1) / (np.abs(model_flux) + 0.1) + _TRACE
        scale = (data_flux + lean) / (np.abs(model_flux) + lean)
        return Prediction(intrinsic, model * scale[:, None], np.ones(self.zones))

    @staticmethod
    def pixel_scale(data_flux: np.ndarray, model_flux: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.maximum(data_flux, 0) / np.maximum(model_flux, _TRACE)
