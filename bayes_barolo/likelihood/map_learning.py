"""Learning the flux map's prior, by turns with a pilot fit of the kinematics."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from .._threads import Spread
from ..detect.moments import Guess
from ..detect.pilot import Pilot
from ..model.normalisation import FluxMap
from ..model.rings import GEOMETRY

_CLUMPY = 0.15  # share of the light in knots
_TRIAL_INCLINATIONS = (40.0, 62.0)

NewPilot = Callable[..., Pilot]  # from a guess, what is held, and perhaps threads


def learn_map(
    new_pilot: NewPilot, guess: Guess, outline: Guess, held: set[str], may_inflate: bool, threads: Spread
) -> tuple[Pilot, FluxMap]:
    pilot, flux_map = _first_pass(new_pilot, guess, held)
    if may_inflate and flux_map.noise_excess(pilot.render()) > 1:
        # A map this free would explain any misfit by wild fine structure, so misfit must count as noise.
        # It is judged with the geometry free, so that runs which fix different things still agree on it.
        judge, its_map = _first_pass(new_pilot, pilot.guess, held - set(GEOMETRY))
        pilot.operator.inflate_noise(its_map.noise_excess(judge.render()))
        pilot, flux_map = _first_pass(new_pilot, guess, held)
    if flux_map.knot_share > _CLUMPY and not held.issuperset(GEOMETRY):
        # A few knots can pass for a disc of another shape or centre, and a prior learnt there holds the fit to it.
        fresh = replace(pilot.guess, values=outline.values, speed=outline.speed, turnover=outline.turnover)
        tilted = [replace(fresh, values=fresh.values | {"inc": inc}) for inc in _TRIAL_INCLINATIONS]
        starts = [fresh] if "inc" in held else tilted
        trials = [(pilot, flux_map), *threads(partial(_first_pass, partial(new_pilot, threads=map), held=held), starts)]
        pilot, flux_map = max(
            trials, key=lambda trial: trial[1].log_likelihood(trial[0].render(), pilot.operator.nominal)
        )
    if flux_map.knot_share:
        _refine(pilot, flux_map, 0.3)
    return pilot, flux_map


def _first_pass(new_pilot: NewPilot, guess: Guess, held: set[str]) -> tuple[Pilot, FluxMap]:
    pilot = new_pilot(guess, held)
    flux_map = FluxMap(pilot.operator, pilot.annuli.zones)
    pilot.fit_density(flux_map)
    flux_map.learn(pilot.render())
    _refine(pilot, flux_map, 1.5)
    return pilot, flux_map


def _refine(pilot: Pilot, flux_map: FluxMap, tolerance: float) -> None:
    pilot.fit_kinematics(flux_map, tolerance)
    pilot.fit_density(flux_map)
    flux_map.learn(pilot.render())
