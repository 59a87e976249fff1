"""What every normalisation does."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from ..operator import Forms, Operator
from ..render import Models, Renderer, Spectra

_BRIGHT = 0.2  # of the peak
_POOR_FIT = 1.5  # reduced χ²: above it, a factor of 2 is nearer than 1


@dataclass(frozen=True)
class Prediction:
    """The best model for one set of kinematics."""

    intrinsic: np.ndarray  # (cell, padded channel), before the beam
    observe: Callable[[np.ndarray], np.ndarray]  # from such a cube to (pixel, channel)
    amplitudes: np.ndarray  # what each zone's density is multiplied by
    # The intrinsic cube of other kinematics, with the brightness held as it is here.
    held: Callable[[Spectra], np.ndarray] = Spectra.by_cell
    # For a cube of cells and the weighted form of another, `absorbed` of each gives vectors whose dot
    # product is the part of the cubes' overlap that the brightness parameters can take up.
    absorbed: Callable[[np.ndarray], np.ndarray] = lambda weighted: np.zeros(0)

    @cached_property
    def model(self) -> np.ndarray:
        return self.observe(self.intrinsic)


class Normalisation(ABC):
    """Sets the brightness of a rendered model, for the first fit and for the paper's residual."""

    name: ClassVar[str]  # the value of `norm`
    solves_brightness: ClassVar[bool] = True  # else the density is given or fitted
    has_map: ClassVar[bool] = False
    point_spacing: ClassVar[float] = 1.0  # of the points that the disc is rendered from, in beam sigmas
    after_beam: ClassVar[bool] = False

    def __init__(self, operator: Operator, zones: int) -> None:
        self.operator, self.zones = operator, zones

    def anchor(self, spectra: Spectra) -> None:  # noqa: B027
        """Makes ln L exact, with its slope, at this model. Where only nearby cells are coupled on each call, the
        faint coupling of distant ones is taken from here. It must not be called while another thread samples."""

    @abstractmethod
    def log_likelihood(self, spectra: Spectra, forms: Forms) -> float: ...

    @abstractmethod
    def log_likelihoods(self, renderer: Renderer, models: Models, forms: Forms) -> np.ndarray: ...

    @abstractmethod
    def predict(self, spectra: Spectra, forms: Forms) -> Prediction: ...

    def noise_excess(self, spectra: Spectra) -> float:
        """The reduced χ² where the galaxy is bright, as a power of two; 1 unless it is clearly more."""
        covariance, model = self.operator.covariance, self.predict(spectra, self.operator.nominal).model
        bright, white = model >= _BRIGHT * model.max(), covariance.whiten(self.operator.data - model)
        expected = max(bright.mean() * covariance.expected_chi2, 1.0)
        reduced = np.sum((white @ covariance.precision * white)[bright]) / expected
        return 2.0 ** round(np.log2(reduced)) if reduced > _POOR_FIT + 6 / np.sqrt(expected) else 1.0

    @staticmethod
    def pixel_scale(data_flux: np.ndarray, model_flux: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The factor for each pixel of one ring, given the moment maps there: by default, the ring's mean."""
        return np.full(len(weights), max(weights @ data_flux, 0.0) / max(weights @ model_flux, 1e-30))

    def _observer(self, forms: Forms) -> Callable[[np.ndarray], np.ndarray]:
        return lambda intrinsic: forms.response @ intrinsic[:, : self.operator.instrument.channels]
