"""The disc m(θ): from the gas at each annulus to a cube of cells, and the gradient back again."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..data.spectra.lines import line_ratios
from ..measurement.operator import Operator
from ..models.galaxy.galaxy import Rows, stacked
from ..models.render import Models, Renderer
from ..models.rings import DENSITY, ROW


@dataclass(frozen=True)
class ForwardModel:
    """Cubes are (model, cell, channel), before the beam, in units of the noise."""

    renderer: Renderer
    operator: Operator
    unit: float  # the noise, in the cube's unit
    ratios: Mapping[str, float]  # of each group of lines, unless it is sampled

    @cached_property
    def _per_ratio(self) -> dict[str, np.ndarray]:
        lines, none = self.renderer.instrument.lines, dict.fromkeys(self.ratios, 0.0)
        return {group: line_ratios(lines, none | {group: 1.0}) - line_ratios(lines, none) for group in self.ratios}

    @cached_property
    def _usual_ratios(self) -> np.ndarray:
        return line_ratios(self.renderer.instrument.lines, dict(self.ratios)).astype(float)

    def inputs(self, rows: Rows) -> Rows:
        """The rows that the renderer reads, with defaults for the line spread and the line ratios."""
        defaults = {f"ratio_{group}": np.full((1, 1), ratio) for group, ratio in self.ratios.items()}
        defaults["lsf_sigma"] = np.full((1, 1), self.renderer.instrument.lsf_sigma)
        return defaults | {name: row for name, row in rows.items() if name in ROW or name in defaults}

    def models(self, inputs: Rows, count: int = 1) -> Models:
        tables = stacked(inputs, count, len(self.renderer.annuli.radius))
        tables[:, DENSITY] /= self.unit
        ratios = np.tile(self._usual_ratios, (count, 1))
        for group, per_ratio in self._per_ratio.items():
            ratios += (inputs[f"ratio_{group}"] - self.ratios[group]) * per_ratio
        return Models(tables, np.full(count, inputs["lsf_sigma"][:, 0], float), ratios)

    def gradient(self, models: Models, brightness: np.ndarray, by_cube: np.ndarray) -> Rows:
        """From a gradient with respect to the cubes of `models`, the gradient with respect to their inputs."""
        by_model = self.renderer.gradient(models, brightness, by_cube)
        by_row = {name: by_model.tables[:, row] for name, row in ROW.items() if row < by_model.tables.shape[1]}
        by_row |= {"density": by_row["density"] / self.unit, "lsf_sigma": by_model.lsf_sigmas[:, None]}
        return by_row | {f"ratio_{group}": by_model.ratios @ per[:, None] for group, per in self._per_ratio.items()}
