"""The flattened Sérsic spheroid (Noordermeer 2008)."""

from functools import cache
from typing import Any, ClassVar

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import expit, gammaincinv, gammaln, logsumexp

from ..models.galaxy.priors import Uniform
from . import parameters
from .component import Component, G
from .splines import Spline

_INDEX = parameters.Coefficient(0.3, 10, Uniform(0.5, 6))  # what the table holds; and from bars to giant ellipticals
# The grids' sizes and steps set only the accuracy, which tests/mass checks against an independent code.
_LOG_INDEX = np.linspace(np.log(_INDEX.low), np.log(_INDEX.high), 24)
_ROOT_RATIO = np.linspace(0, 1, 14)  # the curve changes fastest in the flattest systems
_LOG_X = np.arange(-9, 8, 0.1)  # ln(R/Re)
_LOG_M = np.arange(-30, 18, 0.04)  # the same for the spheroids that make up the body


class Sersic(Component):
    """An oblate spheroid that has a Sérsic profile when seen face-on: a bulge, or a thick disc.

    A number or quantity is fixed, a scipy distribution is a prior, and what is left out gets a broad prior.

    Parameters
    ----------
    log_mass : float or distribution, optional
        log10 of the total mass in Msun.
    r_eff : float, quantity or distribution, optional
        The projected half-mass radius along the major axis, in kpc.
    index : float or distribution, optional
        The Sérsic index, from 0.3 to 10.
    axis_ratio : float or distribution, optional
        The intrinsic axis ratio, from 0 (a thin disc) to 1 (a sphere).
    """

    _PARAMETERS: ClassVar = {
        "log_mass": parameters.log_mass(6, 13),
        "r_eff": parameters.R_EFF,
        "index": _INDEX,
        "axis_ratio": parameters.Coefficient(0, 1, Uniform(0.05, 1)),  # round: as flat as the thinnest discs
    }

    def __init__(self, log_mass: Any = None, r_eff: Any = None, index: Any = None, axis_ratio: Any = None) -> None:
        super().__init__(log_mass=log_mass, r_eff=r_eff, index=index, axis_ratio=axis_ratio)

    @staticmethod
    def _squared_speed(radius: np.ndarray, log_mass: Any, r_eff: Any, index: Any, axis_ratio: Any) -> np.ndarray:
        shape = _speed_table()(np.log(radius / r_eff), np.log(index), np.sqrt(np.abs(axis_ratio)))
        return G * 10.0**log_mass / r_eff * np.exp(shape)

    @classmethod
    def _mass(cls, radius: np.ndarray, log_mass: Any, r_eff: Any, index: Any, axis_ratio: Any) -> np.ndarray:
        return 10.0**log_mass * np.exp(_mass_table()(np.log(radius / r_eff), np.log(index), np.sqrt(axis_ratio)))


@cache
def _shells() -> np.ndarray:
    """dM/dm, (m, index), for unit mass and radius: Abel's integral, with R = m cosh t. Flattening leaves it alone."""
    step = 0.2
    log_radius = _LOG_M[:, None] + np.log(np.cosh(np.arange(step / 2, 32, step)))
    columns = []
    for n in np.exp(_LOG_INDEX):
        b = gammaincinv(2 * n, 0.5)
        log_gradient = (1 / n - 1) * log_radius - b * np.exp(log_radius / n)
        log_scale = (2 * n + 1) * np.log(b) - gammaln(2 * n) + np.log(2 * step / (np.pi * n**2))
        columns.append(np.exp(log_scale + 2 * _LOG_M + logsumexp(log_gradient, axis=1)))
    return np.transpose(columns)


def _quarter_turn(step: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Sines, cosines and weights for an integral over 0 to 90°. They crowd at the ends, where the integrands peak."""
    share = expit(np.arange(-20, 14, step))
    return np.sin(share * np.pi / 2), np.cos(share * np.pi / 2), share * (1 - share) * step * np.pi / 2


@cache
def _speed_table() -> Spline:
    """ln(V² Re/GM), from V² = G ∫ dM / √(R² − e²m²) with m = R sin t."""
    sin, cos, weights = _quarter_turn(0.15)
    shells = CubicSpline(_LOG_M, _shells())(_LOG_X[:, None] + np.log(sin))
    kernel = weights * cos / np.hypot(cos, _ROOT_RATIO[:, None] ** 2 * sin)
    return Spline(np.log(np.einsum("xtn,qt->nqx", shells, kernel, optimize=True)), _LOG_INDEX, _ROOT_RATIO, _LOG_X)


@cache
def _mass_table() -> Spline:
    """ln of the share within a sphere. At latitude t, a sphere of radius r reaches m = r / √(cos²t + q² sin²t)."""
    sin, cos, weights = _quarter_turn(0.5)
    within = CubicSpline(_LOG_M, _shells() * np.exp(_LOG_M)[:, None]).antiderivative()
    reaches = (_LOG_X[:, None] - np.log(np.hypot(cos, root**2 * sin)) for root in _ROOT_RATIO)
    shares = [np.einsum("xtn,t->nx", within(reach), weights * cos) for reach in reaches]
    return Spline(np.log(np.stack(shares, axis=1)), _LOG_INDEX, _ROOT_RATIO, _LOG_X)
