"""A galaxy: its parameters, and the gas that they stand for at any radius."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ...quantities import QUANTITIES
from ..rings import DEPARTURE_ROWS, LIMITS, ROW, UNITS, Rings
from .curves import Curve
from .joint_priors import Group
from .parameters import Parameter, Profile

# By name, arrays that broadcast to (vector, radius). What does not vary along an axis has a length of 1 there.
Rows = dict[str, np.ndarray]
_NEXT_RADIUS = 1.02  # for slopes


@dataclass(frozen=True)
class GasLayout:
    """The gas of some models is one array of (model, quantity, annulus)."""

    defaults: Mapping[str, float]  # each quantity in order, and its value in a model that lacks it
    annuli: int

    def table(self, rows: Rows, count: int = 1) -> np.ndarray:
        gas = np.empty((count, len(self.defaults), self.annuli))
        for k, (name, default) in enumerate(self.defaults.items()):
            gas[:, k] = rows.get(name, default)
        return gas


class Effect:
    """Something that changes the rings' own values: a departure, a mass model, another cube's frame."""

    changes: ClassVar[tuple[str, ...]] = ()
    motion_only: ClassVar[bool] = False  # it is rendered, but is no part of the rings' values
    needs_slope: ClassVar[bool] = False  # it reads the row "dispersion_slope": dln(vdisp)/dlnR
    shared: ClassVar[bool] = False  # among the cubes of a joint fit
    parameters: tuple[Parameter, ...] = ()
    groups: tuple[Group, ...] = ()

    def shapes(self, radii: np.ndarray) -> np.ndarray:
        """What `apply` needs that depends on the radii alone, and so is computed once. By default, the radii."""
        return radii

    def apply(self, rows: Rows, values: np.ndarray, shapes: np.ndarray, /) -> None:
        """Replaces some of `rows`. `values` is (vector, own parameter)."""
        raise NotImplementedError


@dataclass(frozen=True)
class Galaxy:
    rings: Rings
    parameters: list[Parameter]
    profiles: Mapping[str, Profile]
    light: Callable[[np.ndarray], np.ndarray] | None = None  # the density, unless it is given or fitted
    effects: tuple[Effect, ...] = ()
    groups: tuple[Group, ...] = ()
    shared: Collection[str] = ()  # in a joint fit, the parameters that it has in common with the first observation

    @property
    def names(self) -> list[str]:
        return [parameter.name for parameter in self.parameters]

    @property
    def start(self) -> np.ndarray:
        return np.array([parameter.start for parameter in self.parameters])

    def places_of(self, effect: Effect) -> list[int]:
        return [self.names.index(parameter.name) for parameter in effect.parameters]

    def at(self, radii: np.ndarray, motions: bool = False, only: Collection[str] = UNITS) -> "GasTable":
        """With `motions`, the gas as it is rendered: flows are added to vrot and vrad."""
        return GasTable(self, radii, motions, only)


class GasTable:
    """Turns vectors into the gas at fixed radii."""

    def __init__(self, galaxy: Galaxy, radii: np.ndarray, motions: bool, only: Collection[str]) -> None:
        self.radii = radii
        self._fixed: Rows = {}
        self._linear: list[tuple[str, slice, np.ndarray | None]] = []
        self._curves: list[tuple[str, slice, Curve, bool]] = []
        for name in only:
            profile = galaxy.profiles[name]
            count = profile.part.stop - profile.part.start
            if name == "density" and galaxy.light:
                self._fixed[name] = galaxy.light(radii)[None]
            elif profile.curve:
                at_once = _broadcasts(profile.curve, radii, galaxy.start[profile.part])
                self._curves.append((name, profile.part, profile.curve, at_once))
            elif count:
                self._linear.append(
                    (name, profile.part, galaxy.rings.interpolator(name, radii).T if count > 1 else None)
                )
            else:
                values = galaxy.rings.profile(name, profile.values, radii)
                self._fixed[name] = values[None] if np.ptp(values) else values[None, :1]
        self._effects = [
            (effect, np.array(galaxy.places_of(effect), int), effect.shapes(radii))
            for effect in galaxy.effects
            if set(effect.changes) & set(only) and (motions or not effect.motion_only)
        ]
        sloped = any(effect.needs_slope for effect, _, _ in self._effects)
        self._further_out = galaxy.at(radii * _NEXT_RADIUS, only=["vdisp"]) if sloped else None

    def rows(self, vectors: np.ndarray) -> Rows:
        rows = dict(self._fixed)
        for name, part, matrix in self._linear:
            values = vectors[:, part]
            if matrix is not None:
                values = (np.unwrap(values, period=360) if QUANTITIES[name].periodic else values) @ matrix
            rows[name] = values
        for name, part, curve, at_once in self._curves:
            rows[name] = np.clip(_along(curve, self.radii, vectors[:, part], at_once), *LIMITS[name])
        for effect, places, shapes in self._effects:
            if effect.needs_slope and self._further_out:
                ratio = (self._further_out.rows(vectors)["vdisp"] + 1e-3) / (rows["vdisp"] + 1e-3)
                rows["dispersion_slope"] = np.log(ratio) / np.log(_NEXT_RADIUS)
            effect.apply(rows, vectors[:, places], shapes)
            rows.pop("dispersion_slope", None)
        return rows

    def __call__(self, vectors: np.ndarray) -> np.ndarray:
        """The parameter table of a vector, or a stack of them."""
        stack = np.atleast_2d(vectors)
        rows = self.rows(stack)
        quantities = UNITS if rows.keys().isdisjoint(DEPARTURE_ROWS) else ROW
        tables = GasLayout(dict.fromkeys(quantities, 0.0), len(self.radii)).table(rows, len(stack))
        return tables if vectors.ndim > 1 else tables[0]


def _along(curve: Curve, radii: np.ndarray, coefficients: np.ndarray, at_once: bool) -> np.ndarray:
    if at_once:
        values = curve.function(radii, **dict(zip(curve.priors, coefficients.T[..., None])))
        return np.broadcast_to(values, (len(coefficients), len(radii)))
    each = [curve.function(radii, **dict(zip(curve.priors, one))) for one in coefficients]
    return np.array([np.broadcast_to(values, radii.shape) for values in each])


def _broadcasts(curve: Curve, radii: np.ndarray, start: np.ndarray) -> bool:
    """Whether a user's function takes columns of coefficients. It need not."""
    trials = np.array([start, start * 1.001 + 1e-6, start])
    one_by_one = _along(curve, radii, trials, False)
    try:
        return bool(np.allclose(_along(curve, radii, trials, True), one_by_one, rtol=1e-9, atol=0))
    except Exception:
        return False
