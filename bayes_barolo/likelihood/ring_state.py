"""The disc as the ring-by-ring fit sees it at one moment."""

from collections.abc import Callable, Sequence

import numpy as np

from ..model.render import Pattern
from ..model.rings import DENSITY
from .model import Model
from .residual import RingResidual


class RingState:
    """Keeps the brightness profile in step with the data as the rings move."""

    def __init__(self, model: Model) -> None:
        self.model, self.core = model, model.ring_core
        self._at_annuli = model.tabulator(self.core.annuli.radius)
        self._spread = model.rings.interpolator("density", self.core.annuli.radius)
        self.brightness = np.ones(len(model.rings))

    def table(self, vector: np.ndarray) -> np.ndarray:
        table = self.model.scaled(self._at_annuli(vector))
        table[DENSITY] *= self._spread @ self.brightness
        return table

    def ring_values(self, vector: np.ndarray) -> np.ndarray:
        """(parameter, ring), with density in the cube's unit."""
        values = self.model.at_rings(vector)
        values[DENSITY] *= self.brightness
        return values

    def residuals(self, vector: np.ndarray) -> Callable[[int], RingResidual]:
        """Makes F for any ring, as a function of its column of `ring_values` in the noise's units.

        They are made on demand because together they hold several copies of the cube.
        """
        table, values = self.table(vector), self.model.scaled(self.ring_values(vector))
        disc = self.core.render(table)
        return lambda ring: RingResidual(self.core, ring, values[:, ring].copy(), table, disc)

    def adjust_brightness(self, rings: Sequence[int], ratios: Sequence[float]) -> None:
        """One Richardson-Lucy step, given each ring's observed flux over the model's."""
        if self.model.norm != "none":
            self.brightness[list(rings)] *= np.clip(ratios, 0.2, 5)

    def adjust_pattern(self, vector: np.ndarray) -> None:
        """With the flux map, the clumps that best suit these kinematics."""
        if self.model.norm != "map":
            return
        core = self.model.core
        smooth = core.render(*self.model.arguments(vector)).by_cell().sum(1)
        found = core.predict(*self.model.arguments(vector)).intrinsic.sum(1)
        picture = np.ones(core.operator.kept.shape, np.float32)
        picture[core.operator.kept] = np.maximum(1 + (found - smooth) / (smooth + 1e-3 * smooth.max()), 0)
        self.core.pattern = Pattern(core.operator.grid, picture)
