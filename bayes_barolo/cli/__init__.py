"""The command line. Its modules import the numerical libraries only inside a command, so help is instant."""

import atexit
import gc
import os

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "BLIS_NUM_THREADS",
)


def main() -> None:
    for name in _THREAD_VARIABLES:  # before numpy loads: idle BLAS threads would only fight the workers
        os.environ.setdefault(name, "1")
    # The libraries' imports make many objects and little garbage. Searching them took half a second of each command.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    from .commands import commands

    commands(prog_name="bayes-barolo")
