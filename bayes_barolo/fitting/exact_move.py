"""A Markov move that walks on the surrogate and is accepted on the true ln L, so that the chain stays exact."""

from typing import Any

import numpy as np

from .approximation import Approximation

_LEAST_STEPS, _MOST_STEPS = 3, 12  # in a walk, unless fewer will do: the first where exact calls are cheap
_SIZE_A_STEP = 150_000  # the size of all the walkers' exact calls that pays for one more step
_REACH = 1.5  # times that a walk renews a point
_DOUBT = 0.2  # the weight of the shape in the guide, when the surrogate misses by 1 in ln L
_TIMID = 0.1  # likewise, the share of walks that are one short step; it grows as the square
_SHORT_STRIDE = 0.6
_BOLD = 1.6  # few walkers try many candidates each, which can then stride so much further


class SurrogateMove:
    """The walk is reversible under its guide, so the Hastings ratio is that of the guide's values (Liu 2001).

    Walkers stick where the surrogate is far too low. So the guide is a mixture of it and the shape, whose tails are
    heavy, and the poorer the surrogate, the more walks are so short that its errors hardly matter.
    """

    def __init__(self, start: Approximation) -> None:
        self._start = start
        self._known: dict[bytes, float] = {}  # the guide where the last walk began and ended
        self._doubt, self._reach = min(start.scatter, 5) + 0.05, min(_REACH, 6 / max(start.scatter, 1e-3) ** 2)

    def __call__(self, walkers: np.ndarray, random: Any) -> tuple[np.ndarray, np.ndarray]:
        """New positions and the ln of the Hastings ratio, as emcee's MHMove wants them."""
        rng, count = np.random.default_rng(random.randint(2**31, size=2)), len(walkers)
        start = self._start
        bold = _BOLD if count < 100 else 1.0
        worth = min(start.worth * bold**2, 0.9)
        most = min(_LEAST_STEPS + count * start.surrogate.target.size // _SIZE_A_STEP, _MOST_STEPS)
        steps = int(np.clip(np.ceil(self._reach / max(worth, 1e-3)), 1, most))
        stride = bold * start.stride * min(1.0, np.sqrt(self._reach / max(steps * worth, 1e-9)))
        if rng.random() < min(_TIMID * self._doubt**2, 0.6):
            steps, stride = 1, start.stride * _SHORT_STRIDE / max(self._doubt / 2, 1) ** 2
        level = start.log_evidence + np.log(_DOUBT * min(self._doubt, 2))
        known = [self._known.get(walker.tobytes()) for walker in walkers]
        before = None if None in known else np.array(known)
        walk = start.shape.walk(start.surrogate, walkers, stride, steps, rng, before, level)
        ends = zip(np.vstack([walkers, walk.points]), np.r_[walk.before, walk.values])
        self._known = {point.tobytes(): value for point, value in ends}
        with np.errstate(invalid="ignore"):
            return walk.points, walk.before - walk.values
