"""Spreading work over threads. The hot loops release the GIL, and threads need no pickling or start-up."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

Spread = Callable[..., Iterable[Any]]  # a `map`


@contextmanager
def thread_map(threads: int) -> Iterator[Spread]:
    if threads == 1:
        yield map
        return
    with ThreadPoolExecutor(threads) as executor:
        yield executor.map
