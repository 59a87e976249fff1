"""Parameters that are a function of radius."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...errors import OptionError
from ..rings import UNITS
from .priors import LogUniform, Uniform


@dataclass(frozen=True)
class Curve:
    """`function(radius, **coefficients)`, with a prior for each coefficient.

    A coefficient starts from its entry in `start`, or else from its prior's median.
    """

    function: Callable[..., np.ndarray]
    priors: Mapping[str, Any]
    start: Mapping[str, float] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)


def arctan(radius: np.ndarray, amplitude: float, scale: float) -> np.ndarray:
    return amplitude * (2 / np.pi) * np.arctan(radius / scale)


def tanh(radius: np.ndarray, amplitude: float, scale: float) -> np.ndarray:
    return amplitude * np.tanh(radius / scale)


def linear(radius: np.ndarray, intercept: float, slope: float) -> np.ndarray:
    return intercept + slope * radius


_RISING = {"arctan": arctan, "tanh": tanh}
CURVES = (*_RISING, "linear")


def built_in(
    kind: str, name: str, radii: np.ndarray, values: np.ndarray, limits: tuple[float, float], beam: float
) -> Curve:
    """The curve `kind` for parameter `name`, started close to `values` at `radii`."""
    unit, outer = UNITS[name], max(radii[-1], beam)
    if kind == "linear":
        slope, intercept = np.polyfit(radii, values, 1)
        steepest = (limits[1] - limits[0]) / outer
        priors = {"intercept": Uniform(*limits), "slope": Uniform(-steepest, steepest)}
        return Curve(
            linear,
            priors,
            {"intercept": intercept, "slope": slope},
            {"intercept": unit, "slope": f"{unit}/arcsec"},
        )
    if kind not in _RISING:
        raise OptionError(f"curves (--curve) takes {', '.join(CURVES)} or a Curve, not {kind!r}.")
    scales = np.geomspace(beam / 20, 2 * outer, 40)
    shapes = np.array([_RISING[kind](radii, 1.0, scale) for scale in scales])
    amplitudes = shapes @ values / np.sum(shapes**2, axis=1)
    best = np.argmin(np.sum((amplitudes[:, None] * shapes - values) ** 2, axis=1))
    return Curve(
        _RISING[kind],
        {"amplitude": Uniform(*limits), "scale": LogUniform(beam / 50, 5 * outer)},
        {"amplitude": amplitudes[best], "scale": scales[best]},
        {"amplitude": unit, "scale": "arcsec"},
    )
