"""What the samples say about how far to trust each parameter."""

import numpy as np
from astropy.table import Table

from ..detect.masks import hull
from ..fitting.outcomes import Draws
from ..likelihood.model import Model
from .flags import Flag

_PRESSED = 0.2  # the 2.5% tail ends this close to the bound, in posterior sigmas
_NO_NARROWER = 0.7  # posterior width over prior width
_MOST_UNEXPLAINED = 0.3  # of the sum of squares
_NUISANCE = ("clumpiness", "lsf_sigma", "beam_fwhm")  # these are expected to lean on their priors


def diagnose(
    model: Model, draws: Draws, working: np.ndarray, samples: np.ndarray, empty_rings: np.ndarray
) -> tuple[Table, dict[str, float], list[str]]:
    """The table of parameters, the 95% upper limits, and the warnings."""
    space = model.space
    outer_low, low, high, outer_high = np.quantile(working, [0.025, 0.16, 0.84, 0.975], axis=0)
    width = (high - low) / 2
    at_low, at_high = (
        ~space.periodic & (gap < _PRESSED * width) for gap in (outer_low - space.low, space.high - outer_high)
    )
    ends = np.quantile(samples, [0.16, 0.5, 0.84], axis=0)
    quantities = np.array([parameter.quantity for parameter in model.parameters])
    loose = (width > _NO_NARROWER * space.prior_width) | ((quantities == "vrot") & (ends[2] - ends[0] > 1.5 * ends[1]))
    loose &= [not {p.name, p.quantity} & set(model.options.priors) for p in model.parameters]  # meant to be so
    loose |= [p.ring is not None and empty_rings[p.ring] and p.quantity != "density" for p in model.parameters]
    limit = at_low & ~loose & (space.low == 0) & np.isin(quantities, ("vdisp", "z0", "density"))
    limit |= at_low & ~loose & np.char.startswith(space.names, "ratio_")
    pressed = (at_low | at_high) & ~loose & ~limit
    of_interest = ~np.isin(space.names, _NUISANCE)
    flags = of_interest * (
        loose * Flag.UNCONSTRAINED.value
        | pressed * Flag.AT_BOUND.value
        | (limit & (quantities == "vdisp")) * Flag.VDISP_UPPER_LIMIT.value
    )
    table = Table(
        {
            "name": space.names,
            "median": ends[1],
            "lo": ends[0],
            "hi": ends[2],
            **draws.by_parameter,
            "flag": flags,
        }
    )
    table["width_over_prior"] = width / space.prior_width

    names = np.array(space.names)
    limits = dict(zip(names[limit].tolist(), np.quantile(samples, 0.95, axis=0)[limit].tolist()))
    problems = [f"{name} is consistent with zero: below {value:.3g} at 95%." for name, value in limits.items()]
    for chosen, text in (
        (
            loose,
            "The data hardly constrain {}: do not quote it. Fix it, or use fewer rings (--rings).",
        ),
        (
            pressed,
            "The posterior of {} is pressed against an end of the prior. Check bounds (--bounds) and priors (--prior).",
        ),
    ):
        if (chosen & of_interest).any():
            problems.append(text.format(", ".join(names[chosen & of_interest])))
    return table, limits, problems


def unexplained_light(model: Model, model_cube: np.ndarray) -> list[str]:
    """A warning if the model is beside the galaxy or misses much of it, which no error bar would show."""
    scene, centre = model.scene, model.guess.values
    x, y = scene.field.instrument.grid.pixels()
    if np.hypot(x - centre["x0"], y - centre["y0"])[hull(scene.field.footprint, 0)].min() > 1:
        return ["The centre lies outside the detected emission. Check x0 and y0, which are 0-based pixels."]
    if model.stops_short or model.options.side != "both":
        return []
    inside = scene.field.mask
    sigma = np.broadcast_to(scene.field.sigma, inside.shape)[inside]
    data, fitted = scene.field.data[inside] / sigma, model_cube[scene.box][inside] / scene.unit / sigma
    signal, left = (np.sum(values**2 - 1, dtype=float) for values in (data, data - fitted))
    if signal <= 0 or left < _MOST_UNEXPLAINED * signal:
        return []
    return [
        f"The model misses {min(left / signal, 1):.0%} of the detected signal, so do not trust these values. Check "
        "the centre, vsys and pa if you gave them, and whether this is one rotating disc."
    ]
