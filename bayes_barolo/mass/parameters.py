"""What a component's parameter may be, and what the user said of it."""

import math
import reprlib
from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np

from .._plaintext.values import is_number, number
from .._units import as_float
from ..errors import OptionError
from ..models.galaxy.priors import LogUniform, Uniform, as_distribution, describe, is_distribution, median, within


@dataclass(frozen=True)
class Arcsec:
    """A length given as an angle, until the distance is known."""

    value: float


@dataclass(frozen=True)
class Coefficient:
    """A plain number, from `low` to `high`, with the prior that it has if it is left out."""

    low: float
    high: float
    broad: Uniform
    unit: str = ""

    def read(self, given: Any, name: str) -> Any:
        """None if left out, a float or `Arcsec` if fixed, and otherwise a distribution."""
        if given is None:
            return None
        if isinstance(given, bool | list | tuple | dict):
            raise OptionError(
                f"{name} must be one number, or a prior such as scipy's uniform(start, width) or "
                f'"uniform:START,WIDTH"; not {reprlib.repr(given)}.'
            )
        if is_distribution(given) or hasattr(given, "pmf"):  # a discrete one is refused there
            return self._prior(given, name)
        return self._fixed(from_text(given, name), name)

    def prior(self, given: Any, name: str, disc_radius: float) -> Any:
        """The prior in a fit whose rings end at `disc_radius`, in kpc."""
        return within(self._broad(disc_radius) if given is None else given, self.low, self.high, name)

    def _broad(self, disc_radius: float) -> Uniform:
        return self.broad

    def _fixed(self, given: Any, name: str) -> Any:
        if isinstance(given, u.Quantity) and not self.unit and not given.unit.is_equivalent(u.one):
            raise OptionError(f"{name} has no unit, so it cannot be {given}.")
        value = as_float(given, self.unit or "1", name) if hasattr(given, "unit") else as_float(given, "", name)
        return self._possible(value, f"{name} is")

    def _prior(self, given: Any, name: str) -> Any:
        try:
            distribution = as_distribution(given, name)
            middle = median(distribution)
        except (OptionError, TypeError):
            middle = math.nan
        if not math.isfinite(middle):
            raise OptionError(
                f"The prior of {name} must be one continuous scipy.stats distribution with valid arguments, as in "
                f'norm(5, 0.2), or text such as "norm:5,0.2"; not {describe(given)}.'
            )
        self._possible(middle, f"The prior of {name}, {describe(distribution)}, has its median at", _hint(distribution))
        return distribution

    def _possible(self, value: float, what: str, hint: str = "") -> float:
        if not self.low <= value <= self.high:
            raise OptionError(
                f"{what} {value:g}, but it must be from {self.low:g} to {self.high:g}{self._mend(value)}.{hint}"
            )
        return value

    def _mend(self, value: float) -> str:
        return ""


class Length(Coefficient):
    """Its broad prior is in units of the fitted disc's radius, which may be 100 pc or 100 kpc."""

    def _broad(self, disc_radius: float) -> Uniform:
        return type(self.broad)(self.broad.low * disc_radius, self.broad.high * disc_radius)

    def _fixed(self, given: Any, name: str) -> Any:
        if not (isinstance(given, u.Quantity) and given.unit.is_equivalent(u.arcsec)):
            return super()._fixed(given, name)
        angle = as_float(given, "arcsec", name)
        if angle < 0 or (angle == 0 and self.low > 0):
            raise OptionError(f"{name} must be positive, not {given}.")
        return Arcsec(angle)

    def _mend(self, value: float) -> str:
        return " kpc. A plain number is in kpc; give any other unit with it" if value > 0 else " kpc"


class Logarithm(Coefficient):
    """log10 of a mass or a density. The quantity itself, with its unit, is not ambiguous and is also taken."""

    def _fixed(self, given: Any, name: str) -> Any:
        if isinstance(given, u.Quantity) and given.unit in (u.dex, u.one):
            given = given.value
        elif isinstance(given, u.Quantity):
            physical = as_float(given, u.Unit(self.unit).physical_unit.to_string(), name)
            if not 10**self.low <= physical <= 10**self.high:
                raise OptionError(f"{name} cannot be {given}{self._mend(0)}, as a plain number.")
            given = math.log10(physical)
        return self._possible(as_float(given, "", name), f"{name} is")

    def _prior(self, given: Any, name: str) -> Any:
        distribution = super()._prior(given, name)
        if np.isfinite(top := float(distribution.support()[1])):
            self._possible(top, f"The prior of {name}, {describe(distribution)}, reaches", _hint(distribution))
        return distribution

    def _mend(self, value: float) -> str:
        example = f", as in {math.log10(value):.4g}" if value > 10**self.low else ""
        return f". Give the logarithm, log10 of the value in {self.unit[4:-1]}{example}"


def log_mass(low: float, high: float) -> Coefficient:
    """Outside 2 to 16 it is a mistake of units. The broad prior has round ends, beyond what such components weigh."""
    return Logarithm(2, 16, Uniform(low, high), "dex(Msun)")


class Core(Length):
    """Its broad prior is in kpc: a halo's core does not shrink with the gas disc, or it would pass for a bulge."""

    def _broad(self, disc_radius: float) -> Uniform:
        return self.broad


# Burkert halos have cores of about 1 to 50 kpc, and a density times core of 140 Msun/pc² (Donato et al. 2009).
LOG_DENSITY = Logarithm(2, 14, Uniform(5.5, 9.3), "dex(Msun/kpc3)")
R_EFF = Length(1e-4, 500, LogUniform(0.02, 2), "kpc")  # round: from well inside the first ring to well beyond the last
R_CORE = Core(1e-4, 500, LogUniform(1, 50), "kpc")
R_ISOTHERMAL = Core(1e-4, 500, LogUniform(0.5, 25), "kpc")  # the same curve has about half the core
SCALE_HEIGHT = Length(0, 20, Uniform(0, 0.2), "kpc")  # round: a thicker body is no disc


def from_text(given: Any, name: str) -> Any:
    """Text such as "5" or "0.6 arcsec" as a number or quantity. Anything else is passed on."""
    if not isinstance(given, str):
        return given
    if is_number(given):
        return number(given)
    try:
        return u.Quantity(given)
    except (TypeError, ValueError) as error:
        raise OptionError(
            f'{name} must be a number, one with a unit ("5 kpc") or, for a parameter, a prior ("norm:5,0.2"); '
            f"not {given!r}."
        ) from error


def _hint(distribution: Any) -> str:
    is_uniform = getattr(getattr(distribution, "dist", None), "name", "") == "uniform"
    return " Note that scipy's uniform takes a start and a width, not two ends." if is_uniform else ""
