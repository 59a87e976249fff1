"""Beams and point spread functions."""

from .base import Beam
from .gaussian import GaussianBeam
from .image import ImageBeam
from .parsing import as_beam
from .profiles import GaussianSumBeam, MoffatBeam

__all__ = ["Beam", "GaussianBeam", "GaussianSumBeam", "ImageBeam", "MoffatBeam", "as_beam"]
