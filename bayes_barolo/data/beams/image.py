"""A point spread function given as an image."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.ndimage import map_coordinates, spline_filter

from ...errors import OptionError
from ..fitsfiles.stamps import read_stamp
from .base import Beam, as_width


@dataclass(frozen=True, init=False, eq=False)
class ImageBeam(Beam):
    """An image of the PSF, free of background. It is centred on its core and interpolated by cubic splines.

    Parameters
    ----------
    source : path, HDU or ndarray
        An image or a cube. An array has north up and east left.
    pixel_size : float, optional
        In arcsec; needed if the source has no scale of its own.
    """

    image: np.ndarray
    sky: np.ndarray
    centre: tuple[float, float]

    def __init__(self, source: Any, pixel_size: Any = None) -> None:
        image, sky = read_stamp(source, None if pixel_size is None else as_width(pixel_size, "pixel_size"))
        image = np.nan_to_num(image)
        if image.max() <= 0 or image.sum() <= 0:
            raise OptionError("The PSF image holds no positive flux. Give another beam (--beam).")
        image /= image.max()
        core = np.clip(image - 0.25, 0, None)
        y, x = np.indices(image.shape)
        centre = float(np.average(x, weights=core)), float(np.average(y, weights=core))
        image.flags.writeable = sky.flags.writeable = False
        self._settle(image=image, sky=sky, centre=centre)

    @cached_property
    def _spline(self) -> np.ndarray:
        return spline_filter(self.image, mode="mirror")

    def __call__(self, east: Any, north: Any) -> np.ndarray:
        east, north = np.broadcast_arrays(east, north)
        dx, dy = np.linalg.solve(self.sky, np.array([east.ravel(), north.ravel()], dtype=float))
        x, y = dx + self.centre[0], dy + self.centre[1]
        ny, nx = self.image.shape
        inside = (np.abs(x - (nx - 1) / 2) <= nx / 2) & (np.abs(y - (ny - 1) / 2) <= ny / 2)
        values = map_coordinates(self._spline, [y, x], mode="mirror", prefilter=False)
        return (values * inside).reshape(east.shape)

    @cached_property
    def fwhm(self) -> float:
        # The area above half the peak, counted on a grid finer than the pixels.
        extent = self._radii[self.image >= 0.25].max() + np.abs(self.sky).max()
        offsets, step = np.linspace(-extent, extent, 201, retstep=True)
        values = self(offsets, offsets[:, None])
        return float(2 * step * np.sqrt((values >= values.max() / 2).sum() / np.pi))

    @property
    def _radii(self) -> np.ndarray:
        y, x = np.indices(self.image.shape)
        return np.hypot(*np.tensordot(self.sky, np.array([x - self.centre[0], y - self.centre[1]]), 1))

    @cached_property
    def reach(self) -> float:
        radii = self._radii.ravel()
        order = np.argsort(radii)
        enclosed = np.cumsum(self.image.ravel()[order])
        # A dirty beam's sum passes its final value inside the core, so it is the last departure from it that counts.
        radius = radii[order][np.abs(enclosed - enclosed[-1]) > 0.005 * enclosed.max()].max(initial=0)
        return float(max(radius, 1.8 * self.fwhm))

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, ImageBeam)
            and np.array_equal(self.image, other.image)
            and np.array_equal(self.sky, other.sky)
        )

    def __hash__(self) -> int:
        return hash(self.image.tobytes())

    def __str__(self) -> str:
        ny, nx = self.image.shape
        return f"image of {nx} x {ny} pixels, FWHM {self.fwhm:.3g} arcsec"
