"""A fit's priors, read back from the words that every saved format holds."""

import re
from functools import lru_cache
from typing import Any

import numpy as np

from ...models.galaxy.distributions import Mixture, Normal, Relation, Weibull
from ...models.galaxy.parameters import Parameter
from ...models.galaxy.smoothness import smooth_curve
from ...models.priors import Isotropic, LogUniform, Truncated, Uniform
from ...results.naming import grouped
from ...results.posterior import Posterior

PROJECTED = " in vrot sin(inc)"
_FORMS = {
    "uniform from (N) to (N)": Uniform,
    "log-uniform from (N) to (N)": LogUniform,
    "isotropic from (N) to (N)": Isotropic,
    "normal, (N) ± (N)": Normal,
    "Weibull of shape (N) and scale (N), up to (N)": Weibull,
}
_NUMBER = r"[-+]?(?:inf|[\d.]+(?:e[-+]?\d+)?)"
_EDGE_ON = 90.0


def _match(form: str, words: str) -> tuple[str, ...]:
    found = re.fullmatch(form.replace("(N)", f"({_NUMBER})"), words)
    return found.groups() if found else ()


@lru_cache(maxsize=256)
def distribution_in(words: str) -> Any:
    """None for a prior that depends on other parameters, or whose words do not say all of it."""
    for form, kind in _FORMS.items():
        if numbers := _match(form, words):
            return kind(*map(float, numbers))
    if not (parts := _match(r"(\w+)\((.*)\) from (N) to (N)", words)):
        return None
    from scipy import stats

    arguments = [argument.strip().rpartition("=") for argument in parts[1].split(",") if argument]
    try:
        frozen = getattr(stats, parts[0])(
            *(float(value) for key, _, value in arguments if not key),
            **{key: float(value) for key, _, value in arguments if key},
        )
        return Truncated(frozen, float(parts[2]), float(parts[3]), parts[0])
    except (AttributeError, TypeError, ValueError):
        return None


def prior_draws(post: Posterior, rng: np.random.Generator) -> np.ndarray:
    """Like `post.samples`, but from the priors. A parameter whose prior cannot be read keeps its own samples."""
    draws, count = post.samples.copy(), len(post.samples)
    columns = dict(zip(post.names, draws.T))
    # Inclinations first: a projected prior depends on them.
    for name in sorted(post.names, key=lambda name: not name.startswith("inc")):
        words = post.priors[name]
        if (prior := distribution_in(words.removesuffix(PROJECTED))) is not None:
            # One draw from each slice of the prior leaves no counting noise in a parameter's own density.
            columns[name][:] = prior.ppf((rng.permutation(count) + rng.uniform(0.01, 0.99, count)) / count)
            if words.endswith(PROJECTED):
                columns[name] /= _sine(post, columns, name)
        elif step := _match("the ring before ± (N)", words):
            columns[name][:] = _stepped(post, columns, name, float(step[0]), rng)
    for name in post.names:
        if parts := _match(r"log10 of it is (N) (N) (\w+) ± (N)", post.priors[name]):
            relation = Relation((name,), (parts[2],), float(parts[0]), float(parts[1]), float(parts[3]))
            columns[name][:] = relation.ppf(rng.random(count), columns[relation.given[0]])
    for places in grouped(post.names).values():
        if isinstance(places, list) and post.priors[post.names[places[0]]].startswith("dlnV/dlnR"):
            _draw_inner_rings(post, columns, places, rng)
    return draws


def _sine(post: Posterior, columns: dict[str, np.ndarray], name: str) -> Any:
    ring = name.rpartition("_")[2]
    index = int(ring) if ring.isdigit() else len(post.rings) // 2
    inc = columns.get("inc", columns.get(f"inc_{index}", post.rings["inc"][index]))
    return np.sin(np.radians(np.nan_to_num(inc, nan=_EDGE_ON)))


def _stepped(post: Posterior, columns: dict[str, np.ndarray], name: str, step: float, rng: np.random.Generator) -> Any:
    from scipy.special import ndtr, ndtri

    stem, _, ring = name.rpartition("_")
    before, words = columns[f"{stem}_{int(ring) - 1}"], post.priors[f"{stem}_0"]
    first = distribution_in(words.removesuffix(PROJECTED))
    scale = _sine(post, columns, name) if words.endswith(PROJECTED) else 1.0
    low, high = (end / scale for end in (first.support() if first else (-np.inf, np.inf)))
    return np.clip(
        before + step * ndtri(rng.uniform(ndtr((low - before) / step), ndtr((high - before) / step))), low, high
    )


def _draw_inner_rings(
    post: Posterior, columns: dict[str, np.ndarray], places: list[int], rng: np.random.Generator
) -> None:
    """From the smoothness prior; or, if that of the fit was another, by scaling each sample's curve as a whole."""
    names = [post.names[i] for i in places]
    rings, groups = smooth_curve([Parameter(name, "", 1, 1, None) for name in names], np.asarray(post.rings["radius"]))
    if any(ring.grouped != post.priors[ring.name] for ring in rings[:-1]):
        for name in names[:-1]:
            if post.priors[name].startswith("dlnV/dlnR"):
                columns[name] *= columns[names[-1]] / post[names[-1]]
        return
    for group in groups:
        assert isinstance(group, Mixture)
        # Its own ppf solves an equation for each draw, which takes too long for a thousand galaxies.
        count, size = len(group.names), len(post.samples)
        gaussians = rng.standard_normal((size, count)) * rng.choice(group.scales, (size, 1)) + group.offset
        gaussians -= np.log([columns[name] for name in group.given]).T @ group.matrix[:, count:].T
        for name, values in zip(group.names, np.exp(np.linalg.inv(group.matrix[:, :count]) @ gaussians.T)):
            columns[name][:] = values
