"""dynesty: a posterior, and the evidence.

From a broad prior, nested sampling spends most of its calls finding the galaxy, and in a large cube may never do
so. It therefore starts from a density q that covers the known peak with room to spare, and climbs L x prior / q.
The product is the same, and so are the posterior and ln Z (Chen et al. 2019).
"""

import multiprocessing
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from uuid import uuid4
from warnings import catch_warnings

import numpy as np
from threadpoolctl import threadpool_limits

from .._optimise import Peak, Target
from .checkpoint import SECONDS_BETWEEN_SAVES, checkpoint_path, restored
from .ensemble import fit_laplace
from .evidence import StudentT
from .options import DynestyOptions, WaitingPool, progress_bar
from .posterior import Draws

_QUEUE = 16  # proposals in flight; fixed, so that the result does not depend on the workers
_RESIDENT: dict[str, Any] = {}  # likelihoods that this process holds for `_Handle`s
_ROOM = 0.8  # q is 1 + this / √n times wider than the n-dimensional posterior seems, which costs under one nat
_WALKS = 12  # the fewest steps to a new live point; what is climbed is nearly flat


class Reweighted:
    """The posterior as a likelihood on the unit cube."""

    def __init__(self, target: Target, samples: np.ndarray, peak: Peak) -> None:
        self.target, self.ndim = target, len(peak.point)
        self.density = StudentT(samples, peak, 1 + _ROOM / np.sqrt(self.ndim))

    def prior_transform(self, unit: np.ndarray) -> np.ndarray:
        return unit

    def __call__(self, unit: np.ndarray) -> float:
        point = self.density.from_unit(unit[None])
        return float(self.target.log_posterior(point)[0] - self.density.log_density(point)[0])


def fit_dynesty(target: Target, peaks: Sequence[Peak], options: DynestyOptions) -> Draws:
    settings = (options.seed, options.live_points, options.dynamic, options.dlogz, options.pool is None)
    reweighted = Reweighted(target, fit_laplace(target, peaks, replace(options, pool=None)).samples, peaks[0])
    path = checkpoint_path(options.checkpoint, "dynesty", peaks, *settings)
    units, heights, statistics, warnings = run_nested(reweighted, options, path)
    effective = {"effective_samples": np.full(reweighted.ndim, statistics.pop("effective_samples"))}
    points = reweighted.density.from_unit(units)
    return Draws(points, heights + reweighted.density.log_density(points), None, statistics, effective, warnings)


def run_nested(
    problem: Any, options: DynestyOptions, path: Path | None
) -> tuple[np.ndarray, np.ndarray, dict[str, Any], list[str]]:
    """`problem` is callable, and has `prior_transform` and `ndim`. Returns samples and their ln L first."""
    import dynesty

    kind = dynesty.DynamicNestedSampler if options.dynamic else dynesty.NestedSampler
    with (
        _workers(problem, options, path.stem if path else uuid4().hex) as (target, pool),
        progress_bar(options.progress, desc="dynesty", unit=" points") as bar,
        ExitStack() as stack,
    ):
        sampler: Any = restored(path, lambda path: kind.restore(str(path), pool=pool))
        caught = stack.enter_context(catch_warnings(record=True, action="always"))
        if not (resume := sampler is not None):
            sampler = kind(
                target,
                target.prior_transform,
                problem.ndim,
                nlive=max(options.live_points, 3 * problem.ndim),
                sample="unif" if problem.ndim <= 5 else "rwalk",
                walks=max(_WALKS, 2 * problem.ndim // 3),
                rstate=np.random.default_rng(options.seed),
                pool=pool,
                queue_size=_QUEUE,
                use_pool={"update_bound": False, "prior_transform": False, "stop_function": False},
            )
        saving = {"checkpoint_file": str(path) if path else None, "checkpoint_every": SECONDS_BETWEEN_SAVES}
        run = partial(sampler.run_nested, print_func=lambda *_, **__: bar.update(), **saving)
        if options.dynamic:  # one that met its cap counts as done: resuming does nothing, and it then adds batches
            for resuming in (True, False) if resume else (False,):
                run(maxcall=options.max_calls, resume=resuming, dlogz_init=options.dlogz, n_effective=2000)
        else:  # the live points are added after the last save, so that a capped run can go on from it
            run(maxcall=max(options.max_calls - sampler.ncall, 0), resume=resume, dlogz=options.dlogz, add_live=False)
            sampler.add_final_live(print_progress=False)
    found = sampler.results
    weights, calls = found.importance_weights(), int(sampler.ncall)
    statistics = {
        "log_evidence": float(found.logz[-1]),
        "log_evidence_error": float(found.logzerr[-1]),
        "effective_samples": float(1 / np.sum(weights**2)),
        "calls": calls,
        "converged": calls < options.max_calls,
    }
    said = dict.fromkeys(" ".join(str(one.message).split()) for one in caught if "dynesty" in one.filename)
    warnings = [f"dynesty warns: {message}" for message in said if "maxiter" not in message and "resume" not in message]
    if not statistics["converged"]:
        warnings.append(f"dynesty stopped at its cap of {options.max_calls} calls. Raise max_calls (--max-calls).")
    elif path:
        path.unlink(missing_ok=True)
    equal = dynesty.utils.resample_equal(np.arange(len(weights)), weights, np.random.default_rng(options.seed))
    return found.samples[equal], found.logl[equal], statistics, warnings


class _Handle:
    """Stands for a likelihood that each process already holds. dynesty pickles its target with every task."""

    def __init__(self, key: str) -> None:
        self.key = key

    def __call__(self, vector: np.ndarray) -> float:
        return _RESIDENT[self.key](vector)

    def prior_transform(self, unit: np.ndarray) -> np.ndarray:
        return _RESIDENT[self.key].prior_transform(unit)


def _install(key: str, problem: Any) -> None:
    _RESIDENT[key] = problem
    threadpool_limits(1)


@contextmanager
def _workers(problem: Any, options: DynestyOptions, key: str) -> Iterator[tuple[Any, WaitingPool]]:
    """Processes, not threads: much of dynesty's time is spent in Python."""
    if options.pool is not None:
        yield problem, WaitingPool(options.pool.map)
        return
    _RESIDENT[key] = problem
    try:
        if (options.workers or 1) == 1 or multiprocessing.current_process().daemon:
            yield _Handle(key), WaitingPool(map)
        else:
            with ProcessPoolExecutor(options.workers, initializer=_install, initargs=(key, problem)) as executor:
                yield _Handle(key), WaitingPool(executor.map)
    finally:
        del _RESIDENT[key]
