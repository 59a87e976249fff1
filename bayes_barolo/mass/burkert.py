"""The cored halo of Burkert (1995)."""

from typing import Any, ClassVar

import numpy as np

from . import parameters
from .component import Component, G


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
