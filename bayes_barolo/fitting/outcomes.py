"""What back ends return."""

from dataclasses import dataclass, field

import numpy as np

from ..likelihood.ring_set_up import RingState


@dataclass(frozen=True)
class Stage:
    """One pass of the ring-by-ring fit. Arrays run over the likelihood's vector."""

    fitted: tuple[str, ...]
    vector: np.ndarray
    errors: np.ndarray  # NaN where there are none
    at_bound: np.ndarray
    adrift: np.ndarray  # at a default limit, but no further than the noise could have taken it
    failed: np.ndarray


@dataclass(frozen=True)
class RingFit:
    state: RingState
    empty: np.ndarray  # by ring
    final: Stage
    first: Stage | None
    notes: list[str]


@dataclass(frozen=True)
class Draws:
    """Equally weighted posterior samples, in the target's coordinates."""

    samples: np.ndarray
    values: np.ndarray  # their ln posterior
    walkers: int | None = None  # if the samples are so many converging chains, end to end
    statistics: dict[str, float] = field(default_factory=dict)
    by_parameter: dict[str, np.ndarray] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)
