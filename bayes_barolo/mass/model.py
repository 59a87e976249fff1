"""Components added together, and their TOML files."""

import inspect
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np

from .._plaintext.decoding import read_lines
from .._plaintext.values import locate
from .._units import as_array, as_float
from ..errors import OptionError
from ..models.galaxy.gravity import checked, support
from .component import KINDS, BoundComponent, Component
from .context import Context, checked_cosmology, checked_distance, checked_redshift, distance_prior, doubt_distance
from .discs import R_EFF_PER_SCALE_LENGTH
from .fitted import BoundMass, FittedMass, chosen
from .parameters import Arcsec

_MOST_COMPONENTS = 50  # a guard against a runaway file: far more than any data could tell apart
_SETTINGS = ("pressure", "redshift", "distance", "cosmology")


class Model:
    """A galaxy's mass, as a sum of components. Give it to `fit` as ``mass=``, or evaluate it alone.

    Parameters
    ----------
    pressure : {"constant-thickness", "self-gravitating", "none"}
        How the gas's pressure lowers its rotation. For an exponential disc of one dispersion, Vc² − V² is σ² R/Rd,
        twice that, or zero.
    redshift : float, optional
        Sets the scale, and the critical density for `NFW`. By default the cube's.
    distance : float, quantity or distribution, optional
        The angular-diameter distance in Mpc. It sets the scale in place of the redshift. By default the fit's.
        With a distribution, `distance` is a parameter of the fit.
    cosmology : astropy cosmology or its name, optional
        By default Planck18.
    **components
        The keyword names a component and its parameters: ``disc=`` gives ``disc_log_mass``.
    """

    def __init__(
        self,
        pressure: str = "constant-thickness",
        redshift: float | None = None,
        distance: Any = None,
        cosmology: Any = None,
        **components: Component,
    ) -> None:
        if isinstance(pressure, Component) or not components:
            raise OptionError("A mass Model needs components, each by name, as in Model(disc=ExponentialDisc()).")
        if len(components) > _MOST_COMPONENTS:
            raise OptionError(f"A mass Model can have at most {_MOST_COMPONENTS} components, not {len(components)}.")
        for name, component in components.items():
            if not isinstance(component, Component):
                raise OptionError(
                    f"{name}={component!r} is not a component. A Model takes pressure, redshift, distance, cosmology "
                    f"and components such as {name}=ExponentialDisc(); the kinds are {', '.join(sorted(KINDS))}."
                )
            if not name.isidentifier():
                raise OptionError(f"Name the component {name!r} with a letter, then letters, digits or underscores.")
        self.pressure, self.components = checked(pressure), components
        self.redshift, self.distance = checked_redshift(redshift), checked_distance(distance)
        self.cosmology, self._distance_prior = checked_cosmology(cosmology), distance_prior(distance)

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> "Model":
        """Read a model from a TOML file.

        Parameters
        ----------
        path : path
            The model's own arguments stand at the top. Each component is a ``[name]`` section, with its ``type``
            and its arguments. Velocity tables are found relative to this file.
        """
        path = Path(path).expanduser()
        arguments = _read_arguments(path)
        try:
            return cls(**arguments)
        except OptionError as error:
            raise OptionError(f"In the mass model {path}: {error}") from error

    def circular_velocity(
        self, radius: Any, component: str | None = None, *, values: Mapping[str, Any] | None = None
    ) -> u.Quantity:
        """The circular velocity in the plane. It is negative where the pull is outwards.

        Parameters
        ----------
        radius : array or quantity
            In kpc, or as an angle.
        component : str, optional
            One component's name. By default all together.
        values : dict, optional
            A value for each parameter that is not fixed, as in ``{"disc_log_mass": 10.7}``.
        """
        kpc = self._kpc(radius, "radius")
        return self._alone(values, component).circular_velocity(kpc.ravel()).reshape(kpc.shape) * (u.km / u.s)

    def rotation_velocity(
        self,
        radius: Any,
        vdisp: Any,
        scale_length: Any = None,
        *,
        dispersion_slope: Any = 0.0,
        values: Mapping[str, Any] | None = None,
    ) -> u.Quantity:
        """The rotation of an exponential disc of gas, slowed by its pressure. It is zero where that exceeds gravity.

        Parameters
        ----------
        radius : array or quantity
            In kpc, or as an angle.
        vdisp : float, array or quantity
            The gas's dispersion in km/s: one value, or one at each radius.
        scale_length : float or quantity, optional
            The gas's Rd, in kpc or as an angle. By default that of the main disc.
        dispersion_slope : float or array
            dlnσ/dlnR, if the dispersion changes with radius.
        values : dict, optional
            As for `circular_velocity`.
        """
        kpc, model = self._kpc(radius, "radius"), self._alone(values)
        sigma, slope = as_array(vdisp, "km/s", "vdisp"), as_array(dispersion_slope, "", "dispersion_slope")
        if (sigma < 0).any() or not {sigma.shape, slope.shape} <= {(), kpc.shape}:
            raise OptionError("Give one vdisp, not negative, and one dispersion_slope; or one at each radius.")
        if scale_length is not None:
            length = as_float(self._kpc(scale_length, "scale_length"), "", "scale_length")
        else:
            length = np.inf if self.pressure == "none" else model.effective_radius[0] / R_EFF_PER_SCALE_LENGTH
        if not length > 0:
            raise OptionError("Give scale_length, the gas's exponential scale length in kpc, above zero.")
        squared = model.squared_speed(kpc.ravel()).reshape(kpc.shape)
        squared = squared - support(self.pressure, kpc, sigma, -kpc / length, slope)
        return np.sqrt(np.maximum(squared, 0)) * (u.km / u.s)

    def enclosed_mass(
        self, radius: Any, component: str | None = None, *, values: Mapping[str, Any] | None = None
    ) -> u.Quantity:
        """The mass within a sphere. A `Tabulated` component's shape is unknown, so it counts as R V|V|/G.

        Parameters
        ----------
        radius, component, values
            As for `circular_velocity`.
        """
        kpc = self._kpc(radius, "radius")
        return self._alone(values, component).enclosed_mass(kpc.ravel()).reshape(kpc.shape) * u.Msun

    def dark_matter_fraction(self, radius: Any = None, *, values: Mapping[str, Any] | None = None) -> u.Quantity:
        """The halos' share of Vc².

        Parameters
        ----------
        radius : array or quantity, optional
            In kpc, or as an angle. By default the main disc's `r_eff`.
        values : dict, optional
            As for `circular_velocity`.
        """
        model = self._alone(values)
        if radius is None and model.main_disc is None:
            raise OptionError("The model has no disc with an r_eff. Give radius.")
        kpc = self._kpc(model.effective_radius[0] if radius is None else radius, "radius")
        return u.Quantity(model.dark_matter_fraction(kpc.ravel()).reshape(kpc.shape))

    def __repr__(self) -> str:
        place = {
            "redshift": self.redshift,
            "distance": str(self._distance_prior) if self._distance_prior else self.distance,
            "cosmology": self.cosmology,
        }
        given = {"pressure": self.pressure} | place | self.components
        return f"Model({', '.join(f'{key}={value!r}' for key, value in given.items() if value is not None)})"

    def _bind(
        self, *, redshift: float | None, distance: Any, outermost: float, light_radius: np.ndarray, light: np.ndarray
    ) -> BoundMass:
        """The model in a fit. Angles are in arcsec, and `distance` in Mpc."""
        prior = self._distance_prior if self.distance or self.redshift else distance_prior(distance)
        distance, redshift = self._context().completed(redshift, distance)
        doubt_distance(distance, redshift, self.cosmology)
        profile = np.asarray(light_radius, dtype=float), np.asarray(light, dtype=float)
        context = Context(distance, redshift, self.cosmology, outermost, profile, prior)
        return BoundMass(self.components, self.pressure, context, outermost)

    def _context(self) -> Context:
        return Context(self.distance, self.redshift, self.cosmology)

    def _kpc(self, length: Any, name: str) -> np.ndarray:
        unit = getattr(length, "unit", None)
        if unit is not None and unit.is_equivalent(u.arcsec):
            kpc = np.asarray(as_array(length, "arcsec", name) * self._context().kpc_per_arcsec())
        else:
            kpc = as_array(length, "kpc", name)
        if (kpc < 0).any():
            raise OptionError(f"{name} must not be negative.")
        return kpc

    def _alone(self, values: Mapping[str, Any] | None, component: str | None = None) -> FittedMass:
        """The model as one sample, on a scale of 1 kpc to the arcsec."""
        values = dict(values or {})
        known = [f"{name}_{key}" for name, part in self.components.items() for key in part._given]
        if unknown := [key for key in values if key not in known]:
            raise OptionError(f"The mass model has no parameter {unknown[0]!r}, only {', '.join(known)}.")
        terms, missing = {}, []
        for name in chosen(self.components, component):
            part = self.components[name]
            given = part._given | {
                key: part._PARAMETERS[key].read(values[full_name], full_name)
                for key in part._given
                if (full_name := f"{name}_{key}") in values
            }
            missing += [f"{name}_{key}" for key, value in given.items() if not isinstance(value, float | Arcsec)]
            terms[name] = BoundComponent.of(part, given, name, self._context(), 0)
        if missing:
            raise OptionError(
                f"To evaluate the model alone, fix {', '.join(missing)}, or give values={{{missing[0]!r}: ...}}."
            )
        return FittedMass(terms, np.empty((1, 0)), self.pressure, 1.0, np.nan)


