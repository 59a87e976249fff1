"""The ways to set a model's brightness: the values of `norm`."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

_TRACE = 1e-3  # of the noise in one voxel: keeps a ratio smooth where the model vanishes


def _by_ring(data_flux: np.ndarray, model_flux: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.full(len(weights), max(weights @ data_flux, 0.0) / max(weights @ model_flux, 1e-30))


def _by_pixel(data_flux: np.ndarray, model_flux: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.maximum(data_flux, 0) / np.maximum(model_flux, _TRACE)


def _unscaled(data_flux: np.ndarray, model_flux: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.ones(len(weights))


@dataclass(frozen=True)
class Normalisation:
    name: str
    # For the paper's residual: the factor for each pixel of one ring, from the moment maps there and their weights.
    pixel_scale: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
    solves_brightness: bool = True  # else the density is given or fitted
    has_map: bool = False
    after_beam: bool = False
    point_spacing: float = (
        1.0  # of the points that the disc is rendered from, in beam sigmas: a clump needs closer ones
    )


AZIMUTHAL = Normalisation("azimuthal", _by_ring)
MAP = Normalisation("map", _by_ring, has_map=True, point_spacing=0.55)
FIXED = Normalisation("none", _unscaled, solves_brightness=False)
# In ln L, scaling to the moment map would count its noise as signal, so there it stands for a field before the beam.
LOCAL = Normalisation("local", _by_pixel, after_beam=True)
NORMALISATIONS = {norm.name: norm for norm in (LOCAL, AZIMUTHAL, FIXED, MAP)}
