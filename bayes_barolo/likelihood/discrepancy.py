"""Model discrepancy: the ways in which a real galaxy differs from any smooth disc, as part of the data's covariance.

Each is a Gaussian random field on the sky that brightens, shifts or widens the lines of a reference model. Its rms is
a parameter, and the field itself is integrated out. docs/posterior.md has the equation.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from .._threads import Mapper
from ..measurement.operator import Operator
from ..models.galaxy.departures import OVAL, DiscScales
from ..models.galaxy.parameters import Parameter
from ..models.galaxy.priors import LogUniform
from .mixed_covariance import MixedCovariance

BRIGHTER, FASTER, WIDER, SKEWED = range(4)
# The fields, by what each does to a line and the name of its rms.
FIELDS = {
    "knots": (BRIGHTER, "clumpiness"),
    "arms": (BRIGHTER, "misfit_arms"),
    "ovals": (BRIGHTER, OVAL),
    "streams": (FASTER, "misfit_arms"),
    "oval streams": (FASTER, OVAL),
    "flows": (FASTER, "misfit_flow"),
    "eddies": (FASTER, "misfit_velocity"),
    "widths": (WIDER, "misfit_dispersion"),
    "skews": (SKEWED, "misfit_dispersion"),
}
SCALES = tuple(dict.fromkeys(scale for _, scale in FIELDS.values()))
NOISE = "noise_scale"
# The share of a velocity field's variance that is left once a disc's vsys, vrot and pa have taken its mean and slope.
# Of the eddies' 0.8, half is finer than the beam, and counts as dispersion.
STIRRING = {"misfit_flow": 0.37, "misfit_velocity": 0.4}

_LEAST_NOISE = 0.9  # of the scale that the reference's probes show: a fit that bends to the misfit would take less
_MOST_NODES = 480  # of the brightness, and a third as many of the others: the cost of setting up goes as the cube
_MOST_BANDS = 12  # in radius: each has 15 harmonics, and setting up costs as the cube of their number
_STREAMING = 0.35  # over the rotation, for a unit contrast of one or two arms: about the sine of their pitch angle
_THIRD = 0.3  # of the first harmonic: the third is the difference of two flows, whose sum is the first
_SKEW = 0.5  # Gauss-Hermite h3, for a unit change in ln width: real lines are less skewed than widened
_LEFT_OVER = 0.08  # of a field's variance at any cell, which its nodes need not describe: 4% of its rms
_UNSEEN = 0.25  # (S/N)²: a mode that the fields stir by less is left to the noise
_ROUNDING = 1e-6  # of the strongest mode's (S/N)²: single precision cannot resolve weaker ones
_ROWS = 256  # of a large matrix, that are worked on at once


def scale_parameters(scales: DiscScales, noise: float) -> dict[str, Parameter]:
    """The priors run from what no cube can detect to what a merger shows. `noise` is the reference's."""
    priors = {
        "clumpiness": ("", LogUniform(0.02, 3.0)),
        "misfit_arms": ("", LogUniform(0.007, 0.5)),
        "misfit_flow": ("km/s", LogUniform(0.002 * scales.speed, 0.3 * scales.speed)),
        "misfit_velocity": ("km/s", LogUniform(0.002 * scales.speed, 0.3 * scales.speed)),
        "misfit_dispersion": ("", LogUniform(0.005, 0.3)),
        NOISE: ("", LogUniform(max(_LEAST_NOISE * noise, 0.95), 30 * noise)),
    }
    return {
        name: Parameter(name, unit, noise if name == NOISE else float(prior.ppf(0.65)), 0.0, prior, nuisance=True)
        for name, (unit, prior) in priors.items()
    }


