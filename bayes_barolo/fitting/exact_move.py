"""A Markov move that walks on the surrogate and is accepted on the true ln L, so that the chain stays exact."""

from typing import Any

import numpy as np

from .approximation import Approximation

_LEAST_STEPS, _MOST_STEPS = 3, 12  # in a walk, unless fewer will do: the first where exact calls are cheap
_SIZE_A_STEP = 150_000  # the size of all the walkers' exact calls that pays for one more step
_REACH = 1.5  # times that a walk renews a point
_DOUBT = 0.2  # the weight of the shape in the guide, when the surrogate misses by 1 in ln L
_LOCAL = 0.02  # likewise, the share of plain random-walk moves, which grows as the cube
_BOLD = 1.6  # few walkers try many candidates each, which can then stride so much further
_LOCAL_SIZES = (0.2, 2.5)  # of those, in sigmas over the root of the number of parameters


class SurrogateMove:
    """The walk is reversible under its guide, so the Hastings ratio is that of the guide's values (Liu 2001).

    Walkers stick where the surrogate is far too low. So the guide is a mixture of it and the shape, whose tails are
    heavy, and the poorer the surrogate, the more moves are local ones that owe it nothing.
    """

    def __init__(self, start: Approximation) -> None:
        self._start = start
        self._doubt, self._reach = min(start.scatter, 2.7) + 0.05, min(_REACH, 6 / max(start.scatter, 1e-3) ** 2)

    def __call__(self, walkers: np.ndarray, random: Any) -> tuple[np.ndarray, np.ndarray]:
        """New positions and the ln of the Hastings ratio, as emcee's MHMove wants them."""
        rng, (count, size) = np.random.default_rng(random.randint(2**31, size=2)), walkers.shape
        start = self._start
        if rng.random() < _LOCAL * self._doubt**3:
            one, other = start.cloud[rng.integers(len(start.cloud), size=(2, count))]
            low, high = np.log(_LOCAL_SIZES)
            sizes = np.exp(rng.uniform(low, high, (count, 1))) / np.sqrt(2 * size)
            return walkers + sizes * (one - other), np.zeros(count)
        bold = _BOLD if count < 100 else 1.0
        worth = min(start.worth * bold**2, 0.9)
        most = min(_LEAST_STEPS + count * start.surrogate.target.size // _SIZE_A_STEP, _MOST_STEPS)
        steps = int(np.clip(np.ceil(self._reach / max(worth, 1e-3)), 1, most))
        stride = bold * start.stride * min(1.0, np.sqrt(self._reach / max(steps * worth, 1e-9)))
        level = start.log_evidence + np.log(_DOUBT * self._doubt)
        walk = start.shape.walk(start.surrogate, walkers, stride, steps, rng, mixed_in=level)
        return walk.points, -walk.rise
