"""A Markov move that walks on the surrogate and is accepted on the true ln L, so that the chain stays exact."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .shape import Shape
from .surrogate import Surrogate

_MOST_INNER_STEPS = 3
_REACH = 1.5  # times that a walk renews a point
_TRUSTED_SCATTER = 0.8  # of exact less surrogate ln L, at which half of the moves lean on the surrogate in full
_LEAN = 0.6  # how far the others do: the rest of their guide is the shape, whose tails are heavy


@dataclass(frozen=True)
class SurrogateMove:
    """The walk is reversible under its guide, so the Hastings ratio is that of the guide's values (Liu 2001)."""

    surrogate: Surrogate
    shape: Shape
    stride: float
    worth: float
    scatter: float

    def __call__(self, walkers: np.ndarray, random: Any) -> tuple[np.ndarray, np.ndarray]:
        """New positions and the ln of the Hastings ratio, as emcee's MHMove wants them."""
        rng = np.random.default_rng(random.randint(2**31, size=2))
        # Walkers stick where the surrogate is too low. A blunter guide and a shorter walk free them.
        trusted = rng.random() < 0.9 / (1 + (self.scatter / _TRUSTED_SCATTER) ** 4)
        lean, reach = (1.0, _REACH) if trusted else (_LEAN, min(_REACH, 1 / self.scatter**2) * rng.uniform(0.2, 1))

        def guide(points: np.ndarray) -> np.ndarray:
            values = self.surrogate(points)
            return values if trusted else lean * values + (1 - lean) * self.shape.whiten(points)[1]

        worth = min(self.worth * (2.5 if len(walkers) < 100 else 1), 0.9)  # few walkers try many candidates each
        steps = int(np.clip(np.ceil(reach / max(worth, 1e-3)), 1, _MOST_INNER_STEPS))
        stride = self.stride * min(1.0, np.sqrt(reach / max(steps * worth, 1e-9)))
        before = guide(walkers)
        proposed, after, *_ = self.shape.walk(guide, walkers, stride, steps, rng, before)
        return proposed, before - after
