"""Pixel grids, and the instrument that observes on them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage, sparse

from .._units import FWHM_PER_SIGMA
from ..data import Beam, Cube, Line
from ..data.spectra.line_shapes import equivalent_variance
from .beam import spline_kernel

_WIDE = 300  # pixels: from here on, smoothing is quicker with sparse matrices


@dataclass(frozen=True)
class Grid:
    """A lattice whose point (i, j) lies at file pixel (x + i step, y + j step)."""

    x: float
    y: float
    step: float
    nx: int
    ny: int
    file_sky: np.ndarray  # file pixel offsets to (east, north) arcsec

    @property
    def sky(self) -> np.ndarray:
        return self.file_sky * self.step

    @cached_property
    def spacing(self) -> float:
        """Arcsec between lattice points."""
        return float(np.sqrt(abs(np.linalg.det(self.sky))))

    @property
    def size(self) -> int:
        return self.nx * self.ny

    def widened(self, margin: int) -> "Grid":
        shift = margin * self.step
        return replace(self, x=self.x - shift, y=self.y - shift, nx=self.nx + 2 * margin, ny=self.ny + 2 * margin)

    def pixels(self) -> tuple[np.ndarray, np.ndarray]:
        """File x and y of every point, each of shape (ny, nx)."""
        rows, columns = np.indices((self.ny, self.nx))
        return self.x + columns * self.step, self.y + rows * self.step

    def disc_axes(self, x0: float, y0: float, pa: float) -> tuple[np.ndarray, np.ndarray]:
        """Arcsec along the receding major axis, and along the axis at pa + 90 degrees."""
        x, y = self.pixels()
        return self.along_disc(x - x0, y - y0, pa)

    def along_disc(self, dx: np.ndarray, dy: np.ndarray, pa: float) -> tuple[np.ndarray, np.ndarray]:
        """The same, of any offsets in file pixels."""
        east, north = (row[0] * dx + row[1] * dy for row in self.file_sky)
        sin, cos = np.sin(np.radians(pa)), np.cos(np.radians(pa))
        return east * sin + north * cos, east * cos - north * sin


@dataclass(frozen=True)
class Instrument:
    """All that the model needs to know of an observation."""

    grid: Grid
    edges: np.ndarray  # of the channels, km/s
    beam: Beam
    lsf_sigma: float
    lines: tuple[Line, ...]
    blur: float = 0.0  # Gaussian sigma, in file pixels, applied to the data on top of the beam
    response: tuple[float, ...] = (1.0,)  # the kernel across channels that the data have been put through

    @classmethod
    def of(cls, cube: Cube) -> "Instrument":
        _, ny, nx = cube.data.shape
        grid = Grid(cube.origin[0], cube.origin[1], 1.0, nx, ny, np.asarray(cube.sky, dtype=float))
        edges, response = np.asarray(cube.edges, dtype=float), cube.spectral_response
        return cls(grid, edges, cube.require_beam(), cube.lsf_sigma, cube.lines, response=response)

    @property
    def channels(self) -> int:
        return len(self.edges) - 1

    @property
    def velocity(self) -> np.ndarray:
        return (self.edges[1:] + self.edges[:-1]) / 2

    @property
    def channel_width(self) -> float:
        return abs(self.edges[-1] - self.edges[0]) / self.channels

    @property
    def response_variance(self) -> float:
        """Of `response`, in (km/s)²."""
        sigma = self.lsf_sigma / self.channel_width
        return (equivalent_variance(sigma, self.response) - sigma**2) * self.channel_width**2

    @cached_property
    def line_variance(self) -> float:
        """All that the instrument adds to a line's variance."""
        return self.lsf_sigma**2 + self.response_variance + self.channel_width**2 / 12

    @property
    def resolution(self) -> float:
        """Gaussian sigma, in arcsec, of the beam and all that follows it."""
        pixel = self.grid.spacing / self.grid.step
        return float(np.sqrt((self.beam.fwhm / FWHM_PER_SIGMA) ** 2 + pixel**2 * (self.blur**2 + 1 / 12)))

    @property
    def fwhm(self) -> float:
        return self.resolution * FWHM_PER_SIGMA

    @property
    def beam_pixels(self) -> float:
        """FWHM in steps of the grid."""
        return self.fwhm / self.grid.spacing

    def kernel(self, lattice: float | None = None, stride: int = 1) -> np.ndarray:
        """The response to one cell of the renderer, tabulated every `lattice` file pixels."""
        lattice = lattice or self.grid.step
        return spline_kernel(self.beam, self.grid.file_sky, lattice, stride, self.blur)

    def cut(self, channels: slice, ys: slice, xs: slice) -> "Instrument":
        old = self.grid
        x, y = old.x + xs.start * old.step, old.y + ys.start * old.step
        grid = replace(old, x=x, y=y, nx=xs.stop - xs.start, ny=ys.stop - ys.start)
        return replace(self, grid=grid, edges=self.edges[channels.start : channels.stop + 1])


