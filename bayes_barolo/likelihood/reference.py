"""The reference model: the best disc with every departure, about which a cube's discrepancy is expanded.

Of the user's model it takes only the rings, the layer and the values that are held or started from. Models that agree
in those share one likelihood, so their evidences can be compared.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._optimise import SAME_PEAK, Peak, find_peaks, maximise
from ..errors import FitError
from ..models.galaxy.departures import Warp
from ..models.galaxy.galaxy import Galaxy, Rows
from ..models.normalisation import MAP
from ..models.rings import Rings
from ..preprocess.moments import kinematic_axes
from .assembly import assemble, galaxies_of, start_from
from .discrepancy import NOISE, SCALES
from .expansion import LINE_SHAPE_PATTERNS, Expansion
from .observations import Observation
from .options import ModelOptions
from .preparation import DISC, MOST_SAMPLED_RINGS, Prepared
from .problem import Problem
from .psf import BETA, FWHM
from .term import LEAST_RENDERED

_MOST_ROUNDS = 10  # each costs new templates, and later ones change little
_STEPS = 12  # of the optimiser in a round: the next round's templates move the peak anyway
_CLUMP_ROUNDS = 2  # with the clumps alone, first: the velocity fields would stand in for a warp
_WIDE_PRIOR = 2.5  # their rms in those rounds: so large that the motions, and not the light, first set the geometry
_DAMPING = 0.7  # of the steps that follow: with the templates held, each overshoots
_LEAST_OVERLAP = 0.5  # of the lines before and after a round: templates say nothing of a disc that is further away
_SETTLED = 3.0  # in χ²: the templates need only be near the best fit
_SETTLED_SHARE = 0.1  # of the modes that the data measure: new templates alone change χ² by about that
_CLEARLY_BETTER = 5.0  # in ln Z, for another peak: new templates alone change it by a few
_STRONG_CLUMPS = 0.5  # their rms in ln brightness, from which they alter the templates that they are found with
_RESOLVED = 2.0  # beams from the centre, beyond which the velocity field shows a ring's own axis


@dataclass(frozen=True)
class Reference:
    values: dict[str, float]  # of its parameters
    rings: Rings
    rows: Rows
    clumps: np.ndarray  # the brightness field at its nodes
    scales: dict[str, float]  # of the discrepancy: the likeliest,
    upper_scales: dict[str, float]  # those one sigma higher,
    draws: dict[str, np.ndarray]  # and a few that span their errors

    def values_at(self, rings: Rings) -> dict[str, float]:
        """`values`, with the rotation read at other rings' radii."""
        speeds = np.array([self.values[f"vrot_{k}"] for k in range(len(self.rings))])
        values = {name: value for name, value in self.values.items() if not name.startswith("vrot_")}
        return values | {
            f"vrot_{k}": speed for k, speed in enumerate(np.interp(rings.radius, self.rings.radius, speeds))
        }


class _Round(NamedTuple):
    """How things stand after one fit under fixed templates."""

    reference: Reference
    peak: Peak
    problem: Problem  # with those templates

    @property
    def has_strong_clumps(self) -> bool:
        return self.reference.scales["clumpiness"] > _STRONG_CLUMPS


def fit_reference(one: Prepared, follows: bool) -> Reference:
    """A cube that `follows` the first has its own pixels and velocities, in which the user's values do not hold."""
    # A 2D spectrum has no geometry to set. Where it drifts, free clumps could draw all of it and leave no motions.
    starts_wide = not one.observation.cube._unmeasurable
    return _best_peak(one.expansion, *_disc_problem(one, {} if follows else one.options.given), starts_wide)


def _best_peak(expansion: Expansion, problem: Problem, rings: Rings, starts_wide: bool) -> Reference:
    """A better peak that another start leads to is given templates of its own.

    Strong clumps can sustain themselves, though they were only noise, so one start is the same disc without them.
    That is given up as soon as it has strong clumps too.
    """
    best = _last(_rounds(expansion, problem, rings, problem.starts[0], starts_wide))
    if starts_wide and best.has_strong_clumps and best.problem.is_small:
        unclumped = replace(best.reference, clumps=0 * best.reference.clumps)
        for smooth in _rounds(expansion, problem, rings, _smooth_start(problem, unclumped), False, unclumped):
            if smooth.has_strong_clumps:
                break
        else:
            best = smooth if _is_better(smooth.peak, best.peak) else best
    (model,) = best.problem.models
    exact = replace(best.problem, models=[replace(model, term=model.term.rendered_with(1.0))])
    peak = find_peaks(replace(exact, start_vectors=problem.start_vectors[1:]), best.peak)[0]
    if best.peak.distance(peak.point) > SAME_PEAK and _is_better(peak, best.peak):
        other = _last(_rounds(expansion, problem, rings, peak.point, starts_wide, best.reference))
        best = other if _is_better(other.peak, best.peak) else best
    return best.reference


