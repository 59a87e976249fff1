"""What every sampler starts from: the posterior's peaks, and a cloud drawn from a surrogate that ln L has taught."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from .._climbing import Peak, Target, climb_to_peak, log_posterior, summit
from ..errors import FitError
from .ridges import along_the_ridge
from .shape import Shape, stir
from .surrogate import Surrogate, scatter

COSTLY = 60_000  # a target of this size and over is given fewer exact calls
_CLOUD = 1000
_START_WIDER = 1.0
_LESSONS_WIDER = 1.15  # so that the surrogate holds in the tails too
_ROUNDS, _CHECKS = 3, 12
_GOOD_ENOUGH = 0.6  # rms of exact less surrogate ln L: marginal widths are then right to a few per cent
_SAME_PEAK = 4.0  # sigmas
_MOVED = 1.5  # sigmas: a cloud that has gone this far needs the model linearised afresh


@dataclass(frozen=True)
class Approximation:
    best: np.ndarray
    rivals: list[tuple[np.ndarray, float]]  # other peaks, and the share of the evidence that each may hold
    surrogate: Surrogate
    cloud: np.ndarray
    shape: Shape
    stride: float  # that suits `shape.walk`
    worth: float  # of one such step
    scatter: float  # of exact less surrogate ln L
    log_evidence: float
    log_evidence_error: float
    lessons: tuple[np.ndarray, np.ndarray]  # points, and their exact ln posterior


def approximate_posterior(target: Target, rng: np.random.Generator) -> Approximation:
    peak, others = find_peaks(target)
    count, costly = len(peak.point), target.size > COSTLY
    # A cloud that is too wide soon shrinks, but one that is too narrow hardly ever finds the tails. The peak's
    # curvature says least about the directions in which the data are weak.
    curvatures, axes = np.linalg.eigh(peak.curvature)
    widths = np.minimum(curvatures**-0.5 * (1 + _START_WIDER / (1 + curvatures / 30)), 1.1)
    cloud = peak.point + rng.standard_normal((max(_CLOUD // 2, 15 * count), count)) * widths @ axes.T
    first = Surrogate.of(target, target.linearise(peak.point, peak.point + (cloud[:200] - peak.point) / 2))
    cloud, shape, stride, worth = stir(first, along_the_ridge(first, peak.point, cloud, rng), target.bends, 2.0, rng)
    surrogate, centre = first, peak.point
    points, exact, missed = np.zeros((0, count)), np.zeros(0), np.inf
    for lesson in range(_ROUNDS):
        if not (lesson or costly) or np.abs((cloud.mean(0) - centre) / cloud.std(0)).max() > _MOVED:
            centre = np.median(cloud, axis=0)
            surrogate = Surrogate.of(target, target.linearise(_member_nearest(centre, cloud), cloud[:300]))
        fresh = cloud[rng.choice(len(cloud), 30 + 3 * count if costly else 60 + 6 * count, replace=False)]
        fresh = shape.colour(shape.whiten(fresh)[0] * _LESSONS_WIDER ** rng.random((len(fresh), 1)))[0]
        points, exact = np.vstack([points, fresh]), np.r_[exact, log_posterior(target, fresh)]
        if np.isfinite(exact).mean() < 0.5:
            raise FitError("The likelihood is not finite next to its maximum. Check the priors and curves.")
        known = np.isfinite(exact[-len(fresh) :])
        before, changed = missed, scatter(exact[-len(fresh) :][known] - surrogate(fresh[known]))
        taught = surrogate.taught(points, exact)
        stirred = stir(taught, cloud, target.bends, float(np.clip(changed, 0.8, 2)), rng)
        checked = stirred[0][:: len(cloud) // _CHECKS]
        heights = log_posterior(target, checked)
        if not np.median(exact[-len(fresh) :]) - np.median(heights) < 2 + np.sqrt(count):
            # The lessons have led astray. The next round learns from that too.
            points, exact, missed = np.vstack([checked, points]), np.r_[heights, exact], changed
            cloud, shape, stride, worth = stir(surrogate, cloud, target.bends, 1.0, rng)
            continue
        assert taught.correction
        surrogate, missed, (cloud, shape, stride, worth) = taught, taught.correction.scatter, stirred
        stayed = np.abs((cloud.mean(0) - fresh.mean(0)) / cloud.std(0)).max() < _MOVED / 2
        if stayed and (missed < _GOOD_ENOUGH * (1 + costly) or missed > 0.75 * before):
            break
    if len(cloud) < _CLOUD:  # each half is doubled, so that no point moves by a shape that was fitted to its twin
        cloud, shape, stride, worth = stir(surrogate, np.repeat(cloud, 2, axis=0), target.bends, 0.6, rng)
    log_evidence, error = _bridge(surrogate, cloud, shape, rng)
    # The surrogate's evidence, moved to ln L's own level by the last lessons.
    last = np.isfinite(exact) & (np.arange(len(exact)) >= len(exact) - len(fresh))
    log_evidence += float(np.median(exact[last] - surrogate(points[last])))
    weights = special.softmax([peak.log_evidence, *(other.log_evidence for other in others)])
    # A rival that the cloud has spread over is no other peak.
    own = np.quantile(shape.whiten(cloud)[1], 0.01)
    rivals = [(one.point, share) for one, share in zip(others, weights[1:]) if shape.whiten(one.point[None])[1] < own]
    best, error = summit(target, surrogate, peak.point, 10)[0], float(np.hypot(error, missed**2 / 2 + 0.1))
    best = best if log_posterior(target, best[None])[0] > peak.value else peak.point
    return Approximation(
        best, rivals, surrogate, cloud, shape, stride, worth, missed, log_evidence, error, (points, exact)
    )


def find_peaks(target: Target) -> tuple[Peak, list[Peak]]:
    """The peak with the most evidence, and the others that were found from other starts."""
    peaks: list[Peak] = []

    def climb_from(starts: np.ndarray) -> None:
        for start in starts:
            known = peaks[0] if peaks else None
            found = climb_to_peak(target, start, known=known, floor=known.value - 10 if known else -np.inf)
            if np.isfinite(found.value):
                same = [peak for peak in peaks if peak.distance(found.point) < _SAME_PEAK]
                peaks[:] = [peak for peak in peaks if not any(peak is one for one in same)]
                peaks.append(max([*same, found], key=lambda peak: peak.value))
                peaks.sort(key=lambda peak: -peak.log_evidence)

    climb_from(target.starts)
    if not peaks:
        raise FitError("The likelihood is not finite at the starting point. Check the given values, priors and curves.")
    if target.size <= COSTLY:  # a galaxy many beams across leaves no doubt of its tilt
        climb_from(target.rival_starts(peaks[0].point))
    return peaks[0], peaks[1:]


def _member_nearest(point: np.ndarray, cloud: np.ndarray) -> np.ndarray:
    """The middle of a bent cloud may lie outside it."""
    return cloud[np.sum(((cloud - point) / cloud.std(0)) ** 2, axis=1).argmin()]


def _bridge(surrogate: Surrogate, cloud: np.ndarray, shape: Shape, rng: np.random.Generator) -> tuple[float, float]:
    """ln Z of the surrogate and its error, by bridge sampling (Meng & Wong 1996) between it and its shape."""
    drawn, density = shape.from_unit(rng.random(cloud.shape))
    inside, outside = surrogate(cloud) - shape.whiten(cloud)[1], surrogate(drawn) - density
    estimate = float(np.median(inside))
    for _ in range(30):
        up, down = special.expit(outside - estimate), special.expit(estimate - inside)
        estimate += float(np.log((up.mean() + 1e-300) / (down.mean() + 1e-300)))
    return estimate, float(np.sqrt(sum(side.var() / (side.mean() ** 2 + 1e-300) / len(side) for side in (up, down))))
