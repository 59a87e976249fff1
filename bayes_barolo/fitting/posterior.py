"""The steps that every posterior takes, whatever its sampler."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special

from .._optimise import SAME_PEAK, Peak, find_peaks, maximise, nearest_peaks
from ..errors import FitError
from ..likelihood.problem import Problem
from .convergence import ENOUGH
from .evidence import bridge
from .options import PosteriorOptions

_SAMPLED_SHARE, _TOLD_SHARE = 1e-3, 0.05  # of the posterior: another peak is sampled, or moves a 95% interval


@dataclass(frozen=True)
class Draws:
    """Equally weighted posterior samples, in the target's coordinates."""

    samples: np.ndarray
    values: np.ndarray  # their ln posterior
    walkers: int | None = None  # if the samples are so many converging chains, end to end
    statistics: dict[str, float] = field(default_factory=dict)
    by_parameter: dict[str, np.ndarray] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Outcome:
    problem: Problem  # in whose coordinates the points are
    draws: Draws
    best: np.ndarray  # the highest point that is known
    log_evidence: float
    log_evidence_error: float
    tension: float  # the χ² between cubes
    warnings: list[str]


def sample(problem: Problem, back_end: Callable[..., Draws], options: PosteriorOptions) -> Outcome:
    if not (peaks := find_peaks(problem)):
        raise FitError("The likelihood is not finite at the starting point. Check the given values, priors and curves.")
    shares = special.softmax([peak.log_evidence for peak in peaks])
    problem, peaks = problem.reparameterised([peak for peak, share in zip(peaks, shares) if share > _SAMPLED_SHARE])
    draws = back_end(problem, peaks, options)
    peaks = [*peaks, *_missed_peaks(problem, peaks, draws)]
    if "log_evidence" in draws.statistics:
        evidence = draws.statistics["log_evidence"], draws.statistics["log_evidence_error"]
    else:
        evidence = bridge(problem, peaks, draws.samples, draws.values, options.seed)
    best = draws.samples[draws.values.argmax()] if draws.values.max() > peaks[0].value else peaks[0].point
    warnings = [
        *draws.warnings,
        *far_below(peaks[0], draws),
        *_other_peaks(problem, peaks, draws),
        *_rough(problem, draws),
    ]
    return Outcome(problem, draws, best, *evidence, _tension(problem, best), warnings)


def _missed_peaks(problem: Problem, peaks: Sequence[Peak], draws: Draws) -> list[Peak]:
    """A peak that the walkers found and the search did not. It would lie beyond the most outlying of the samples."""
    physical = problem.of_interest
    if not physical.any():
        return []
    spread = np.linalg.inv(peaks[0].curvature)[np.ix_(physical, physical)]
    offsets = (draws.samples - peaks[0].point)[:, physical]
    squared = np.einsum("ij,ji->i", offsets, np.linalg.solve(spread, offsets.T))
    outlying = np.argsort(-squared)[int(_TOLD_SHARE * len(squared))]
    if squared[outlying] < 3 * special.chdtri(physical.sum(), _TOLD_SHARE):
        return []
    found = maximise(problem, draws.samples[outlying], 0.3, known=peaks[0])
    return [found] if all(peak.distance(found.point) > SAME_PEAK for peak in peaks) else []


def far_below(peak: Peak, draws: Draws) -> list[str]:
    """A posterior's samples lie about n/2 below its peak in ln density. A sampler that is lost lies far lower."""
    gap = peak.value - np.median(draws.values)
    if gap < special.chdtri(len(peak.point), 1e-6):
        return []
    return [
        f"The sampler ended {gap:.0f} below the posterior's known peak in ln L, so do not trust these samples. "
        "Run it for longer (--max-calls, --max-steps), or use another method (--method)."
    ]


def _rough(problem: Problem, draws: Draws) -> list[str]:
    """Only laplace stops without asking whether it has converged."""
    effective = zip(problem.space.parameters, draws.by_parameter["effective_samples"])
    rough = [one.name for one, count in effective if count < ENOUGH and not one.nuisance]
    if "converged" in draws.statistics or not rough:
        return []
    return [
        f"laplace has under {ENOUGH} effective samples of {', '.join(rough)}, so those intervals are rough and may not "
        "agree with emcee's. Use method='emcee' (--method emcee) before you quote them."
    ]


def _other_peaks(problem: Problem, peaks: Sequence[Peak], draws: Draws) -> list[str]:
    homes = nearest_peaks(peaks, draws.samples)
    vectors, warnings = problem.vectors(draws.samples), []
    main = vectors[homes == np.bincount(homes).argmax()]
    for own in (vectors[homes == home] for home in np.argsort(-np.bincount(homes))[1:]):
        if len(own) > _TOLD_SHARE * len(vectors):
            apart = np.abs(own.mean(0) - main.mean(0)) / (own.std(0) + main.std(0)) * problem.of_interest
            where = ", ".join(f"{problem.space.names[i]} {np.median(own[:, i]):.4g}" for i in np.argsort(-apart)[:3])
            if apart.max() > 1.5:
                warnings.append(
                    f"The posterior has another peak, at {where}, with {len(own) / len(vectors):.0%} of the samples. "
                    "A median and an interval describe it poorly: look at the corner plot."
                )
    return warnings


def _tension(problem: Problem, best: np.ndarray) -> float:
    """Twice what ln L gains when each cube may have its own way."""
    gain = 0.0
    for one in problem.models if len(problem.models) > 1 else ():
        alone = replace(problem, models=[one])
        together, own = alone.log_likelihood(problem.vectors(np.array([best, maximise(alone, best, 0.3).point])))
        gain += own - together
    return 2 * gain