def _last(rounds: Iterator[_Round]) -> _Round:
    """The others are let go at once, as each holds its own templates."""
    return deque(rounds, maxlen=1)[0]


def _is_better(peak: Peak, other: Peak) -> bool:
    """Only a guide, since each has its own templates. So the first fit stands unless it is clearly beaten."""
    return peak.log_evidence > other.log_evidence + _CLEARLY_BETTER


def _smooth_start(problem: Problem, reference: Reference) -> np.ndarray:
    """The reference's motions and geometry, with the first guess's light."""
    kept = {name: value for name, value in reference.values.items() if not name.startswith(("light_", "clumpiness"))}
    return problem.coordinates.of(start_from(problem, kept)[None])[0]


def _disc_problem(one: Prepared, given: dict[str, np.ndarray]) -> tuple[Problem, Rings]:
    """The disc with every departure, through the nominal instrument. `_rounds` replaces its term."""
    rings, expansion = one.observation.rings, one.expansion
    if len(rings) > MOST_SAMPLED_RINGS:
        rings = Rings.even(MOST_SAMPLED_RINGS, rings.edges[-1] / MOST_SAMPLED_RINGS)
    options = ModelOptions(layer=one.options.layer, fixed=one.observation.cube._unmeasurable)
    observation = replace(one.observation, rings=rings)
    disc = replace(one, observation=observation, options=options, free=options.free_names(DISC), norm=MAP)
    (galaxy,) = galaxies_of([disc], [expansion.light], misfit=True)
    held = (NOISE, FWHM, BETA, "lsf_sigma")
    galaxy = replace(galaxy, parameters=[parameter for parameter in galaxy.parameters if parameter.name not in held])
    first = galaxy.at(expansion.forward.renderer.annuli.radius, True).rows(galaxy.start[None])
    problem = assemble(disc, [galaxy], [expansion.term(first, None, {})])
    problem = replace(
        problem, start_vectors=_warped_start(problem, galaxy, observation)[None], threads=expansion.threads
    )
    values = {name: float(np.median(values)) for name, values in given.items() if name in DISC}
    if "vrot" in given:
        speeds = one.observation.rings.profile("vrot", given["vrot"], rings.radius)
        values |= {f"vrot_{k}": speed for k, speed in enumerate(speeds)}
    starts = [problem.start_vectors[0], *([start_from(problem, values)] if values else [])]
    return replace(problem, start_vectors=np.array(starts)), rings


def _warped_start(problem: Problem, galaxy: Galaxy, observation: Observation) -> np.ndarray:
    """The start, with the warp that the velocity field shows. A flat disc may never find it."""
    flat, guess, rings = problem.start_vectors[0], observation.guess, galaxy.rings
    turns = (kinematic_axes(observation.plane, guess, rings.edges) - guess.values["pa"] + 180) % 360 - 180
    clear = np.isfinite(turns) & (rings.radius > _RESOLVED * observation.plane.instrument.fwhm)
    if clear.sum() < 3:
        return flat
    (warp,) = (effect for effect in galaxy.effects if isinstance(effect, Warp))
    return start_from(problem, warp.start_near(rings.radius[clear], guess.values["pa"] + turns[clear]))


