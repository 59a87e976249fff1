"""The eigenmodes of the model discrepancy: the few hundred patterns that the fields can make and the data can see."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from .._threads import Mapper
from ..measurement.operator import Operator
from .discrepancy import FIELDS, NOISE, SCALES
from .mixed_covariance import MixedCovariance

_UNSEEN = 0.25  # (S/N)²: a mode whose expected amplitude is below half the noise is dropped
_ROUNDING = 1e-6  # of the strongest mode's (S/N)²: single precision cannot resolve weaker ones
_CACHED = 1_000_000  # numbers, that stay in the processor's cache
_ROWS = 256  # of a large matrix, that are worked on at once


@dataclass(frozen=True)
class Templates:
    """The changes to a cube of cells that the fields can make. `cubes` are further ones, of unit prior width."""

    lines: np.ndarray  # (BRIGHTER..., cell, channel): the change for a unit of a field
    cubes: np.ndarray  # (template, cell, channel)

    def products(self, cubes: np.ndarray) -> np.ndarray:
        """Of each of (cube, cell, channel): with each line at each cell, and then with each whole cube."""
        by_cell = np.einsum("npc,kpc->nkp", cubes, self.lines).reshape(len(cubes), -1)
        if not len(self.cubes):
            return by_cell
        return np.hstack([by_cell, cubes.reshape(len(cubes), -1) @ self.cubes.reshape(len(self.cubes), -1).T])

    def combined(self, weights: np.ndarray) -> np.ndarray:
        """The transpose of `products`."""
        count = self.lines[..., 0].size
        cubes = np.einsum("nkp,kpc->npc", weights[:, :count].reshape(len(weights), *self.lines.shape[:2]), self.lines)
        return cubes + np.tensordot(weights[:, count:], self.cubes, 1) if len(self.cubes) else cubes


@dataclass(frozen=True)
class Modes:
    """Combinations of templates that are orthonormal under the noise."""

    operator: Operator
    templates: Templates
    weights: np.ndarray  # (product, mode)
    to_clumps: np.ndarray  # (node, mode): their covariance, for a clumpiness of 1

    def amplitudes(self, weighted: np.ndarray) -> np.ndarray:
        """Of cubes that have been through `Operator.weighted`."""
        return (self.templates.products(weighted) @ self.weights).astype(float)

    def cubes(self, amplitudes: np.ndarray) -> np.ndarray:
        return self.templates.combined(amplitudes.astype(np.float32) @ self.weights.T)

    def weighted_cubes(self, amplitudes: np.ndarray) -> np.ndarray:
        """`cubes` through `Operator.weighted`. For small ones it is quicker to have done that to each mode."""
        if not 0 < self.weights.shape[1] * self.templates.lines[0].size < _CACHED:
            return self.operator.weighted(self.cubes(amplitudes))
        return (amplitudes.astype(np.float32) @ self._each_weighted).reshape(-1, *self.templates.lines.shape[1:])

    @cached_property
    def _each_weighted(self) -> np.ndarray:
        count = self.weights.shape[1]
        return self.operator.weighted(self.cubes(np.eye(count))).reshape(count, -1)


class LogDensity(NamedTuple):
    values: np.ndarray
    by_amplitudes: np.ndarray  # its gradients
    by_variances: np.ndarray


@dataclass(frozen=True)
class ModeCovariance:
    """C(s) = s₀² I + Σₖ sₖ² Cₖ, the covariance of the modes' amplitudes."""

    names: tuple[str, ...]  # of the scales s. A last part of the sum may have none, and then its weight is 1.
    units: np.ndarray  # about the rms of each amplitude. The sum is kept in these, so that single precision suffices.
    scaled: MixedCovariance

    @property
    def parts(self) -> int:
        return len(self.scaled.parts)

    def log_density(self, amplitudes: np.ndarray, variances: np.ndarray) -> LogDensity:
        """Of a Gaussian with this covariance, for each row of `amplitudes` and of s². The 2π is left out."""
        deviance, solved, by_variances = self.scaled.deviance(variances, amplitudes / self.units)
        return LogDensity(-deviance / 2 - np.log(self.units).sum(), -solved / self.units, -by_variances / 2)

    def fisher(self, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The information on the amplitudes, which is C⁻¹, and that on s²."""
        precision = np.linalg.inv(self.scaled.matrix(variances))
        shares = precision.astype(np.float32) @ self.scaled.parts
        traces = np.tensordot(shares, shares.swapaxes(1, 2), ((1, 2), (1, 2))).astype(float)
        return precision / np.outer(self.units, self.units), traces / 2


def find_modes(
    operator: Operator,
    templates: Templates,
    bases: Mapping[str, np.ndarray],
    scales: Mapping[str, float],
    threads: Mapper,
) -> tuple[Modes, ModeCovariance]:
    """The eigenmodes of the fields' covariance at these `scales`. A field that has none is left out."""
    fields = [name for name, (_, scale) in FIELDS.items() if scale in scales]
    sized = {name: bases[name] * np.float32(scales[FIELDS[name][1]]) for name in fields}
    none = np.zeros((templates.lines.shape[1], 0), np.float32)
    by_line = [
        np.hstack([none, *(sized[name] for name in fields if FIELDS[name][0] == line)])
        for line in range(len(templates.lines))
    ]
    gram, noise = _gram(operator, templates, by_line, threads), scales.get(NOISE, 1.0) ** 2
    powers, axes = linalg.eigh(gram, driver="evd") if len(gram) else (np.zeros(0), gram)
    seen = powers > max(_UNSEEN * noise, _ROUNDING * powers.max(initial=0))
    powers, axes = powers[seen], axes[:, seen]
    *parts, whole = np.split(axes / np.sqrt(powers), np.cumsum([basis.shape[1] for basis in by_line]))
    weights = np.vstack([*(basis @ part for basis, part in zip(by_line, parts)), whole]).astype(np.float32)
    weights[np.abs(weights) < 1e-20] = 0  # denormal numbers would slow each product

    units = np.sqrt(powers + noise)
    owners = np.array([FIELDS[name][1] for name in fields for _ in sized[name].T] + [""] * len(templates.cubes))
    names, roots = [name for name in SCALES if name in scales], (axes * np.sqrt(powers) / units).astype(np.float32)
    by_scale = {
        name: roots[owners == name] / np.float32(scales.get(name, 1)) for name in names + [""] * bool(len(whole))
    }
    scaled = MixedCovariance(np.array([np.diag(units**-2), *(root.T @ root for root in by_scale.values())]))
    modes = Modes(operator, templates, weights, by_scale.get("clumpiness", roots[:0]) * units)
    return modes, ModeCovariance((NOISE, *names), units, scaled)


def _gram(operator: Operator, templates: Templates, by_line: list[np.ndarray], threads: Mapper) -> np.ndarray:
    """The lower triangle of the inner products, under the noise, of each node's template and each whole cube."""
    ends = np.cumsum([0, *(basis.shape[1] for basis in by_line)])
    gram = np.zeros((ends[-1] + len(templates.cubes),) * 2)
    pairs = [(i, j) for i in range(len(by_line)) for j in range(i + 1)]
    parts = list(zip(templates.lines, by_line))
    for (i, j), block in zip(pairs, threads(lambda pair: _overlaps(operator, *parts[pair[0]], *parts[pair[1]]), pairs)):
        gram[ends[i] : ends[i + 1], ends[j] : ends[j + 1]] = block
    if len(templates.cubes):
        products = templates.products(operator.weighted(templates.cubes))
        *at_cells, whole = np.split(products, np.arange(1, len(by_line) + 1) * templates.lines.shape[1], axis=1)
        gram[ends[-1] :] = np.hstack([*(part @ basis for part, basis in zip(at_cells, by_line)), whole])
    return gram


def _overlaps(
    operator: Operator, line: np.ndarray, basis: np.ndarray, other: np.ndarray, other_basis: np.ndarray
) -> np.ndarray:
    """With noise that separates, two cells overlap as their beams do, times as their spectra do."""
    by_cell, spread = np.zeros((basis.shape[1], len(line)), np.float32), operator.along_spectrum(line)
    for start in range(0, len(line) if basis.size and other_basis.size else 0, _ROWS):
        rows = slice(start, start + _ROWS)
        if len(coupled := np.flatnonzero(operator.couplings[rows].any(0))):
            near = slice(coupled[0], coupled[-1] + 1)
            by_cell[:, near] += basis[rows].T @ (operator.couplings[rows, near] * (spread[rows] @ other[near].T))
    return by_cell @ other_basis
