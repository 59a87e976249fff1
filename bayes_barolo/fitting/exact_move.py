"""A Markov move that walks on the surrogate and is accepted on the true ln L, so that the chain stays exact."""

from typing import Any

import numpy as np

from .shape import Shape
from .surrogate import Surrogate

_MOST_INNER_STEPS = 3
_REACH = 1.5  # times that a walk renews a point
_DOUBT = 0.2  # the weight of the shape in the guide, when the surrogate misses by 1 in ln L
_LOCAL = 0.15  # likewise, the share of plain random-walk moves
_LOCAL_SIZES = (0.2, 2.5)  # of those, in sigmas over the root of the number of parameters


class SurrogateMove:
    """The walk is reversible under its guide, so the Hastings ratio is that of the guide's values (Liu 2001).

    Walkers stick where the surrogate is far too low. So the guide is a mixture of it and the shape, whose tails are
    heavy, and the poorer the surrogate, the more moves are local ones that owe it nothing.
    """

    def __init__(
        self, surrogate: Surrogate, shape: Shape, cloud: np.ndarray, stride: float, worth: float, scatter: float
    ) -> None:
        self._surrogate, self._shape, self._cloud, self._stride, self._worth = surrogate, shape, cloud, stride, worth
        self._doubt, self._reach = min(scatter, 2) + 0.05, min(_REACH, 2 / max(scatter, 1e-3) ** 2)
        some = cloud[:: max(1, len(cloud) // 300)]
        self._level = float(np.median(surrogate(some) - shape.whiten(some)[1]) + np.log(_DOUBT * self._doubt**2))

    def _guide(self, points: np.ndarray) -> np.ndarray:
        values = self._surrogate(points)
        return np.where(values > -np.inf, np.logaddexp(values, self._level + self._shape.whiten(points)[1]), -np.inf)

    def __call__(self, walkers: np.ndarray, random: Any) -> tuple[np.ndarray, np.ndarray]:
        """New positions and the ln of the Hastings ratio, as emcee's MHMove wants them."""
        rng, (count, size) = np.random.default_rng(random.randint(2**31, size=2)), walkers.shape
        if rng.random() < _LOCAL * self._doubt:
            one, other = self._cloud[rng.integers(len(self._cloud), size=(2, count))]
            low, high = np.log(_LOCAL_SIZES)
            sizes = np.exp(rng.uniform(low, high, (count, 1))) / np.sqrt(2 * size)
            return walkers + sizes * (one - other), np.zeros(count)
        worth = min(self._worth * (2.5 if count < 100 else 1), 0.9)  # few walkers try many candidates each
        steps = int(np.clip(np.ceil(self._reach / max(worth, 1e-3)), 1, _MOST_INNER_STEPS))
        stride = self._stride * min(1.0, np.sqrt(self._reach / max(steps * worth, 1e-9)))
        before = self._guide(walkers)
        proposed, after, *_ = self._shape.walk(self._guide, walkers, stride, steps, rng, before)
        return proposed, before - after