def _rounds(
    expansion: Expansion,
    problem: Problem,
    rings: Rings,
    point: np.ndarray,
    starts_wide: bool,
    earlier: Reference | None = None,
) -> Iterator[_Round]:
    """The disc's best fit under fixed templates, by turns with new templates about it and its likeliest clumps."""
    (model,), names, operator = problem.models, np.array(problem.space.names), expansion.operator
    clumps = earlier.clumps if earlier else np.zeros(expansion.bases["clumps"].shape[1])
    noise, first_round = (earlier.scales[NOISE], _CLUMP_ROUNDS) if earlier else (1.0, 0)
    usual = _scales(model.rows(problem.start_vectors[:1]))
    for number in range(first_round, _MOST_ROUNDS):
        # 1. New templates. Their modes are chosen with each rms at least its first, so that a field can grow again.
        rows, clumps_alone = model.rows(problem.vectors(point[None])), number < _CLUMP_ROUNDS
        scales, is_wide = _scales(rows) | {NOISE: noise}, clumps_alone and starts_wide
        if clumps_alone:
            scales = {"clumpiness": _WIDE_PRIOR if is_wide else scales["clumpiness"], NOISE: noise}
        for_modes = {name: max(scale, usual.get(name, 0)) for name, scale in scales.items()}
        term = expansion.tempered(replace(expansion.term(rows, clumps, for_modes), scales=scales))
        nonlinearity = 1.0 if clumps_alone else max(replace(term, signal=0.0).nonlinearity, LEAST_RENDERED)
        sampled = {name: i for name, i in model.conditions.items() if not (is_wide and name in SCALES)}
        fitted = replace(model, term=term.rendered_with(nonlinearity), conditions=sampled)
        problem, noise = replace(problem, models=[fitted]), term.scales[NOISE]

        # 2. The best disc under them.
        before = problem.log_posterior(point[None])[0]
        peak = maximise(problem, point, 0.3, steps=_STEPS)
        if not np.isfinite(peak.value):
            raise FitError("The likelihood is not finite at the first guess. Check the cube and the given values.")
        # A later start may be rejected, so it must leave the data as they are.
        if expansion.voxels.missing.any() and number <= _CLUMP_ROUNDS and not earlier:
            cube = fitted.term.conditional_mean(fitted.rows(problem.vectors(peak.point[None])))[1]
            expansion.voxels.fill_blanks(operator, operator.seen(cube))

        # 3. A step of the disc and the clumps towards that.
        target = _within_trust_region(problem, point, peak.point)
        vector, clumps = _moved(expansion, problem, point, target, clumps, 1.0 if clumps_alone else _DAMPING)
        point = problem.coordinates.of(np.where(is_wide & (names == "clumpiness"), _WIDE_PRIOR, vector))[0]
        if not clumps_alone:
            yield _Round(_reference_at(problem, point, peak, rings, clumps, noise), peak, problem)
        if number > _CLUMP_ROUNDS and 2 * (peak.value - before) < _SETTLED + _SETTLED_SHARE * term.measured_modes:
            return


def _scales(rows: Rows) -> dict[str, float]:
    return {name: float(row[0, 0]) for name, row in rows.items() if name in SCALES}


def _reference_at(
    problem: Problem, point: np.ndarray, peak: Peak, rings: Rings, clumps: np.ndarray, noise: float
) -> Reference:
    (model,), vector = problem.models, problem.vectors(point[None])
    errors = np.isin(problem.space.names, SCALES) * np.sqrt(np.linalg.inv(peak.curvature).diagonal())
    spread = np.linspace(-1.5, 1.5, 9)  # evenly, with an rms of about 1
    drawn = model.rows(problem.vectors(point + spread[:, None] * errors))
    draws = {name: row[:, 0] for name, row in drawn.items() if name in SCALES}
    draws[NOISE] = noise * (1 + spread / np.sqrt(4 * LINE_SHAPE_PATTERNS))
    rows, higher = model.rows(vector), model.rows(problem.vectors((point + errors)[None]))
    scales, upper = (_scales(one) | {NOISE: noise} for one in (rows, higher))
    return Reference(dict(zip(problem.space.names, vector[0].tolist())), rings, rows, clumps, scales, upper, draws)


def _within_trust_region(problem: Problem, start: np.ndarray, peak: np.ndarray) -> np.ndarray:
    """The `peak`, or a point on the way to it. Strong clumps can draw the whole galaxy, and let the disc run off."""
    (model,) = problem.models

    def cube_at(point: np.ndarray) -> np.ndarray:
        return model.term.rendered.discs(model.rows(problem.vectors(point[None])), 1)[0]

    old = cube_at(start)
    for _ in range(_STEPS):
        new = cube_at(peak)
        as_bright = new / (new.sum(1, keepdims=True) + 1e-30) * old.sum(1, keepdims=True)
        if np.minimum(old, as_bright).sum() >= _LEAST_OVERLAP * old.sum():
            break
        peak = (start + peak) / 2
    return peak


def _moved(
    expansion: Expansion, problem: Problem, start: np.ndarray, peak: np.ndarray, clumps: np.ndarray, share: float
) -> tuple[np.ndarray, np.ndarray]:
    """The vector and the clumps, this `share` of the way from the `start` of a round to its `peak`."""
    (model,) = problem.models
    term, at_peak = model.term, model.rows(problem.vectors(peak[None]))
    vector = problem.vectors((start + share * (peak - start))[None])
    linear = share * (term.conditional_mean(at_peak)[0] - clumps)
    light = term.rendered.reference_cube.sum(1) * (1 + expansion.bases["clumps"] @ linear)
    light += share * term.rendered.changes(term.inputs(at_peak))[0].sum(1)
    clumps = clumps + expansion.clump_step(term, model.rows(vector), light, linear)
    of_light = [problem.space.names.index(one.name) for one in expansion.light.parameters]
    vector[:, of_light] += expansion.light_step(model.rows(vector), clumps)
    return vector, clumps
