"""The first fit of a disc's light at full resolution: its profile and, in a small galaxy, a flux map."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import numpy as np
from scipy import ndimage

from .._threads import Spread
from ..data.spectra.lines import line_ratios
from ..models.field import Field, Grid
from ..models.galaxy.galaxy import Galaxy
from ..models.normalisation import FluxMap, Normalisation
from ..models.operator import Operator
from ..models.optics import DirectOptics
from ..models.render import Renderer, Spectra
from ..models.rings import DENSITY, GEOMETRY
from ..models.slits import SlitOptics
from ..preprocess.initial_fit import InitialFit
from ..preprocess.moments import Guess, outline_guess
from .choosing import sample_annuli
from .detection import Detection
from .observation import Observation
from .options import ModelOptions

_CHEAP_CELLS = 600  # with more, cells grow to a sigma of the beam: the time goes as the square of their number
_ROOM_TO_TILT = 10.0  # degrees by which a large, flat disc may prove less inclined than guessed
_ROOM_TO_THICKEN = 0.12  # of its radius
_CLUMPY = 0.15  # share of the light in knots, from which they can mislead the first guess
_LEAST_SMOOTH = 0.3  # of the light: with less in the smooth disc, the map has taken the disc for knots
_TRIAL_INCLINATIONS = (40.0, 62.0)  # degrees: between them they lead to most discs

NewFit = Callable[..., InitialFit]  # from a guess, what is held, and perhaps threads


@dataclass(frozen=True)
class BrightnessModel:
    operator: Operator
    flux_map: FluxMap | None
    zone_edges: np.ndarray
    guess: Guess


class Mapped(Protocol):
    """A model whose light is a free map. The cubes are of the operator's cells."""

    @property
    def operator(self) -> Operator: ...

    def smooth(self, vector: np.ndarray) -> np.ndarray: ...

    def intrinsic(self, vector: np.ndarray) -> np.ndarray: ...


class MappedRings:
    """The simplex's rings, under the flux map that best suits them."""

    def __init__(self, galaxy: Galaxy, brightness: BrightnessModel, detection: Detection, layer: str) -> None:
        assert brightness.flux_map
        self.operator, self._map, self._unit = brightness.operator, brightness.flux_map, detection.cutout.unit
        instrument = self.operator.instrument
        annuli = sample_annuli(galaxy, brightness.zone_edges, instrument, layer, FluxMap.point_spacing, galaxy.start)
        self._renderer = Renderer(instrument, self.operator.grid, annuli, self.operator.kept, by_zone=True)
        self._table, self._ratios = galaxy.at(annuli.radius), line_ratios(instrument.lines, detection.guess.ratios)

    def smooth(self, vector: np.ndarray) -> np.ndarray:
        return self._render(vector).by_cell()

    def intrinsic(self, vector: np.ndarray) -> np.ndarray:
        return self._map.predict(self._render(vector), self.operator.nominal).intrinsic

    def _render(self, vector: np.ndarray) -> Spectra:
        table = self._table(vector)
        table[DENSITY] /= self._unit
        return self._renderer.render(table, ratios=self._ratios)


def fit_brightness(
    detection: Detection,
    observation: Observation,
    options: ModelOptions,
    norm: type[Normalisation],
    flat: bool,
    threads: Spread = map,
) -> BrightnessModel:
    """`flat` promises a disc close to the guessed plane, which needs fewer cells."""
    field, guess, held = observation.field, detection.guess, set(detection.held) | detection.cube.fixed_ratios
    plane = detection.plane if detection.view else field
    edges = detection.zone_edges(plane.instrument.fwhm, norm.solves_brightness)
    tilt = 90.0 if observation.is_small else _ROOM_TO_TILT
    if detection.view:
        optics = detection.view.optics(field, observation.region, guess, edges[-1], _CHEAP_CELLS)
    else:
        reachable = partial(_reachable, field, guess, edges[-1], tilt) if flat else None
        optics = DirectOptics.over(field, observation.region, few_cells=_CHEAP_CELLS, reachable=reachable)
    operator = Operator(field, observation.region, observation.covariance, optics, options.beam_error is not None)
    if isinstance(optics, SlitOptics):  # one spectrum holds too little for a map: its first guess stands
        return BrightnessModel(operator, None, edges, guess)
    new_fit = partial(
        InitialFit, operator, zone_edges=edges, layer=options.layer, spacing=norm.point_spacing, threads=threads
    )
    initial, flux_map = new_fit(guess, held), None
    if observation.missing.any():
        observation.fill_blanks(operator, initial.azimuthal.predict(initial.render(), operator.nominal).model)
    if norm.has_map:
        outline = guess if detection.view else outline_guess(detection.plane, detection.held)
        initial, flux_map = _learn_map(new_fit, initial.guess, outline, held, observation.noise_is_measured, threads)
    else:
        initial.fit_density()
    return BrightnessModel(operator, flux_map, edges, initial.guess)


