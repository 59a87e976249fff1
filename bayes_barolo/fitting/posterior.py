"""The steps that every posterior takes, whatever its sampler."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import linalg, special

from .._climbing import approximate, log_posterior, slope_and_curvature, summit
from ..likelihood.linearised import Linearised
from ..likelihood.misfit import Misfit, measure_misfit
from ..likelihood.problem import Problem
from .approximation import Approximation, approximate_posterior
from .options import PosteriorOptions
from .outcomes import Draws
from .widening import widened

_MATTERS = 0.05  # of the evidence, for another peak to be reported
_CHECKED = 20  # samples whose exact ln posterior is held against the peak's


@dataclass(frozen=True)
class Outcome:
    draws: Draws
    start: Approximation
    points: np.ndarray  # the samples, with the allowance for misfit
    misfits: list[Misfit]  # one a cube
    tension: float  # the χ² between cubes
    problems: list[str]


def sample(problem: Problem, back_end: Callable[..., Draws], options: PosteriorOptions) -> Outcome:
    problem = replace(problem, pool=options.pool, workers=options.threads)
    start = approximate_posterior(problem, np.random.default_rng(options.seed))
    draws = back_end(problem, start, options)
    problems = [*draws.problems, *far_below(problem, start, draws), *_other_peaks(problem, start)]
    start = draws.learnt or start
    surrogate, linearised = start.surrogate, start.surrogate.quadratic
    assert isinstance(linearised, Linearised)
    ends = np.cumsum([0, *(len(part.gradient) for part in linearised.parts)])
    blocks = [slice(first, stop) for first, stop in pairwise(ends)]
    tangents = _tangents(problem, start)
    misfits, loosened = [], []
    for part, block in zip(linearised.parts, blocks):
        # Each cube is judged alone, so that a contradiction between cubes does not pass for misfit.
        curvature = slope_and_curvature(problem, _only(surrogate, block), start.best)[1]
        covariance = tangents[:, block].T @ np.linalg.solve(curvature, tangents[:, block])
        misfits.append(measure_misfit(part, covariance, problem.threads))
        loosened.append(misfits[-1].loosened(part.gradient, part.fisher, covariance))
    gradient, fisher = np.concatenate([g for g, _ in loosened]), linalg.block_diag(*(f for _, f in loosened))
    points = draws.samples
    if options.misfit:
        # What exact values added to the gradient moved the peak, and it is to move the wider one just as far.
        ridge = np.diag(1e-6 * surrogate.fisher.diagonal() + 1e-9)
        shift = np.linalg.solve(surrogate.fisher + ridge, surrogate.gradient - linearised.gradient)
        taught = gradient + (fisher + ridge) @ shift
        points = widened(points, start, taught, fisher, np.random.default_rng([options.seed, 1]))
    tension = _tension(problem, replace(surrogate, gradient=gradient, fisher=fisher), blocks, start.best)
    return Outcome(draws, start, points, misfits, tension, problems)


def _tangents(problem: Problem, start: Approximation) -> np.ndarray:
    step, count = 1e-4, len(start.best)
    amplitudes = start.surrogate.amplitudes(problem.vectors(start.best + step * np.eye(count + 1, count, -1)))
    return (amplitudes[1:] - amplitudes[0]) / step


def _only(surrogate: Any, block: slice) -> Any:
    kept = np.zeros(len(surrogate.gradient))
    kept[block] = 1
    return replace(surrogate, gradient=surrogate.gradient * kept, fisher=surrogate.fisher * kept * kept[:, None])


def _tension(problem: Problem, surrogate: Any, blocks: list[slice], best: np.ndarray) -> float:
    """Twice what ln L gains when each cube may have its own way."""
    if len(blocks) == 1:
        return 0.0
    together, gain = summit(problem, surrogate, best, 10)[0], 0.0
    for alone in (_only(surrogate, block) for block in blocks):
        points = np.array([together, summit(problem, alone, together, 10)[0]])
        gain += np.diff(approximate(alone, alone.amplitudes(problem.vectors(points))))[0]
    return float(2 * gain)


def far_below(target: Problem, start: Approximation, draws: Draws) -> list[str]:
    """A posterior's samples lie about n/2 below its peak in ln density. A sampler that is lost lies far lower."""
    some = draws.samples[:: max(1, len(draws.samples) // _CHECKED)]
    values = log_posterior(target, np.vstack([start.best, some]))
    gap = values[0] - np.median(values[1:])
    if gap < special.chdtri(len(start.best), 1e-6):
        return []
    return [
        f"The sampler ended {gap:.0f} below the posterior's known peak in ln L, so do not trust these samples. "
        "Run it for longer (--max-calls, --max-steps), or use another method (--method)."
    ]


def _other_peaks(problem: Problem, start: Approximation) -> list[str]:
    problems, spread = [], problem.vectors(start.cloud).std(0)
    for point, share in start.rivals:
        here, there = problem.vectors(np.array([start.best, point]))
        wanted = np.array([not parameter.nuisance for parameter in problem.space.parameters])
        furthest = np.argsort(-np.abs(there - here) / spread * wanted)[:3]
        if share > _MATTERS:
            where = ", ".join(f"{problem.space.names[i]} {there[i]:.4g}" for i in furthest)
            problems.append(
                f"The posterior has another peak, at {where}, with about {share:.0%} of the evidence. These samples "
                "leave it out: to see it, hold the fit there with bounds (--bounds) or priors (--prior)."
            )
    return problems
