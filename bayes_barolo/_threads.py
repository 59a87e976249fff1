"""Spreading work over threads. The hot loops release the GIL, and threads need no pickling or start-up."""

import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

Mapper = Callable[..., Iterable[Any]]  # a `map`


@contextmanager
def thread_map(threads: int) -> Iterator[Mapper]:
    if threads == 1:
        yield map
        return
    owner = threading.get_ident()
    with ThreadPoolExecutor(threads) as executor:

        def mapper(function: Callable[..., Any], *columns: Iterable[Any]) -> Iterator[Any]:
            if threading.get_ident() != owner:  # workers that waited for each other would wait for ever
                return map(function, *columns)
            tasks = list(zip(*columns))
            if not 0 < len(tasks) <= threads:
                return executor.map(function, *zip(*tasks))
            # The caller takes a share: waking a thread can take as long as a small task.
            others = [executor.submit(function, *task) for task in tasks[1:]]
            return iter([function(*tasks[0]), *(other.result() for other in others)])

        yield mapper
