"""What a model leaves of the data, found by rendering its cube."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._threads import Mapper
from ..models.galaxy.galaxy import GasLayout, Rows
from ..models.render import Models
from .forward import ForwardModel
from .modes import Modes
from .projected import deproject, deproject_gradient, displacement, project_gradient
from .psf import PsfTemplates

_AT_ONCE = 400_000  # voxels of cells that are worked on together: more would leave the processor's cache


class Inputs(NamedTuple):
    """All that a term of ln L needs of some models, which run along the first axes. A gradient has the same form."""

    gas: np.ndarray  # as in `GasLayout`
    psf: np.ndarray  # the coefficients of `PsfTemplates`
    variances: np.ndarray  # s², for each part of the modes' covariance. The first is the noise's.

    def of(self, part: slice) -> "Inputs":
        return Inputs(*(np.ascontiguousarray(array[part]) for array in self))


class Residual(NamedTuple):
    """All that ln L needs of r = d − B m, for each of several models."""

    amplitudes: np.ndarray  # a: (model, mode)
    outside: np.ndarray  # χ² outside the modes, less the reference's
    # From the gradients of ln L with respect to these two, those with respect to the gas and the PSF's coefficients.
    gradient: Callable[[np.ndarray, float], tuple[np.ndarray, np.ndarray]]


class Overlaps(NamedTuple):
    """Inner products under the noise, of some changes to the model."""

    outside: np.ndarray  # (change, change): of their parts outside the modes
    amplitudes: np.ndarray  # (change, mode)


@dataclass(frozen=True)
class RenderedModel:
    """χ² is expanded exactly about the reference, which nearly fits, so that single precision suffices.

    With a `nonlinearity` ε under 1, the cube is rendered ε of the way from the reference, and extrapolated from there.
    """

    forward: ForwardModel
    reference_gas: np.ndarray  # g₀, in projection
    brightness: np.ndarray  # the reference's clumps, laid out for the renderer
    reference_cube: np.ndarray  # (cell, channel)
    weighted_residual: np.ndarray  # Bᵀ N⁻¹ r of the reference
    modes: Modes
    psf: PsfTemplates
    nonlinearity: float = 1.0

    @property
    def size(self) -> int:
        """In rough proportion to the cost of one model."""
        return self.reference_cube.size

    @property
    def batch(self) -> int:
        return max(1, _AT_ONCE // self.size)

    @cached_property
    def reference_amplitudes(self) -> np.ndarray:
        return self.modes.amplitudes(self.weighted_residual[None])[0]

    @property
    def layout(self) -> GasLayout:
        return self.forward.layout

    def discs(self, rows: Rows, count: int) -> np.ndarray:
        """The discs themselves under the reference's clumps, with no extrapolation and no change of the PSF."""
        return self.forward.renderer.cubes(self.forward.models(self.layout.table(rows, count)), self.brightness)

    def changes(self, inputs: Inputs) -> np.ndarray:
        """The models' cubes, less the reference's."""
        return self._changes(self.forward.models(self._rendered_gas(inputs.gas)), inputs.psf)

    def _rendered_gas(self, gas: np.ndarray) -> np.ndarray:
        if self.nonlinearity == 1:
            return gas
        return deproject(self.reference_gas + self.nonlinearity * displacement(self.reference_gas, gas))

    def _changes(self, models: Models, psf: np.ndarray) -> np.ndarray:
        cubes = self.forward.renderer.cubes(models, self.brightness)
        cubes -= self.reference_cube
        if self.nonlinearity < 1:
            cubes /= np.float32(self.nonlinearity)
        return self.psf.add_to(cubes, psf)

    def residual(self, inputs: Inputs) -> Residual:
        gas = self._rendered_gas(inputs.gas)
        change = self._changes(models := self.forward.models(gas), inputs.psf)
        weighted = self.forward.operator.weighted(change)
        moved = self.modes.amplitudes(weighted)
        amplitudes = self.reference_amplitudes - moved
        np.subtract(self.weighted_residual, weighted, out=weighted)  # now each model's own weighted residual
        # Δχ²⊥ = (|a₀|² − |a|²) − ⟨B Δm, r + r₀⟩
        chi2_decrease = np.einsum("npc,npc->np", change, weighted + self.weighted_residual).sum(1, dtype=float)
        outside = np.sum(moved * (self.reference_amplitudes + amplitudes), axis=1) - chi2_decrease

        def gradient(by_amplitudes: np.ndarray, by_outside: float) -> tuple[np.ndarray, np.ndarray]:
            by_cube = self.modes.weighted_cubes(2 * by_outside * amplitudes - by_amplitudes)
            by_cube -= np.float32(2 * by_outside) * weighted
            by_gas = self.forward.gradient(models, self.brightness, by_cube)
            if self.nonlinearity < 1:  # the step's ε and the extrapolation's cancel
                by_gas = project_gradient(inputs.gas, deproject_gradient(gas, by_gas))
            return by_gas, self.psf.gradient(by_cube)

        return Residual(amplitudes, outside, gradient)

    def differences(self, inputs: Inputs, threads: Mapper = map) -> Overlaps:
        """Of the changes from the first model to each of the others."""
        cubes = np.empty((len(inputs.gas), *self.reference_cube.shape), np.float32)

        def render(part: slice) -> None:
            cubes[part] = self.changes(inputs.of(part))

        list(threads(render, batches(len(cubes), self.batch)))
        cubes[1:] -= cubes[0]
        return self.overlaps(cubes[1:], threads)

    def overlaps(self, cubes: np.ndarray, threads: Mapper = map) -> Overlaps:
        flat, lower = cubes.reshape(len(cubes), -1), np.zeros((len(cubes),) * 2)

        def of_part(part: slice) -> np.ndarray:
            weighted = self.forward.operator.weighted(cubes[part])
            lower[part, : part.stop] = weighted.reshape(len(weighted), -1) @ flat[: part.stop].T
            return self.modes.amplitudes(weighted)

        amplitudes = np.vstack(list(threads(of_part, batches(len(cubes), max(self.batch, 8)))))
        return Overlaps(np.tril(lower) + np.tril(lower, -1).T - amplitudes @ amplitudes.T, amplitudes)

    def scores(self, cubes: np.ndarray, overlaps: Overlaps) -> np.ndarray:
        """The inner product of each of `cubes` with the part of the reference's residual outside the modes."""
        whole = cubes.reshape(len(cubes), -1) @ self.weighted_residual.ravel()
        return whole - overlaps.amplitudes @ self.reference_amplitudes


def batches(count: int, size: int) -> list[slice]:
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]
