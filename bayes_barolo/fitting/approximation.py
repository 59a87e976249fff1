"""What every sampler starts from: the posterior's peaks, and a cloud drawn from a surrogate that ln L has taught."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from .._climbing import Peak, Target, climb_to_peak, log_posterior, summit
from ..errors import FitError
from .ridges import along_the_ridge
from .shape import Shape, Stirred, stir
from .surrogate import Surrogate, scatter

COSTLY = 60_000  # a target of this size and over is given fewer exact calls
_CLOUD = 1000
_HEAT = 0.6  # the power of the likelihood where lessons are drawn, so that the surrogate holds in the tails too
_LESSONS_WIDER = 1.1
_ROUNDS, _MOST_ROUNDS, _CHECKS = 3, 8, 12  # the second, for as long as each moves the cloud
_LESSON_BUDGET, _FEWEST_LESSONS, _MOST_LESSONS = 3e6, 30, 250  # in a round, besides some for each parameter
_STEPS_A_LESSON = 80  # at most: the rounds add up
_CHAIN_LESSONS = 900
_GOOD_ENOUGH = 0.45  # rms of exact less surrogate ln L: marginal widths are then right to a few per cent
_WILD = 3.0  # in ln L
_STAYED = 0.35  # sigmas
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
    at_rest: bool = True  # else each lesson was still moving the cloud


def approximate_posterior(target: Target, rng: np.random.Generator) -> Approximation:
    peak, others = find_peaks(target)
    costly = target.size > COSTLY
    surrogate, (cloud, shape, stride, worth), (points, exact), missed, at_rest = _learn(target, peak, rng)
    if not costly:
        cloud, shape, stride, worth = stir(surrogate, cloud, target, 1.5, rng)
    if len(cloud) < _CLOUD:  # each half is doubled, so that no point moves by a shape that was fitted to its twin
        cloud, shape, stride, worth = stir(surrogate, np.repeat(cloud, 2, axis=0), target, 0.6, rng)
    if not costly:  # the last word on its quality comes from the posterior itself, and from values that it has not seen
        fresh = cloud[:: len(cloud) // (_affordable(target) // 2)]
        points, exact = np.vstack([points, fresh]), np.r_[exact, log_posterior(target, fresh)]
    last = slice(-_affordable(target) // 2, None)
    gaps = np.nan_to_num(exact[last] - surrogate(points[last]), nan=-np.inf)
    if not costly:  # a few draws that lie far off count too
        missed = max(scatter(gaps), float(np.std(np.clip(gaps - np.median(gaps), -_WILD, _WILD))))
    log_evidence, error = _bridge(surrogate, cloud, shape, rng)
    log_evidence += float(np.median(gaps))
    weights = special.softmax([peak.log_evidence, *(other.log_evidence for other in others)])
    # A rival that the cloud has spread over is no other peak.
    own = np.quantile(shape.whiten(cloud)[1], 0.01)
    rivals = [(one.point, share) for one, share in zip(others, weights[1:]) if shape.whiten(one.point[None])[1] < own]
    best, error = summit(target, surrogate, peak.point, 10)[0], float(np.hypot(error, missed**2 / 2 + 0.1))
    best = best if log_posterior(target, best[None])[0] > peak.value else peak.point
    return Approximation(
        best, rivals, surrogate, cloud, shape, stride, worth, missed, log_evidence, error, (points, exact), at_rest
    )


def _affordable(target: Target) -> int:
    return int(np.clip(_LESSON_BUDGET / target.size, _FEWEST_LESSONS, _MOST_LESSONS))


def _learn(
    target: Target, peak: Peak, rng: np.random.Generator
) -> tuple[Surrogate, Stirred, tuple[np.ndarray, np.ndarray], float, bool]:
    """Draws from a surrogate and teaches it by turns.

    Returns it, its cloud, the lessons, by how much it misses, and whether the cloud has come to rest.
    """
    count, costly = len(peak.point), target.size > COSTLY
    power, size = 1.0 if costly else _HEAT, max(_CLOUD // 2, 15 * count)

    def stirred(surrogate: Surrogate, cloud: np.ndarray, effort: float) -> Stirred:
        return stir(replace(surrogate, power=power), cloud, target, effort, rng, _STEPS_A_LESSON)

    # A cloud that is too wide soon shrinks, but one that is too narrow hardly ever finds the tails. The peak's
    # curvature says least about the directions in which the data are weak.
    curvatures, axes = np.linalg.eigh(peak.curvature)
    widths = np.minimum((power * curvatures) ** -0.5 * (1 + 1 / (1 + curvatures / 30)), 1.1)
    cloud = peak.point + rng.standard_normal((size, count)) * widths @ axes.T
    surrogate = Surrogate.of(target, target.linearise(peak.point, peak.point + (cloud[:200] - peak.point) / 2))
    state, centre = stirred(surrogate, along_the_ridge(surrogate, peak.point, cloud, rng), 2.0), peak.point
    points, exact, missed = np.zeros((0, count)), np.zeros(0), np.inf
    stayed = True
    for lesson in range(_MOST_ROUNDS):
        cloud, shape = state.cloud, state.shape
        if not (lesson or costly) or np.abs((cloud.mean(0) - centre) / cloud.std(0)).max() > _MOVED:
            centre = np.median(cloud, axis=0)
            surrogate = Surrogate.of(target, target.linearise(_member_nearest(centre, cloud), cloud[:300]))
        fresh = cloud[rng.permutation(size)[: _affordable(target) + (3 if costly else 6) * count]]
        fresh = shape.colour(shape.whiten(fresh)[0] * _LESSONS_WIDER ** rng.random((len(fresh), 1)))[0]
        found = log_posterior(target, fresh)
        points, exact, known = np.vstack([points, fresh]), np.r_[exact, found], np.isfinite(found)
        if np.isfinite(exact).mean() < 0.5:
            raise FitError("The likelihood is not finite next to its maximum. Check the priors and curves.")
        before, changed = missed, power * scatter(found[known] - surrogate(fresh[known]))
        taught = surrogate.taught(points, exact)
        moved = stirred(taught, cloud, float(np.clip(changed, 0.8 if stayed else 2, 2)))
        heights = log_posterior(target, checked := moved.cloud[:: size // _CHECKS])
        if not power * (np.median(found) - np.median(heights)) < 2 + np.sqrt(count):
            # The lessons have led astray. The next round learns from that too.
            points, exact, missed = np.vstack([checked, points]), np.r_[heights, exact], changed
            state = stirred(surrogate, cloud, 1.0)
            if lesson + 1 >= _ROUNDS:
                break
            continue
        assert taught.correction
        surrogate, missed, state = taught, power * taught.correction.scatter, moved
        stayed = np.abs((state.cloud.mean(0) - cloud.mean(0)) / state.cloud.std(0)).max() < _STAYED
        good = missed < _GOOD_ENOUGH * (2.5 if costly else power) or missed > 0.8 * before
        if stayed and (good or lesson + 1 >= _ROUNDS):
            break
    return surrogate, state, (points, exact), missed, bool(stayed)


def relearnt(
    target: Target,
    start: Approximation,
    points: np.ndarray,
    exact: np.ndarray,
    rng: np.random.Generator,
    leniency: float = 1.0,
) -> Approximation:
    """`start`, made anew about the `points` of an exact chain, which have this ln posterior; unless it fits them."""
    every = max(1, len(exact) // _CHAIN_LESSONS)
    gaps = exact[::every] - start.surrogate(points[::every])
    if np.std(np.nan_to_num(gaps, posinf=1e9)) < _GOOD_ENOUGH * leniency:
        return start
    # Walkers linger where the surrogate is too low, so these lessons fall where they are most needed.
    chosen = every * np.sort(np.unique(exact[::every], return_index=True)[1])
    old = slice(-max(_CHAIN_LESSONS - len(chosen), 1), None)
    lessons = np.vstack([start.lessons[0][old], points[chosen]]), np.r_[start.lessons[1][old], exact[chosen]]
    typical = _member_nearest(np.median(points, axis=0), points)
    spanned = np.vstack([points[chosen], start.cloud[: len(chosen) // 3]])
    surrogate = Surrogate.of(target, target.linearise(typical, spanned)).taught(*lessons)
    both = np.vstack([points[:: max(1, len(points) // 4000)], start.cloud])
    cloud = stir(surrogate, both[np.sort(rng.choice(len(both), _CLOUD // 2))], target, 0.7, rng)[0]
    # And these fall where it is too high.
    fresh = cloud[:: -(-len(cloud) // (2 * _affordable(target)))]
    lessons = np.vstack([lessons[0], fresh]), np.r_[lessons[1], log_posterior(target, fresh)]
    surrogate = surrogate.taught(*lessons)
    assert surrogate.correction
    cloud, _, stride, worth = stir(surrogate, np.repeat(cloud, 2, axis=0), target, 0.5, rng)
    shape = Shape(np.vstack([both, cloud]), target.bends)
    return replace(
        start,
        log_evidence=_bridge(surrogate, cloud, shape, rng)[0],
        best=_best_of(target, summit(target, surrogate, typical, 10)[0], points[exact.argmax()]),
        surrogate=surrogate,
        cloud=cloud,
        shape=shape,
        stride=stride,
        worth=worth,
        scatter=surrogate.correction.scatter,
        lessons=lessons,
    )


def _best_of(target: Target, *points: np.ndarray) -> np.ndarray:
    return points[log_posterior(target, np.array(points)).argmax()]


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
