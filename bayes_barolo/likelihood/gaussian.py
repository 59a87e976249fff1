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

import os

_FEW_MAP_CELLS = int(os.environ.get("FC", 600))


@dataclass(frozen=True)
class Conditions:
    """What a model depends on besides its rings."""

    ratios: np.ndarray
    lsf_sigma: float
    beam_scale: float = 1.0
    clumpiness: float = 1.0


class GaussianCore:
    """Sets itself up around a pilot fit, and from then on is a fixed function of the ring table."""

    def __init__(
        self,
        observation: Observation,
        guess: Guess,
        held: set[str],
        zone_edges: np.ndarray,
        norm: str,
        layer: str,
        variable_beam: bool,
        flat: bool,
    ) -> None:
        self.observation = observation
        most = (
            {"few_cells": _FEW_MAP_CELLS, "cell_size": float(os.environ.get("CS", 0.8))}
            if norm == "map"
            else {}
        )
        reachable = partial(_reachable, guess, zone_edges[-1]) if flat else None
        self.operator = Operator(
            observation.field, observation.region, observation.covariance, variable_beam=variable_beam, reachable=reachable, **most
        )
        pilot = Pilot(self.operator, guess, held, zone_edges, layer, NORMALISATIONS[norm].point_spacing)
        self.normalisation = NORMALISATIONS[norm](self.operator, len(zone_edges) - 1)
        self.azimuthal = pilot.azimuthal
        if isinstance(self.normalisation, Azimuthal):
            pilot.azimuthal = self.azimuthal = self.normalisation
        if observation.missing.any():
            observation.fill_blanks(
                self.operator, self.azimuthal.predict(pilot.render(), self.operator.nominal).model
            )
        if isinstance(self.normalisation, FluxMap):
            for tolerance in (1.0, 0.3):
                pilot.fit_density()
                self.normalisation.learn(pilot.render(), self.operator.nominal)
                pilot.fit_kinematics(self.normalisation, tolerance)
        pilot.fit_density()
        if isinstance(self.normalisation, FluxMap):
            self.normalisation.learn(pilot.render(), self.operator.nominal)
        self.guess = pilot.guess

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


def _reachable(guess: Guess, outermost: float, grid: Grid) -> np.ndarray:
    """The disc's outline, with room for it to be much less inclined than guessed."""
    values = guess.values
    major, minor = grid.disc_axes(values["x0"], values["y0"], values["pa"])
    breadth = outermost * np.cos(np.radians(max(values["inc"] - 12, 0))) + 3 * values["z0"]
    return np.hypot(major / (outermost + grid.spacing), minor / (breadth + grid.spacing)) < 1
