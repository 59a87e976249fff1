"""Beam, noise and data folded into one precomputed form.

With m the model before the beam B, and the covariance split as C (spatial) times S (spectral),
χ² = constant - 2 <m, B'C⁻¹ d S⁻¹> + <m, B'C⁻¹B m S⁻¹>.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import linalg

from ..models.field import Field
from ..models.simd import padded
from .noise import Covariance
from .optics import DirectOptics, Optics, blocks
from .tiles import TiledMatrix

_FEW_PIXELS = 0.25  # for each cell: with fewer, as in a slit, it is quicker to go to the pixels and back
_MOST_COUPLED = 800  # cells: however many there are, the beam ties each to no more than these
_UNRESOLVED = 1e-4  # of a cell's coupling to itself: a change of beam leaves finer patterns as they are


class Operator:
    """The pixels `region` of a field, and the cells that they see through `optics`: by default, the beam alone."""

    def __init__(self, field: Field, region: np.ndarray, covariance: Covariance, optics: Optics | None = None) -> None:
        self.optics = optics = optics or DirectOptics(field, region)
        self.instrument, self.region, self.covariance = optics.instrument, region, covariance
        self.beam = field.instrument.beam
        self.grid, self.kept = optics.grid, optics.kept
        self.response = optics.response()  # B: (pixel, cell)
        white = covariance.whiten(self.response)
        self.quadratic = _gram(white)  # B'C⁻¹B: (cell, cell)
        few_pixels = len(white) < _FEW_PIXELS * min(self.cells, _MOST_COUPLED)
        self._white = np.ascontiguousarray(white) if few_pixels else None
        extra = padded(self.instrument.channels) - self.instrument.channels
        self.precision = np.pad(covariance.precision, (0, extra)).astype(np.float32)
        self.baseline = np.pad(covariance.baseline, (0, extra)).astype(np.float32)
        self.channel_weights = self.precision.diagonal() + self.baseline**2
        self.data = field.data[:, region].T.astype(float)
        self.normalisation = -0.5 * (covariance.log_determinant + covariance.size * np.log(2 * np.pi))

    @property
    def cells(self) -> int:
        return self.response.shape[1]

    @cached_property
    def _tiled(self) -> TiledMatrix:
        return TiledMatrix(self.kept, self.quadratic)

    def weighted_residual(self, cube: np.ndarray) -> tuple[np.ndarray, float]:
        """B'C⁻¹ r S⁻¹ and χ², for the residual r that a cube of cells leaves."""
        residual = self.data - self.seen(cube)
        weighted = self.covariance.solve(residual)
        padding = ((0, 0), (0, cube.shape[1] - residual.shape[1]))
        return self.response.T @ np.pad(weighted, padding).astype(np.float32), float(np.vdot(weighted, residual))

    def seen(self, cube: np.ndarray) -> np.ndarray:
        """A cube of cells through the beam, as (pixel, channel)."""
        return self.response @ cube[:, : self.instrument.channels]

    def as_cubes(self, tables: Sequence[np.ndarray]) -> np.ndarray:
        """For each (pixel, channel) table, the cube of cells that looks most like it."""
        channels = self.instrument.channels
        cubes = np.zeros((len(tables), self.cells, padded(channels)), np.float32)
        if len(tables):
            white = self.covariance.whiten(self.response).astype(float)
            gram = white.T @ white
            gram += _UNRESOLVED * np.median(gram.diagonal()) * np.eye(self.cells)
            factor = linalg.cho_factor(gram, overwrite_a=True)
            for cube, table in zip(cubes, tables):
                cube[:, :channels] = linalg.cho_solve(factor, white.T @ self.covariance.whiten(table[:, :channels]))
        return cubes

    def weighted(self, cubes: np.ndarray) -> np.ndarray:
        """B'C⁻¹B m S⁻¹ of each of (cube, cell, channel)."""
        if self._white is not None:
            return self._white.T @ self.along_spectrum(self._white @ cubes)
        return self.along_spectrum((self._tiled @ cubes).reshape(-1, cubes.shape[2])).reshape(cubes.shape)

    @cached_property
    def couplings(self) -> np.ndarray:
        """B'C⁻¹B as `weighted` applies it."""
        return self._tiled.dense() if self._white is None else self.quadratic

    def along_spectrum(self, spectra: np.ndarray) -> np.ndarray:
        """`spectra` times the inverse spectral covariance."""
        if not self.covariance.independent_channels:
            return spectra @ self.precision
        weighted = spectra * self.channel_weights
        if self.baseline.any():
            weighted -= (spectra @ self.baseline)[..., None] * self.baseline
        return weighted


def _gram(white: np.ndarray) -> np.ndarray:
    """W'W. It is symmetric, and a cell leaves many pixels dark; the two save five sixths of the work."""
    gram = np.zeros((white.shape[1],) * 2, np.float32)
    for cells in blocks(len(gram)):
        if len(lit := np.flatnonzero(white[:, cells].any(1))):
            pixels = slice(lit[0], lit[-1] + 1)
            gram[cells, : cells.stop] = white[pixels, cells].T @ white[pixels, : cells.stop]
        gram[: cells.start, cells] = gram[cells, : cells.start].T
    return gram
