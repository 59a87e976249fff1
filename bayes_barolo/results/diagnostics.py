"""What the samples say about how far to trust each parameter."""

from collections.abc import Mapping

import numpy as np
from astropy.table import Column, Table
from scipy import special

from ..likelihood.set_up import SetUp
from ..models.galaxy.priors import LogUniform, UniformVariance
from ..models.galaxy.space import ParameterSpace
from .fields import ENDS, Flag, interval

_PRESSED = 0.2  # the 2.5% tail ends this close to the bound, in posterior sigmas
_UNDETECTED = 0.35  # the same, for a Gaussian that is cut at zero and peaks two sigmas above it
NO_NARROWER = 0.7  # of the prior's width: a posterior this wide owes less to the data than to it
_VAGUE = 1.5  # the 68% interval of a rotation velocity, over its value: more than a flat prior's 1.36
_FACE_ON = 2.5  # the ratio of the ends of the 95% interval of sin(inc), from which vrot says too little
_EDGE_ON = 82.0  # degrees: the minor axis is then a seventh of the major, and seldom resolved
_UNLIKELY = 1e-3  # the chance below which two cubes contradict each other: about three sigma
_MAY_VANISH = ("vdisp", "z0", "density")  # so a posterior against zero is an upper limit, and no fault
CONSISTENT_WITH_ZERO = "is consistent with zero"


def reaches_zero(samples: np.ndarray, in_variance: bool = False) -> bool:
    """Whether the samples make an upper limit. Under the default prior of vdisp, it is the square that can vanish."""
    outer, low, high = np.quantile(samples ** (1 + in_variance), [0.025, 0.16, 0.84])
    return bool(outer < (_UNDETECTED if in_variance else _PRESSED) * (high - low) / 2)


def limit_warnings(limits: Mapping[str, float]) -> list[str]:
    return [f"{name} {CONSISTENT_WITH_ZERO}: below {value:.3g} at 95%." for name, value in limits.items()]


def diagnose(
    space: ParameterSpace, by_parameter: Mapping[str, np.ndarray], samples: np.ndarray, empty_rings: np.ndarray
) -> tuple[Table, dict[str, float], list[str]]:
    """The table of parameters, the 95% upper limits, and the warnings."""
    parameters, names = space.parameters, np.array(space.names)
    logged = np.array([isinstance(p.prior, LogUniform) for p in parameters])

    def even(values: np.ndarray) -> np.ndarray:
        """On the scale in which the prior is stated."""
        return np.where(logged, np.log(np.where(logged, np.maximum(values, 1e-300), 1)), values)

    stated = samples * space.factors(samples)
    turning = np.array([p.periodic for p in parameters])
    stated[:, turning] -= 360 * np.round((np.median(stated, axis=0) - space.quantiles[1])[turning] / 360)
    outer_low, low, high, outer_high = even(np.quantile(stated, [0.025, 0.16, 0.84, 0.975], axis=0))
    width, prior_width = (high - low) / 2, np.ptp(even(space.quantiles), axis=0) / 2
    gaps = (outer_low - even(space.low), even(space.high) - outer_high)
    at_low, at_high = (~space.periodic & (gap < _PRESSED * width) for gap in gaps)
    at_low |= [isinstance(p.prior, UniformVariance) and reaches_zero(x, True) for p, x in zip(parameters, samples.T)]
    median, lo, hi = interval(samples)
    quantities = np.array([p.quantity for p in parameters])
    loose = (width > NO_NARROWER * prior_width) | ((quantities == "vrot") & (hi - lo > _VAGUE * median))
    loose |= at_low & (quantities == "vrot") & [bool(p.grouped) for p in parameters]  # no bound is holding it
    weighed = np.array([p.coefficient and p.unit.startswith("dex") for p in parameters])
    repeats = weighed & loose
    loose &= [not p.own_prior for p in parameters] & ~weighed  # a prior of the user's is meant to be leant on
    loose |= [p.ring is not None and empty_rings[p.ring] and p.quantity != "density" for p in parameters]
    limit = (
        at_low & ~loose & (space.low == 0) & (np.isin(quantities, _MAY_VANISH) | (np.char.find(names, "ratio_") >= 0))
    )
    at_high &= (quantities != "inc") | (space.high < 90)  # edge-on is no limit of the prior's making
    pressed = (at_low | at_high) & ~loose & ~limit & ~repeats
    of_interest = np.array([not p.nuisance for p in parameters])
    flags = of_interest * (
        (loose | repeats) * Flag.UNCONSTRAINED.value
        | pressed * Flag.AT_BOUND.value
        | (limit & (quantities == "vdisp")) * Flag.VDISP_UPPER_LIMIT.value
    )
    table = Table({"name": space.names, "median": median, "lo": lo, "hi": hi, **by_parameter, "flag": flags})
    table["width_over_prior"] = width / prior_width

    limits = dict(zip(names[limit].tolist(), np.quantile(samples, 0.95, axis=0)[limit].tolist()))
    warnings = limit_warnings(limits)
    for chosen, text in (
        (loose, "The data hardly constrain {}: do not quote it. Hold it fixed, or use fewer rings (--rings)."),
        (repeats, "The posterior of {} does little more than repeat its prior: these data do not weigh it alone."),
        (
            pressed,
            "The posterior of {} is pressed against an end of the prior. Check bounds (--bounds) and priors (--prior).",
        ),
    ):
        if (chosen & of_interest).any():
            warnings.append(text.format(", ".join(names[chosen & of_interest])))
    return table, limits, warnings


