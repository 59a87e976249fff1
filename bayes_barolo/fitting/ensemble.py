"""emcee, started from the Laplace approximation and run until it converges."""

import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ..errors import OptionError
from ..likelihood.likelihood import Likelihood
from .checkpoint import SECONDS_BETWEEN_SAVES, checkpoint_path, save_arrays
from .convergence import chain_statistics, converged
from .laplace import approximate_draws
from .options import EmceeOptions
from .outcomes import Draws
from .parallel import evaluator, progress_bar
from .peak import find_peak
from .proposal import FittedProposal

_BLOCK = 25  # steps between looks at the chain
_LEAST_BURN_IN = 75
_INDEPENDENT_SHARE = 0.7


def fit_emcee(likelihood: Likelihood, options: EmceeOptions) -> Draws:
    model = likelihood._model
    space = model.space
    walkers = options.walkers or max(24, 2 * likelihood.ndim + 2)
    if walkers < 2 * likelihood.ndim:
        raise OptionError(f"walkers (--walkers) must be at least {2 * likelihood.ndim}, twice the free parameters.")
    path = checkpoint_path(options.checkpoint, "emcee", model, options.seed, walkers)
    with evaluator(model, options) as evaluate:

        def log_posterior(working: np.ndarray) -> np.ndarray:
            values = space.log_prior_working(working)
            allowed = np.isfinite(values)
            if allowed.any():
                values[allowed] += np.nan_to_num(evaluate(working[allowed]), nan=-np.inf, neginf=-np.inf)
            return values

        peak = find_peak(model, evaluate)
        cloud = approximate_draws(space, peak, max(1000, walkers), np.random.default_rng(options.seed))
        return run_ensemble(log_posterior, cloud, peak.best, walkers, options, path)


def run_ensemble(
    log_posterior: Callable[[np.ndarray], np.ndarray],
    cloud: np.ndarray,
    best: np.ndarray,
    walkers: int,
    options: EmceeOptions,
    path: Path | None,
) -> Draws:
    """Each block depends only on the chain before it and the seed, so a resumed run equals an unbroken one."""
    import emcee

    chain, values = cloud[None, :walkers], log_posterior(cloud[:walkers])[None]
    if path and path.exists():
        with np.load(path) as saved:
            chain, values = saved["chain"], saved["values"]
    last_saved = time.monotonic()
    with progress_bar(options.progress, desc="emcee", unit=" steps", initial=len(chain) - 1) as bar:
        while True:
            steps = len(chain) - 1
            kept = chain[1 + min(max(_LEAST_BURN_IN, steps // 4), steps // 2) :].swapaxes(0, 1)
            statistics = chain_statistics(kept) if steps else {}
            done = steps > 2 * _LEAST_BURN_IN and converged(statistics, kept.shape[1], options.effective_samples)
            if done or steps >= options.max_steps:
                break
            proposal = FittedProposal(_training_set(chain, cloud))
            moves = [
                (emcee.moves.MHMove(proposal), _INDEPENDENT_SHARE),
                (emcee.moves.DEMove(), 1 - _INDEPENDENT_SHARE),
            ]
            sampler = emcee.EnsembleSampler(walkers, len(best), log_posterior, moves=moves, vectorize=True)
            # emcee ignores a Generator without a word; it needs the state of a RandomState.
            random = np.random.RandomState(np.random.SeedSequence([options.seed, steps]).generate_state(4))
            state = emcee.State(chain[-1], log_prob=values[-1], random_state=random.get_state(), copy=True)
            with np.errstate(invalid="ignore"):
                sampler.run_mcmc(state, min(_BLOCK, options.max_steps - steps), skip_initial_state_check=True)
            chain, values = (
                np.concatenate([chain, sampler.get_chain()]),
                np.concatenate([values, sampler.get_log_prob()]),
            )
            if steps:
                bar.set_postfix_str(f"effective samples {statistics['effective_samples'].min():.0f}", refresh=False)
            bar.update(_BLOCK)
            if path and (time.monotonic() - last_saved > SECONDS_BETWEEN_SAVES or not steps):
                save_arrays(path, chain=chain, values=values)
                last_saved = time.monotonic()
    if path:
        path.unlink(missing_ok=True)
    if values.max() > log_posterior(best[None])[0]:
        best = chain.reshape(-1, len(best))[values.argmax()]
    problems = []
    if not done:
        problems.append(
            f"emcee stopped at its cap of {steps} steps before converging: the least effective sample size is "
            f"{statistics['effective_samples'].min():.0f} and the worst R-hat {statistics['r_hat'].max():.2f}. "
            "Raise max_steps (--max-steps), or free fewer parameters."
        )
    acceptance = np.mean(np.any(kept[:, 1:] != kept[:, :-1], axis=2))
    summary = {"steps": steps, "walkers": walkers, "acceptance": float(acceptance), "converged": done}
    kept = kept[:, :: max(1, int(statistics["autocorrelation_time"].min() / 3))]
    return Draws(kept.reshape(-1, len(best)), best, kept, summary, statistics, problems)


def _training_set(chain: np.ndarray, cloud: np.ndarray) -> np.ndarray:
    """What the proposal is fitted to. It is renewed only when the chain has doubled, so adaptation dies away."""
    blocks = (len(chain) - 1) // _BLOCK
    if blocks < 2:
        return cloud
    end = _BLOCK * 2 ** int(np.log2(blocks))
    recent = chain[end // 3 : end + 1].reshape(-1, chain.shape[2])
    return np.vstack([recent, cloud[: 50_000 // end // 2]])
