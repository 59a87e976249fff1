"""The free parameters as a vector, and the ring values that a vector stands for."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..errors import OptionError
from ..model.rings import LIMITS, ROW, UNITS, Rings
from ..priors import Isotropic, Uniform, as_distribution, median, within
from .curves import Curve, built_in
from .options import ModelOptions, refuse_unknown

MOST_SAMPLED = 200


@dataclass(frozen=True)
class Parameter:
    name: str
    unit: str
    start: float
    step: float  # a change small enough to be safe, to begin probing with
    prior: Any
    quantity: str = ""  # the ring parameter that it sets
    ring: int | None = None
    periodic: bool = False
    projected: bool = False  # the prior is on this times sin(inc)
    roughness: float | None = None  # the prior is a step of this size from the ring before

    @property
    def prior_text(self) -> str:
        if self.roughness:
            return f"the ring before ± {self.roughness:g}"
        return f"{self.prior}{' in vrot sin(inc)' if self.projected else ''}"


@dataclass(frozen=True)
class Profile:
    """How one ring parameter depends on radius, and on the vector's elements `part`."""

    values: np.ndarray  # one, or one a ring: used when `part` is empty
    part: slice
    curve: Curve | None = None


@dataclass(frozen=True)
class Defaults:
    """What the cube and the first guess suggest for one ring parameter."""

    values: np.ndarray
    step: float
    limits: tuple[float, float]


class Tabulator:
    """Turns vectors into parameter tables at fixed radii."""

    def __init__(self, rings: Rings, profiles: Mapping[str, Profile], radii: np.ndarray, size: int) -> None:
        self._radii, self._curves = radii, []
        self.base = np.zeros((len(UNITS), len(radii)))
        matrix = np.zeros((*self.base.shape, size))
        self._angles = slice(0)
        for name, profile in profiles.items():
            count = profile.part.stop - profile.part.start
            if profile.curve:
                self._curves.append((name, profile.curve, profile.part))
            elif count:
                matrix[ROW[name], :, profile.part] = rings.interpolator(name, radii) if count > 1 else 1.0
                self._angles = profile.part if name == "pa" and count > 1 else self._angles
            else:
                self.base[ROW[name]] = rings.profile(name, profile.values, radii)
        self._matrix = matrix.reshape(-1, size)

    def __call__(self, vector: np.ndarray) -> np.ndarray:
        if self._angles.stop:
            vector = vector.copy()
            vector[self._angles] = np.unwrap(vector[self._angles], period=360)
        table = self.base + (self._matrix @ vector).reshape(self.base.shape)
        for name, curve, part in self._curves:
            values = curve.function(self._radii, **dict(zip(curve.priors, vector[part])))
            table[ROW[name]] = np.clip(values, *LIMITS.get(name, (-np.inf, np.inf)))
        return table


def build_parameters(
    options: ModelOptions,
    free: tuple[str, ...],
    rings: Rings,
    defaults: Mapping[str, Defaults],
    extras: list[Parameter],
    beam: float,
    ring_by_ring: bool,
) -> tuple[list[Parameter], dict[str, Profile]]:
    """The vector's elements in order, and each ring parameter's profile."""
    parameters: list[Parameter] = []
    profiles = {}
    for name in (*free, *(name for name in UNITS if name not in free)):
        default, first, curve = defaults[name], len(parameters), None
        at_rings = rings.profile(name, default.values, rings.radius)
        low, high = options.bounds.get(name, default.limits)
        prior = Isotropic(low, high) if name == "inc" else Uniform(low, high)
        one = Parameter(name, UNITS[name], float(np.median(at_rings)), default.step, prior, name)
        one = replace(one, periodic=name == "pa", projected=name == "vrot" and name not in options.bounds)
        per_ring = ring_by_ring or name in (*options.per_ring, *options.smoothness, "vrot", "density")
        per_ring = (per_ring or np.size(options.given.get(name, 0)) > 1) and name not in options.shared
        if name in options.curves:
            curve = options.curves[name]
            if not isinstance(curve, Curve):
                radii = np.linspace(rings.radius[0], rings.edges[-1], 20)
                curve = built_in(curve, name, radii, rings.profile(name, default.values, radii), (low, high), beam)
            parameters += _coefficients(one, curve, own=curve is options.curves[name])
        elif name in free and per_ring:
            for ring, start in enumerate(at_rings):
                roughness = options.smoothness.get(name) if ring else None
                parameters.append(replace(one, name=f"{name}_{ring}", start=start, ring=ring, roughness=roughness))
        elif name in free:
            parameters.append(one)
        profiles[name] = Profile(default.values, slice(first, len(parameters)), curve)
    parameters += extras
    if not parameters:
        raise OptionError("Nothing is free to fit. Name at least one parameter in free (--free).")
    if len(parameters) > MOST_SAMPLED and not ring_by_ring:
        raise OptionError(f"{len(parameters)} free parameters are more than {MOST_SAMPLED}. Use fewer rings (--rings).")
    refuse_unknown(options.priors, dict.fromkeys([*free, *(p.name for p in parameters)]), "priors (--prior)")
    can_project = "inc" in free and "inc" not in options.curves
    return [_with_prior(replace(p, projected=p.projected and can_project), options) for p in parameters], profiles


def _coefficients(whole: Parameter, curve: Curve, own: bool) -> list[Parameter]:
    coefficients = []
    for key, given in curve.priors.items():
        name = f"{whole.name}_{key}"
        prior = within(as_distribution(given, name), -np.inf, np.inf, name)
        start = float(curve.start.get(key, median(prior)))
        step = min(float(prior.ppf(0.51) - prior.ppf(0.5)), 0.05 * abs(start) or np.inf)
        projected = whole.projected and key == "amplitude" and not own
        coefficients.append(Parameter(name, curve.units.get(key, ""), start, step, prior, projected=projected))
    return coefficients


def _with_prior(parameter: Parameter, options: ModelOptions) -> Parameter:
    """`parameter` under the user's prior, if there is one, and started inside its support."""
    given = options.priors.get(parameter.name, options.priors.get(parameter.quantity))
    if given is not None:
        given = as_distribution(given, parameter.name)
        low, high = options.bounds.get(parameter.quantity, LIMITS.get(parameter.quantity, (-np.inf, np.inf)))
        if parameter.periodic and "pa" not in options.bounds:
            low, high = median(given) - 180, median(given) + 180
        elif not parameter.quantity and parameter.prior.support()[0] >= 0:
            low = 1e-9
        parameter = replace(parameter, prior=within(given, low, high, parameter.name), projected=False)
    low, high = parameter.prior.support()
    start = parameter.start
    if parameter.periodic:
        start = (start - (low + high) / 2 + 180) % 360 - 180 + (low + high) / 2
    inner_low, inner_high = parameter.prior.ppf(np.array([1e-4, 1 - 1e-4]))
    return replace(parameter, start=float(start if low < start < high else np.clip(start, inner_low, inner_high)))
