"""The options of the back ends. docs/api.md describes each."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..errors import OptionError
from ..likelihood.options import refuse_unknown
from ..model.rings import UNITS

REGULARISERS = ("auto", "bezier", "constant", "polynomial")


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclass(frozen=True)
class RunOptions:
    seed: int = 0
    workers: int | None = None
    progress: bool | None = None  # None: only on a terminal

    def __post_init__(self) -> None:
        if self.seed is None:
            object.__setattr__(self, "seed", 0)
        self._require_count("seed", 0)
        if self.workers is not None:
            self._require_count("workers", 1)

    @property
    def threads(self) -> int:
        return self.workers or min(available_cores(), 4)

    def _require_count(self, name: str, least: int) -> None:
        value = getattr(self, name)
        if not isinstance(value, int | np.integer) or value < least:
            raise OptionError(
                f"{name} (--{name.replace('_', '-')}) must be a whole number from {least} up, not {value!r}."
            )


@dataclass(frozen=True)
class SimplexOptions(RunOptions):
    two_stage: bool = True
    regularise: Any = "auto"
    start_ring: int | None = None
    degree: int = 3
    max_change: Mapping[str, float] = field(default_factory=dict)
    errors: bool = True
    error_rise: float = 0.05

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.regularise, Mapping):
            refuse_unknown(self.regularise, UNITS, "regularise (--regularise)")
        for name in UNITS:
            refuse_unknown([self.regulariser(name)[0]], REGULARISERS, "regularise (--regularise)")
        if self.start_ring is not None:
            self._require_count("start_ring", 0)
        refuse_unknown(self.max_change, UNITS, "max_change (--max-change)")
        self._require_count("degree", 0)
        if not 0 < self.error_rise <= 1:
            raise OptionError("error_rise (--error-rise) is a fraction between 0 and 1; the paper's is 0.05.")
        if not all(change > 0 for change in self.max_change.values()):
            raise OptionError("max_change (--max-change) must be positive.")

    def regulariser(self, name: str) -> tuple[str, int]:
        """How one parameter is smoothed: one of REGULARISERS, and the polynomial's degree."""
        kind = self.regularise.get(name, "auto") if isinstance(self.regularise, Mapping) else self.regularise
        if isinstance(kind, int | np.integer) and kind >= 0:
            return "polynomial", int(kind)
        return "constant" if kind == "median" else kind, self.degree


@dataclass(frozen=True)
class PosteriorOptions(RunOptions):
    pool: Any = None
    misfit: bool = True
    checkpoint: Any = None


@dataclass(frozen=True)
class EmceeOptions(PosteriorOptions):
    walkers: int | None = None
    effective_samples: int = 500
    max_steps: int = 5000

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_count("effective_samples", 1)
        self._require_count("max_steps", 10)
        if self.walkers is not None:
            self._require_count("walkers", 4)


@dataclass(frozen=True)
class DynestyOptions(PosteriorOptions):
    live_points: int = 300
    dynamic: bool = False
    dlogz: float = 0.1
    max_calls: int = 5_000_000

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_count("live_points", 10)
        self._require_count("max_calls", 100)
        if not self.dlogz > 0:
            raise OptionError("dlogz (--dlogz) must be positive.")
