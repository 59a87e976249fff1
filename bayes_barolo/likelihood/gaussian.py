"""The model core as ln L uses it: every ring at once, on the cells of an operator."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import ndimage

from ..detect.moments import Guess
from ..detect.pilot import Pilot
from ..model.annuli import Annuli
from ..model.field import Field, Grid
from ..model.normalisation import NORMALISATIONS, Azimuthal, FluxMap, Normalisation, Prediction
from ..model.operator import Operator
from ..model.render import Renderer, Spectra
from .map_learning import learn_map
from .observation import Observation


@dataclass(frozen=True)
class Conditions:
    """What a model depends on besides its rings."""

    ratios: np.ndarray
    lsf_sigma: float
    beam_scale: float = 1.0
    clumpiness: float = 1.0


class GaussianCore:
    """Sets itself up around a pilot fit, and from then on is a fixed function of the ring table.

    `outline` is a second guess that knots cannot have misled.
    `flat` promises a disc without a warp, which needs fewer cells.
    """

    def __init__(
        self,
        observation: Observation,
        guess: Guess,
        outline: Guess,
        held: set[str],
        zone_edges: np.ndarray,
        norm: str,
        layer: str,
        *,
        variable_beam: bool,
        flat: bool,
    ) -> None:
        kind = NORMALISATIONS[norm]
        self.observation = observation
        self.operator = Operator(
            observation.field,
            observation.region,
            observation.covariance,
            few_cells=kind.few_cells,
            variable_beam=variable_beam,
            reachable=partial(_reachable, observation.field, guess, zone_edges[-1]) if flat else None,
        )
        new_pilot = partial(Pilot, self.operator, zone_edges=zone_edges, layer=layer, spacing=kind.point_spacing)
        pilot = new_pilot(guess, held)
        if observation.missing.any():
            observation.fill_blanks(self.operator, pilot.azimuthal.predict(pilot.render(), self.operator.nominal).model)
        self.normalisation: Normalisation
        if kind is FluxMap:
            pilot, self.normalisation = learn_map(new_pilot, pilot.guess, outline, held, observation.noise_is_measured)
        else:
            self.normalisation = kind(self.operator, len(zone_edges) - 1)
            if isinstance(self.normalisation, Azimuthal):
                pilot.azimuthal = self.normalisation
            pilot.fit_density()
        pilot.azimuthal.anchor(pilot.render())
        self.azimuthal, self.guess = pilot.azimuthal, pilot.guess

    def use(self, annuli: Annuli) -> None:
        operator = self.operator
        self.annuli = annuli
        self._renderer = Renderer(operator.instrument, operator.grid, annuli, operator.kept, by_zone=True)

    def render(self, table: np.ndarray, conditions: Conditions) -> Spectra:
        return self._renderer.render(table, conditions.lsf_sigma, conditions.ratios)

    def log_likelihood(self, table: np.ndarray, conditions: Conditions) -> float:
        forms = self.operator.forms(conditions.beam_scale)
        return self.normalisation.log_likelihood(self.render(table, conditions), forms, conditions.clumpiness)

    def predict(self, table: np.ndarray, conditions: Conditions) -> Prediction:
        forms = self.operator.forms(conditions.beam_scale)
        return self.normalisation.predict(self.render(table, conditions), forms, conditions.clumpiness)


def _reachable(field: Field, guess: Guess, outermost: float, grid: Grid) -> np.ndarray:
    """The disc's outline, with room for it to be less inclined than guessed; and wherever there is emission."""
    values = guess.values
    major, minor = grid.disc_axes(values["x0"], values["y0"], values["pa"])
    breadth = outermost * np.cos(np.radians(max(values["inc"] - 10, 0))) + 3 * values["z0"]
    pixels, (x, y) = field.instrument.grid, grid.pixels()
    where = [(y - pixels.y) / pixels.step, (x - pixels.x) / pixels.step]
    detected = ndimage.map_coordinates(field.footprint, where, order=0)
    return detected | (np.hypot(major / (outermost + grid.spacing), minor / (breadth + grid.spacing)) < 1)