def field_bases(
    sky: np.ndarray, lit: np.ndarray, cell: float, size: float, inc: float, speed: float
) -> dict[str, np.ndarray]:
    """For each field, a (cell, node) matrix that turns independent unit amplitudes into a field of unit rms.

    `sky` is the cells' places along the disc's axes. They, the side of a `cell` and the half-light radius `size` are
    in sigmas of the beam. Knots are round on the sky, and flows in the disc. `speed` is along the line of sight.
    """
    disc = sky / [1, max(np.cos(np.radians(inc)), 0.4)]  # the beam hides what is finer across an inclined disc
    radius, angle = np.hypot(*disc.T), np.arctan2(disc[:, 1], disc[:, 0])
    bands = _basis(radius[:, None], lit, {max(1.2, size / 3): 1.0}, _MOST_BANDS) * np.tanh(2 * radius / size)[:, None]

    def waves(*orders: int) -> np.ndarray:
        turns = [wave(order * angle)[:, None] for order in orders for wave in (np.cos, np.sin)[: 1 + (order > 0)]]
        return np.hstack([bands * turn for turn in turns]).astype(np.float32)

    def cosines(order: int) -> np.ndarray:
        return waves(order)[:, : bands.shape[1]]

    finest = cell * np.sqrt(lit.sum() / _MOST_NODES) / 1.3
    stretch = np.sqrt(disc[:, 1].std() / sky[:, 1].std())
    knot, eddy = max(0.7, finest), max(1.2, size / 4, 1.7 * finest * stretch)
    flow = max(size, 2 * eddy)
    broad, fine = (_basis(disc, lit, {length: 1.0}, _MOST_NODES // 3) for length in (flow, eddy))
    return {
        "knots": _basis(sky, lit, {knot: 0.6, 2.5 * knot: 0.4}, _MOST_NODES),
        "arms": waves(1, 2),
        "streams": waves(0, 1, 2, 3) * np.float32(_STREAMING * speed),
        "ovals": cosines(2),
        "oval streams": np.hstack([cosines(1), _THIRD * cosines(3)]) * np.float32(_STREAMING * speed),
        "flows": broad,
        "eddies": fine,
        "widths": fine,
        "skews": np.hstack([cosines(0), cosines(1)]) * np.float32(_SKEW),
    }


def _basis(places: np.ndarray, lit: np.ndarray, shares: Mapping[float, float], most: int) -> np.ndarray:
    """A pivoted Cholesky factor of a sum of Gaussian covariances, given as their lengths and shares."""
    columns, left = np.zeros((most, len(places))), lit.astype(float)
    for count in range(most):
        node = left.argmax()
        if left[node] < _LEFT_OVER:
            return columns[:count].T.astype(np.float32)
        squared = np.sum((places - places[node]) ** 2, axis=1)
        covariance = sum(share * np.exp(-np.minimum(squared / length**2, 80) / 2) for length, share in shares.items())
        column = (covariance - columns[:count, node] @ columns[:count]) / np.sqrt(left[node])
        columns[count] = np.where(np.abs(column) > 1e-6, column, 0)  # denormal numbers would slow each product
        left -= column**2
    return columns.T.astype(np.float32)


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
    """Combinations of templates that are orthonormal under the noise: all that the fields can stir and the data see."""

    templates: Templates
    weights: np.ndarray  # (product, mode)
    widths: np.ndarray  # about the rms of each mode's amplitude, in which unit `covariance` is kept
    names: tuple[str, ...]  # of the scales whose squares weigh its parts; a last part, if any, has the weight 1
    covariance: MixedCovariance
    to_knots: np.ndarray  # (node, mode): their covariance under a brightness field of unit rms, in the same unit

    def amplitudes(self, weighted: np.ndarray) -> np.ndarray:
        """Of cubes that have been through `Operator.weighted`."""
        return (self.templates.products(weighted) @ self.weights).astype(float)

    def cubes(self, amplitudes: np.ndarray) -> np.ndarray:
        return self.templates.combined(amplitudes.astype(np.float32) @ self.weights.T)


def find_modes(
    operator: Operator,
    templates: Templates,
    bases: Mapping[str, np.ndarray],
    scales: Mapping[str, float],
    threads: Mapper,
) -> Modes:
    """The fields that have no entry in `scales` are left out."""
    fields = [name for name, (_, scale) in FIELDS.items() if scale in scales]
    sized = {name: bases[name] * np.float32(scales[FIELDS[name][1]]) for name in fields}
    none = np.zeros((templates.lines.shape[1], 0), np.float32)
    by_line = [
        np.hstack([none, *(sized[name] for name in fields if FIELDS[name][0] == line)])
        for line in range(len(templates.lines))
    ]
    ends = np.cumsum([0, *(basis.shape[1] for basis in by_line)])
    overlaps = np.zeros((ends[-1] + len(templates.cubes),) * 2)
    pairs = [(i, j) for i in range(len(by_line)) for j in range(i + 1)]
    parts = list(zip(templates.lines, by_line))
    for (i, j), block in zip(pairs, threads(lambda pair: _overlaps(operator, *parts[pair[0]], *parts[pair[1]]), pairs)):
        overlaps[ends[i] : ends[i + 1], ends[j] : ends[j + 1]] = block
    if len(templates.cubes):
        products = templates.products(operator.weighted(templates.cubes))
        *at_cells, whole = np.split(products, np.arange(1, len(by_line) + 1) * templates.lines.shape[1], axis=1)
        overlaps[ends[-1] :] = np.hstack([*(part @ basis for part, basis in zip(at_cells, by_line)), whole])
    powers, axes = linalg.eigh(overlaps, driver="evd") if len(overlaps) else (np.zeros(0), overlaps)
    seen = powers > max(_UNSEEN * scales.get(NOISE, 1.0) ** 2, _ROUNDING * powers.max(initial=0))
    powers, axes = powers[seen], axes[:, seen]
    *parts, whole = np.split(axes / np.sqrt(powers), ends[1:])
    weights = np.vstack([*(basis @ part for basis, part in zip(by_line, parts)), whole]).astype(np.float32)
    weights[np.abs(weights) < 1e-20] = 0
    widths = np.sqrt(powers + scales.get(NOISE, 1.0) ** 2)
    owners = np.array([FIELDS[name][1] for name in fields for _ in sized[name].T] + [""] * len(templates.cubes))
    names, roots = [name for name in SCALES if name in scales], (axes * np.sqrt(powers) / widths).astype(np.float32)
    by_scale = {
        name: roots[owners == name] / np.float32(scales.get(name, 1)) for name in names + [""] * bool(len(whole))
    }
    covariance = MixedCovariance(np.array([np.diag(widths**-2), *(root.T @ root for root in by_scale.values())]))
    return Modes(templates, weights, widths, (NOISE, *names), covariance, by_scale.get("clumpiness", roots[:0]))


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
