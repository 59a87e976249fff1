"""The elliptical Gaussian beam, and its fit to a star."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.ndimage import label, median_filter

from ..._units import FWHM_PER_SIGMA, SIGMA_PER_MAD, as_float
from ...errors import CubeError
from ..fitsfiles.stamps import read_stamp
from .base import NEGLIGIBLE, Beam, as_width


@dataclass(frozen=True, init=False)
class GaussianBeam(Beam):
    """An elliptical Gaussian beam.

    Parameters
    ----------
    major, minor : float or Quantity
        FWHMs in arcsec. Without `minor` the beam is round.
    pa : float or Quantity
        Of the major axis, in degrees from north through east.
    """

    major: float
    minor: float
    pa: float

    def __init__(self, major: Any, minor: Any = None, pa: Any = 0.0) -> None:
        major = as_width(major)
        minor = major if minor is None else as_width(minor)
        pa = as_float(pa, "deg", "The position angle of beam (--beam)")
        if minor > major:
            major, minor, pa = minor, major, pa + 90
        self._settle(major=major, minor=minor, pa=pa % 180 % 180)  # twice: -1e-20 % 180 is 180

    @classmethod
    def from_star(cls, source: Any, pixel_size: Any = None) -> "GaussianBeam":
        """The Gaussian that fits the brightest star in an image.

        Parameters
        ----------
        source : path, HDU or ndarray
            An image or a cube. An array has north up and east left.
        pixel_size : float, optional
            In arcsec; needed if the source has no scale of its own.
        """
        return cls(*_fit_star(source, pixel_size))

    def __call__(self, east: Any, north: Any) -> np.ndarray:
        east, north = np.asarray(east, dtype=float), np.asarray(north, dtype=float)
        sin, cos = math.sin(math.radians(self.pa)), math.cos(math.radians(self.pa))
        along = (east * sin + north * cos) / self.major
        across = (east * cos - north * sin) / self.minor
        return np.exp(-0.5 * FWHM_PER_SIGMA**2 * (along**2 + across**2))

    @property
    def fwhm(self) -> float:
        return math.sqrt(self.major * self.minor)

    @property
    def reach(self) -> float:
        return self.major / FWHM_PER_SIGMA * math.sqrt(-2 * math.log(NEGLIGIBLE))

    def __str__(self) -> str:
        if self.major == self.minor:
            return f"Gaussian, FWHM {self.major:.4g} arcsec"
        return f"Gaussian, FWHM {self.major:.4g} x {self.minor:.4g} arcsec, pa {self.pa:.1f} deg"


def _fit_star(source: Any, pixel_size: Any = None) -> tuple[float, float, float]:
    """Major and minor FWHM (arcsec) and position angle (degrees) of the brightest source."""
    from scipy.optimize import least_squares  # slow to import, and seldom needed

    image, sky = read_stamp(source, None if pixel_size is None else as_width(pixel_size, "pixel_size"))
    image[image == 0] = np.nan if (image < 0).any() else 0  # padding round a noisy image
    image = image - np.nanmedian(image)
    smooth = median_filter(np.nan_to_num(image), 3)  # a hot pixel is not the star
    peak = np.unravel_index(np.argmax(smooth), image.shape)
    if smooth[peak] <= 3 * SIGMA_PER_MAD * np.nanmedian(np.abs(image)):
        raise CubeError("No star stands out in the image. Give another beam (--beam).")
    islands = label(smooth >= smooth[peak] / 2)[0]
    width = 2 * np.sqrt((islands == islands[peak]).sum() / np.pi)
    y, x = np.indices(image.shape)
    near = np.isfinite(image) & (np.hypot(x - peak[1], y - peak[0]) <= 4 * width)
    pixel = np.sqrt(abs(np.linalg.det(sky)))
    east, north = sky / pixel @ np.array([x[near] - peak[1], y[near] - peak[0]])
    values = image[near] / smooth[peak]

    def residuals(p: np.ndarray) -> np.ndarray:
        # The ellipse is given by a Cholesky factor, which has no degeneracy when the star is round.
        height, floor, east0, north0, a, b, c = p
        u, v = a * (east - east0) + b * (north - north0), c * (north - north0)
        return floor + height * np.exp(-0.5 * (u**2 + v**2)) - values

    start = [1, 0, 0, 0, FWHM_PER_SIGMA / width, 0, FWHM_PER_SIGMA / width]
    fit = least_squares(residuals, start, loss="soft_l1", f_scale=0.1)
    factor = np.array([fit.x[4:6], [0, fit.x[6]]])
    curvature, directions = np.linalg.eigh(factor.T @ factor)
    if not fit.success or curvature[0] <= (FWHM_PER_SIGMA / max(image.shape)) ** 2:
        raise CubeError("A Gaussian does not fit the star. Give another beam (--beam).")
    major, minor = pixel * FWHM_PER_SIGMA / np.sqrt(curvature)
    return float(major), float(minor), float(np.degrees(np.arctan2(*directions[:, 0])))
