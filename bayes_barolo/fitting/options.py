"""The options of the back ends."""

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from .._declaring import Declared, Form, option
from .._forms import SWITCH, as_path, by_name, choice, count, number, positive_step, refusal
from ..likelihood.options import of_posteriors, of_simplex

REGULARISERS = ("auto", "bezier", "constant", "polynomial")
_DEGREE = count(0, 100)
_running = partial(option, "Method")
_of_emcee = partial(of_posteriors, methods=("emcee",))
_of_dynesty = partial(of_posteriors, methods=("dynesty",))


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _regularise(value: Any, what: str) -> Any:
    if isinstance(value, Mapping):
        return by_name("", lambda _, how, entry: _regulariser(how, entry)).convert(value, what)
    return _regulariser(value, what)


def _regulariser(value: Any, what: str) -> str | int:
    named = isinstance(value, str) and not value.isdigit()
    return (choice(*REGULARISERS, "median") if named else _DEGREE).convert(value, what)


def _pool(value: Any, what: str) -> Any:
    if not callable(getattr(value, "map", None)):
        raise refusal(what, "an object with a map method, such as multiprocessing.Pool()", value)
    return value


@dataclass(frozen=True)
class RunOptions(Declared):
    seed: int = _running(0, count(0), "The same seed gives the same result, whatever the workers (default 0).")
    workers: int | None = _running(
        None,
        count(1, 1024),
        "How many cores to use.",
        "By default all, up to 4; or 1 for dynesty. If you give dynesty more where processes "
        'are spawned, as on macOS and Windows, guard the script with `if __name__ == "__main__":`.',
        in_table=False,
    )
    progress: bool | None = _running(
        None, SWITCH, "Whether to show a progress bar.", "By default only on a terminal.", in_table=False
    )

    def __post_init__(self) -> None:
        self._set("seed", 0 if self.seed is None else self.seed)
        super().__post_init__()

    @property
    def threads(self) -> int:
        return self.workers or min(available_cores(), 4)


@dataclass(frozen=True)
class SimplexOptions(RunOptions):
    two_stage: bool = of_simplex(
        True, SWITCH, "Whether to fit the kinematics again after smoothing the geometry (default: yes)."
    )
    regularise: Any = of_simplex(
        "auto",
        Form("HOW", "str or dict", _regularise),
        "How the geometry is smoothed: auto (default), bezier, constant or polynomial.",
        'A dict gives it by quantity, where a whole number is a polynomial\'s degree and "median" is "constant".',
        example="bezier, or inc=1,pa=median",
    )
    degree: int = of_simplex(3, _DEGREE, "The degree of the polynomial that smooths the geometry (default 3).")
    start_ring: int | None = of_simplex(None, count(0), "The ring to start from, counted from 0.")
    max_change: Mapping[str, float] = of_simplex(
        dict,
        by_name("NAME=STEP", positive_step),
        "How far a ring may move from its starting value.",
        'For example, `{"inc": 5}`.',
        example="inc=5",
    )
    errors: bool = of_simplex(True, SWITCH, "Whether to find the Monte-Carlo errors (default: yes).")
    error_rise: float = of_simplex(
        0.05,
        number("FRACTION", above=0, most=1),
        "The fractional rise of the residual that marks an error (default 0.05).",
    )

    def regulariser(self, name: str) -> tuple[str, int]:
        """How one parameter is smoothed: one of REGULARISERS, and the polynomial's degree."""
        kind = self.regularise.get(name, "auto") if isinstance(self.regularise, Mapping) else self.regularise
        if isinstance(kind, int):
            return "polynomial", kind
        return "constant" if kind == "median" else kind, self.degree


@dataclass(frozen=True)
class PosteriorOptions(RunOptions):
    pool: Any = of_posteriors(
        None, Form("", "object", _pool), "Anything with a `map` method, in place of `workers`.", in_table=False
    )
    misfit: bool = of_posteriors(
        True,
        SWITCH,
        "Whether the likelihood allows for the model's misfit (default: yes).",
        "That is, for fields of velocity, line width and brightness that the disc lacks, and a scale on the noise.",
    )
    checkpoint: Any = of_posteriors(
        None,
        Form("DIR", "path-like", as_path),
        "A folder from which the same call resumes after an interruption, or with a higher cap.",
        methods=("emcee", "dynesty"),
        in_table=False,
    )


@dataclass(frozen=True)
class EmceeOptions(PosteriorOptions):
    walkers: int | None = _of_emcee(
        None,
        count(4, 2000),
        "The number of walkers.",
        "By default 16 (12 to 24, by `effective_samples`), or 8 in a large galaxy.",
    )
    effective_samples: int = _of_emcee(
        500, count(1, 1_000_000), "Stop at this many effective samples of each physical parameter (default 500)."
    )
    max_steps: int = _of_emcee(5000, count(10), "Stop at this many steps, even if not converged (default 5000).")


@dataclass(frozen=True)
class DynestyOptions(PosteriorOptions):
    live_points: int = _of_dynesty(300, count(10, 100_000), "The number of live points (default 300).")
    dynamic: bool = _of_dynesty(False, SWITCH, "Whether to use dynamic nested sampling (default: no).")
    dlogz: float = _of_dynesty(0.1, number("X", above=0), "Stop when ln Z can gain no more than this (default 0.1).")
    max_calls: int = _of_dynesty(
        5_000_000,
        count(100),
        "Stop after this many likelihood calls, even if not converged (default 5,000,000).",
    )


# Each method's options.
RUN_OPTIONS: dict[str, Any] = {
    "simplex": SimplexOptions,
    "laplace": PosteriorOptions,
    "emcee": EmceeOptions,
    "dynesty": DynestyOptions,
}


@dataclass(frozen=True)
class WaitingPool:
    """Any executor or pool, with a `map` that returns the results themselves. Dask's returns futures."""

    mapper: Callable[..., Iterable[Any]]

    def map(self, function: Callable[..., Any], tasks: Iterable[Any]) -> list[Any]:
        return [done.result() if hasattr(done, "result") else done for done in self.mapper(function, list(tasks))]


def progress_bar(wanted: bool | None, **appearance: Any) -> Any:
    from tqdm import tqdm

    return tqdm(disable=None if wanted is None else not wanted, leave=False, delay=1, **appearance)
