"""The hierarchical step, and the checks of its answer."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from astropy.table import Table
from scipy import special

from ...results.fields import ENDS, interval
from ...results.reweighting import resample
from ...results.text import MOST_NAMED, first_few
from .hierarchy import Hierarchy
from .members import Member

_MOST_VARIANCE, _LEAST_CARRYING, _LEAST_EFFECTIVE = 1.0, 20, 200  # beyond these, Monte-Carlo error shows
_MOST_INFLUENCE = 1.0  # posterior sigmas: one galaxy that moves the answer by more is named
_MOST_BEYOND = 0.05  # of the population, outside the fits' priors: more would show in a 95% interval
_CHECKED_POINTS = 9  # of the population's posterior, over which the Monte-Carlo error is a median
_SAMPLES = 2000  # the ends of a 68% interval are then good to 0.03 sigma
_ROUND, _MOST_ADAPTING, _MOST_ROUNDS = 500, 25, 40  # draws a round; caps on the rounds, which bound the time
_DEGREES = 4  # of the Student's t that proposes: its tails cover those of ln scatter
_TEMPERED, _ADAPTED = 0.1, 0.2  # shares of a round that carry its weight
_FURTHEST = 30.0  # no parameter has any weight beyond this, and exp() would overflow


def infer(
    members: Sequence[Member],
    names: Sequence[str],
    x: np.ndarray | None,
    x_error: np.ndarray,
    heavy_tails: bool,
    rng: np.random.Generator,
) -> dict[str, Any]:
    """Those fields of a `Population` that follow from the weighted samples."""
    model = Hierarchy(members, x, x_error, heavy_tails)
    points, effective = _sample(model.log_posterior, model.start(), rng)
    found, each = model.named(points), model.galaxies(points, rng)
    variances, carrying = model.monte_carlo(points[:_CHECKED_POINTS])
    # The mean is judged at the sample's own middle, where it does not follow the slope.
    judged = {"mean": points[:, 0]} | {name: found[name] for name in found if name != "mean"}
    values = np.column_stack(list(judged.values()))
    without = special.softmax(-model.log_likelihoods(points), axis=0)
    shifts = np.abs(without.T @ values - values.mean(0)) / values.std(0)

    # A name must not start the line: one that began with # would be read back as a comment.
    table = Table(
        {"number": np.arange(1, len(names) + 1), "name": list(names)}
        | ({} if x is None else {"x": x, "x_error": x_error})
    )
    alone = np.array([interval(one.values) for one in members]).T
    for stem, quantiles in (("alone", alone), ("value", interval(each))):
        table.add_columns(list(quantiles), names=[stem + end for end in ENDS])
    table.add_columns([carrying, variances, shifts.max(1)], names=["carrying_samples", "variance", "influence"])

    problems = _sampling_problems(table, effective)
    if shifts.max() > _MOST_INFLUENCE:
        galaxy, parameter = np.unravel_index(shifts.argmax(), shifts.shape)
        advice = "" if heavy_tails else ", or give heavy_tails=True (--heavy-tails)"
        problems.append(
            f"One galaxy drives the answer: without {names[galaxy]}, the {list(judged)[parameter]} moves by "
            f"{shifts.max():.1f} sigma or more. Look at its fit{advice}."
        )
    if (beyond := _share_beyond(members, found, x)) > _MOST_BEYOND:
        problems.append(
            f"{beyond:.0%} of the population lies where the fits' priors allow no value, which biases it. For a "
            "positive quantity give log=True (--log); or fit the galaxies with wider priors."
        )
    return {
        "names": list(found),
        "samples": np.column_stack(list(found.values())),
        "galaxies": table,
        "galaxy_samples": each,
        "statistics": {"log_likelihood_variance": float(variances.sum()), "effective_samples": effective},
        "warnings": problems,
    }


def _sampling_problems(table: Table, effective: float) -> list[str]:
    problems, advice = [], "Fit them by emcee with more effective_samples (--effective-samples)."
    if (total := table["variance"].sum()) > _MOST_VARIANCE:
        worst = first_few(list(table["name"][np.argsort(-table["variance"])[:MOST_NAMED]]))
        problems.append(
            f"Too few samples carry the weight: the Monte-Carlo variance of ln L is {total:.1f}, and should be under "
            f"{_MOST_VARIANCE:g}. The galaxies that add most are {worst}. {advice}"
        )
    elif thin := list(table["name"][table["carrying_samples"] < _LEAST_CARRYING]):
        problems.append(f"Too few samples carry the weight, under {_LEAST_CARRYING}, in {first_few(thin)}. {advice}")
    if effective < _LEAST_EFFECTIVE:
        problems.append(
            f"The population's own posterior has only {effective:.0f} effective samples: these galaxies hardly "
            "constrain it. Add galaxies, or leave out x (--x)."
        )
    return problems


def _share_beyond(members: Sequence[Member], found: dict[str, np.ndarray], x: np.ndarray | None) -> float:
    line = np.median(found["mean"]) + (0 if x is None else np.median(found["slope"]) * x)
    low, high = (np.array([one.support for one in members]).T - line) / np.median(found["scatter"])
    return float(np.mean(special.ndtr(low) + special.ndtr(-high)))


def _sample(
    log_density: Callable[[np.ndarray], np.ndarray], start: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """Equally weighted points, and their effective number.

    Adaptive importance sampling needs far fewer evaluations than a chain, in five dimensions or fewer.
    """
    centre, root = start, np.eye(len(start))

    def propose() -> tuple[np.ndarray, np.ndarray]:
        steps = rng.standard_normal((_ROUND, len(start))) / np.sqrt(rng.chisquare(_DEGREES, (_ROUND, 1)) / _DEGREES)
        points = centre + steps @ root.T
        gains = log_density(np.clip(points, -_FURTHEST, _FURTHEST))
        gains += (_DEGREES + len(start)) / 2 * np.log1p(np.sum(steps**2, 1) / _DEGREES)
        return points, np.where(np.isfinite(gains) & (np.abs(points).max(1) < _FURTHEST), gains, -np.inf)

    settled = 0
    for _ in range(_MOST_ADAPTING):
        points, gains = propose()
        settled += _carrying(gains) > _ADAPTED * _ROUND
        while _carrying(gains) < _TEMPERED * _ROUND:  # move only part of the way, or a few points would set the shape
            gains *= 0.7
        weights = special.softmax(gains)
        centre, root = weights @ points, np.linalg.cholesky(np.cov(points.T, aweights=weights))
        if settled == 2:
            break
    points, gains = propose()
    while _carrying(gains) < _SAMPLES and len(gains) < _MOST_ROUNDS * _ROUND:
        points, gains = map(np.concatenate, zip((points, gains), propose()))
    return points[resample(special.softmax(gains), _SAMPLES, rng)], _carrying(gains)


def _carrying(gains: np.ndarray) -> float:
    return float(1 / np.sum(special.softmax(gains) ** 2))
