"""The first fit of a disc's light at full resolution: its profile and, in a small galaxy, a flux map."""

from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np
from scipy import ndimage

from ..data.spectra.lines import line_ratios
from ..models.field import Field, Grid
from ..models.galaxy.galaxy import Galaxy
from ..models.normalisation import MAP, Normalisation
from ..models.operator import Operator
from ..models.optics import DirectOptics
from ..models.render import Renderer
from ..models.rings import DENSITY
from ..models.slits import SlitOptics
from ..preprocess.initial_fit import InitialFit
from ..preprocess.light_fit import ClumpyLight, FluxMap, HeldDisc, misfit_as_noise
from ..preprocess.moments import Guess
from .choosing import sample_annuli
from .detection import Detection
from .observation import Observation
from .options import ModelOptions

_CHEAP_CELLS = 600  # with more, cells grow to a sigma of the beam: the time goes as the square of their number
_ROOM_TO_TILT = 10.0  # degrees by which a large, flat disc may prove less inclined than guessed
_ROOM_TO_THICKEN = 0.12  # of its radius


@dataclass(frozen=True)
class BrightnessModel:
    operator: Operator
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
        operator = self.operator = brightness.operator
        instrument, self._unit = operator.instrument, detection.cutout.unit
        annuli = sample_annuli(galaxy, brightness.zone_edges, instrument, layer, MAP.point_spacing, galaxy.start)
        self._renderer = Renderer(instrument, operator.grid, annuli, operator.kept)
        self._table, self._ratios = galaxy.at(annuli.radius), line_ratios(instrument.lines, detection.guess.ratios)
        signal = operator.covariance.chi2(operator.seen(self.smooth(galaxy.start)))
        self._map = FluxMap(operator, misfit_as_noise(signal))
        self._map.learn(self._disc(galaxy.start))

    def smooth(self, vector: np.ndarray) -> np.ndarray:
        return self._disc(vector).zones.sum(0)

    def intrinsic(self, vector: np.ndarray) -> np.ndarray:
        return ClumpyLight(self._map, self._disc(vector)).cube

    def _disc(self, vector: np.ndarray) -> HeldDisc:
        table = self._table(vector)
        table[DENSITY] /= self._unit
        return HeldDisc(self._renderer, self._renderer.model(table, self._ratios))


def fit_brightness(
    detection: Detection,
    observation: Observation,
    options: ModelOptions,
    norm: Normalisation,
    flat: bool,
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
        return BrightnessModel(operator, edges, guess)
    initial = InitialFit(operator, guess, held, edges, options.layer)
    if observation.missing.any():
        observation.fill_blanks(operator, operator.seen(initial.light().cube))
    initial.fit_density()
    return BrightnessModel(operator, edges, initial.guess)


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
