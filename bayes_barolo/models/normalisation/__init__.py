"""Ways to set the model's brightness. A new one is a class here and a line below."""

from .azimuthal import Azimuthal, Fixed, Local
from .base import Normalisation, Prediction
from .map import FluxMap

NORMALISATIONS: dict[str, type[Normalisation]] = {
    "local": Local,
    "azimuthal": Azimuthal,
    "none": Fixed,
    "map": FluxMap,
}

__all__ = ["NORMALISATIONS", "Azimuthal", "FluxMap", "Local", "Normalisation", "Prediction"]
