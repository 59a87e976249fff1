"""Discs whose density falls as exp(−|z|/h): the exponential one (Freeman 1970), and the gas that is being fitted.

In the tables and their helpers, lengths are in units of the disc's own size.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, ClassVar

import numpy as np
from scipy.fft import fht
from scipy.interpolate import CubicSpline, PchipInterpolator
from scipy.special import gammainc, gammaincinv

from ..errors import OptionError
from ..models.galaxy.priors import Uniform
from . import parameters
from .component import Component, G
from .context import Context
from .splines import Spline

R_EFF_PER_SCALE_LENGTH = float(gammaincinv(2, 0.5))
_LONGEST_TAIL = 0.5  # of the last radius: the scale length beyond a profile that has not yet begun to fall
_FAINT = 1e-3  # of the peak: brighter light is interpolated in its logarithm, which an empty ring does not have
_STEEPEST_CUSP = 1.0  # e-folds from the first ring to the centre, lest one faint second ring make a spike
# The tables' ranges and steps set only the accuracy, which tests/mass checks against an independent code.
_LOG_X_RANGE = (-7, 5)  # of the table, in units of the last radius
_THINNEST = 1e-3  # tables are even in h below this, and in ln h above
_THICKNESS_AXIS = np.linspace(0, np.log1p(1e3 / _THINNEST), 48)


class ExponentialDisc(Component):
    """A disc of density exp(−R/Rd − |z|/h). It is thin unless `scale_height` or `axis_ratio` is given.

    A number or quantity is fixed, a scipy distribution is a prior, and what is left out gets a broad prior.

    Parameters
    ----------
    log_mass : float or distribution, optional
        log10 of the total mass in Msun.
    r_eff : float, quantity or distribution, optional
        The half-mass radius in kpc, which is 1.678 Rd.
    scale_height : float, quantity or distribution, optional
        h, in kpc.
    axis_ratio : float or distribution, optional
        h/Rd, from 0 to 1.
    """

    _PARAMETERS: ClassVar = {
        "log_mass": parameters.log_mass(6, 13),
        "r_eff": parameters.R_EFF,
        "scale_height": parameters.SCALE_HEIGHT,
        "axis_ratio": parameters.Coefficient(0, 1, Uniform(0, 1)),
    }

    def __init__(
        self, log_mass: Any = None, r_eff: Any = None, *, scale_height: Any = None, axis_ratio: Any = None
    ) -> None:
        thickness = {"scale_height": scale_height, "axis_ratio": axis_ratio}
        thickness = {key: value for key, value in thickness.items() if value is not None}
        if len(thickness) > 1:
            raise OptionError("Give an ExponentialDisc scale_height or axis_ratio, but not both.")
        super().__init__(log_mass=log_mass, r_eff=r_eff, **thickness)

    @staticmethod
    def _squared_speed(
        radius: np.ndarray, log_mass: Any, r_eff: Any, scale_height: Any = None, axis_ratio: Any = None
    ) -> np.ndarray:
        per_kpc = R_EFF_PER_SCALE_LENGTH / r_eff
        height = axis_ratio if scale_height is None else scale_height * per_kpc
        thickness = 0.0 if height is None else _thickness_coordinate(height)
        shape = _table(height is None)(np.log(radius * per_kpc), thickness)
        return G * 10.0**log_mass * per_kpc * np.exp(shape)

    @classmethod
    def _mass(
        cls, radius: np.ndarray, log_mass: Any, r_eff: Any, scale_height: Any = 0.0, axis_ratio: Any = 0.0
    ) -> np.ndarray:
        per_kpc = R_EFF_PER_SCALE_LENGTH / r_eff
        height = axis_ratio + scale_height * per_kpc
        return 10.0**log_mass * _within_sphere(lambda x: gammainc(2, x), radius * per_kpc, height)


@cache
def _table(thin: bool) -> Spline:
    """ln(V² Rd/GM) against ln(R/Rd)."""
    grid = _log_grid(0.1)
    speeds = _squared_speeds(grid, (1 + np.exp(2 * grid)) ** -1.5)  # the Hankel transform of exp(-R)
    kept, rows = (grid > -7) & (grid < 9), slice(1 if thin else None)
    return Spline(np.log(speeds[rows, None, kept]), _THICKNESS_AXIS[rows], [0], grid[kept])


class Gas(Component):
    """The fitted gas itself: its mass follows the fitted light, continued exponentially beyond the last ring.

    A number or quantity is fixed, and a scipy distribution is a prior.

    Parameters
    ----------
    log_mass : float or distribution, optional
        log10 of the total mass in Msun, with helium. Left out, it gets a broad prior.
    scale_height : float, quantity or distribution, optional
        h in exp(−|z|/h), in kpc. Left out, the gas is thin.
    """

    _PARAMETERS: ClassVar = {"log_mass": parameters.log_mass(6, 12), "scale_height": parameters.SCALE_HEIGHT}

    def __init__(self, log_mass: Any = None, *, scale_height: Any = None) -> None:
        super().__init__(log_mass=log_mass, **({} if scale_height is None else {"scale_height": scale_height}))

    def _constants(self, context: Context, name: str) -> dict[str, Any]:
        if context.light is None:
            raise OptionError(
                f"{name} is a Gas component, which takes its shape from a fit. "
                "To evaluate a model alone, use an ExponentialDisc or a Tabulated in its place."
            )
        radius, light = context.light
        known = np.isfinite(light) & (radius <= context.outermost)
        radius, light = radius[known], np.maximum(light[known], 0)
        if len(radius) < 2 or not light.any():
            raise OptionError(
                f"{name} is a Gas component, which needs light in two rings. "
                "Fit more rings (--rings), or use an ExponentialDisc in its place."
            )
        return {"radius": radius * context.kpc_per_arcsec(), "light": light / light.max()}

    def _distance_power(self) -> float:
        return -1.0

    @staticmethod
    def _prepared(constants: dict[str, Any]) -> dict[str, Any]:
        size, grid = float(constants["radius"][-1]), _log_grid(0.01)
        x, step = np.exp(grid), grid[1] - grid[0]
        density = _continued(constants["radius"] / size, constants["light"], x)
        within = CubicSpline(grid, density * x**2).antiderivative()
        total = float(within(grid[-1]))
        speeds = _squared_speeds(grid, fht(density * x, step, mu=0) / x / total)
        kept = (grid > _LOG_X_RANGE[0]) & (grid < _LOG_X_RANGE[1])
        # V²R is level at both ends, and unlike ln V² it allows an outward pull.
        pull = Spline((speeds * x)[:, None, kept], _THICKNESS_AXIS, [0], grid[kept])
        return {"size": size, "pull": pull, "within": CubicSpline(grid[kept], within(grid[kept]) / total)}

    @staticmethod
    def _squared_speed(
        radius: np.ndarray, log_mass: Any, size: float, pull: Spline, within: Any, scale_height: Any = 0.0
    ) -> np.ndarray:
        x = np.maximum(radius / size, np.exp(_LOG_X_RANGE[0]))
        return G * 10.0**log_mass / size * pull(np.log(x), _thickness_coordinate(scale_height / size)) / x

    @classmethod
    def _mass(
        cls, radius: np.ndarray, log_mass: Any, size: float, pull: Spline, within: Any, scale_height: Any = 0.0
    ) -> np.ndarray:
        share = _within_sphere(lambda x: within(np.clip(np.log(x), *_LOG_X_RANGE)), radius / size, scale_height / size)
        return 10.0**log_mass * share


def _continued(radius: np.ndarray, light: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The profile at any x. A cut at the last radius, x = 1, would put a spike in the curve there."""
    logs = np.log(light + _FAINT)
    if radius[0] > 0:
        rise = (logs[0] - logs[1]) * radius[0] / (radius[1] - radius[0])
        radius, logs = np.r_[0, radius], np.r_[logs[0] + min(rise, _STEEPEST_CUSP), logs]
    profile = PchipInterpolator(radius, logs)
    fall = max((profile(0.5) - logs[-1]) / 0.5, 1 / _LONGEST_TAIL)  # the mean slope of the outer half
    return np.maximum(np.exp(profile(np.minimum(x, 1))) - _FAINT, 0) * np.exp(-np.maximum(x - 1, 0) * fall)


