"""How far the galaxy is from the model, and what that adds to the errors.

Real discs have non-circular motions, and a dispersion and brightness that vary round each ring. Each is
described as random amplitudes of low harmonics in each ring. The harmonics that the model does not fit show
how large these are; the ones that it does fit, such as the cos θ of rotation, are taken to be disturbed as much.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

from ..model.rings import INC, PA, VDISP, VSYS, X0, Y0
from .model import Model

KINDS = ("velocity", "dispersion", "brightness")
_HARMONICS = 7  # orders 0 to 3
_MOST_BANDS = 12
_NEEDED_GAIN = 3.3  # in ln L, to believe in one kind of misfit: passed by chance 1 time in 200
_POOLING = 5.0  # degrees of freedom with which the whole disc's scatter counts in each ring's


@dataclass(frozen=True)
class Misfit:
    reduced_chi2: float
    scatter: dict[str, float]  # of each harmonic: km/s, km/s, and a fraction; zero where none is seen
    covariance: np.ndarray  # to add to the posterior's, in working coordinates


def measure_misfit(model: Model, best: np.ndarray, steps: np.ndarray) -> Misfit:
    """At the working vector `best`, with `steps` of about one conditional sigma."""
    core, vector = model.core, model.space.from_working(best)
    residual = core.operator.data - core.predict(*model.arguments(vector)).model
    chi2 = core.operator.covariance.chi2(residual) / core.operator.covariance.expected_chi2

    overlaps, scores = _overlaps(model, best, steps)
    size = len(best)
    fisher = overlaps[:size, :size] + np.diag((steps / model.space.prior_width) ** 2)
    shifts = np.linalg.lstsq(fisher, overlaps[:size, size:], rcond=1e-9)[
        0
    ]  # of the parameters, by each disturbance
    left_over = overlaps[size:, size:] - overlaps[size:, :size] @ shifts
    variances = _disturbance_variances(
        left_over, scores[size:] - shifts.T @ scores[:size], overlaps.diagonal()[size:]
    )
    shifts *= steps[:, None]
    scatter = np.sqrt(np.median(variances.reshape(len(KINDS), -1), axis=1))
    return Misfit(chi2, dict(zip(KINDS, scatter.tolist())), shifts * variances @ shifts.T)


def _overlaps(model: Model, best: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Overlaps among the changes made by each parameter's step and by each disturbance, and with the residual."""
    core, space = model.core, model.space
    table, conditions = model.arguments(space.from_working(best))
    forms = core.operator.forms(conditions.beam_scale)
    normalisation = core.azimuthal if core.normalisation.after_beam else core.normalisation
    fit = normalisation.predict(core.render(table, conditions), forms, conditions.clumpiness)

    def along_parameter(i: int) -> np.ndarray:
        ends = [
            np.clip(best + sign * steps * (np.arange(len(best)) == i), space.low, space.high)
            for sign in (1, -1)
        ]
        ahead, behind = (fit.held(core.render(*model.arguments(space.from_working(end)))) for end in ends)
        return (ahead - behind) * np.float32(steps[i] / (ends[0][i] - ends[1][i]))

    def along_row(row: int) -> np.ndarray:
        step, moved = 0.1 * core.operator.instrument.channel_width, table.copy()
        moved[row] += step
        return (fit.held(core.render(moved, conditions)) - fit.intrinsic) / np.float32(step)

    slopes = np.array([along_parameter(i) for i in range(len(best))])
    kinds = np.array([along_row(VSYS), along_row(VDISP), fit.intrinsic])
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
    return overlaps, against_all(
        forms.linear - forms.quadratic @ core.operator.along_spectrum(fit.intrinsic)
    )[0]


