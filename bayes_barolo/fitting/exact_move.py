"""A Markov move that walks on the surrogate and is accepted on the true ln L, so that the chain stays exact."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .shape import Shape
from .surrogate import Surrogate

_MOST_INNER_STEPS = 4
_REACH = 2.0  # times that a walk renews a point


@dataclass(frozen=True)
class SurrogateMove:
    """The walk is reversible under the surrogate, so the Hastings ratio is that of its values (Liu 2001)."""

    surrogate: Surrogate
    shape: Shape
    stride: float
    worth: float
    scatter: float

    def __call__(self, walkers: np.ndarray, random: Any) -> tuple[np.ndarray, np.ndarray]:
        """New positions and the ln of the Hastings ratio, as emcee's MHMove wants them."""
        rng = np.random.default_rng(random.randint(2**31, size=2))
        # The poorer the surrogate, the less far it can be followed. Short walks free a walker that it underrates.
        reach = min(_REACH, 4 / max(self.scatter, 1e-3) ** 2) * (1.0 if rng.random() < 0.9 else 0.1)
        worth = min(self.worth * (2.5 if len(walkers) < 100 else 1), 0.9)  # few walkers try many candidates each
        steps = int(np.clip(np.ceil(reach / max(worth, 1e-3)), 1, _MOST_INNER_STEPS))
        stride = self.stride * min(1.0, np.sqrt(reach / max(steps * worth, 1e-9)))
        proposed, values, *_ = self.shape.walk(self.surrogate, walkers, stride, steps, rng)
        return proposed, self.surrogate(walkers) - values
