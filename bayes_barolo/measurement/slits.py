"""Cells on the sky, blurred by the PSF, cut by a slit and dispersed.

The light of one column of cells is spread along the slit as the PSF summed across it, and in velocity as the PSF
summed along it. That is exact for a round Gaussian PSF, and for any PSF without drift. The spread in velocity joins
the renderer, so all that follows separates into space and spectrum as a cube's does.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from ..data import Beam, Slit
from ..models.annuli import Annuli
from ..models.field import Field, Grid
from ..models.render import Models, Renderer
from ..models.simd import padded
from .lensing import disc_of_cells
from .optics import Optics

_STRIPS = 4  # across the slit, to a sigma of the PSF: the sum is then good to under a percent
_LEAST_STRIPS = 6  # so that a slit narrower than the PSF still has a profile of drift
_DARK = 2e-3  # of the best column's throughput: a darker one adds less than any spectrum's noise


class SlitOptics(Optics):
    """The rows `region` of a field that is one pixel wide, seen from cells within `outermost` of (x0, y0)."""

    def __init__(
        self, slit: Slit, field: Field, region: np.ndarray, plane: Field, x0: float, y0: float, outermost: float
    ) -> None:
        seen, self.plane, self._slit = field.instrument, plane, slit
        self.instrument = replace(plane.instrument, edges=seen.edges)
        self._rows = seen.grid.pixels()[1][region]
        grid, _ = disc_of_cells(self.instrument, x0, y0, outermost, few=900)
        across, sigma = grid.pixels()[0][0] * slit.pixel_size, self.instrument.resolution
        low, high = across[0] - 4 * sigma, across[-1] + 4 * sigma
        if slit.width is not None:
            low, high = max(low, -slit.width / 2), min(high, slit.width / 2)
        count = max(_LEAST_STRIPS, int(np.ceil(_STRIPS * (high - low) / sigma)))
        self._strips, self._strip = low + (np.arange(count) + 0.5) * (high - low) / count, (high - low) / count
        self._across = across
        passed = _prefiltered(self._psf()[1].sum(2), 0)  # (column, strip)
        bright = passed.sum(1) > _DARK * passed.sum(1).max()
        labels = ndimage.label(bright)[0]
        self._columns = np.flatnonzero(labels == labels[passed.sum(1).argmax()])
        self.grid = replace(grid, x=grid.x + self._columns[0] * grid.step, nx=len(self._columns))
        self.kept = np.ones((self.grid.ny, self.grid.nx), bool)
        self.dispersion = self._dispersion(passed[self._columns]) if slit.drift else None
        self.pattern = np.ones(self.grid.size, np.float32)  # what the disc's light is multiplied by

    def renderer(self, annuli: Annuli) -> Renderer:
        return SlitRenderer(self, annuli)

    def response(self, beam: Beam | None = None) -> np.ndarray:
        return self._response(self._rows, beam)

    def observe(self, intrinsic: np.ndarray, grid: Grid) -> np.ndarray:
        return (self._response(grid.pixels()[1][:, 0]) @ intrinsic[:, : self.instrument.channels]).T[..., None]

    def looks_at(self) -> np.ndarray:
        return np.array([0 * self._rows, self._rows])

    def _psf(self, beam: Beam | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Arcsec along the slit, and the share of a point's light at each: (column, strip, place)."""
        beam, sky = beam or self._slit.require_beam(), self._slit.sky / self._slit.pixel_size
        step = self.instrument.resolution / _STRIPS
        along = step * np.arange(-(half := int(min(1.2 * beam.reach / step, 400))), half + 1)

        def sampled(across: np.ndarray) -> np.ndarray:
            return np.asarray(beam(*np.tensordot(sky, np.broadcast_arrays(across[..., None], along), 1)), float)

        return along, sampled(self._strips - self._across[:, None]) * self._strip / (sampled(along).sum() * step)

    def _response(self, rows: np.ndarray, beam: Beam | None = None) -> np.ndarray:
        """A row holds the light that passes the slit, as if that were spread over a strip one pixel wide."""
        (along, psf), grid, pixel = self._psf(beam), self.grid, self._slit.pixel_size
        below = np.cumsum(_prefiltered(psf.sum(1), 0)[self._columns], axis=1)
        ends, margin = along + (along[1] - along[0]) / 2, 4
        gaps = (rows[:, None] - grid.y - np.arange(-margin, grid.ny + margin) * grid.step) * pixel

        def trace(shift: float) -> np.ndarray:
            sides = [[np.interp(gaps - shift + side * pixel, ends, one, 0) for one in below] for side in (0.5, -0.5)]
            return np.subtract(sides[0], sides[1])

        response = trace(0.0) - sum(trace(nod) for nod in self._slit.nods) / max(len(self._slit.nods), 1)
        response = _prefiltered(response, 2)[..., margin:-margin] * grid.step**2
        response[np.abs(response) < 1e-9] = 0  # denormal numbers would slow each product
        return response.transpose(1, 2, 0).reshape(len(rows), -1).astype(np.float32)

    def _dispersion(self, passed: np.ndarray) -> np.ndarray:
        """(column, channel, channel it lands in). Lines span several channels, so they are shifted as band-limited."""
        velocity, channels = self.instrument.velocity, self.instrument.channels
        lags = velocity - velocity[:, None] - self._slit.drift * self._strips[:, None, None]
        shifts = np.sinc(lags / np.abs(np.diff(self.instrument.edges))[:, None])
        matrices = np.zeros((len(passed), padded(channels), padded(channels)), np.float32)
        matrices[:, :channels, :channels] = np.tensordot(passed / passed.sum(1, keepdims=True), shifts, 1)
        return matrices


def _prefiltered(values: np.ndarray, axis: int) -> np.ndarray:
    """Spline coefficients, so that the renderer's sharing of each point among cells adds no width."""
    return ndimage.spline_filter1d(values, 2, axis, mode="reflect")


class SlitRenderer(Renderer):
    """Its `cubes` have the pattern of an image's light, and have drifted in velocity."""

    def __init__(self, optics: SlitOptics, annuli: Annuli) -> None:
        super().__init__(optics.instrument, optics.grid, annuli, optics.kept, by_turns=True)
        self._optics = optics

    def cubes(self, models: Models, brightness: np.ndarray | None = None) -> np.ndarray:
        return self._dispersed(super().cubes(models, brightness), transposed=False)

    def gradient(self, models: Models, brightness: np.ndarray, by_cube: np.ndarray) -> Models:
        return super().gradient(models, brightness, self._dispersed(by_cube, transposed=True))

    def _dispersed(self, cubes: np.ndarray, transposed: bool) -> np.ndarray:
        cubes, matrices = cubes * self._optics.pattern[:, None], self._optics.dispersion
        if matrices is None:
            return cubes
        by_column = cubes.reshape(-1, self.grid.nx, cubes.shape[2]).swapaxes(0, 1)
        return (by_column @ (matrices.swapaxes(1, 2) if transposed else matrices)).swapaxes(0, 1).reshape(cubes.shape)
