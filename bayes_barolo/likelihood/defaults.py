"""Default starting points and prior ranges. The ranges come from the cube, and only ever grow with a guess."""

import numpy as np

from ..data import Cube
from ..detect.moments import Guess
from ..model.rings import UNITS, Rings
from ..priors import LogUniform, Truncated, Uniform
from .options import ModelOptions
from .parameters import Defaults, Parameter


def ring_defaults(
    cube: Cube, options: ModelOptions, guess: Guess, rings: Rings, unit: float, free: tuple[str, ...]
) -> dict[str, Defaults]:
    values = {name: guess.at(name, rings.radius) for name in UNITS}
    values["density"] = values["density"] * unit
    beam, channel = cube.require_beam().fwhm, cube.channel_width
    if "z0" in free:
        values["z0"] = np.maximum(values["z0"], beam / 8)
    values |= options.given
    pa, (_, ny, nx) = float(np.median(values["pa"])), cube.file_shape
    ranges = {
        "x0": (
            0.02 * beam / cube.pixel_size,
            (min(-0.5, values["x0"].min() - 1), max(nx - 0.5, values["x0"].max() + 1)),
        ),
        "y0": (
            0.02 * beam / cube.pixel_size,
            (min(-0.5, values["y0"].min() - 1), max(ny - 0.5, values["y0"].max() + 1)),
        ),
        "vsys": (0.1 * channel, (cube.edges.min(), cube.edges.max())),
        "inc": (1.0, (0.0, 90.0)),
        "pa": (1.0, (pa - 180, pa + 180)),
        "vrot": (0.2 * channel, (0.0, _at_least(600, 1.5 * max(values["vrot"].max(), guess.speed)))),
        "vdisp": (0.1 * channel, (0.0, _at_least(200, 2 * values["vdisp"].max()))),
        "vrad": (0.2 * channel, (-300.0, 300.0)),
        "z0": (0.03 * beam, (0.0, max(rings.edges[-1] / 2, 2 * values["z0"].max()))),
        "density": (
            0.01 * values["density"].max(),
            (0.0, 20 * max(values["density"].max(), guess.density(rings.radius).max() * unit)),
        ),
    }
    return {name: Defaults(values[name], *ranges[name]) for name in UNITS}


def extra_parameters(cube: Cube, options: ModelOptions, guess: Guess, norm: str) -> list[Parameter]:
    """Sampled parameters that belong to no ring."""
    extras = [
        Parameter(f"ratio_{group}", "", ratio, 0.01, Uniform(0.0, 5.0))
        for group, ratio in guess.ratios.items()
        if group not in cube.fixed_ratios
    ]
    beam = cube.require_beam().fwhm
    for name, unit, value, error, limits in (
        ("lsf_sigma", "km/s", cube.lsf_sigma, options.lsf_error, (0.0, np.inf)),
        ("beam_fwhm", "arcsec", beam, options.beam_error, (0.6 * beam, 1.4 * beam)),
    ):
        if error is not None:
            from scipy.stats import norm as normal

            extras.append(Parameter(name, unit, value, 0.2 * error, Truncated(normal(value, error), *limits, name)))
    if norm == "map":
        extras.append(Parameter("clumpiness", "", 1.0, 0.1, LogUniform(0.3, 2.0)))
    return extras


def _at_least(usual: float, needed: float) -> float:
    return usual * float(np.ceil(max(needed / usual, 1)))