def vague_rings(rings: Table, by_gravity: bool) -> list[str]:
    """Flags the rings whose rotation is hardly known, however it was sampled, and names those that do not rotate."""
    still = np.asarray(rings["vrot"] == 0) & by_gravity
    spread = rings["vrot_hi"] - rings["vrot_lo"] if "vrot_lo" in rings.colnames else 0
    vague = ~still & np.asarray(spread > _VAGUE * np.abs(rings["vrot"]))
    news = vague & (rings["flag"] & Flag.UNCONSTRAINED == 0)
    rings["flag"] |= vague * Flag.UNCONSTRAINED.value
    return [
        text.format(", ".join(f"{radius:.4g}" for radius in rings["radius"][chosen]))
        for chosen, text in (
            (news, "The data hardly constrain vrot at {} arcsec: do not quote it."),
            (still, "At {} arcsec the pressure exceeds gravity, so the model's gas does not rotate there."),
        )
        if chosen.any()
    ]


def face_on(rings: Table, ring_samples: dict[str, np.ndarray]) -> list[str]:
    """Where the inclination leaves vrot in doubt, adds vrot sin(inc) to the table and the samples, and says so."""
    if "inc" not in ring_samples or "vrot_lo" not in rings.colnames:
        return []
    sines, usable = np.sin(np.radians(ring_samples["inc"])), np.isfinite(rings["vrot"])
    low, high = np.quantile(np.median(sines, axis=1), [0.025, 0.975])
    if high < _FACE_ON * low or not usable.any():
        return []
    ring_samples["vrot_sini"] = ring_samples["vrot"] * sines
    ends = np.where(usable, interval(ring_samples["vrot_sini"]), np.nan)
    for end, values in zip(ENDS, ends):
        rings[f"vrot_sini{end}"] = Column(values, unit="km/s")
    rings["flag"] |= Flag.UNCONSTRAINED.value
    middle, least, most = ends[:, usable][:, -1]
    return [
        f"The disc may be nearly face-on, so only vrot sin i is known: {middle:.0f} km/s ({least:.0f} to {most:.0f}) "
        f"at {rings['radius'][usable][-1]:.4g} arcsec. The ring table gives it as vrot_sini. vrot itself leans on the "
        "prior of inc: give one of your own (--prior)."
    ]


def edge_on(ring_samples: dict[str, np.ndarray]) -> list[str]:
    if "inc" not in ring_samples or np.median(ring_samples["inc"]) < _EDGE_ON:
        return []
    return [
        "The disc is nearly edge-on, so an inner ring is seen through all the outer ones. Clumps in those can pass for "
        "slower rotation, which the errors leave out: trust vrot in the outer half."
    ]


def contradictions(set_up: SetUp, samples: np.ndarray, tension: float) -> list[str]:
    if len(set_up.tracers) == 1:
        return []
    space, warnings = set_up.problem.space, []
    shared = np.intersect1d(set_up.tracers[0].model.places, set_up.tracers[1].model.places)
    freedom = sum(not space.parameters[i].nuisance for i in shared) * (len(set_up.tracers) - 1)
    if special.chdtrc(freedom + 4, tension) < _UNLIKELY:  # the shared departures are worth a few more
        warnings.append(
            f"The tracers contradict each other: fitted alone, they would gain {tension:.0f} in chi-square. "
            "Do not trust what they share. Fit each alone, and compare."
        )
    for parameter, offset in zip(space.parameters, np.median(samples, axis=0)):
        if not parameter.name.endswith(("_dx", "_dy", "_dv")):
            continue
        sigma = parameter.prior.ppf(special.ndtr(1))
        if special.ndtr(-abs(offset) / sigma) <= _UNLIKELY:
            warnings.append(
                f"The tracers contradict each other: {parameter.name} is {offset:.3g} {parameter.unit}, more than "
                "instruments usually disagree. Check each cube's astrometry, redshift and medium (--medium)."
            )
    return warnings
