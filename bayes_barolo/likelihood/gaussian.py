"""The model core as ln L uses it: every ring at once, on the cells of an operator."""

from dataclasses import dataclass

import numpy as np

from ..detect.moments import Guess
from ..detect.pilot import Pilot
from ..model.annuli import Annuli
from ..model.normalisation import NORMALISATIONS, FluxMap, Prediction
from ..model.operator import Operator
from ..model.render import Renderer, Spectra
from .observation import Observation

import os

MOST_MAP_CELLS = 1500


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
    ) -> None:
        self.observation = observation
        most = (
            {"most_cells": MOST_MAP_CELLS, "cell_size": float(os.environ.get("CS", 0.8))}
            if norm == "map"
            else {}
        )
        self.operator = Operator(
            observation.field, observation.region, observation.covariance, variable_beam=variable_beam, **most
        )
        pilot = Pilot(self.operator, guess, held, zone_edges, layer)
        self.normalisation = NORMALISATIONS[norm](self.operator, len(zone_edges) - 1)
        self.azimuthal = pilot.azimuthal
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
