"""A mass at the centre."""

from typing import Any, ClassVar

import numpy as np

from . import parameters
from .component import Component, G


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