def _read_arguments(path: Path) -> dict[str, Any]:
    """The arguments of `Model`."""
    lines = read_lines(path, "mass model")
    try:
        document = tomllib.loads("\n".join(lines))
    except RecursionError as error:
        raise OptionError(f"The mass model {path} nests its brackets too deeply. It needs no arrays.") from error
    except ValueError as error:  # also a number of thousands of digits
        place = re.search(r"at line (\d+)", str(error))
        line = lines[int(place[1]) - 1] if place else lines[-1]
        raise OptionError(
            f"The mass model {path} is not valid TOML: {error}: {line.strip()[:80]!r}. "
            "Write each key once, as key = value, "
            'with decimal points, / in paths, and quotes round words, units and priors ("5 kpc", "norm:10.7,0.2").'
        ) from error
    arguments: dict[str, Any] = {}
    for name, entry in document.items():
        try:
            if name.lower() in _SETTINGS:
                _add(arguments, name.lower(), entry)
            elif isinstance(entry, dict):
                arguments[name] = _component(entry, path.parent)
            else:
                raise OptionError(f"Before the first [section], the keys are {', '.join(_SETTINGS)}.")
        except OptionError as error:
            raise OptionError(f"In the mass model {path}, at {name}: {error}") from error
    if set(arguments) <= set(_SETTINGS):
        raise OptionError(f'The mass model {path} has no component. Add one, as [disc] and type = "ExponentialDisc".')
    return arguments


