"""The paper's fit: Nelder-Mead ring by ring, in two stages."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import optimize

from ..errors import NoEmissionError
from ..likelihood.residual import RingResidual
from ..likelihood.ring_set_up import RingModel
from ..likelihood.ring_state import RingState
from ..model.rings import ROW
from .monte_carlo import rise_error
from .options import SimplexOptions
from .outcomes import RingFit, Stage
from .parallel import progress_bar, thread_map
from .regularise import regularise

KINEMATIC = ("vrot", "vdisp", "vrad", "density")  # these stay free in the second stage
_LEAST_RING_SNR = 3.0
# Each sweep undoes more of the beam, and amplifies the noise in doing so.
_SWEEPS = 3


def fit_simplex(model: RingModel, options: SimplexOptions) -> RingFit:
    geometric = [name for name in model.free if name not in KINEMATIC]
    kinematic = [name for name in model.free if name in KINEMATIC]
    with thread_map(options.threads) as spread, progress_bar(options.progress, unit=" rings") as bar:
        fitter = _Fitter(model, options, spread, bar)
        if not (options.two_stage and geometric and kinematic):
            return RingFit(fitter.state, fitter.empty, fitter.stage(list(model.free), _SWEEPS), None, [])
        first = fitter.stage(list(model.free), 1, errors_for=geometric)
        notes = [fitter.regularise(name, first) for name in geometric]
        second = fitter.stage(kinematic, _SWEEPS - 1)
    errors = np.where(np.isnan(second.errors), first.errors, second.errors)
    return RingFit(
        fitter.state, fitter.empty, Stage(second.vector, errors, second.at_bound, second.failed), first, notes
    )


class _Fitter:
    """Rings overlap through the beam, so each is fitted with its neighbours' light in place, in sweeps."""

    def __init__(self, model: RingModel, options: SimplexOptions, spread: Callable[..., Any], bar: Any) -> None:
        self.model, self.options, self._spread, self._bar = model, options, spread, bar
        self.state, self.vector = RingState(model), model.galaxy.start.copy()
        self._places = {name: np.arange(len(self.vector))[model.galaxy.profiles[name].part] for name in model.free}
        self._steps, self._low, self._high = self._steps_and_bounds()
        self.state.adjust_pattern(self.vector)
        self._rings = list(range(len(model.galaxy.rings)))
        self.state.adjust_brightness(self._rings, self._for_each_ring(lambda residual: residual.brightness))
        self.empty = np.array(self._for_each_ring(RingResidual.signal_to_noise)) < _LEAST_RING_SNR
        if self.empty.all():
            raise NoEmissionError(
                "No ring holds enough emission to fit. Check x0, y0 and vsys, or widen the rings (--ring-width)."
            )
        self._rings = np.flatnonzero(~self.empty)[::-1].tolist()  # the slowest first

    def stage(self, names: list[str], most_sweeps: int, errors_for: list[str] | None = None) -> Stage:
        self._bar.set_description(f"fitting {', '.join(names)}", refresh=False)
        failed = np.zeros(len(self.vector), bool)
        for sweep in range(most_sweeps):
            before = self.vector.copy()
            outcomes = self._for_each_ring(partial(self._fit_ring, names, sweep > 0))
            for places, values, success, _ in outcomes:
                self.vector[places], failed[places] = values, not success
            self.state.adjust_brightness(self._rings, [brightness for *_, brightness in outcomes])
            self._fill_empty(names)
            self.state.adjust_pattern(self.vector)
            if np.max(np.abs(self.vector - before) / self._steps) < 0.1:
                break
        fitted = np.isin(np.arange(len(self.vector)), [self._places[name] for name in names])
        at_bound = fitted & (np.minimum(self.vector - self._low, self._high - self.vector) < 0.02 * self._steps)
        return Stage(self.vector.copy(), self._errors(errors_for or names), at_bound, failed)

    def regularise(self, name: str, first: Stage) -> str:
        places, radius, options = self._places[name], self.model.galaxy.rings.radius, self.options
        good, (kind, degree) = ~self.empty & ~first.failed[places], options.regulariser(name)
        if kind == "auto":  # rings near the centre say little about their own shape
            good &= ~first.at_bound[places]
            for beams in (2.5, 1.0) if name == "inc" else (1.0,):
                trusted = good & (radius > beams * self.model.sighting.scene.field.instrument.fwhm)
                if trusted.sum() >= 2 * beams + 1:
                    good = trusted
                    break
        good = good if good.any() else ~self.empty
        start = self.model.galaxy.start[places]
        # Values given ring by ring describe a shape that no single value should replace.
        anchor = None if np.ptp(start) else self.model.sighting.guess.values[name]
        if name == "pa" and anchor is not None:
            anchor = (anchor - start[0] + 180) % 360 - 180 + start[0]
        if name not in ("inc", "pa"):
            kind = "constant"
        smooth, how = regularise(kind, degree, radius, self.vector[places], good, anchor)
        self.vector[places] = np.clip(smooth, self._low[places], self._high[places])
        return f"{name} was fixed to {how} for the second stage."

    def _for_each_ring(self, work: Callable[[RingResidual], Any]) -> list[Any]:
        """All rings start from the same disc, so the outcome does not depend on how many run at once."""
        residual_of, outcomes = self.state.residuals(self.vector), []
        self._bar.total = self._bar.n + len(self._rings)
        for outcome in self._spread(lambda ring: work(residual_of(ring)), self._rings):
            outcomes.append(outcome)
            self._bar.update()
        return outcomes

    def _objective(self, residual: RingResidual, names: list[str]) -> tuple[np.ndarray, Callable[[np.ndarray], float]]:
        """A ring's places in the vector, and F as a function of their offsets in steps."""
        places = np.array([self._places[name][residual.ring] for name in names])
        directions = np.zeros((len(residual.values), len(names)))
        directions[[ROW[name] for name in names], np.arange(len(names))] = self._steps[places]
        self.state.scaled(directions)
        return places, lambda offsets: residual(residual.values + directions @ offsets)

    def _fit_ring(
        self, names: list[str], later: bool, residual: RingResidual
    ) -> tuple[np.ndarray, np.ndarray, bool, float]:
        """The places and new values, whether the simplex converged, and the ring's brightness ratio."""
        places, objective = self._objective(residual, names)
        now, steps = self.vector[places], self._steps[places]
        if not residual.pixels:
            return places, now, False, 1.0
        low, high = (self._low[places] - now) / steps, (self._high[places] - now) / steps
        size = 0.4 if later else 1.0
        simplex = np.vstack(
            [
                np.zeros(len(names)),
                np.diag(np.where(high > -low, np.minimum(size, high), np.maximum(-size, low))),
            ]
        )
        found = optimize.minimize(
            objective,
            simplex[0],
            method="Nelder-Mead",
            bounds=optimize.Bounds(low, high),
            options={"initial_simplex": simplex, "xatol": 0.04, "fatol": np.inf, "maxfev": 200 * len(names)},
        )
        values = np.clip(now + found.x * steps, self._low[places], self._high[places])
        return places, values, bool(found.success), residual.brightness

    def _errors(self, names: list[str]) -> np.ndarray:
        errors = np.full(len(self.vector), np.nan)

        def measure(residual: RingResidual) -> None:
            for name in names if residual.pixels else ():
                (place,), objective = self._objective(residual, [name])
                step, value = self._steps[place], self.vector[place]
                low, high = self.model.galaxy.parameters[place].prior.support()
                rng = np.random.default_rng([self.options.seed, place])
                room = ((low - value) / step, (high - value) / step)
                errors[place] = step * rise_error(objective, 1.5, room, self.options.error_rise, rng)

        if self.options.errors:
            self._bar.set_description("errors", refresh=False)
            self._for_each_ring(measure)
        return errors

    def _fill_empty(self, names: list[str]) -> None:
        """Empty rings follow their neighbours, so that they do not bend the curve between the others."""
        radius, full = self.model.galaxy.rings.radius, ~self.empty
        for name in names:
            if name != "density":
                places = self._places[name]
                self.vector[places] = np.interp(radius, radius[full], self.vector[places[full]])

    def _steps_and_bounds(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        model = self.model
        instrument, guess = model.sighting.scene.field.instrument, model.sighting.guess.values
        line = float(np.sqrt(guess["vdisp"] ** 2 + instrument.lsf_sigma**2 + instrument.channel_width**2 / 4))
        speed = 0.4 * line / np.sin(np.radians(max(guess["inc"], 10)))
        beam = instrument.beam_pixels
        steps = {"vrot": speed, "vrad": speed, "vdisp": 0.3 * line, "vsys": 0.3 * line, "inc": 3.0, "pa": 3.0}
        steps |= {"x0": 0.15 * beam, "y0": 0.15 * beam, "z0": 0.15 * instrument.fwhm}
        leeway = {"inc": 15.0, "pa": 30.0, "x0": 2 * beam, "y0": 2 * beam, "vsys": 4 * line}
        leeway = {name: size for name, size in leeway.items() if name not in model.options.bounds}
        leeway |= self.options.max_change
        rows = []
        for parameter in model.galaxy.parameters:
            (low, high), room = parameter.prior.support(), leeway.get(parameter.quantity, np.inf)
            step = steps.get(parameter.quantity, 0.2 * parameter.start + parameter.step)
            if parameter.quantity == "inc" and "inc" not in model.options.bounds:
                low = min(5.0, parameter.start)  # face-on, vrot means nothing
            rows.append((step, max(low, parameter.start - room), min(high, parameter.start + room)))
        step, low, high = np.array(rows).T
        return step, low, high
