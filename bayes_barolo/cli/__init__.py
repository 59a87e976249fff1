"""The command line. Its modules import the numerical libraries only inside a command, so help is instant."""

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
    gc.set_threshold(100_000, 10, 10)  # numba goes on importing during the first fit
    from .commands import commands

    try:
        commands(prog_name="bayes-barolo")
    finally:
        gc.freeze()  # or the exit searches everything for cycles