def _add(arguments: dict[str, Any], key: str, value: Any) -> None:
    if key in arguments:
        raise OptionError(f"{key} is given twice. Keep one.")
    arguments[key] = value


def _component(section: dict[str, Any], folder: Path) -> Component:
    given: dict[str, Any] = {}
    for key, value in section.items():
        _add(given, key.lower().replace("-", "_"), value)
    written = given.pop("type", None)
    kind = {_plain(name): kind for name, kind in KINDS.items()}.get(_plain(str(written)))
    if kind is None:
        problem = "It has no type" if written is None else f"There is no type {written!r}"
        raise OptionError(f'{problem}. Give type = "NAME", with one of {", ".join(sorted(KINDS))}.')
    keys = inspect.signature(kind).parameters
    if unknown := [key for key in given if key not in keys]:
        mend = f" Move {unknown[0]} above the first [section]." if unknown[0] in _SETTINGS else ""
        raise OptionError(f"{kind.__name__} has no {unknown[0]!r}, only {', '.join(keys)}.{mend}")
    if isinstance(given.get("file"), str):
        given["file"] = locate(str(folder / Path(given["file"].replace("\\", "/")).expanduser()), None)
    return kind(**given)


def _plain(name: str) -> str:
    return re.sub(r"[\s_-]", "", name.lower()).replace("disk", "disc").replace("é", "e")
