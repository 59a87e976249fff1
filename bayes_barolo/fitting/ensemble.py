"""emcee, started from the surrogate's draws and run until it converges."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._climbing import Target, log_posterior
from .._imports import import_emcee
from .._threads import thread_map
from .approximation import Approximation, relearnt
from .checkpoint import SECONDS_BETWEEN_SAVES, checkpoint_path, save_arrays
from .convergence import TRUSTED_LENGTH, chain_statistics, converged
from .exact_move import SurrogateMove
from .options import EmceeOptions
from .outcomes import Draws
from .progress import progress_bar

_WALKERS = 24, 240  # the fewest and the most: each moves on its own, so they need not outnumber the parameters
_TWO_TEAMS = 200  # walkers: with fewer, a second team would cost more in Python than it gains
_BLOCK = 10  # steps between looks at the chain
_LEAST_BURN_IN = 5  # the walkers start from nearly the right distribution
_FIRST_LESSON = 2  # blocks
_SHORT = 80  # steps: a chain that may end by then repays a lesson only if the surrogate is poor
_EVOLUTION_SHARE = 0.04  # of the moves: these owe nothing to the surrogate


def fit_emcee(target: Target, start: Approximation, options: EmceeOptions) -> Draws:
    """Each block depends only on the chain before it and the seed, so a resumed run equals an unbroken one."""
    emcee = import_emcee()
    count, exact = len(start.best), partial(log_posterior, target)
    # Many walkers share the cost of each step's Python, but every one of them must run long enough to be trusted.
    walkers = options.walkers or int(np.clip(options.effective_samples // (2 * TRUSTED_LENGTH), *_WALKERS))
    path = checkpoint_path(options.checkpoint, "emcee", start, options.seed, walkers)
    if path and path.exists():
        with np.load(path) as saved:
            whole = 1 + min(len(saved["chain"]) - 1, options.max_steps) // _BLOCK * _BLOCK
            chain, values = saved["chain"][:whole], saved["values"][:whole]
    else:
        chain = np.resize(start.cloud, (1, walkers, count))
        values = exact(chain[0])[None]
    last_saved, done, latest, taught_at = time.monotonic(), False, start, 0
    teams = np.array_split(np.arange(walkers), 1 + (walkers >= _TWO_TEAMS))
    statistics: dict[str, np.ndarray] = {}
    with (
        progress_bar(options.progress, desc="emcee", unit=" steps", initial=len(chain) - 1) as bar,
        thread_map(min(len(teams), options.threads) if options.pool is None else 1) as spread,
    ):
        while True:
            steps = len(chain) - 1
            kept = chain[1 + min(max(_LEAST_BURN_IN, steps // 8, steps // 4 - 25), steps // 2) :].swapaxes(0, 1)
            if steps >= options.max_steps or (_time_to_look(steps) and steps * walkers > options.effective_samples):
                statistics = chain_statistics(kept, target.threads)
                done = converged(statistics, kept.shape[1], options.effective_samples)
            if done or steps >= options.max_steps:
                break
            # The move is renewed only when the chain has doubled, so adaptation dies away.
            learnt = _BLOCK * 2 ** int(np.log2(steps // _BLOCK)) if steps >= _FIRST_LESSON * _BLOCK else 0
            if learnt != taught_at:
                recent, rng = slice(learnt // 4, learnt + 1), np.random.default_rng([options.seed, learnt])
                points, leniency = chain[recent].reshape(-1, count), max(1, _SHORT / max(learnt, 1))
                latest = relearnt(target, start, points, values[recent].ravel(), rng, leniency)
                taught_at = learnt
            # While one team's walkers are in Python, the other's can have the cores.
            tasks = [(chain[-1, team], values[-1, team], [options.seed, steps, k]) for k, team in enumerate(teams)]
            block = partial(_block, emcee, exact, latest, min(_BLOCK, options.max_steps - steps))
            new_chain, new_values = (np.concatenate(parts, axis=1) for parts in zip(*spread(block, *zip(*tasks))))
            chain, values = np.vstack([chain, new_chain]), np.vstack([values, new_values])
            if statistics:
                bar.set_postfix_str(f"effective samples {statistics['effective_samples'].min():.0f}", refresh=False)
            bar.update(_BLOCK)
            if path and (time.monotonic() - last_saved > SECONDS_BETWEEN_SAVES or not steps):
                save_arrays(path, chain=chain, values=values)
                last_saved = time.monotonic()
    problems = []
    if not done:
        problems.append(
            f"emcee stopped at its cap of {steps} steps before converging: the least effective sample size is "
            f"{statistics['effective_samples'].min():.0f} and the worst R-hat {statistics['r_hat'].max():.2f}. "
            f"Raise max_steps (--max-steps){', and it goes on from its checkpoint' if path else ''}; or free fewer "
            "parameters."
        )
    if path and done:
        path.unlink(missing_ok=True)
    elif path:
        save_arrays(path, chain=chain, values=values)
    acceptance = np.mean(np.any(kept[:, 1:] != kept[:, :-1], axis=2))
    summary = {"steps": steps, "walkers": walkers, "acceptance": float(acceptance), "converged": done}
    kept = kept[:, :: max(1, int(statistics["autocorrelation_time"].min() / 3))]
    return Draws(kept.reshape(-1, count), kept, summary, statistics, problems, latest)


def _block(
    emcee: Any,
    exact: Callable[[np.ndarray], np.ndarray],
    latest: Approximation,
    steps: int,
    points: np.ndarray,
    values: np.ndarray,
    seed: list[int],
) -> tuple[np.ndarray, np.ndarray]:
    """So many more steps of the walkers at `points`, and their ln posterior."""
    moves = [
        (emcee.moves.MHMove(SurrogateMove(latest)), 1 - _EVOLUTION_SHARE),
        (emcee.moves.DEMove(live_dangerously=True), _EVOLUTION_SHARE),
    ]
    sampler = emcee.EnsembleSampler(*points.shape, exact, moves=moves, vectorize=True)
    # emcee ignores a Generator without a word; it needs the state of a RandomState.
    random = np.random.RandomState(np.random.SeedSequence(seed).generate_state(4))
    state = emcee.State(points, log_prob=values, random_state=random.get_state(), copy=True)
    with np.errstate(invalid="ignore"):
        sampler.run_mcmc(state, steps, skip_initial_state_check=True)
    return sampler.get_chain(), sampler.get_log_prob()


def _time_to_look(steps: int) -> bool:
    """A look costs as much as the chain is long, so there are eight of them each time that it doubles."""
    blocks = steps // _BLOCK
    return blocks > 0 and blocks % 2 ** max(blocks.bit_length() - 4, 0) == 0
