"""Hamiltonian Monte Carlo as an emcee move, with jumps between peaks. It tunes itself ever more seldom."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import emcee
import numpy as np
from scipy import special

from .._optimise import Peak, Target
from .._threads import Mapper
from .jumps import LAG, over_the_divide, slowest_divide, to_another_peak
from .metric import Metric, bent, unbent

_ACCEPTANCE = 0.75  # a little over the best for a Gaussian, 0.65, as walls cost more
_PATH = 2.2  # of a trajectory, in sigmas: past a quarter of a Gaussian's period, so the end forgets the start
_MOST_LEAPS = 32  # so that a step ends while the metric is still poor
_FIRST_TUNING = 4  # steps. The metric is measured anew each time that the chain has grown by half.
BURN_IN = 10  # steps, at least: the metric has been measured three times by then
BURN_IN_SHARES = (1 / 8, 1 / 4, 1 / 2)  # of a chain, to choose from
# From this size the walkers move in two teams at once; below it Python's share is too large for threads to gain.
# The workers have no say, so that the chain does not depend on them.
_TWO_TEAMS = 15_000


class Walkers(NamedTuple):
    """Arrays whose first axes are (walker) or (step, walker)."""

    points: np.ndarray
    values: np.ndarray  # ln posterior
    slopes: np.ndarray

    def where(self, chosen: np.ndarray, others: "Walkers") -> "Walkers":
        return Walkers(*(np.where(chosen.reshape(-1, *[1] * (a.ndim - 1)), a, b) for a, b in zip(self, others)))


@dataclass(frozen=True)
class Tuning:
    metric: Metric
    leap: float
    divide: np.ndarray  # from `slowest_divide`, or empty


@dataclass(frozen=True)
class Chain:
    """All that the next step depends on, besides the seed."""

    history: Walkers
    tuning: Tuning
    gradients: int = 0
    passed: Walkers | None = None  # draws from along the last step's trajectories: as exact as their ends, but alike

    @property
    def steps(self) -> int:
        return len(self.history.values) - 1

    def kept(self, burn_in: float = BURN_IN_SHARES[0]) -> Walkers:
        """As (walker, step), after this share of the steps."""
        first = 1 + min(max(BURN_IN, int(burn_in * self.steps)), self.steps // 2)
        return Walkers(*(array[first:].swapaxes(0, 1) for array in self.history))


def start_chain(target: Target, peaks: Sequence[Peak], walkers: int, seed: int) -> Chain:
    """The walkers are shared among the peaks by Laplace's evidences, and start well inside his Gaussians."""
    rng, factors = np.random.default_rng(seed), [peak.factor for peak in peaks]
    shares = np.cumsum(special.softmax([peak.log_evidence for peak in peaks]))
    homes = np.searchsorted(shares, (np.arange(walkers) + 0.5) / walkers)
    centres = np.array([peaks[k].point for k in homes])
    offsets = np.array([factors[k] @ rng.standard_normal(len(factors[k])) for k in homes])
    floor = np.array([peaks[k].value for k in homes]) - centres.shape[1]
    for _ in range(8):
        found = Walkers(centres + 0.6 * offsets, *target.gradient(centres + 0.6 * offsets))
        if (found.values > floor).all():
            break
        offsets[found.values <= floor] /= -2  # a peak may lie against a wall
    else:
        found = found.where(found.values > floor, Walkers(centres, *target.gradient(centres)))
    return Chain(Walkers(*(array[None] for array in found)), Tuning(Metric.straight(factors[0]), 0.3, np.zeros(0)))


def extend(target: Target, peaks: Sequence[Peak], chain: Chain, seed: int, mapper: Mapper) -> Iterator[Chain]:
    """The chain after each further step, without end."""
    move, (count, size) = HamiltonianMove(target, peaks, chain.tuning, mapper), chain.history.points.shape[1:]
    sampler = emcee.EnsembleSampler(count, size, target.log_posterior, moves=move, vectorize=True)
    while True:
        # emcee ignores a Generator without a word; it needs the state of a RandomState.
        random = np.random.RandomState(np.random.SeedSequence([seed, chain.steps]).generate_state(4)).get_state()
        points, values, slopes = (array[-1] for array in chain.history)
        state = emcee.State(points, log_prob=values, blobs=slopes, random_state=random)
        state = sampler.run_mcmc(state, 1, store=False, skip_initial_state_check=True)
        latest = state.coords, state.log_prob, state.blobs
        history = Walkers(*(np.concatenate([old, new[None]]) for old, new in zip(chain.history, latest)))
        move.tuning = _tuned(move.tuning, history, move.acceptance)
        yield (chain := Chain(history, move.tuning, chain.gradients + len(move.passed.values), move.passed))


