"""What every normalisation does."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.linalg import lapack

from ..operator import Forms, Operator
from ..render import Spectra


@dataclass(frozen=True)
class Prediction:
    """The best model for one set of kinematics."""

    intrinsic: np.ndarray  # (cell, padded channel), before the beam
    model: np.ndarray  # (pixel, channel)
    amplitudes: np.ndarray  # what each zone's density is multiplied by
    # The intrinsic cube of other kinematics, with the brightness held as it is here.
    held: Callable[[Spectra], np.ndarray] = Spectra.by_cell
    # For a cube of cells and the weighted form of another, `absorbed` of each gives vectors whose dot
    # product is the part of the cubes' overlap that the brightness parameters can take up.
    absorbed: Callable[[np.ndarray], np.ndarray] = lambda weighted: np.zeros(0)


class Normalisation(ABC):
    """Sets the brightness of a rendered model, for ln L and for the paper's residual."""

    name: ClassVar[str]  # the value of `norm`
    solves_brightness: ClassVar[bool] = True  # else the density is given or fitted
    has_map: ClassVar[bool] = False
    caution: ClassVar[str] = ""  # what the user of a posterior should be warned of
    widening: ClassVar[float] = 1.0  # of a posterior's errors
    point_spacing: ClassVar[float] = 1.0  # of the points that the disc is rendered from, in beam sigmas
    few_cells: ClassVar[int] = 5000  # cells are made coarser to stay below this many
    after_beam: ClassVar[bool] = False

    def __init__(self, operator: Operator, zones: int) -> None:
        self.operator, self.zones = operator, zones

    @abstractmethod
    def log_likelihood(self, spectra: Spectra, forms: Forms, clumpiness: float = 1.0) -> float: ...

    @abstractmethod
    def predict(self, spectra: Spectra, forms: Forms, clumpiness: float = 1.0) -> Prediction: ...

    @staticmethod
    def pixel_scale(data_flux: np.ndarray, model_flux: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The factor for each pixel of one ring, given the moment maps there: by default, the ring's mean."""
        return np.full(len(weights), max(weights @ data_flux, 0.0) / max(weights @ model_flux, 1e-30))

    def _observed(self, intrinsic: np.ndarray, forms: Forms) -> np.ndarray:
        return forms.response @ intrinsic[:, : self.operator.instrument.channels]


def marginal(gram: np.ndarray, overlap: np.ndarray, mean: np.ndarray, spread: np.ndarray) -> float:
    """ln of the integral of exp(a·overlap - a·gram·a/2) over independent Gaussian priors on the amplitudes a."""
    pulled = gram @ mean
    size = len(mean)
    # With the right-hand side as a last row, one Cholesky factor also solves the system.
    bordered = np.empty((size + 1, size + 1))
    np.multiply(gram * spread, spread[:, None], out=bordered[:size, :size])
    bordered[size, :size] = bordered[:size, size] = (overlap - pulled) * spread
    bordered[size, size] = 1e30
    bordered.flat[:: size + 2] += 1
    try:
        factor = np.linalg.cholesky(bordered)
    except np.linalg.LinAlgError:
        return -np.inf
    solved = factor[size, :size]
    return float(mean @ (overlap - pulled / 2) + solved @ solved / 2 - np.log(factor.diagonal()[:size]).sum())


def conditional(
    gram: np.ndarray, overlap: np.ndarray, mean: np.ndarray, spread: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The amplitudes' posterior mean, and a matrix R such that R'R is their covariance."""
    scaled = gram * np.outer(spread, spread)
    factor, failed = lapack.dpotrf(scaled + np.eye(len(mean)), lower=1)
    if failed:  # rounding has made a large Gram matrix slightly indefinite
        values, vectors = np.linalg.eigh(scaled)
        root = (vectors / np.sqrt(1 + np.maximum(values, 0))).T * spread
    else:
        root = lapack.dtrtri(factor, lower=1)[0] * spread
    return mean + root.T @ (root @ (overlap - gram @ mean)), root
