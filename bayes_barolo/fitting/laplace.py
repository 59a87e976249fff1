"""A posterior in seconds: draws from the surrogate, corrected by exact steps where it strays from ln L."""

import numpy as np

from .._climbing import Target, log_posterior
from .approximation import COSTLY, Approximation
from .exact_move import SurrogateMove
from .options import PosteriorOptions
from .outcomes import Draws

_SAMPLES = 2000
_TRUSTED_SCATTER = 1.1  # of exact less surrogate ln L. Up to here, a few exact steps would add more noise than truth.
_WALKERS, _STEPS = 300, 5
_LEAST_ACCEPTANCE = 0.2  # below it, so few steps leave most walkers where they were


def fit_laplace(target: Target, start: Approximation, options: PosteriorOptions) -> Draws:
    rng, statistics = np.random.default_rng([options.seed, 2]), {"laplace_departure": start.scatter}
    costly = target.size > COSTLY
    if start.scatter < _TRUSTED_SCATTER * (1 + 2 * costly):
        steps = int(np.clip(np.ceil(1 / max(start.worth, 1e-3)), 2, 4))
        more = start.shape.walk(start.surrogate, start.cloud, start.stride, steps, rng)[0]
        return Draws(np.vstack([start.cloud, more])[-_SAMPLES:], statistics=statistics)
    move = SurrogateMove(start.surrogate, start.shape, start.cloud, start.stride, start.worth, start.scatter)
    points, random = start.cloud[: _WALKERS // (1 + 2 * costly)], np.random.RandomState(rng.integers(2**31))
    values, kept, acceptance = log_posterior(target, points), [], 0.0
    for _ in range(_STEPS):
        proposed, hastings = move(points, random)
        new_values = log_posterior(target, proposed)
        with np.errstate(invalid="ignore"):
            taken = np.log(rng.random(len(points))) < new_values - values + hastings
        points, values = np.where(taken[:, None], proposed, points), np.where(taken, new_values, values)
        kept.append(points)
        acceptance += taken.mean() / _STEPS
    problems = []
    if acceptance < _LEAST_ACCEPTANCE or start.scatter > 3 * _TRUSTED_SCATTER:
        problems.append(
            f"ln L is far from a parabola (it departs by {start.scatter:.1f} across the posterior), so these "
            "intervals are rough. Use method='emcee' (--method emcee)."
        )
    return Draws(np.vstack(kept[1:]), statistics=statistics | {"acceptance": acceptance}, problems=problems)
