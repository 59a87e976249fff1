"""The model core as ln L uses it: every ring at once, on the cells of an operator."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..detect.moments import Guess
from ..detect.pilot import Pilot
from ..model.annuli import Annuli
from ..model.field import Grid
from ..model.normalisation import NORMALISATIONS, Azimuthal, FluxMap, Prediction
from ..model.operator import Operator
from ..model.render import Renderer, Spectra
from .observation import Observation

GEOMETRY = ("x0", "y0", "vsys", "inc", "pa")


@dataclass(frozen=True)
class Conditions:
    """What a model depends on besides its rings."""

    ratios: np.ndarray
    lsf_sigma: float
    beam_scale: float = 1.0
    clumpiness: float = 1.0


class GaussianCore:
    """Sets itself up around a pilot fit, and from then on is a fixed function of the ring table.

    `flat` promises a disc without a warp, which needs fewer cells.
    """

    def __init__(
        self,
        observation: Observation,
        guess: Guess,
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
            reachable=partial(_reachable, guess, zone_edges[-1]) if flat else None,
        )
        self._pilot = partial(Pilot, self.operator, zone_edges=zone_edges, layer=layer, spacing=kind.point_spacing)
        pilot = self._pilot(guess, held)
        if observation.missing.any():
            observation.fill_blanks(self.operator, pilot.azimuthal.predict(pilot.render(), self.operator.nominal).model)
        self.normalisation = kind(self.operator, len(zone_edges) - 1)
        if isinstance(self.normalisation, Azimuthal):
            pilot.azimuthal = self.normalisation
        if isinstance(self.normalisation, FluxMap):
            pilot = self._learn_map(self.normalisation, pilot, held)
        else:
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

    def _learn_map(self, flux_map: FluxMap, pilot: Pilot, held: set[str]) -> Pilot:
        _alternate(flux_map, pilot, 1.0)
        if self.observation.noise_is_measured and flux_map.noise_excess(pilot.render()) > 1:
            # A map this free would explain any misfit by wild fine structure, so misfit must count as noise.
            # It is judged with the geometry free, so that runs which fix different things still agree on it.
            judge = self._pilot(pilot.guess, held - set(GEOMETRY))
            _alternate(flux_map, judge, 1.0)
            self.operator.inflate_noise(flux_map.noise_excess(judge.render()))
            flux_map.forget()
            pilot = self._pilot(pilot.guess, held)
            _alternate(flux_map, pilot, 1.0)
        _alternate(flux_map, pilot, 0.3)
        pilot.fit_density()
        flux_map.learn(pilot.render())
        return pilot


def _alternate(flux_map: FluxMap, pilot: Pilot, tolerance: float) -> None:
    pilot.fit_density()
    flux_map.learn(pilot.render())
    pilot.fit_kinematics(flux_map, tolerance)


def _reachable(guess: Guess, outermost: float, grid: Grid) -> np.ndarray:
    """The disc's outline, with room for it to be much less inclined than guessed."""
    values = guess.values
    major, minor = grid.disc_axes(values["x0"], values["y0"], values["pa"])
    breadth = outermost * np.cos(np.radians(max(values["inc"] - 15, 0))) + 3 * values["z0"]
    return np.hypot(major / (outermost + grid.spacing), minor / (breadth + grid.spacing)) < 1