def _harmonic_shapes(model: Model, values: np.ndarray) -> np.ndarray:
    """(band x harmonic, cell): each harmonic, tapered to a band of radius."""
    operator, radii = model.core.operator, model.rings.radius
    major, minor = (
        axis[operator.kept] for axis in operator.grid.disc_axes(values[X0], values[Y0], values[PA])
    )
    minor = minor / max(np.cos(np.radians(values[INC])), min(1, operator.instrument.resolution / radii[-1]))
    centres = np.linspace(radii[0], radii[-1], min(len(radii), _MOST_BANDS))
    bands = np.array([np.interp(np.hypot(major, minor), centres, unit) for unit in np.eye(len(centres))])
    angle = np.arctan2(minor, major)
    # The constant has the same mean square as the others.
    waves = [np.full(len(angle), np.sqrt(0.5))] + [
        wave(order * angle) for order in (1, 2, 3) for wave in (np.cos, np.sin)
    ]
    return (bands[:, None] * np.array(waves)).reshape(-1, len(angle)).astype(np.float32)


def _disturbance_variances(overlaps: np.ndarray, scores: np.ndarray, strengths: np.ndarray) -> np.ndarray:
    """The variance of each disturbance, given scores whose covariance would be `overlaps` without any."""
    scale = np.sqrt(np.maximum(strengths, 1e-12 * strengths.max()))
    values, vectors = np.linalg.eigh(overlaps / np.outer(scale, scale))
    seen = values > 1e-3
    design = (vectors[:, seen] * np.sqrt(values[seen])).T * scale
    white = (scores / scale) @ vectors[:, seen] / np.sqrt(values[seen])
    kind_of = np.repeat(np.arange(len(KINDS)), len(scores) // len(KINDS))
    parts = np.array(
        [design[:, kind_of == kind] @ design[:, kind_of == kind].T for kind in range(len(KINDS))]
    )
    detectable = len(white) / np.maximum(np.einsum("kii->k", parts), 1e-30)

    def cost(log_sizes: np.ndarray, kinds: list[int]) -> tuple[float, np.ndarray]:
        terms = parts[kinds] * (detectable[kinds] * np.exp(log_sizes))[:, None, None]
        factor = linalg.cho_factor(np.eye(len(white)) + terms.sum(0))
        inverse = linalg.cho_solve(factor, np.eye(len(white)))
        pulled = inverse @ white
        slope = np.einsum("kij,ij->k", terms, inverse - np.outer(pulled, pulled)) / 2
        return white @ pulled / 2 + np.log(factor[0].diagonal()).sum(), slope

    believed: list[int] = []
    log_sizes, lowest = np.zeros(0), white @ white / 2
    while len(believed) < len(KINDS) and len(white):
        trials = {
            kind: optimize.minimize(
                cost,
                np.r_[log_sizes, 0],
                [*believed, kind],
                "L-BFGS-B",
                True,
                bounds=[(-8, 14)] * (len(believed) + 1),
                tol=1e-5,
            )
            for kind in range(len(KINDS))
            if kind not in believed
        }
        kind = min(trials, key=lambda kind: trials[kind].fun)
        if trials[kind].fun > lowest - _NEEDED_GAIN:
            break
        believed, log_sizes, lowest = [*believed, kind], trials[kind].x, trials[kind].fun
    sizes = np.zeros(len(KINDS))
    sizes[believed] = detectable[believed] * np.exp(log_sizes)
    return _by_band(design, white, sizes[kind_of]) if believed else sizes[kind_of]


def _by_band(design: np.ndarray, white: np.ndarray, overall: np.ndarray) -> np.ndarray:
    """Lets each band's variance move from the whole disc's as far as its own harmonics say."""
    variances = overall
    for _ in range(8):
        pulled = np.linalg.solve(np.eye(len(white)) + design * variances @ design.T, np.c_[white, design])
        power = (variances * (design.T @ pulled[:, 0])) ** 2
        measured = variances * np.sum(design * pulled[:, 1:], axis=0)
        power, measured = (
            np.repeat(each.reshape(-1, _HARMONICS).sum(1), _HARMONICS) for each in (power, measured)
        )
        variances = (_POOLING * overall + power) / (_POOLING + measured)
    return variances
