"""Where a galaxy is, and what a fit knows of it."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._units import as_float
from ..errors import OptionError, warn_of_assumption
from ..models.galaxy.priors import as_distribution, is_distribution, median, within
from .parameters import from_text

_PLANCK18_H0 = 67.66  # km/s/Mpc; spares nearby galaxies the slow import of astropy.cosmology
_FARTHEST = 3000.0  # Mpc; angular-diameter distances peak near 1800
_HUBBLE_FLOW = 0.01  # below this redshift, peculiar velocities rule
_SAME_DISTANCE = 0.2  # in ln: Hubble constants differ by half of this
_HIGHEST_REDSHIFT = 30.0  # a larger number is a velocity or a distance
_SAME_REDSHIFT = 0.01  # in 1 + z: more than rounding or any peculiar velocity


@dataclass(frozen=True)
class Context:
    """Angles are in arcsec. A model that is evaluated alone has no rings and no light."""

    distance: float | None
    redshift: float | None
    cosmology: Any
    outermost: float | None = None
    light: tuple[np.ndarray, np.ndarray] | None = None
    distance_prior: Any = None  # `distance` is then its median

    def megaparsecs(self) -> float:
        if self.distance is not None:
            return self.distance
        if not self.redshift:
            raise OptionError(
                "The mass model needs a distance or a redshift above zero, to turn arcsec into kpc. "
                "Give distance (--distance) in Mpc, or redshift (--redshift), to the Model or to the fit."
            )
        return float(self._universe().angular_diameter_distance(self.redshift).to_value("Mpc"))

    def kpc_per_arcsec(self) -> float:
        return 1e3 * self.megaparsecs() * math.radians(1 / 3600)

    def hubble(self) -> float:
        """H(z), in km/s/kpc."""
        if self.redshift is None and self.distance is None:
            warn_of_assumption(
                "The halo's M200 depends on the redshift, which was taken as 0. Give the Model redshift or distance."
            )
        if not self.redshift and self.cosmology is None:
            return _PLANCK18_H0 / 1e3
        return float(self._universe().H(self.redshift or 0).to_value("km/(s kpc)"))

    def _universe(self) -> Any:
        return checked_cosmology("Planck18") if self.cosmology is None else self.cosmology

    def completed(self, redshift: float | None, distance: float | None) -> tuple[float | None, float | None]:
        """(distance, redshift), with a fit's values where the model has none."""
        if self.redshift and redshift and abs((1 + self.redshift) / (1 + redshift) - 1) > _SAME_REDSHIFT:
            warn_of_assumption(
                f"The mass model's redshift, {self.redshift:g}, is used, though the cube's differs. "
                "Leave it out of the Model to use the cube's."
            )
        if self.redshift is not None:
            redshift = self.redshift
        elif redshift is not None:
            redshift = max(float(redshift), 0.0)  # a nearby galaxy may approach
        distance = self.distance if self.distance or self.redshift else checked_distance(distance)
        return distance, redshift


def doubt_distance(distance: float | None, redshift: float | None, cosmology: Any = None) -> None:
    """Warns if a distance is not the angular-diameter distance of a redshift, beyond any peculiar velocity."""
    if not distance or not redshift or redshift < _HUBBLE_FLOW:
        return
    angular = Context(None, redshift, cosmology).megaparsecs()
    # Three times nearer the luminosity distance, it is likely that; and then a third of the difference draws the
    # warning.
    luminous = abs(math.log(distance / angular / (1 + redshift) ** 2)) < abs(math.log(distance / angular)) / 3
    if abs(math.log(distance / angular)) > (_SAME_DISTANCE / 3 if luminous else _SAME_DISTANCE):
        warn_of_assumption(
            f"distance (--distance) is taken as the angular-diameter distance, but {distance:.4g} Mpc is not the "
            f"{angular:.4g} Mpc of redshift {redshift:.4g}{'; it looks like the luminosity distance' * luminous}. "
            f"Lengths and masses are {distance / angular:.2g} times those of the redshift. Leave it out to use that."
        )


def distance_prior(distance: Any) -> Any:
    if not is_distribution(distance):
        return None
    return within(as_distribution(distance, "distance"), 1e-3, _FARTHEST, "distance")  # from 1 kpc, to stay positive


def checked_distance(distance: Any) -> float | None:
    """Of a prior, the median."""
    if distance is None:
        return None
    if is_distribution(distance):
        return median(distance_prior(distance))
    megaparsecs = as_float(from_text(distance, "distance"), "Mpc", "distance")
    if megaparsecs <= 0:
        raise OptionError(f"distance must be positive, not {megaparsecs:g} Mpc.")
    if megaparsecs > _FARTHEST:
        raise OptionError(
            f"No galaxy has an angular-diameter distance of {megaparsecs:g} Mpc. "
            "Give distance in Mpc, and not the luminosity distance; or give redshift instead."
        )
    return megaparsecs


def checked_redshift(redshift: Any) -> float | None:
    if redshift is None:
        return None
    value = as_float(redshift, "", "redshift")
    if not 0 <= value <= _HIGHEST_REDSHIFT:
        raise OptionError(
            f"A mass model's redshift must be from 0 to {_HIGHEST_REDSHIFT:g}, not {value:g}. "
            "For a nearby galaxy give distance instead, in Mpc."
        )
    return value


def checked_cosmology(cosmology: Any) -> Any:
    if cosmology is None or hasattr(cosmology, "angular_diameter_distance"):
        return cosmology
    import astropy.cosmology as known

    names = {name.lower(): name for name in known.realizations.available}
    if isinstance(cosmology, str) and cosmology.strip().lower() in names:
        return getattr(known, names[cosmology.strip().lower()])
    if isinstance(cosmology, dict) and sorted(map(str.lower, cosmology)) == ["h0", "om0"]:
        flat = {key.lower(): value for key, value in cosmology.items()}
        hubble, matter = as_float(flat["h0"], "km/(s Mpc)", "H0"), as_float(flat["om0"], "", "Om0")
        if 10 <= hubble <= 200 and 0 <= matter <= 1:  # H0, and not h
            return known.FlatLambdaCDM(H0=hubble, Om0=matter)
    raise OptionError(
        f"cosmology must be one from astropy.cosmology, its name ({', '.join(names.values())}), "
        f"or a flat one's H0 in km/s/Mpc and Om0, as in {{H0 = 70, Om0 = 0.3}}; not {cosmology!r}."
    )
