"""A posterior in seconds: draws from the surrogate, corrected by exact steps where it strays from ln L."""

import numpy as np

from .._climbing import Target, log_posterior
from .approximation import COSTLY, Approximation, relearnt
from .exact_move import SurrogateMove
from .options import PosteriorOptions
from .outcomes import Draws

_SAMPLES = 2000
# The scatter of exact less surrogate ln L up to which no exact steps are taken. For a large galaxy, the few that can
# be afforded would add more noise than truth until it is much larger.
_TRUSTED_SCATTER, _TRUSTED_IF_COSTLY = 0.55, 3.3
_BUDGET, _FEWEST_WALKERS, _MOST_WALKERS = 6e6, 100, 400  # the first is walkers times the target's size
_STEPS, _ROUNDS = 4, 3
_LEAST_ACCEPTANCE = 0.2  # below it, so few steps leave most walkers where they were
_DRIFT = 3.5  # standard errors, by which the walkers' mean or spread may move in a round


def fit_laplace(target: Target, start: Approximation, options: PosteriorOptions) -> Draws:
    rng, statistics = np.random.default_rng([options.seed, 2]), {"laplace_departure": start.scatter}
    if start.at_rest and start.scatter < (_TRUSTED_IF_COSTLY if target.size > COSTLY else _TRUSTED_SCATTER):
        steps = int(np.clip(np.ceil(1 / max(start.worth, 1e-3)), 2, 4))
        more = start.shape.walk(start.surrogate, start.cloud, start.stride, steps, rng).points
        return Draws(np.vstack([start.cloud, more])[-_SAMPLES:], statistics=statistics)
    walkers = int(np.clip(_BUDGET / target.size, _FEWEST_WALKERS, _MOST_WALKERS))
    chain = start.cloud[None, rng.permutation(len(start.cloud))[:walkers]]
    values, latest = log_posterior(target, chain[0])[None], start
    for number in range(_ROUNDS):
        if number:
            latest = relearnt(target, latest, np.concatenate(chain[1:]), values[1:].ravel(), rng)
        chain, values, acceptance = _exact_steps(target, latest, chain[-1], values[-1], rng)
        if (settled := not _drifted(chain[0], chain[-1])) and (number or start.scatter < 2 * _TRUSTED_SCATTER):
            break
    problems = []
    if not settled or acceptance < _LEAST_ACCEPTANCE or latest.scatter > _TRUSTED_IF_COSTLY:
        problems.append(
            f"ln L is far from a parabola (it departs by {start.scatter:.1f} across the posterior), so these "
            "intervals are rough. Use method='emcee' (--method emcee)."
        )
    return Draws(np.concatenate(chain[1:]), None, statistics | {"acceptance": acceptance}, {}, problems, latest)


def _exact_steps(
    target: Target, start: Approximation, points: np.ndarray, values: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, float]:
    """The walkers and their ln posterior, by step and with the start; and the share of steps that were taken."""
    move, random = SurrogateMove(start), np.random.RandomState(rng.integers(2**31))
    chain, heights, acceptance = [points], [values], 0.0
    for _ in range(_STEPS):
        proposed, hastings = move(chain[-1], random)
        new_values = log_posterior(target, proposed)
        with np.errstate(invalid="ignore"):
            taken = np.log(rng.random(len(points))) < new_values - heights[-1] + hastings
        chain.append(np.where(taken[:, None], proposed, chain[-1]))
        heights.append(np.where(taken, new_values, heights[-1]))
        acceptance += float(taken.mean()) / _STEPS
    return np.array(chain), np.array(heights), acceptance


def _drifted(before: np.ndarray, after: np.ndarray) -> bool:
    """Walkers that follow the posterior keep their mean and their spread, in every parameter and in all together."""
    middle, spread = before.mean(0), before.std(0)
    widening = (np.abs(after - middle) - np.abs(before - middle)) / spread
    changes = np.column_stack([after - before, widening, widening.sum(1)])
    return bool((np.abs(changes.mean(0)) > _DRIFT * changes.std(0) / np.sqrt(len(changes))).any())
