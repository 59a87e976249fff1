"""Workers and progress bars."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any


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
