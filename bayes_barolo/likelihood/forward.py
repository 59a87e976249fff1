"""The disc m(θ): from the gas at each annulus to a cube of cells, and the gradient back again."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..data.spectra.lines import line_ratios
from ..measurement.operator import Operator
from ..models.galaxy.galaxy import GasLayout, Rows
from ..models.render import Models, Renderer
from ..models.rings import DENSITY, ROW

LSF_SIGMA = len(ROW)  # the row of the gas that follows the renderer's own. Those of the line ratios come last.


@dataclass(frozen=True)
class ForwardModel:
    """Cubes are (model, cell, channel), before the beam, in units of the noise."""

    renderer: Renderer
    operator: Operator
    unit: float  # the noise, in the cube's unit
    ratios: Mapping[str, float]  # of each group of lines, unless it is sampled

    @cached_property
    def layout(self) -> GasLayout:
        defaults = dict.fromkeys(ROW, 0.0) | {"lsf_sigma": self.renderer.instrument.lsf_sigma}
        defaults |= {f"ratio_{group}": ratio for group, ratio in self.ratios.items()}
        return GasLayout(defaults, len(self.renderer.annuli.radius))

    @cached_property
    def _strengths(self) -> tuple[np.ndarray, np.ndarray]:
        """Of each line with every ratio at zero; and, as (group, line), what a unit of each ratio adds."""
        lines, none = self.renderer.instrument.lines, dict.fromkeys(self.ratios, 0.0)
        alone = line_ratios(lines, none).astype(float)
        return alone, np.reshape([line_ratios(lines, none | {name: 1.0}) - alone for name in none], (-1, len(alone)))

    def models(self, gas: np.ndarray) -> Models:
        """What the renderer reads."""
        tables, (alone, per_ratio) = gas[:, :LSF_SIGMA].copy(), self._strengths
        tables[:, DENSITY] /= self.unit
        return Models(tables, gas[:, LSF_SIGMA, 0].copy(), alone + gas[:, LSF_SIGMA + 1 :, 0] @ per_ratio)

    def model(self, rows: Rows) -> Models:
        return self.models(self.layout.table(rows))

    def gradient(self, models: Models, brightness: np.ndarray, by_cube: np.ndarray) -> np.ndarray:
        """From a gradient with respect to the cubes of `models`, the gradient with respect to their gas."""
        by_model = self.renderer.gradient(models, brightness, by_cube)
        by_gas = np.zeros((len(by_cube), len(self.layout.defaults), self.layout.annuli))
        by_gas[:, :LSF_SIGMA] = by_model.tables
        by_gas[:, DENSITY] /= self.unit
        by_gas[:, LSF_SIGMA, 0] = by_model.lsf_sigmas
        by_gas[:, LSF_SIGMA + 1 :, 0] = by_model.ratios @ self._strengths[1].T
        return by_gas
