"""A chain of Hamiltonian steps, as an emcee move that tunes itself ever more seldom."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import emcee
import numpy as np
from scipy import special

from .._optimise import Peak, Target
from .checkpoint import save_arrays
from .hamiltonian import Moved, Task, Tuning, Walkers, joined
from .jumps import LAG, find_lobes
from .metric import Metric, SkewTransform

_ACCEPTANCE = 0.75  # a little over the best for a Gaussian, 0.65, as walls cost more
_PATH = 2.6  # of a trajectory, in sigmas: past a quarter of a Gaussian's period, so the end forgets the start
_MOST_LEAPFROG_STEPS = 32  # so that a step ends while the metric is still poor
_FIRST_TUNING = 4  # steps. The metric is measured anew each time that the chain has grown by half.
BURN_IN = 10  # steps, at least: the metric has been measured three times by then

MoveTeams = Callable[[list[Task]], Iterable[Moved]]


@dataclass(frozen=True)
class Chain:
    """All that the next step depends on, besides the seed."""

    history: Walkers
    tuning: Tuning
    gradients: int = 0  # how many it has cost
    intermediate: Walkers | None = None  # of the last step

    @classmethod
    def start(cls, target: Target, peaks: Sequence[Peak], walkers: int, seed: int) -> "Chain":
        """The walkers are shared among the peaks by their evidences, and start well inside Laplace's Gaussians."""
        rng, factors = np.random.default_rng(seed), [peak.factor for peak in peaks]
        shares = np.cumsum(special.softmax([peak.log_evidence for peak in peaks]))
        homes = np.searchsorted(shares, (np.arange(walkers) + 0.5) / walkers)
        centres = np.array([peaks[k].point for k in homes])
        offsets = np.array([factors[k] @ rng.standard_normal(len(factors[k])) for k in homes])
        floor = np.array([peaks[k].value for k in homes]) - centres.shape[1]
        for _ in range(8):
            first = Walkers(centres + 0.6 * offsets, *target.gradient(centres + 0.6 * offsets))
            if (first.values > floor).all():
                break
            offsets[first.values <= floor] /= -2  # a peak may lie against a wall
        else:
            first = first.where(first.values > floor, Walkers(centres, *target.gradient(centres)))
        metric = Metric(factors[0], SkewTransform.identity(centres.shape[1]))
        return cls(Walkers(*(array[None] for array in first)), Tuning(metric, 0.3, np.zeros(0)))

    @classmethod
    def read(cls, path: Path) -> "Chain":
        with path.open("rb") as file, np.load(file) as saved:
            metric = Metric(saved["factor"], SkewTransform(*saved["transform"]))
            tuning = Tuning(metric, float(saved["step_size"]), saved["lobes"])
            return cls(Walkers(*(saved[name] for name in Walkers._fields)), tuning, int(saved["cost"]))

    def save(self, path: Path) -> None:
        tuning = {"step_size": self.tuning.step_size, "lobes": self.tuning.lobes, **vars(self.tuning.metric)}
        save_arrays(path, **self.history._asdict(), **tuning, cost=self.gradients)

    @property
    def steps(self) -> int:
        return len(self.history.values) - 1

    def after(self, burn_in: float) -> Walkers:
        """As (walker, step), without this share of the steps."""
        first = 1 + min(max(BURN_IN, int(burn_in * self.steps)), self.steps // 2)
        return Walkers(*(array[first:].swapaxes(0, 1) for array in self.history))

    def extended(self, target: Target, seed: int, teams: int, move_teams: MoveTeams) -> Iterator["Chain"]:
        """The chain after each further step, without end."""
        chain, move = self, HamiltonianMove(self.tuning, teams, move_teams)
        sampler = emcee.EnsembleSampler(
            *self.history.points.shape[1:], target.log_posterior, moves=move, vectorize=True
        )
        while True:
            # emcee ignores a Generator without a word; it needs the state of a RandomState.
            random = np.random.RandomState(np.random.SeedSequence([seed, chain.steps]).generate_state(4)).get_state()
            points, values, gradients = (array[-1] for array in chain.history)
            state = emcee.State(points, log_prob=values, blobs=gradients, random_state=random)
            state = sampler.run_mcmc(state, 1, store=False, skip_initial_state_check=True)
            latest = state.coords, state.log_prob, state.blobs
            history = Walkers(*(np.concatenate([old, new[None]]) for old, new in zip(chain.history, latest)))
            move.tuning = _adapted(move.tuning, history, move.acceptance)
            gradients_spent = chain.gradients + len(move.intermediate.values)
            yield (chain := Chain(history, move.tuning, gradients_spent, move.intermediate))


class HamiltonianMove(emcee.moves.Move):
    """Each walker is a chain of its own, and only the tuning is shared. Its gradient is kept as its blob."""

    def __init__(self, tuning: Tuning, teams: int, move_teams: MoveTeams) -> None:
        self.tuning, self._teams, self._move_teams = tuning, teams, move_teams
        self.acceptance: float  # these two are of the last step
        self.intermediate: Walkers

    def propose(self, model: Any, state: Any) -> tuple[Any, np.ndarray]:
        rng = np.random.default_rng(model.random.randint(2**31, size=2))
        # A path of one length could return to where it began, along some axis, every time.
        steps = int(np.ceil(min(_PATH / self.tuning.step_size, _MOST_LEAPFROG_STEPS) * rng.uniform(0.5, 1.5)))
        parts = (np.array_split(array, self._teams) for array in (state.coords, state.log_prob, state.blobs))
        tasks = [Task(team, self.tuning, steps, own) for team, own in zip(map(Walkers, *parts), rng.spawn(self._teams))]
        ends, intermediate, acceptances = zip(*self._move_teams(tasks))
        end, self.intermediate, self.acceptance = joined(ends), joined(intermediate), np.concatenate(acceptances).mean()
        return emcee.State(end.points, log_prob=end.values, blobs=end.gradients), (end.points != state.coords).any(1)


def _adapted(tuning: Tuning, history: Walkers, acceptance: float) -> Tuning:
    steps = len(history.values) - 1
    step_size = min(tuning.step_size * np.exp((acceptance - _ACCEPTANCE) * min(1.0, 8 / steps)), 1.2)
    if steps not in (int(_FIRST_TUNING * 1.5**k) for k in range(40)):
        return replace(tuning, step_size=step_size)
    recent, _, gradients = (array[1 + steps // 4 :] for array in history)
    points = np.concatenate(recent)
    metric = tuning.metric.refined(points, np.concatenate(gradients))
    if steps <= 8 * LAG:
        return Tuning(metric, step_size, tuning.lobes)
    stretch = metric.transform.jacobian(metric.transform.to_symmetric(points))[0].mean(0)
    return Tuning(metric, step_size, find_lobes(recent, metric.factor * stretch[:, None], tuning.lobes))
