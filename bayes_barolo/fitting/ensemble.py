"""Hamiltonian walkers from the peaks: a short run for laplace, and one until convergence for emcee."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from .._optimise import Peak, Target
from .._threads import Mapper
from .checkpoint import SECONDS_BETWEEN_SAVES, checkpoint_path, restored, save_arrays
from .convergence import ENOUGH, TRUSTED_LENGTH, chain_statistics, converged
from .hamiltonian import BURN_IN, BURN_IN_SHARES, Chain, Tuning, Walkers, extend, joined, start_chain
from .metric import Metric
from .options import EmceeOptions, PosteriorOptions, progress_bar
from .posterior import Draws

_COSTLY = 40_000  # from this size, the Python of a step no longer matters beside its gradients


def default_walkers(target: Target, effective_samples: int) -> int:
    """Many share the cost of a step's Python, but each must first forget where it began, and then run long enough."""
    return 8 if target.size > _COSTLY else 2 * int(np.clip(effective_samples / TRUSTED_LENGTH / 3, 6, 12))


def mapper(target: Target, options: PosteriorOptions) -> Mapper:
    if options.pool is None:
        return target.threads
    return lambda function, *columns: options.pool.map(partial(_alone, function), *columns)


def _alone(function: Callable[..., Any], *arguments: Any) -> Any:
    """BLAS threads in a pool's processes would fight each other, and change the rounding."""
    with threadpool_limits(1):
        return function(*arguments)


def fit_emcee(target: Target, peaks: Sequence[Peak], options: EmceeOptions) -> Draws:
    """Each step depends only on the chain before it and the seed, so a resumed run equals an unbroken one."""
    walkers = options.walkers or default_walkers(target, options.effective_samples)
    path = checkpoint_path(options.checkpoint, "emcee", peaks, options.seed, walkers)
    chain = restored(path, _read) or start_chain(target, peaks, walkers, options.seed)
    more, last_saved, done = extend(target, peaks, chain, options.seed, mapper(target, options)), -np.inf, False
    with progress_bar(options.progress, desc="emcee", unit=" steps", initial=chain.steps) as bar:
        while True:
            capped = chain.steps >= options.max_steps
            if capped or (_time_to_look(chain.steps) and chain.steps * walkers > options.effective_samples):
                kept, statistics = _after_burn_in(target, chain, options.effective_samples)
                done = converged(statistics, kept.values.shape[1], options.effective_samples)
                bar.set_postfix_str(f"effective samples {statistics['effective_samples'].min():.0f}", refresh=False)
            if done or capped:
                break
            chain = next(more)
            bar.update()
            if path and time.monotonic() - last_saved > SECONDS_BETWEEN_SAVES:
                _save(path, chain)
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
        _save(path, chain)
    acceptance = float(np.mean(np.any(kept.points[:, 1:] != kept.points[:, :-1], axis=2)))
    summary = {"steps": chain.steps, "walkers": walkers, "acceptance": acceptance, "converged": done}
    summary["gradients"] = chain.gradients
    return Draws(np.concatenate(kept.points), kept.values.ravel(), walkers, summary, statistics, warnings)


def _after_burn_in(target: Target, chain: Chain, wanted: int) -> tuple[Walkers, dict[str, np.ndarray]]:
    """The burn-in that leaves most effective samples (Chodera 2016): the walkers may have found a lobe only late."""
    trials = []
    for kept in map(chain.kept, BURN_IN_SHARES):
        trials.append((kept, _statistics(target, kept.points)))
        if trials[0][1]["effective_samples"].min() < wanted / 2:  # the end is not near
            break
    return max(trials, key=lambda trial: trial[1]["effective_samples"].min())


def _statistics(target: Target, points: np.ndarray) -> dict[str, np.ndarray]:
    """Of the parameters as they are reported, not as they are sampled."""
    return chain_statistics(target.vectors(np.concatenate(points)).reshape(points.shape), target.threads)


def _time_to_look(steps: int) -> bool:
    """A look costs as much as the chain is long, so there are eight of them each time that it doubles."""
    return steps >= 16 and steps % 2 ** max(steps.bit_length() - 4, 2) == 0


def _save(path: Path, chain: Chain) -> None:
    save_arrays(
        path,
        **chain.history._asdict(),
        **vars(chain.tuning.metric),
        leap=chain.tuning.leap,
        divide=chain.tuning.divide,
        gradients=chain.gradients,
    )


def _read(path: Path) -> Chain:
    with path.open("rb") as file, np.load(file) as saved:
        history = Walkers(*(saved[name] for name in Walkers._fields))
        tuning = Tuning(Metric(saved["factor"], saved["bends"]), float(saved["leap"]), saved["divide"])
        return Chain(history, tuning, int(saved["gradients"]))


_WORK = 1.2e8  # the most gradients, times the target's size: so that laplace ends in seconds on any galaxy
_MOST_GRADIENTS = 10_000  # a few seconds on a small galaxy
_LEAST_STEPS = BURN_IN + 14  # with fewer kept, no autocorrelation can be measured


def fit_laplace(target: Target, peaks: Sequence[Peak], options: PosteriorOptions) -> Draws:
    """It stops when it has enough draws of the parameters of interest, or when its gradients are spent."""
    budget, passed = min(_WORK / target.size, _MOST_GRADIENTS), []
    first = start_chain(target, peaks, default_walkers(target, ENOUGH), options.seed)
    with progress_bar(options.progress, desc="laplace", unit=" steps") as bar:
        for chain in extend(target, peaks, first, options.seed, mapper(target, options)):
            bar.update()
            passed += [chain.passed] if chain.passed else []
            if chain.steps >= _LEAST_STEPS and chain.steps % 4 == 0:
                effective = _statistics(target, chain.kept().points)["effective_samples"]
                if chain.gradients >= budget or effective[target.of_interest].min(initial=np.inf) >= ENOUGH:
                    break
    draws = joined(passed[-chain.kept().values.shape[1] :])
    some = slice(None, None, -(-len(draws.values) // 3000))
    statistics: dict[str, float] = {"gradients": chain.gradients}
    return Draws(draws.points[some], draws.values[some], None, statistics, {"effective_samples": effective})
