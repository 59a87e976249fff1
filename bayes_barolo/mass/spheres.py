"""Spherical components: a point mass, and dark halos with a cusp (NFW) or a core (Burkert, pseudo-isothermal)."""

from typing import Any, ClassVar

import numpy as np

from ..models.galaxy.joint_priors import Relation
from ..models.galaxy.priors import LogUniform
from . import parameters
from .component import Component, G
from .context import Context


class PointMass(Component):
    """A black hole, or a bulge far smaller than the beam.

    Parameters
    ----------
    log_mass : float or distribution, optional
        log10 of the mass in Msun. A number is fixed, and a scipy distribution is a prior; left out, a broad one.
    """

    _PARAMETERS: ClassVar = {"log_mass": parameters.log_mass(4, 12)}

    def __init__(self, log_mass: Any = None) -> None:
        super().__init__(log_mass=log_mass)

    @staticmethod
    def _squared_speed(radius: np.ndarray, log_mass: Any) -> np.ndarray:
        return G * 10.0**log_mass / radius


class NFW(Component):
    """A dark halo of density 1 / [x (1 + x)²], with x = concentration × r/R200.

    A number is fixed, a scipy distribution is a prior, and what is left out gets a broad prior.

    Parameters
    ----------
    log_mass : float or distribution, optional
        log10 of M200 in Msun: the mass within which the mean density is 200 times critical at the galaxy's redshift.
    concentration : float or distribution, optional
        R200 over the scale radius. Left out, it follows the mass as in Dutton & Macciò (2014), to 0.11 dex.
    """

    _PARAMETERS: ClassVar = {
        "log_mass": parameters.log_mass(8, 15),
        "concentration": parameters.Coefficient(0.1, 1000, LogUniform(1, 40)),  # simulated halos have 3 to 30
    }
    _dark = True

    def __init__(self, log_mass: Any = None, concentration: Any = None) -> None:
        super().__init__(log_mass=log_mass, concentration=concentration)

    def _constants(self, context: Context, name: str) -> dict[str, Any]:
        return {"hubble": context.hubble()}

    def _relation(self, context: Context) -> Relation | None:
        if self._given["concentration"] is not None:
            return None
        z = context.redshift or 0  # the fits below are Dutton & Macciò's, about 1e12 Msun / h with their h = 0.671
        slope = -0.101 + 0.026 * min(z, 5)  # the simulations end at z = 5
        at_pivot = 0.520 + 0.385 * np.exp(-0.617 * z**1.21)
        return Relation(("concentration",), ("log_mass",), at_pivot - slope * np.log10(1e12 / 0.671), slope, 0.11)

    @staticmethod
    def _squared_speed(radius: np.ndarray, log_mass: Any, concentration: Any, hubble: float) -> np.ndarray:
        gm = G * 10.0**log_mass
        x = radius * (concentration * (100 * hubble**2 / gm) ** (1 / 3))  # GM200 = 100 H² R200³
        return gm / _within(concentration) * _within(x) / radius


def _within(x: Any) -> Any:
    return np.log1p(x) - x / (1.0 + x)


class Burkert(Component):
    """A dark halo of density ρ0 / [(1 + x) (1 + x²)], with x = r/r_core.

    A number or quantity is fixed, a scipy distribution is a prior, and what is left out gets a broad prior.

    Parameters
    ----------
    log_density : float or distribution, optional
        log10 of ρ0 in Msun/kpc³, which is 9 more than in Msun/pc³.
    r_core : float, quantity or distribution, optional
        The core's radius in kpc.
    """

    _PARAMETERS: ClassVar = {"log_density": parameters.LOG_DENSITY, "r_core": parameters.R_CORE}
    _dark = True

    def __init__(self, log_density: Any = None, r_core: Any = None) -> None:
        super().__init__(log_density=log_density, r_core=r_core)

    @staticmethod
    def _squared_speed(radius: np.ndarray, log_density: Any, r_core: Any) -> np.ndarray:
        x = radius / r_core
        return np.pi * G * 10.0**log_density * r_core**2 * (np.log1p(x * x) + 2 * (np.log1p(x) - np.arctan(x))) / x


class Isothermal(Component):
    """A dark halo of density ρ0 / (1 + x²), with x = r/r_core.

    A number or quantity is fixed, a scipy distribution is a prior, and what is left out gets a broad prior.

    Parameters
    ----------
    log_density : float or distribution, optional
        log10 of ρ0 in Msun/kpc³, which is 9 more than in Msun/pc³.
    r_core : float, quantity or distribution, optional
        The core's radius in kpc.
    """

    _PARAMETERS: ClassVar = {"log_density": parameters.LOG_DENSITY, "r_core": parameters.R_ISOTHERMAL}
    _dark = True

    def __init__(self, log_density: Any = None, r_core: Any = None) -> None:
        super().__init__(log_density=log_density, r_core=r_core)

    @staticmethod
    def _squared_speed(radius: np.ndarray, log_density: Any, r_core: Any) -> np.ndarray:
        x = radius / r_core
        return 4 * np.pi * G * 10.0**log_density * r_core**2 * (1 - np.arctan(x) / x)