@dataclass(frozen=True)
class Field:
    """Data near one galaxy, in units of the typical noise, and the instrument that saw them."""

    instrument: Instrument
    data: np.ndarray  # (channel, y, x), zero where blank
    valid: np.ndarray
    sigma: np.ndarray  # broadcasts to the data's shape
    mask: np.ndarray  # the detected emission

    @property
    def footprint(self) -> np.ndarray:
        """The mask on the sky."""
        return np.asarray(self.mask.any(0))

    @property
    def binning(self) -> int:
        """The cube's pixels on a side of one of these."""
        return round(self.instrument.grid.step)

    def detected_on(self, grid: Grid) -> np.ndarray:
        """`footprint` at the points of another grid."""
        own, (x, y) = self.instrument.grid, grid.pixels()
        return ndimage.map_coordinates(self.footprint, [(y - own.y) / own.step, (x - own.x) / own.step], order=0)

    def cut(self, channels: slice, ys: slice, xs: slice) -> "Field":
        def part(array: np.ndarray) -> np.ndarray:
            return np.broadcast_to(array, self.data.shape)[channels, ys, xs]

        instrument = self.instrument.cut(channels, ys, xs)
        return Field(instrument, part(self.data), part(self.valid), part(self.sigma), part(self.mask))

    def coarser(self, factor: int) -> "Field":
        """Smoothed just enough not to alias, and kept at every `factor`-th pixel. `sigma` stays relative."""
        if factor <= 1:
            return self
        old, blur = self.instrument, 0.45 * factor
        across, up = (_smoothing_matrix(size, factor, blur) for size in (old.grid.nx, old.grid.ny))

        def smooth(array: np.ndarray) -> np.ndarray:
            if old.grid.nx < _WIDE:
                return up @ np.asarray(array, dtype=np.float32) @ across.T
            rows, columns = sparse.csr_array(up), sparse.csr_array(across)
            return np.array([(columns @ (rows @ np.asarray(plane, dtype=np.float32)).T).T for plane in array])

        grid = replace(old.grid, step=old.grid.step * factor, nx=len(across), ny=len(up))
        instrument = replace(old, grid=grid, blur=float(np.hypot(old.blur, blur * old.grid.step)))
        cover = smooth(self.valid)
        valid = cover > 0.9
        data = np.where(valid, smooth(self.data) / np.maximum(cover, 0.9), np.float32(0))
        sigma = np.broadcast_to(self.sigma, self.data.shape)[:, ::factor, ::factor]
        return Field(instrument, data, valid, sigma, smooth(self.mask) > 0.25)

    def fewer_channels(self, factor: int) -> "Field":
        """Neighbouring channels averaged `factor` at a time. `sigma` stays relative."""
        count = self.instrument.channels // factor

        def binned(array: np.ndarray) -> np.ndarray:
            whole = np.broadcast_to(array, self.data.shape)[: count * factor]
            return whole.reshape(count, factor, *whole.shape[1:])

        instrument = old = self.instrument
        if factor > 1:
            spread = float(np.sqrt(old.lsf_sigma**2 + old.response_variance))
            instrument = replace(old, edges=old.edges[: count * factor + 1 : factor], lsf_sigma=spread, response=(1.0,))
        valid, mask = np.asarray(binned(self.valid).all(1)), np.asarray(binned(self.mask).any(1))
        sigma = np.sqrt(np.mean(binned(self.sigma) ** 2, axis=1))
        return Field(instrument, binned(self.data).mean(1) * valid, valid, sigma, mask)


def _smoothing_matrix(size: int, factor: int, sigma: float) -> np.ndarray:
    offsets = np.arange(0, size, factor)[:, None] - np.arange(size)
    weights = np.exp(-0.5 * (offsets / sigma) ** 2) * (abs(offsets) < 5 * sigma)
    return (weights / (np.sqrt(2 * np.pi) * sigma)).astype(np.float32)
