"""The gas in projection: the quantities g that a cube is most nearly linear in, such as V sin i, cos² i and σ².

Arrays are (model, quantity, annulus). Each map has its gradient beside it.
"""

import math

import numpy as np

from ..models.rings import FLOW_COS3, FLOW_SIN3, INC, PA, VDISP, VRAD, VROT, WIND_SHARE, WIND_SHIFT, WIND_VDISP, Z0
from ..models.simd import hot_loop
from .forward import LSF_SIGMA

SPEEDS = (VROT, VRAD, FLOW_COS3, FLOW_SIN3)  # in g, these are multiplied by sin(inc)
WIDTHS = (VDISP, LSF_SIGMA)  # these are squared
WIND = (WIND_VDISP, WIND_SHIFT)  # and these are multiplied by the wind's share
_TINY = 1e-12


def displacement(reference: np.ndarray, gas: np.ndarray) -> np.ndarray:
    """g − g₀, where `reference` is g₀."""
    moved = project(gas) - reference
    moved[:, PA] -= 360 * np.rint(moved[:, PA] / 360)
    return moved


@hot_loop
def project(gas: np.ndarray) -> np.ndarray:
    projected = gas.copy()
    for k in range(len(gas)):
        for a in range(gas.shape[2]):
            own, inc = projected[k, :, a], math.radians(gas[k, INC, a])
            own[INC], own[Z0] = math.cos(inc) ** 2, (own[Z0] * math.sin(inc)) ** 2
            for row in SPEEDS:
                own[row] *= math.sin(inc)
            for row in WIND:
                own[row] *= own[WIND_SHARE]
            for row in WIDTHS:
                own[row] **= 2
    return projected


@hot_loop
def project_gradient(gas: np.ndarray, by_projected: np.ndarray) -> np.ndarray:
    """From a gradient with respect to `project(gas)`, the gradient with respect to `gas`."""
    by_gas = by_projected.copy()
    for k in range(len(gas)):
        for a in range(gas.shape[2]):
            own, by = gas[k, :, a], by_gas[k, :, a]
            sin, cos = math.sin(math.radians(own[INC])), math.cos(math.radians(own[INC]))
            by_sine = 2 * sin * (own[Z0] ** 2 * by[Z0] - by[INC])
            by[Z0] *= 2 * own[Z0] * sin**2
            for row in SPEEDS:
                by_sine += own[row] * by[row]
                by[row] *= sin
            for row in WIND:
                by[WIND_SHARE] += own[row] * by[row]
                by[row] *= own[WIND_SHARE]
            for row in WIDTHS:
                by[row] *= 2 * own[row]
            by[INC] = math.radians(by_sine * cos)
    return by_gas


@hot_loop
def deproject(projected: np.ndarray) -> np.ndarray:
    gas = projected.copy()
    for k in range(len(gas)):
        for a in range(gas.shape[2]):
            own, sin = gas[k, :, a], math.sqrt(max(1 - projected[k, INC, a], _TINY))
            own[INC], own[Z0] = math.degrees(math.acos(math.sqrt(own[INC]))), math.sqrt(own[Z0]) / sin
            for row in SPEEDS:
                own[row] /= sin
            for row in WIND:
                own[row] /= own[WIND_SHARE] + _TINY
            for row in WIDTHS:
                own[row] = math.sqrt(own[row])
    return gas


@hot_loop
def deproject_gradient(gas: np.ndarray, by_gas: np.ndarray) -> np.ndarray:
    """The inverse of `project_gradient`."""
    by_projected = by_gas.copy()
    for k in range(len(gas)):
        for a in range(gas.shape[2]):
            own, by = gas[k, :, a], by_projected[k, :, a]
            sin, cos = math.sin(math.radians(own[INC])) + _TINY, math.cos(math.radians(own[INC])) + _TINY
            by_sine = math.degrees(by[INC]) / cos
            by[Z0] /= 2 * own[Z0] * sin**2 + _TINY
            for row in SPEEDS:
                by[row] /= sin
                by_sine -= own[row] * by[row]
            for row in WIND:
                by[row] /= own[WIND_SHARE] + _TINY
                by[WIND_SHARE] -= own[row] * by[row]
            for row in WIDTHS:
                by[row] /= 2 * own[row] + _TINY
            by[INC] = own[Z0] ** 2 * by[Z0] - by_sine / (2 * sin)
    return by_projected
