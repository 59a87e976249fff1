"""Workers and progress bars."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from ..likelihood.model import Model
from .options import PosteriorOptions

Evaluate = Callable[[np.ndarray], np.ndarray]


def progress_bar(wanted: bool | None, **appearance: Any) -> Any:
    from tqdm import tqdm

    return tqdm(disable=None if wanted is None else not wanted, leave=False, delay=1, **appearance)


@contextmanager
def thread_map(threads: int) -> Iterator[Callable[..., Any]]:
    """A `map` on threads. The hot loops release the GIL, and threads need no pickling or start-up."""
    if threads == 1:
        yield map
        return
    with ThreadPoolExecutor(threads) as executor:
        yield executor.map


def _log_likelihoods(model: Model, vectors: np.ndarray) -> list[float]:
    return [model.log_likelihood(vector) for vector in vectors]


@contextmanager
def evaluator(model: Model, options: PosteriorOptions) -> Iterator[Evaluate]:
    """ln L of many working vectors at once, on the user's pool or on threads."""
    with thread_map(options.threads if options.pool is None else 1) as own_map:
        spread = own_map if options.pool is None else options.pool.map

        def evaluate(working: np.ndarray) -> np.ndarray:
            # One task a worker: a pool may send the whole model along with each.
            batches = np.array_split(model.space.from_working(working), max(1, min(options.threads, len(working))))
            done = spread(partial(_log_likelihoods, model), batches)
            return np.concatenate([part.result() if hasattr(part, "result") else part for part in done])

        yield evaluate
