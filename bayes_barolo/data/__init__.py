"""FITS to a `Cube`: axes, beam, line spread and noise. All header knowledge ends here."""

from .beams import Beam, GaussianBeam, GaussianSumBeam, ImageBeam, MoffatBeam, as_beam
from .cube import Cube
from .describing import describe_file
from .lines import Line
from .masks import read_mask
from .response import HANNING

__all__ = [
    "HANNING",
    "Beam",
    "Cube",
    "GaussianBeam",
    "GaussianSumBeam",
    "ImageBeam",
    "Line",
    "MoffatBeam",
    "as_beam",
    "describe_file",
    "read_mask",
]
