"""Discs whose density falls as exp(−|z|/h), for any radial profile. Lengths are in units of the disc's own size."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.fft import fht

_THINNEST = 1e-3  # tables are even in h below this, and in ln h above


def thickness_coordinate(height: Any) -> Any:
    return np.log1p(height / _THINNEST)


THICKNESS_AXIS = np.linspace(0, thickness_coordinate(1e3), 48)


def log_grid(step: float) -> np.ndarray:
    """ln R, and also ln k. It is this wide so that the transforms' wrap-around does not matter."""
    half = round(30 / step)
    return step * np.arange(-half, half + 1)


def squared_speeds(log_k: np.ndarray, transform: np.ndarray) -> np.ndarray:
    """V²/GM in the plane, (thickness, radius), from the Hankel transform of the surface density, 1 at k = 0."""
    k, heights = np.exp(log_k), _THINNEST * np.expm1(THICKNESS_AXIS)[:, None]
    return fht(k * transform / (1 + k * heights), log_k[1] - log_k[0], mu=1)


def within_sphere(within_cylinder: Callable[[np.ndarray], np.ndarray], radius: np.ndarray, height: Any) -> np.ndarray:
    """The mass within a sphere, as a sum over slices that hold equal shares of the layer."""
    height = np.maximum(height, 1e-12)
    share = -np.expm1(-radius / height)
    nodes, weights = np.polynomial.legendre.leggauss(24)
    slices = (-height * np.log1p(-share * (node + 1) / 2) for node in nodes)
    return share * sum(weight / 2 * within_cylinder(np.sqrt(radius**2 - z**2)) for z, weight in zip(slices, weights))
