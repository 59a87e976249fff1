"""A fit's priors, read back from the words that every saved format holds, and what they induce on a quantity."""

import re
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from ...mass.fitted import FittedMass
from ...models.galaxy.joint_priors import Mixture, Relation, smooth_curve
from ...models.galaxy.parameters import Parameter
from ...models.galaxy.priors import Isotropic, LogUniform, Normal, Truncated, Uniform, Weibull, described
from ...results.derived import interpolated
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
_EDGE_ON = 90.0  # degrees: an unknown inclination projects nothing
_SCALED = ("vrot", "vdisp", "density")  # their profiles are multiplied; those of angles are shifted
_KNOTS = (0.02, 0.12, 0.35, 0.65, 0.88, 0.98)  # quantiles
_TAIL, _BINS, _NEWTON_STEPS = 0.002, 40, 12  # the draws' share beyond each end of the spline, and its bins


def _match(form: str, words: str) -> tuple[str, ...]:
    found = re.fullmatch(form.replace("(N)", f"({_NUMBER})"), words)
    return found.groups() if found else ()


@lru_cache(maxsize=256)
def distribution_in(words: str) -> Any:
    """None for a prior that depends on other parameters, or whose words do not say all of it."""
    for form, kind in _FORMS.items():
        if numbers := _match(form, words):
            return kind(*map(float, numbers))
    parts = _match("(.*) from (N) to (N)", words)
    if not parts or (frozen := described(parts[0])) is None:
        return None
    return Truncated(frozen, float(parts[1]), float(parts[2]), parts[0])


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
    stem, _, ring = name.rpartition("_")
    before, words = columns[f"{stem}_{int(ring) - 1}"], post.priors[f"{stem}_0"]
    first = distribution_in(words.removesuffix(PROJECTED))
    scale = _sine(post, columns, name) if words.endswith(PROJECTED) else 1.0
    low, high = (end / scale for end in (first.support() if first else (-np.inf, np.inf)))
    shares = rng.uniform(special.ndtr((low - before) / step), special.ndtr((high - before) / step))
    return np.clip(before + step * special.ndtri(shares), low, high)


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


def with_samples(post: Posterior, draws: np.ndarray) -> Posterior:
    """`post` with other samples. Each profile follows its own parameters, and keeps its sample's departures."""
    changes: dict[str, Any] = {"samples": draws, "mass": _mass(post, draws)}
    changes |= {"profiles": dict(post.profiles), "ring_samples": dict(post.ring_samples)}
    for group in ("profiles", "ring_samples"):
        radii = post.profile_radius if group == "profiles" else np.asarray(post.rings["radius"])
        for name, values in changes[group].items():
            if ends := _before_and_after(post, draws, changes["mass"], name, radii):
                old, new = ends
                if name in _SCALED:
                    changes[group][name] = values * (new / np.where(old == 0, 1.0, old)).astype(values.dtype)
                else:
                    changes[group][name] = values + (new - old).astype(values.dtype)
    changes["tracers"] = tuple(
        with_samples(tracer, draws[:, [_column(post, number, name) for name in tracer.names]])
        for number, tracer in enumerate(post.tracers)
    )
    drawn = object.__new__(type(post))  # `replace` would read every field of a saved result
    vars(drawn).update(vars(post) | changes)
    return drawn


def _column(post: Posterior, tracer: int, name: str) -> int:
    own = f"tracer{tracer}_{name}"
    return post.names.index(own if own in post.names else name)


def _mass(post: Posterior, draws: np.ndarray) -> FittedMass | None:
    if (mass := post.mass) is None:
        return None
    places = [int(np.abs(post.samples - column[:, None]).max(0).argmin()) for column in mass._samples.T]
    return FittedMass(
        mass._terms, draws[:, places], mass.pressure, mass.kpc_per_arcsec, mass._half_light, mass._distance
    )


def _before_and_after(
    post: Posterior, draws: np.ndarray, mass: FittedMass | None, name: str, radii: np.ndarray
) -> tuple[np.ndarray, ...]:
    """What sets a ring quantity at `radii`, in the samples and in the draws; nothing if it was fixed."""
    groups = grouped(post.names)
    if name == "vrot" and mass is not None:
        return post.mass.circular_velocity(radii), mass.circular_velocity(radii)
    stems = (name, f"{name}_amplitude", *(("vcirc", "vcirc_amplitude") if name == "vrot" else ()))
    places = next((groups[stem] for stem in stems if stem in groups), None)
    if places is None:
        return ()
    if isinstance(places, int):
        return post.samples[:, [places]], draws[:, [places]]
    if len(places) != len(post.rings):  # a curve's numbered coefficients
        return ()
    return tuple(interpolated(one[:, places], np.asarray(post.rings["radius"]), radii) for one in (post.samples, draws))


def log_density(draws: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The ln density of `draws` at `values`, but for a constant.

    It is a natural spline through a histogram. For a positive quantity that is against the logarithm, so that a power
    law is exact and carries on to where there are no draws: an upper limit needs the prior there.
    """
    if values.min() <= 0 or np.mean(draws < 0) > _TAIL:
        return _spline(draws, values)
    if max(draws.max(), values.max()) <= 1 and values.max() < 1:  # a fraction, whose prior may pile up at both ends
        inside = draws[(draws > 0) & (draws < 1)]
        return _spline(special.logit(inside), special.logit(values)) - np.log(values * (1 - values))
    return _spline(np.log(draws[draws > 0]), np.log(values)) - np.log(values)


def _spline(draws: np.ndarray, values: np.ndarray) -> np.ndarray:
    quantiles = np.quantile(draws, np.r_[_KNOTS, np.linspace(_TAIL, 1 - _TAIL, _BINS)])
    knots, edges = np.unique(quantiles[: len(_KNOTS)]), np.unique(quantiles[len(_KNOTS) :])
    if len(knots) < 2:
        return np.full(len(values), np.nan)
    edges = np.interp(np.arange(3 * len(edges) - 2) / 3, np.arange(len(edges)), edges)
    spline = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")

    def basis(points: np.ndarray) -> np.ndarray:
        inner = np.clip(points, knots[0], knots[-1])
        return spline(inner) + spline(inner, 1) * (points - inner)[:, None]

    counts, widths, design = np.histogram(draws, edges)[0], np.diff(edges), basis((edges[1:] + edges[:-1]) / 2)
    expected = counts + 0.5
    for _ in range(_NEWTON_STEPS):  # a Poisson regression
        weighted = design.T * expected
        target = np.log(expected / widths) + counts / expected - 1
        heights = np.linalg.lstsq(weighted @ design, weighted @ target, rcond=None)[0]
        expected = np.exp(np.clip(design @ heights + np.log(widths), -30, 30))
    return basis(values) @ heights
