"""The posterior's maximum, and a quadratic ln L around it."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._optimise import climb, expand, widths
from ..errors import FitError
from ..likelihood.model import Model
from ..likelihood.space import Space
from ..likelihood.straightened import Straightened
from .parallel import Evaluate

_ROUNDS = 6
_LEAST_CURVATURE = 0.15  # over one step: the parabola is not believed much further out than it was measured


@dataclass(frozen=True)
class Peak:
    """ln L ≈ value + gradient·z - z·curvature·z/2, where straightened coordinates are centre + z @ directions."""

    best: np.ndarray  # working coordinates
    coordinates: Straightened
    centre: np.ndarray
    directions: np.ndarray
    value: float
    gradient: np.ndarray
    curvature: np.ndarray
    covariance: np.ndarray  # straightened, with the prior's width folded in

    def log_likelihood(self, working: np.ndarray) -> np.ndarray:
        z = (self.coordinates.forward(working) - self.centre) @ np.linalg.inv(self.directions)
        return self.value + z @ self.gradient - np.sum(z @ self.curvature * z, axis=-1) / 2

    def log_posterior(self, space: Space, working: np.ndarray) -> Any:
        return space.log_prior_working(working) + self.log_likelihood(working)


def conditional_widths(model: Model, working: np.ndarray) -> np.ndarray:
    space = model.space
    return widths(model.log_posterior_working, working, space.steps, space.low, space.high)


def find_peak(model: Model, evaluate: Evaluate) -> Peak:
    space = model.space
    inset = 1e-4 * space.steps
    low, high = space.low + inset, space.high - inset
    climbed = []
    for start in np.unique([model.start, model.guessed_start()], axis=0):
        start = np.clip(space.to_working(start), low, high)
        steps = conditional_widths(model, start)
        climbed.append((*climb(model.log_posterior_working, start, steps, low, high, 0.1), steps))
    best, value, steps = max(climbed, key=lambda found: found[1])
    if not np.isfinite(value):
        raise FitError("The likelihood is not finite at the starting point. Check the given values, priors and curves.")

    coordinates = Straightened(model)
    directions = np.diag(coordinates.steps(best, steps))
    for attempt in range(_ROUNDS):
        peak = _expand_at(evaluate, coordinates, best, directions)
        # Measure again along the posterior's own axes, one sigma out: that is where the parabola must hold.
        to_steps = np.linalg.inv(directions)
        step_sizes = np.linalg.eigvalsh(to_steps.T @ peak.covariance @ to_steps) ** -0.5
        scale = np.sqrt(peak.covariance.diagonal())
        variances, axes = np.linalg.eigh(peak.covariance / np.outer(scale, scale))
        directions = (axes * np.sqrt(np.maximum(variances, 1e-10))).T * scale
        promised, _ = climb(partial(peak.log_posterior, space), best, steps, low, high, 1e-3)
        trials = np.array([best + share * (promised - best) for share in (1, 0.5, 0.2)])
        values = evaluate(trials) + space.log_prior_working(trials)
        gain = values.max() - value
        if gain > 0:
            best, value = trials[values.argmax()], values.max()
        if gain < 0.5 and step_sizes.min() > (0.45 if attempt else 0.6) and step_sizes.max() < 2:
            break
    return replace(peak, best=best)


def _expand_at(evaluate: Evaluate, coordinates: Straightened, best: np.ndarray, directions: np.ndarray) -> Peak:
    """Next to a bound, the differences are taken a little inside it; the gradient carries the rest."""
    low, high = coordinates.low, coordinates.high
    room = np.maximum(np.minimum(coordinates.forward(best) - low, high - coordinates.forward(best)), 0)
    size = np.abs(directions)
    allowed = np.minimum(np.maximum(room / 2, 0.25 * np.sqrt(np.sum(size**2, axis=0))), (high - low) / 4.1)
    directions = directions * np.min(allowed / np.maximum(size, allowed), axis=1)[:, None]
    reach = np.sort(np.abs(directions), axis=0)[-2:].sum(0)
    centre = np.clip(coordinates.forward(best), low + reach, high - reach)
    value, gradient, curvature = expand(lambda points: evaluate(coordinates.backward(points)), centre, directions)
    if not np.isfinite(curvature).all():
        raise FitError("The likelihood is not finite next to its maximum. Check the priors and curves.")
    scaled = directions / coordinates.prior_width
    values, vectors = np.linalg.eigh(curvature)
    from_prior = np.sum((vectors.T @ scaled) ** 2, axis=1)
    curvature = vectors * np.maximum(values, np.maximum(_LEAST_CURVATURE - from_prior, 0)) @ vectors.T
    covariance = directions.T @ np.linalg.inv(curvature + scaled @ scaled.T) @ directions
    return Peak(best, coordinates, centre, directions, value, gradient, curvature, covariance)