def _reachable(field: Field, guess: Guess, outermost: float, tilt: float, grid: Grid) -> np.ndarray:
    """The disc's outline, with room to tilt and to thicken; and wherever there is emission."""
    values = guess.values
    major, minor = grid.disc_axes(values["x0"], values["y0"], values["pa"])
    breadth = outermost * (np.cos(np.radians(max(values["inc"] - tilt, 0))) + _ROOM_TO_THICKEN)
    breadth += 3 * values["z0"]
    pixels, (x, y) = field.instrument.grid, grid.pixels()
    where = [(y - pixels.y) / pixels.step, (x - pixels.x) / pixels.step]
    detected = ndimage.map_coordinates(field.footprint, where, order=0)
    return detected | (np.hypot(major / (outermost + grid.spacing), minor / (breadth + grid.spacing)) < 1)


def _learn_map(
    new_fit: NewFit, guess: Guess, outline: Guess, held: set[str], may_inflate: bool, threads: Spread
) -> tuple[InitialFit, FluxMap]:
    initial, flux_map = _first_pass(new_fit, guess, held)
    if may_inflate and flux_map.noise_excess(initial.render()) > 1:
        # A map this free would explain any misfit by wild fine structure, so misfit must count as noise.
        # It is judged with the geometry free, so that runs which fix different things still agree on it.
        judge, its_map = _first_pass(new_fit, initial.guess, held - set(GEOMETRY))
        initial.operator.inflate_noise(its_map.noise_excess(judge.render()))
        initial, flux_map = _first_pass(new_fit, guess, held)
    if flux_map.knot_share > _CLUMPY and not held.issuperset(GEOMETRY):
        # A few knots can pass for a disc of another shape or centre, and a prior learnt there holds the fit to it.
        fresh = replace(initial.guess, values=outline.values, speed=outline.speed, turnover=outline.turnover)
        tilted = [replace(fresh, values=fresh.values | {"inc": inc}) for inc in _TRIAL_INCLINATIONS]
        starts = [fresh] if "inc" in held else tilted
        trials = [(initial, flux_map), *threads(partial(_first_pass, partial(new_fit, threads=map), held=held), starts)]
        initial, flux_map = max(
            trials, key=lambda trial: trial[1].log_likelihood(trial[0].render(), initial.operator.nominal)
        )
    if flux_map.knot_share:
        _refine(initial, flux_map, 0.3)
        initial.azimuthal.anchor(initial.render())
        gram, overlap = initial.azimuthal.system(initial.render(), initial.operator.nominal)
        if overlap.sum() * _LEAST_SMOOTH > gram.sum():
            initial.fit_density()
    return initial, flux_map


def _first_pass(new_fit: NewFit, guess: Guess, held: set[str]) -> tuple[InitialFit, FluxMap]:
    initial = new_fit(guess, held)
    flux_map = FluxMap(initial.operator, initial.annuli.zones)
    initial.fit_density(flux_map)
    flux_map.learn(initial.render())
    _refine(initial, flux_map, 1.5)
    return initial, flux_map


def _refine(initial: InitialFit, flux_map: FluxMap, tolerance: float) -> None:
    initial.fit_kinematics(flux_map, tolerance)
    initial.fit_density(flux_map)
    flux_map.learn(initial.render())
