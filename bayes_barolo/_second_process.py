"""A second process, for work that is mostly Python, at which threads would only take turns."""

import multiprocessing
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from threadpoolctl import threadpool_limits

# A fork starts at once, but is safe only on Linux. loky takes seconds, but does not run the user's script again.
FORKS = sys.platform == "linux"


@contextmanager
def shared_with_a_process(function: Callable[[Any], Any], wanted: bool) -> Iterator[Callable[[list[Any]], list[Any]]]:
    """Gives what applies `function` to each of a list of tasks.

    The first process does all the work, with the same results, until the second has started or if that one fails.
    """
    is_worker = multiprocessing.current_process().daemon or threading.current_thread() is not threading.main_thread()
    if not wanted or is_worker:  # a pool's worker already has its share of the cores
        yield lambda tasks: list(map(function, tasks))
        return
    context = _context()
    pipe, far_end = context.Pipe()
    process, started = context.Process(target=_serve, args=(function, far_end, pipe, not FORKS), daemon=True), FORKS
    with suppress(Exception):  # a user's function may be one that cannot be sent
        process.start()
    far_end.close()

    def apply(tasks: list[Any]) -> list[Any]:
        nonlocal started
        first = []
        with suppress(EOFError, OSError):
            if started := started or (pipe.poll() and pipe.recv()):
                pipe.send(tasks[1:])
                first = [function(tasks[0])]
                return first + pipe.recv()
        return first + list(map(function, tasks[len(first) :]))

    try:
        yield apply
    finally:
        pipe.close()
        if process.pid:
            process.terminate()
            process.join()


def _context() -> Any:
    if FORKS:
        return multiprocessing.get_context("fork")
    from loky.backend import get_context

    return get_context("loky")


def _serve(function: Callable[[Any], Any], pipe: Any, near_end: Any, announces: bool) -> None:
    near_end.close()  # so that the pipe ends if the first process is killed
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the first process's to handle
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    with threadpool_limits(1), suppress(Exception):  # the first process meets the same error, and reports it
        if announces:
            pipe.send(True)
        while True:
            pipe.send(list(map(function, pipe.recv())))
