"""The prior that a fit's priors induce on a function of its posterior: the function's values on prior draws."""

from typing import Any

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from ...mass.fitted import FittedMass
from ...results.derived import interpolated
from ...results.naming import grouped
from ...results.posterior import Posterior

_SCALED = ("vrot", "vdisp", "density")  # their profiles are multiplied; those of angles are shifted
_KNOTS = (0.02, 0.12, 0.35, 0.65, 0.88, 0.98)  # quantiles
_TAIL, _BINS, _NEWTON_STEPS = 0.002, 40, 12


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
