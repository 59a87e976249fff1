"""How far the galaxy is from the model, and what that adds to the errors.

Real discs have non-circular motions, and a dispersion and brightness that vary round each ring. Each is
described as random amplitudes of low harmonics in each ring. The harmonics that the model does not fit show
how large these are; the ones that it does fit, such as the cos θ of rotation, are taken to be disturbed as much.
A misfit that favours no harmonic counts as extra noise.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

from ..model.rings import INC, PA, VDISP, VROT, VSYS, X0, Y0
from .model import Model
from .straightened import Straightened

KINDS = ("velocity", "dispersion", "brightness")
_HARMONICS = 7  # orders 0 to 3
_MOST_BANDS = 12
_NEEDED_GAIN = 3.3  # in ln L, to believe in one kind of misfit: passed by chance 1 time in 200
_POOLING = 5.0  # degrees of freedom with which the whole disc's scatter counts in each ring's


@dataclass(frozen=True)
class Misfit:
    reduced_chi2: float
    scatter: dict[str, float]  # of each harmonic (km/s, km/s, a fraction), and extra noise over the rms; 0 if unseen
    covariance: np.ndarray  # to add to the posterior's, in straightened coordinates


def measure_misfit(model: Model, best: np.ndarray, steps: np.ndarray) -> Misfit:
    """At the working vector `best`, with `steps` of about one conditional sigma."""
    core, vector = model.core, model.space.from_working(best)
    residual = core.operator.data - core.predict(*model.arguments(vector)).model
    covariance = core.operator.covariance
    chi2 = float(covariance.chi2(residual) * covariance.inflation / covariance.expected_chi2)

    coordinates = Straightened(model)
    steps = coordinates.steps(best, steps)
    overlaps, scores = _overlaps(model, coordinates, best, steps)
    size = len(best)
    fisher = overlaps[:size, :size] + np.diag((steps / coordinates.prior_width) ** 2)
    shifts = np.linalg.lstsq(fisher, overlaps[:size, size:], rcond=1e-9)[0]  # of the parameters, by each disturbance
    left_over = overlaps[size:, size:] - overlaps[size:, :size] @ shifts
    # Beyond these sizes a disturbance is no longer a small change to the model.
    table = model.at_rings(vector)
    width = float(np.median(_line_width(model, table)))
    largest = np.array([max(width, 0.2 * np.median(table[VROT])), width / 2, 1.0])
    unfitted = scores[size:] - shifts.T @ scores[:size]
    variances, excess = _disturbance_variances(left_over, unfitted, overlaps.diagonal()[size:], largest**2)
    inverse = np.linalg.pinv(fisher, 1e-9)
    added = shifts * variances @ shifts.T + excess * inverse @ overlaps[:size, :size] @ inverse
    scatter = np.sqrt([*np.median(variances.reshape(len(KINDS), -1), axis=1), excess])
    return Misfit(chi2, dict(zip((*KINDS, "noise"), scatter.tolist())), added * np.outer(steps, steps))


def _overlaps(
    model: Model, coordinates: Straightened, best: np.ndarray, steps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Overlaps among the changes made by each parameter's step and by each disturbance, and with the residual."""
    core, space = model.core, model.space
    table, conditions = model.arguments(space.from_working(best))
    forms = core.operator.forms(conditions.beam_scale)
    normalisation = core.azimuthal if core.normalisation.after_beam else core.normalisation
    fit = normalisation.predict(core.render(table, conditions), forms, conditions.clumpiness)

    def along_parameter(i: int) -> np.ndarray:
        middle, shift = coordinates.forward(best), steps * (np.arange(len(best)) == i)
        ends = [np.clip(middle + sign * shift, coordinates.low, coordinates.high) for sign in (1, -1)]
        vectors = space.from_working(coordinates.backward(np.array(ends)))
        ahead, behind = (fit.held(core.render(*model.arguments(vector))) for vector in vectors)
        return (ahead - behind) * np.float32(steps[i] / (ends[0][i] - ends[1][i]))

    def after(row: int, values: np.ndarray) -> np.ndarray:
        moved = table.copy()
        moved[row] = values
        return (fit.held(core.render(moved, conditions)) - fit.intrinsic) / np.float32(step)

    step, width = 0.05 * core.operator.instrument.channel_width, _line_width(model, table)
    slopes = np.array([along_parameter(i) for i in range(len(best))])
    kinds = np.array(
        [
            after(VSYS, table[VSYS] + step),
            after(VDISP, np.sqrt(table[VDISP] ** 2 + 2 * width * step)),
            fit.intrinsic,
        ]
    )
    shapes = _harmonic_shapes(model, np.median(table, axis=1))

    def against_all(weighted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        by_cell = np.einsum("kpc,pc->kp", kinds, weighted).astype(float)
        with_slopes = np.einsum("ipc,pc->ip", slopes, weighted).sum(1, dtype=float)
        return np.r_[with_slopes, (by_cell @ shapes.T).ravel()], fit.absorbed(weighted)

    found = [against_all(forms.quadratic @ core.operator.along_spectrum(slope)) for slope in slopes]
    for kind in kinds:
        weighted = core.operator.along_spectrum(kind)
        for shape in shapes:
            lit = np.flatnonzero(shape)
            found.append(against_all(forms.quadratic[lit].T @ (weighted[lit] * shape[lit, None])))
    overlaps, absorbed = (np.array(part) for part in zip(*found))
    overlaps = (overlaps + overlaps.T) / 2 - absorbed @ absorbed.T
    return overlaps, against_all(forms.linear - forms.quadratic @ core.operator.along_spectrum(fit.intrinsic))[0]


def _line_width(model: Model, table: np.ndarray) -> np.ndarray:
    return np.sqrt(table[VDISP] ** 2 + model.cube.lsf_sigma**2 + model.cube.channel_width**2 / 12)


def _harmonic_shapes(model: Model, values: np.ndarray) -> np.ndarray:
    """(band x harmonic, cell): each harmonic, tapered to a band of radius."""
    operator, radii = model.core.operator, model.rings.radius
    major, minor = (axis[operator.kept] for axis in operator.grid.disc_axes(values[X0], values[Y0], values[PA]))
    minor = minor / max(np.cos(np.radians(values[INC])), min(1, operator.instrument.resolution / radii[-1]))
    centres = np.linspace(radii[0], radii[-1], min(len(radii), _MOST_BANDS))
    bands = np.array([np.interp(np.hypot(major, minor), centres, unit) for unit in np.eye(len(centres))])
    angle = np.arctan2(minor, major)
    # The constant has the same mean square as the others.
    waves = [np.full(len(angle), np.sqrt(0.5))] + [
        wave(order * angle) for order in (1, 2, 3) for wave in (np.cos, np.sin)
    ]
    return (bands[:, None] * np.array(waves)).reshape(-1, len(angle)).astype(np.float32)


def _disturbance_variances(
    overlaps: np.ndarray, scores: np.ndarray, strengths: np.ndarray, largest: np.ndarray
) -> tuple[np.ndarray, float]:
    """The variance of each disturbance and of extra noise, from scores whose covariance would else be `overlaps`."""
    scale = np.sqrt(np.maximum(strengths, 1e-12 * strengths.max()))
    values, vectors = np.linalg.eigh(overlaps / np.outer(scale, scale))
    seen = values > 1e-3
    design = (vectors[:, seen] * np.sqrt(values[seen])).T * scale
    white = (scores / scale) @ vectors[:, seen] / np.sqrt(values[seen])
    kind_of = np.repeat(np.arange(len(KINDS)), len(scores) // len(KINDS))
    blocks = [design[:, kind_of == kind] for kind in range(len(KINDS))]
    parts = np.array([*(block @ block.T for block in blocks), np.eye(len(white))])
    detectable = np.maximum(len(white), 1) / np.maximum(np.einsum("kii->k", parts), 1e-30)
    ceilings = np.log(np.r_[largest, 1e4] / detectable)

    def cost(log_sizes: np.ndarray, kinds: list[int]) -> tuple[float, np.ndarray]:
        terms = parts[kinds] * (detectable[kinds] * np.exp(log_sizes))[:, None, None]
        factor = linalg.cho_factor(np.eye(len(white)) + terms.sum(0))
        inverse = linalg.cho_solve(factor, np.eye(len(white)))
        pulled = inverse @ white
        slope = np.einsum("kij,ij->k", terms, inverse - np.outer(pulled, pulled)) / 2
        return white @ pulled / 2 + np.log(factor[0].diagonal()).sum(), slope

    def best_of(kinds: list[int], start: np.ndarray) -> optimize.OptimizeResult:
        limits = optimize.Bounds(np.minimum(ceilings[kinds] - 1, -8), ceilings[kinds])
        return optimize.minimize(
            cost, np.minimum(start, limits.ub), (kinds,), "L-BFGS-B", True, bounds=limits, tol=1e-5
        )

    believed: list[int] = []
    log_sizes, lowest = np.zeros(0), white @ white / 2
    while len(believed) < len(parts) and len(white):
        others = [kind for kind in range(len(parts)) if kind not in believed]
        trials = {kind: best_of([*believed, kind], np.r_[log_sizes, 0]) for kind in others}
        kind = min(trials, key=lambda kind: trials[kind].fun)
        if trials[kind].fun > lowest - _NEEDED_GAIN:
            break
        believed, log_sizes, lowest = [*believed, kind], trials[kind].x, trials[kind].fun
    sizes = np.zeros(len(parts))
    sizes[believed] = detectable[believed] * np.exp(log_sizes)
    noise = np.sqrt(1 + sizes[-1])
    variances = _by_band(design / noise, white / noise, sizes[kind_of]) if sizes[:-1].any() else sizes[kind_of]
    return np.minimum(variances, largest[kind_of]), float(sizes[-1])


def _by_band(design: np.ndarray, white: np.ndarray, overall: np.ndarray) -> np.ndarray:
    """Lets each band's variance move from the whole disc's as far as its own harmonics say."""
    variances = overall
    for _ in range(8):
        pulled = np.linalg.solve(np.eye(len(white)) + design * variances @ design.T, np.c_[white, design])
        power = (variances * (design.T @ pulled[:, 0])) ** 2
        measured = variances * np.sum(design * pulled[:, 1:], axis=0)
        power, measured = (np.repeat(each.reshape(-1, _HARMONICS).sum(1), _HARMONICS) for each in (power, measured))
        variances = (_POOLING * overall + power) / (_POOLING + measured)
    return variances
