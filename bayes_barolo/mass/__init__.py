"""Mass models: components whose gravity sets the rotation."""

from .discs import ExponentialDisc, Gas
from .model import Model
from .sersic import Sersic
from .spheres import NFW, Burkert, Isothermal, PointMass
from .tabulated import Tabulated

__all__ = ["NFW", "Burkert", "ExponentialDisc", "Gas", "Isothermal", "Model", "PointMass", "Sersic", "Tabulated"]
