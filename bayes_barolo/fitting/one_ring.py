"""Nelder-Mead on one ring: how far it steps and may go, and the errors of what it finds."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from ..likelihood.residual import RingResidual
from ..likelihood.ring_set_up import RingModel
from ..models.rings import ROW

_LEAST_INC = 5.0  # face-on, vrot means nothing
_TOLERANCE = 0.04  # steps: a step is about a ring's error, so this is lost in it
_CALLS_PER_PARAMETER = 200  # scipy's own default; a ring that needs more is flagged as failed
_ON_THE_BOUND = 0.02  # steps: within the tolerance
_DRAWS = 10  # of F, for each parabola that an error is read from: five for each of its two terms


@dataclass(frozen=True)
class Limits:
    """Arrays run over the galaxy's vector."""

    steps: np.ndarray
    low: np.ndarray  # from the priors, and the user's bounds and max_change
    high: np.ndarray
    leeway: np.ndarray  # how far from its neighbour a ring may go, where the user has set no limit

    def about(self, centre: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.maximum(self.low, centre - self.leeway), np.minimum(self.high, centre + self.leeway)


def ring_limits(model: RingModel, max_change: Mapping[str, float]) -> Limits:
    instrument, guess = model.observation.cutout.field.instrument, model.observation.guess.values
    line = float(np.sqrt(guess["vdisp"] ** 2 + instrument.line_variance + instrument.channel_width**2 / 6))
    speed, beam = 0.4 * line / np.sin(np.radians(max(guess["inc"], 10))), instrument.beam_pixels
    # The first simplex's side and the leeway. Any other quantity takes its step from the registry, and has no leeway.
    scales = {
        "vrot": (speed, np.inf),
        "vrad": (speed, np.inf),
        "vdisp": (0.3 * line, np.inf),
        "vsys": (0.3 * line, 4 * line),
        "inc": (3.0, 15.0),
        "pa": (3.0, 30.0),
        "x0": (0.15 * beam, 2 * beam),
        "y0": (0.15 * beam, 2 * beam),
        "z0": (0.15 * instrument.fwhm, np.inf),
    }
    rows = []
    for parameter in model.galaxy.parameters:
        name, start, (low, high) = parameter.quantity, parameter.start, parameter.prior.support()
        step, leeway = scales.get(name, (max(0.2 * abs(start) + parameter.step, 2 * parameter.step), np.inf))
        if name in model.options.bounds or name in max_change:
            leeway = np.inf
        if name == "inc" and name not in model.options.bounds:
            low = min(_LEAST_INC, start)
        room = max_change.get(name, np.inf)
        rows.append((step, max(low, start - room), min(high, start + room), leeway))
    return Limits(*np.array(rows).T)


@dataclass(frozen=True)
class RingOptimum:
    """Arrays run over the names that were fitted."""

    values: np.ndarray
    noise: np.ndarray  # standard errors from the noise alone
    misfit: float  # the factor by which they grow if the misfit counts as noise
    at_bound: np.ndarray
    converged: bool
    brightness: float  # the data's flux over the model's


class OneRing:
    """F of a ring as a function of some of its parameters, which are now at `values`."""

    def __init__(
        self,
        residual: RingResidual,
        names: Sequence[str],
        values: np.ndarray,
        steps: np.ndarray,
        scaled: Callable[[np.ndarray], np.ndarray],
    ) -> None:
        self._residual, self._values, self._steps = residual, values, steps
        directions = np.zeros((len(residual.values), len(names)))
        directions[[ROW[name] for name in names], np.arange(len(names))] = steps
        self._directions = scaled(directions)
        self._tilting = (names.index("vrot"), names.index("inc")) if {"vrot", "inc"} <= set(names) else None

    def __call__(self, offsets: np.ndarray) -> float:
        """`offsets` are in steps."""
        return self._residual(self._residual.values + self._directions @ offsets)

    def fit(self, low: np.ndarray, high: np.ndarray, size: float) -> RingOptimum:
        """The first simplex is `size` steps across."""
        residual, now, steps = self._residual, self._values, self._steps
        if not residual.pixels:
            return RingOptimum(now, np.full(len(now), np.inf), 1.0, np.zeros(len(now), bool), False, 1.0)
        below, above = (low - now) / steps, (high - now) / steps
        sides = np.where(above > -below, np.minimum(size, above), np.maximum(-size, below))
        simplex = np.vstack([np.zeros(len(now)), np.diag(sides)])
        if self._tilting:  # inc is tried along the valley of constant vrot sin(inc), in which a simplex would stall
            vrot, inc = self._tilting
            before, after = np.sin(np.radians(now[inc] + np.array([0, sides[inc] * steps[inc]])))
            change = now[vrot] * (before / max(after, 0.01) - 1) / steps[vrot]
            simplex[1 + inc, vrot] = np.clip(change, below[vrot], above[vrot])
        stopping = {"xatol": _TOLERANCE, "fatol": np.inf, "maxfev": _CALLS_PER_PARAMETER * len(now)}
        found = optimize.minimize(
            self,
            simplex[0],
            method="Nelder-Mead",
            bounds=optimize.Bounds(below, above),
            options={"initial_simplex": simplex, **stopping},
        )
        values = np.clip(now + found.x * steps, low, high)
        at_bound = np.minimum(values - low, high - values) < _ON_THE_BOUND * steps
        noise, misfit = residual.noise(residual.values + self._directions @ found.x, self._directions)
        return RingOptimum(values, steps * noise, misfit, at_bound, bool(found.success), residual.brightness)

    def error(self, support: tuple[float, float], rise: float, rng: np.random.Generator) -> float:
        """The paper's error of a lone parameter."""
        (value,), (step,) = self._values, self._steps
        return float(
            step * rise_error(self, 1.5, ((support[0] - value) / step, (support[1] - value) / step), rise, rng)
        )


def rise_error(
    residual: Callable[[np.ndarray], float],
    step: float,
    room: tuple[float, float],
    rise: float,
    rng: np.random.Generator,
) -> float:
    """`residual` is F at an offset (an array of one) from its minimum, which may range over `room`."""
    lowest, widest = residual(np.zeros(1)), room[1] - room[0]
    for _ in range(4):
        # The parabola must be measured at the scale of the answer, so that scale is found by iteration.
        draws = rng.standard_normal(_DRAWS // 2)
        offsets = np.clip(step * np.r_[draws, -draws] / np.sqrt(np.mean(draws**2)), *room)
        rises = np.array([residual(offset) for offset in offsets[:, None]]) - lowest
        scaled = offsets / step
        curvature = np.linalg.lstsq(np.c_[scaled**2, scaled], rises, rcond=None)[0][0]
        error = min(step * np.sqrt(rise * abs(lowest) / curvature) if curvature > 0 else np.inf, widest)
        if 0.5 < error / step < 2 or error == 0:
            break
        step = float(np.clip(error, step / 8, step * 8))
    return float(error)
