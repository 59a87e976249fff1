"""Hamiltonian walkers from the peaks: until convergence for emcee, and for a short run for laplace."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from .._optimise import Peak, Target
from .._second_process import shared_with_a_process
from .chain import BURN_IN, Chain, MoveTeams
from .checkpoint import SECONDS_BETWEEN_SAVES, checkpoint_path, restored
from .convergence import ENOUGH, TRUSTED_LENGTH, chain_statistics, converged
from .hamiltonian import Moved, Task, Walkers, joined, move_team
from .options import EmceeOptions, PosteriorOptions, WaitingPool, progress_bar
from .posterior import Draws

# These are sizes of a target. The number of workers has no say in the teams, so that the chain does not depend on it.
_TWO_TEAMS = 15_000  # from here even a short run gains from two teams
_COSTLY = 100_000  # from here the Python of a step no longer matters, so few walkers serve
_BURN_INS = (1 / 16, 1 / 4, 1 / 2)  # shares of a chain, to choose from
_LAPLACE_WORK, _LAPLACE_GRADIENTS = 2e8, 10_000  # its most gradients times the size, and most of all: a few seconds
_LAPLACE_STEPS = BURN_IN + 14  # with fewer kept, no autocorrelation can be measured


def default_walkers(target: Target, effective_samples: int) -> int:
    """Many share the cost of a step's Python, but each must first forget where it began, and then run long enough."""
    return 8 if target.size > _COSTLY else 2 * int(np.clip(effective_samples / TRUSTED_LENGTH / 3, 6, 12))


def fit_emcee(target: Target, peaks: Sequence[Peak], options: EmceeOptions) -> Draws:
    """Each step depends only on the chain before it and the seed, so a resumed run equals an unbroken one."""
    walkers, wanted = options.walkers or default_walkers(target, options.effective_samples), options.effective_samples
    path, last_saved = checkpoint_path(options.checkpoint, "emcee", peaks, options.seed, walkers), -np.inf
    first = restored(path, Chain.read) or Chain.start(target, peaks, walkers, options.seed)
    for chain in _run("emcee", target, peaks, first, options, 2):
        capped = chain.steps >= options.max_steps
        if capped or (_time_to_look(chain.steps) and chain.steps * walkers > wanted):
            kept, effective = _after_burn_in(target, chain, wanted)
            if effective >= wanted or capped:
                statistics = chain_statistics(_reported(target, kept))
                if (done := converged(statistics, target.of_interest, kept.values.shape[1], wanted)) or capped:
                    break
        if path and time.monotonic() - last_saved > SECONDS_BETWEEN_SAVES:
            chain.save(path)
            last_saved = time.monotonic()
    warnings = []
    if not done:
        warnings.append(
            f"emcee stopped at its cap of {chain.steps} steps before converging: the least effective sample size is "
            f"{statistics['effective_samples'].min():.0f} and the worst R-hat {statistics['r_hat'].max():.2f}. "
            f"Raise max_steps (--max-steps){', and it goes on from its checkpoint' if path else ''}; or free fewer "
            "parameters."
        )
    if path and done:
        path.unlink(missing_ok=True)
    elif path:
        chain.save(path)
    acceptance = float(np.mean(np.any(kept.points[:, 1:] != kept.points[:, :-1], axis=2)))
    summary = {"steps": chain.steps, "walkers": walkers, "acceptance": acceptance, "converged": done}
    summary["gradients"] = chain.gradients
    return Draws(np.concatenate(kept.points), kept.values.ravel(), walkers, summary, statistics, warnings)


def fit_laplace(target: Target, peaks: Sequence[Peak], options: PosteriorOptions) -> Draws:
    """It stops when it has enough draws of the parameters of interest, or when its gradients are spent."""
    budget, intermediate = min(_LAPLACE_WORK / target.size, _LAPLACE_GRADIENTS), []
    first = Chain.start(target, peaks, default_walkers(target, ENOUGH), options.seed)
    for chain in _run("laplace", target, peaks, first, options, 1 + (target.size >= _TWO_TEAMS)):
        intermediate += [chain.intermediate] if chain.intermediate else []
        if chain.steps >= _LAPLACE_STEPS and chain.steps % 4 == 0:
            kept = chain.after(_BURN_INS[0])
            effective = chain_statistics(_reported(target, kept)[:, :, target.of_interest])["effective_samples"]
            if chain.gradients >= budget or effective.min() >= ENOUGH:
                break
    effective = chain_statistics(_reported(target, kept))["effective_samples"]
    draws = joined(intermediate[-kept.values.shape[1] :])  # so few ends would leave the tails bare
    some = slice(None, None, -(-len(draws.values) // 3000))
    statistics: dict[str, float] = {"gradients": chain.gradients}
    return Draws(draws.points[some], draws.values[some], None, statistics, {"effective_samples": effective})


def _run(
    name: str, target: Target, peaks: Sequence[Peak], chain: Chain, options: PosteriorOptions, teams: int
) -> Iterator[Chain]:
    """`chain`, and then the same after each further step."""
    with (
        _mover(partial(move_team, target, peaks), options, teams) as move_teams,
        progress_bar(options.progress, desc=name, unit=" steps", initial=chain.steps) as bar,
    ):
        yield chain
        for longer in chain.extended(target, options.seed, teams, move_teams):
            bar.update()
            yield longer


def _mover(move: Callable[[Task], Moved], options: PosteriorOptions, teams: int) -> AbstractContextManager[MoveTeams]:
    if options.pool is None:
        return shared_with_a_process(move, min(teams, options.threads) > 1)
    return nullcontext(partial(WaitingPool(options.pool.map).map, partial(_alone, move)))


def _alone(function: Callable[..., Any], *arguments: Any) -> Any:
    """BLAS threads in a pool's processes would fight each other, and change the rounding."""
    with threadpool_limits(1):
        return function(*arguments)


def _after_burn_in(target: Target, chain: Chain, wanted: int) -> tuple[Walkers, float]:
    """The burn-in that leaves most effective samples (Chodera 2016): the walkers may have found a lobe only late."""
    trials, longest = [], _reported(target, chain.after(_BURN_INS[0]))[:, :, target.of_interest]
    for kept in map(chain.after, _BURN_INS):
        statistics = chain_statistics(longest[:, -kept.values.shape[1] :])
        trials.append((kept, statistics["effective_samples"].min()))
        if not wanted / 2 < max(least for _, least in trials) < wanted and statistics["r_hat"].max() < 1.1:
            break  # the end is far off, or has come
    return max(trials, key=lambda trial: trial[1])


def _reported(target: Target, kept: Walkers) -> np.ndarray:
    """Convergence is judged by the parameters as they are reported, not as they are sampled."""
    return target.vectors(np.concatenate(kept.points)).reshape(kept.points.shape)


def _time_to_look(steps: int) -> bool:
    """A look costs as much as the chain is long, so there are sixteen of them each time that it doubles."""
    return steps >= BURN_IN + TRUSTED_LENGTH and steps % 2 ** max(steps.bit_length() - 5, 2) == 0
