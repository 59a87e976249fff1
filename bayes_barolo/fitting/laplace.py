"""A posterior in seconds: a quadratic ln L times the exact prior, bounds included."""

import numpy as np

from ..likelihood.likelihood import Likelihood
from ..likelihood.space import Space
from .options import PosteriorOptions
from .outcomes import Draws
from .parallel import evaluator
from .peak import Peak, find_peak

_SAMPLES, _MOVES, _CHECKS = 2000, 150, 60
_WORST_DEPARTURE = 2.0  # in ln L


def fit_laplace(likelihood: Likelihood, options: PosteriorOptions) -> Draws:
    model, rng = likelihood._model, np.random.default_rng(options.seed)
    with evaluator(model, options) as evaluate:
        peak = find_peak(model, evaluate)
        samples = approximate_draws(model.space, peak, _SAMPLES, rng)
        gaps = evaluate(samples[:_CHECKS]) - peak.log_likelihood(samples[:_CHECKS])
    departure = float(np.diff(np.quantile(gaps, [0.16, 0.84]))[0] / 2)
    problems = []
    if departure > _WORST_DEPARTURE:
        problems.append(
            f"ln L is far from a parabola (it departs by {departure:.1f} across the posterior), so these intervals "
            "are rough. Use method='emcee'."
        )
    elif any(curve != "linear" for curve in model.options.curves.values()):
        # A parabola cannot follow the bent ridge between a curve's coefficients, and the check above misses that.
        problems.append("With a curve, laplace's intervals can be half their true width. Use method='emcee'.")
    return Draws(samples, peak.best, statistics={"laplace_departure": departure}, problems=problems)


def approximate_draws(space: Space, peak: Peak, count: int, rng: np.random.Generator) -> np.ndarray:
    """A Gaussian cloud, stirred by differential-evolution moves until it fits the prior too. No model is rendered."""
    samples = peak.coordinates.scattered(np.tile(peak.best, (count, 1)), peak.covariance, rng)
    values = peak.log_posterior(space, samples)
    for _ in range(_MOVES):
        others = samples[rng.permutation(count)] - samples[rng.permutation(count)]
        proposed = samples + others * (1.7 / np.sqrt(len(peak.best)) * rng.uniform(0.3, 1.1, (count, 1)))
        proposed_values = peak.log_posterior(space, proposed)
        with np.errstate(invalid="ignore"):
            taken = np.log(rng.random(count)) < proposed_values - values
        samples[taken], values[taken] = proposed[taken], proposed_values[taken]
    return samples
