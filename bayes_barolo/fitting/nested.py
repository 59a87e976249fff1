"""dynesty: a posterior from the prior inwards, and the evidence."""

import multiprocessing
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np
from threadpoolctl import threadpool_limits

from .._optimise import climb
from ..likelihood.likelihood import Likelihood
from .checkpoint import SECONDS_BETWEEN_SAVES, checkpoint_path
from .options import DynestyOptions
from .outcomes import Draws
from .parallel import progress_bar
from .peak import conditional_widths

_QUEUE = 16  # proposals in flight; fixed, so that the result does not depend on the workers
_RESIDENT: dict[str, Any] = {}  # likelihoods that this process holds for `_Handle`s


def fit_dynesty(likelihood: Likelihood, options: DynestyOptions) -> Draws:
    model = likelihood._model
    settings = (options.seed, options.live_points, options.dynamic, options.dlogz, options.pool is None)
    path = checkpoint_path(options.checkpoint, "dynesty", model, *settings)
    samples, best, statistics = run_nested(likelihood, options, path)
    problems = []
    if not statistics["converged"]:
        problems.append(f"dynesty stopped at its cap of {options.max_calls} calls. Raise max_calls (--max-calls).")
    effective = {"effective_samples": np.full(likelihood.ndim, statistics.pop("effective_samples"))}
    # The misfit is measured at the best point, and must not depend on where the best draw happened to fall.
    space, best = model.space, model.space.to_working(best)
    best, _ = climb(model.log_posterior_working, best, conditional_widths(model, best), space.low, space.high)
    return Draws(space.to_working(samples), best, None, statistics, effective, problems)


def run_nested(
    problem: Any, options: DynestyOptions, path: Path | None
) -> tuple[np.ndarray, np.ndarray, dict[str, Any]]:
    """`problem` is callable, and has `prior_transform`, `ndim` and `periodic`."""
    import dynesty

    kind = dynesty.DynamicNestedSampler if options.dynamic else dynesty.NestedSampler
    resume = bool(path and path.exists())
    with (
        _workers(problem, options, path.stem if path else uuid4().hex) as (target, pool),
        progress_bar(options.progress, desc="dynesty", unit=" points") as bar,
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", module="dynesty")
        if resume:
            sampler = kind.restore(str(path), pool=pool)
        else:
            sampler = kind(
                target,
                target.prior_transform,
                problem.ndim,
                nlive=max(options.live_points, 3 * problem.ndim),
                sample="unif" if problem.ndim <= 5 else "rwalk",
                periodic=problem.periodic or None,
                rstate=np.random.default_rng(options.seed),
                pool=pool,
                queue_size=_QUEUE,
                use_pool={"update_bound": False, "prior_transform": False, "stop_function": False},
            )
        limits = {"dlogz_init": options.dlogz, "n_effective": 2000} if options.dynamic else {"dlogz": options.dlogz}
        sampler.run_nested(
            maxcall=options.max_calls,
            print_func=lambda *_, **__: bar.update(),
            checkpoint_file=str(path) if path else None,
            checkpoint_every=SECONDS_BETWEEN_SAVES,
            resume=resume,
            **limits,
        )
    found = sampler.results
    if path:
        path.unlink(missing_ok=True)
    weights, calls = found.importance_weights(), int(np.sum(found.ncall))
    statistics = {
        "log_evidence": float(found.logz[-1]),
        "log_evidence_error": float(found.logzerr[-1]),
        "effective_samples": float(1 / np.sum(weights**2)),
        "calls": calls,
        "converged": calls < options.max_calls,
    }
    return (
        found.samples_equal(np.random.default_rng(options.seed)),
        found.samples[found.logl.argmax()],
        statistics,
    )


class _Handle:
    """Stands for a likelihood that each process already holds. dynesty pickles its target with every task."""

    def __init__(self, key: str) -> None:
        self.key = key

    def __call__(self, vector: np.ndarray) -> float:
        return _RESIDENT[self.key](vector)

    def prior_transform(self, unit: np.ndarray) -> np.ndarray:
        return _RESIDENT[self.key].prior_transform(unit)


class _Pool:
    """Any executor or pool, with the `map` that dynesty wants."""

    def __init__(self, spread: Callable[..., Iterable[Any]]) -> None:
        self._spread = spread

    def map(self, function: Callable[..., Any], tasks: Iterable[Any]) -> list[Any]:
        return [done.result() if hasattr(done, "result") else done for done in self._spread(function, list(tasks))]


def _move_in(key: str, problem: Any) -> None:
    _RESIDENT[key] = problem
    threadpool_limits(1)


@contextmanager
def _workers(problem: Any, options: DynestyOptions, key: str) -> Iterator[tuple[Any, _Pool]]:
    """Processes, not threads: much of dynesty's time is spent in Python."""
    if options.pool is not None:
        yield problem, _Pool(options.pool.map)
        return
    _RESIDENT[key] = problem
    try:
        if (options.workers or 1) == 1 or multiprocessing.current_process().daemon:
            yield _Handle(key), _Pool(map)
        else:
            with ProcessPoolExecutor(options.workers, initializer=_move_in, initargs=(key, problem)) as executor:
                yield _Handle(key), _Pool(executor.map)
    finally:
        del _RESIDENT[key]
