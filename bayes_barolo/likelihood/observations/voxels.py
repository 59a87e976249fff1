"""The data that ln L sees: a fixed, generous region of untouched voxels, and their covariance."""

import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from ...measurement.noise import Correlation, Covariance
from ...measurement.operator import Operator
from ...measurement.optics import Optics
from ...models.field import Field
from ...preprocess.masks import Box


@dataclass(frozen=True)
class Voxels:
    box: Box  # of the cutout
    field: Field  # that box, perhaps binned
    region: np.ndarray  # its pixels that count
    channels: np.ndarray  # and its channels
    valid: np.ndarray  # its voxels that are sound
    correlation: Correlation  # of the noise, before binning
    beams: float  # the galaxy's area on the sky

    @cached_property
    def missing(self) -> np.ndarray:
        """The stray blanks, as (pixel, channel)."""
        return ~self.valid[:, self.region].T & self.channels

    @cached_property
    def covariance(self) -> Covariance:
        return Covariance(self.correlation.coarser(self.field.instrument), self.region, *self._levels())

    @property
    def identity(self) -> str:
        """The same for two likelihoods only if they see the same voxels with the same noise."""
        seen = np.ascontiguousarray(self.field.data[:, self.region])
        return hashlib.sha256(seen.tobytes() + np.float32(self.covariance.log_determinant).tobytes()).hexdigest()

    def _levels(self) -> tuple[np.ndarray, np.ndarray]:
        """The noise as a pixel factor times a channel factor, truest where the line is."""
        sigma = self.field.sigma[:, self.region].T.astype(float)
        channel = np.median(sigma / np.median(sigma, axis=1)[:, None], axis=0)
        signal = np.where(self.field.mask[:, self.region], np.maximum(self.field.data[:, self.region], 0), 0).T ** 2
        weight = (signal + 1) * self.valid[:, self.region].T + 1e-9
        pixel = np.sqrt(np.average((sigma / channel) ** 2, weights=weight, axis=1))
        # A filled-in voxel carries no information, so the rest of its spectrum must count for less.
        pixel /= np.sqrt(1 - self.missing.mean(1))
        return pixel, np.where(self.channels, channel, np.inf)

    def operator(self, optics: Optics) -> Operator:
        return Operator(self.field, self.region, self.covariance, optics)

    def fill_blanks(self, operator: Operator, model: np.ndarray) -> None:
        """Give each stray blank the value that, given `model` and its neighbours' noise, leaves no trace in χ²."""
        residual = np.where(self.missing, 0, operator.data - model)

        def weighted(values: np.ndarray) -> np.ndarray:
            table = np.zeros(residual.shape)
            table[self.missing] = values
            return self.covariance.solve(table)[self.missing]

        count = int(self.missing.sum())
        target = -self.covariance.solve(residual)[self.missing]
        residual[self.missing], _ = cg(
            LinearOperator((count,) * 2, weighted, dtype=float), target, rtol=1e-3, maxiter=60
        )
        operator.data = model + residual