def _thickness_coordinate(height: Any) -> Any:
    return np.log1p(height / _THINNEST)


def _log_grid(step: float) -> np.ndarray:
    """ln R, and also ln k. It is this wide so that the transforms' wrap-around does not matter."""
    half = round(30 / step)
    return step * np.arange(-half, half + 1)


def _squared_speeds(log_k: np.ndarray, transform: np.ndarray) -> np.ndarray:
    """V²/GM in the plane, (thickness, radius), from the Hankel transform of the surface density, 1 at k = 0."""
    k, heights = np.exp(log_k), _THINNEST * np.expm1(_THICKNESS_AXIS)[:, None]
    return fht(k * transform / (1 + k * heights), log_k[1] - log_k[0], mu=1)


def _within_sphere(within_cylinder: Callable[[np.ndarray], np.ndarray], radius: np.ndarray, height: Any) -> np.ndarray:
    """The mass within a sphere, as a sum over slices that hold equal shares of the layer."""
    height = np.maximum(height, 1e-12)
    share = -np.expm1(-radius / height)
    nodes, weights = np.polynomial.legendre.leggauss(24)
    slices = (-height * np.log1p(-share * (node + 1) / 2) for node in nodes)
    return share * sum(weight / 2 * within_cylinder(np.sqrt(radius**2 - z**2)) for z, weight in zip(slices, weights))