class HamiltonianMove(emcee.moves.Move):
    """Each walker moves on its own. Its gradient is kept as its blob."""

    def __init__(self, target: Target, peaks: Sequence[Peak], tuning: Tuning, mapper: Mapper) -> None:
        self.target, self.peaks, self.tuning, self._map = target, peaks, tuning, mapper
        self.acceptance = 1.0  # of the last step
        self.passed: Walkers

    def propose(self, model: Any, state: Any) -> tuple[Any, np.ndarray]:
        rng = np.random.default_rng(model.random.randint(2**31, size=2))
        # A path of one length could return to where it began, along some axis, every time.
        leaps = int(np.ceil(min(_PATH / self.tuning.leap, _MOST_LEAPS) * rng.uniform(0.5, 1.5)))
        teams = 1 + (self.target.size >= _TWO_TEAMS)
        parts = (np.array_split(array, teams) for array in (state.coords, state.log_prob, state.blobs))
        task = partial(_step, self.target, self.peaks, self.tuning, leaps)
        done = self._map(task, list(zip(map(Walkers, *parts), rng.spawn(teams))))
        ends, passed, chances = zip(*(one.result() if hasattr(one, "result") else one for one in done))
        end, self.passed, self.acceptance = joined(ends), joined(passed), float(np.concatenate(chances).mean())
        return emcee.State(end.points, log_prob=end.values, blobs=end.slopes), (end.points != state.coords).any(1)


def joined(parts: Sequence[Walkers]) -> Walkers:
    return Walkers(*(np.concatenate(arrays) for arrays in zip(*parts)))


def _step(
    target: Target, peaks: Sequence[Peak], tuning: Tuning, leaps: int, task: tuple[Walkers, np.random.Generator]
) -> tuple[Walkers, Walkers, np.ndarray]:
    """The walkers after one trajectory, what they would have been after each leap, and their chances of moving."""
    (start, rng), factor, bends = task, tuning.metric.factor, tuning.metric.bends
    # Short leaps now and then free a walker from where the posterior is steep.
    leap = tuning.leap * (1.25 - 1.15 * rng.random((len(start.points), 1)) ** 3)
    momenta, places = rng.standard_normal(start.points.shape), bent(start.points, bends)

    def height_and_kick(walkers: Walkers, stretch: np.ndarray, its_slope: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        force = _force((walkers.slopes * stretch + its_slope) @ factor, leap)
        return walkers.values + np.log(stretch).sum(1), leap / 2 * force

    height, kick = height_and_kick(start, *unbent(places, bends)[1:])
    energy, passed = np.sum(momenta**2, axis=1) / 2 - height, []
    for _ in range(leaps):
        momenta = momenta + kick
        places = places + leap * momenta @ factor.T
        points, *stretches = unbent(places, bends)
        end = Walkers(points, *target.gradient(points))
        height, kick = height_and_kick(end, *stretches)
        momenta = momenta + kick
        chances = np.exp(np.minimum(energy - np.sum(momenta**2, axis=1) / 2 + height, 0))
        passed.append(end.where(rng.random(len(chances)) < chances, start))
    end = passed[-1]
    if len(peaks) > 1:
        end = _jumped(target, end, *to_another_peak(peaks, end.points, rng), rng)
    if tuning.divide.size:
        end = _jumped(target, end, *over_the_divide(tuning.divide, end.points), rng)
    return end, joined(passed), chances


def _force(slopes: np.ndarray, leap: np.ndarray) -> np.ndarray:
    """Limited, so that a wall turns a walker back and does not fling it away. Any force leaves the chain exact."""
    return slopes / np.maximum(1, np.linalg.norm(slopes, axis=1, keepdims=True) * leap / (3 * np.sqrt(slopes.shape[1])))


def _jumped(
    target: Target, walkers: Walkers, points: np.ndarray, log_jacobians: np.ndarray, rng: np.random.Generator
) -> Walkers:
    """A Metropolis step."""
    there = Walkers(points, *target.gradient(points))
    return there.where(np.log(rng.random(len(points))) < there.values - walkers.values + log_jacobians, walkers)


def _tuned(tuning: Tuning, history: Walkers, acceptance: float) -> Tuning:
    steps = len(history.values) - 1
    leap = min(tuning.leap * np.exp((acceptance - _ACCEPTANCE) * min(1.0, 8 / steps)), 1.2)
    if steps not in (int(_FIRST_TUNING * 1.5**k) for k in range(40)):
        return replace(tuning, leap=leap)
    recent, _, slopes = (array[1 + steps // 4 :] for array in history)
    points = np.concatenate(recent)
    metric = tuning.metric.refined(points, np.concatenate(slopes))
    if steps <= 8 * LAG:
        return Tuning(metric, leap, tuning.divide)
    stretch = unbent(bent(points, metric.bends), metric.bends)[1].mean(0)
    return Tuning(metric, leap, slowest_divide(recent, metric.factor * stretch[:, None], tuning.divide))
