"""The reference model: the best disc with every departure, about which a cube's discrepancy is linearised.

It depends on the cube and not on the model that the user asks for, so all models of a cube share one likelihood.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._optimise import Peak, find_peaks, maximise
from ..errors import FitError
from ..models.galaxy.galaxy import Rows
from .discrepancy import NOISE, SCALES
from .linearisation import NOISE_PROBES, Linearisation
from .problem import Problem

_MOST_ROUNDS = 6  # each costs new templates, and later ones change little
_STEPS = 12  # of the optimiser in a round: the next round's templates move the peak anyway
_PLAIN_ROUNDS = 2  # in a large galaxy: with the knots alone, or the velocity fields would stand in for its warp
_DAMPING = 0.7  # of the steps that follow: with the templates held, each overshoots
_SETTLED = 3.0  # in χ²: the templates need only be near the best fit
_SETTLED_SHARE = 0.1  # of the modes that the data measure: new templates alone change χ² by about that
_NEARLY_AS_GOOD = 15.0  # in ln Z: another peak this near may win once it has templates of its own


@dataclass(frozen=True)
class Reference:
    values: dict[str, float]  # of its parameters
    rows: Rows
    knots: np.ndarray  # the brightness field at its nodes
    scales: dict[str, float]  # of the discrepancy: the likeliest,
    ceilings: dict[str, float]  # about the largest that the data allow,
    draws: dict[str, np.ndarray]  # and a few from Laplace's Gaussian
    log_evidence: float


def fit_reference(linearisation: Linearisation, problem: Problem) -> Reference:
    """`problem` is the disc's, with any term. A peak that another start leads to is given templates of its own."""
    problem = replace(problem, threads=linearisation.threads)
    reference, peak, settled = _settle(linearisation, problem, problem.starts[0])
    (model,) = settled.models
    far = replace(model, term=replace(model.term, near=False))
    others = find_peaks(replace(settled, models=[far], start_vectors=problem.start_vectors[1:]), peak, _NEARLY_AS_GOOD)
    for other in [one for one in others if peak.distance(one.point) > 4][:1]:
        alternative = _settle(linearisation, problem, other.point)[0]
        reference = alternative if alternative.log_evidence > reference.log_evidence + 1 else reference
    return reference


def _settle(linearisation: Linearisation, problem: Problem, point: np.ndarray) -> tuple[Reference, Peak, Problem]:
    """The disc's best fit under fixed templates, by turns with new templates about it and its likeliest knots."""
    (model,), names, operator = problem.models, problem.space.names, linearisation.operator
    knots, noise = np.zeros(linearisation.bases["knots"].shape[1]), 1.0

    first = 0 if linearisation.voxels.is_small else _PLAIN_ROUNDS

    def rows_at(points: np.ndarray) -> Rows:
        return model.rows(problem.vectors(np.atleast_2d(points)))

    def scales_at(point: np.ndarray) -> dict[str, float]:
        return {name: float(row[0, 0]) for name, row in rows_at(point).items() if name in SCALES} | {NOISE: noise}

    usual = scales_at(problem.starts[0])
    for number in range(_MOST_ROUNDS):
        scales, plain = scales_at(point), number < first
        scales = {name: scales[name] for name in (("clumpiness", NOISE) if plain else scales)}
        # A field that had shrunk out of sight could never show that it should grow.
        ample = {name: max(scale, usual.get(name, 0)) for name, scale in scales.items()}
        term = linearisation.with_noise_scale(replace(linearisation.term(rows_at(point), knots, ample), scales=scales))
        term, noise = replace(term, near=number > 0 and not plain), term.scales[NOISE]
        problem = replace(problem, models=[replace(model, term=term)])
        before = problem.log_posterior(point[None])[0]
        peak = maximise(problem, point, 0.3, steps=_STEPS)
        if not np.isfinite(peak.value):
            raise FitError("The likelihood is not finite at the first guess. Check the cube and the given values.")
        likeliest, cube = term.likeliest(rows_at(peak.point))
        if linearisation.voxels.missing.any() and number <= first + 1:
            linearisation.voxels.fill_blanks(operator, operator.seen(cube))
        share = 1.0 if number <= first - bool(first) else _DAMPING
        point, knots = point + share * (peak.point - point), knots + share * linearisation.knot_step(likeliest - knots)
        if number > first and 2 * (peak.value - before) < _SETTLED + _SETTLED_SHARE * term.measured_modes:
            break
    widths = np.isin(names, SCALES) * np.sqrt(np.linalg.inv(peak.curvature).diagonal())
    spread = np.linspace(-1.5, 1.5, 9)  # evenly, with an rms of about 1
    draws = {name: row[:, 0] for name, row in rows_at(point + spread[:, None] * widths).items() if name in SCALES}
    draws[NOISE] = noise * (1 + spread / np.sqrt(4 * NOISE_PROBES))
    values = dict(zip(names, problem.vectors(point[None])[0].tolist()))
    scales, ceilings = scales_at(point), scales_at(point + widths)
    return Reference(values, rows_at(point), knots, scales, ceilings, draws, peak.log_evidence), peak, problem
