"""The radial light profile, as smooth corrections to the first guess of it."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from .galaxy import Effect, Rows
from .parameters import Parameter
from .priors import Normal

_MOST_TERMS = 10  # each is a dimension to sample; the clumps take up finer rings
_LINEAR_RANGE = 0.25  # in ln: within this, a change of brightness is linear to a few percent
_KNEE = 0.15  # of the reference's brightness: below this, a linear change levels off so as to stay positive


def slope_reader(light: Callable[[np.ndarray], np.ndarray], extent: float) -> tuple[np.ndarray, np.ndarray]:
    """Radii, and the matrix from ln Σ there to (a, b) in dlnΣ/dR = a + b R: a parabola, weighted by the light.

    The local slope of a profile that the beam has blurred is mostly noise, and the pressure would follow it.
    """
    radii = np.linspace(0.05, 0.85, 40) * extent
    weights = np.sqrt(light(radii) * radii)
    return radii, (np.linalg.pinv(np.c_[np.ones(len(radii)), radii, radii**2 / 2] * weights[:, None]) * weights)[1:]


class RadialLight(Effect):
    """ln Σ gains `light_k` cos(kπu), where u runs from 0 to 1 over the disc and stretches its centre."""

    changes = ("density",)

    def __init__(
        self,
        light: Callable[[np.ndarray], np.ndarray],
        extent: float,
        outermost: float,
        beam: float,
    ) -> None:
        self._outermost, self._core = outermost, max(beam, outermost / 2)
        self.held: np.ndarray | None = None
        self._middle: np.ndarray | None = None
        count = int(np.clip(round(1.5 * outermost / beam) + 1, 4, _MOST_TERMS))
        self.widths = 0.8 / (1 + np.arange(count) / 2)  # a factor of two overall, and less for each finer term
        radii, reader = slope_reader(light, extent)
        self._to_slope = self.shapes(radii) @ reader.T
        self.parameters = tuple(
            Parameter(f"light_{k}", "", 0.0, 0.0, Normal(0.0, width), nuisance=True)
            for k, width in enumerate(self.widths)
        )

    def near(self, values: Mapping[str, float]) -> "RadialLight":
        """The same, near the reference's `values`: a disc that faded would leave its lines to the reference's."""
        near = copy.copy(self)
        near.parameters = tuple(
            replace(one, start=values[one.name], prior=Normal(values[one.name], min(width, _LINEAR_RANGE)))
            for one, width in zip(self.parameters, self.widths)
        )
        near._middle = np.array([values[one.name] for one in self.parameters])
        return near

    def held_at(self, values: Mapping[str, float]) -> "RadialLight":
        """The same with no parameters."""
        held = copy.copy(self)
        held.parameters, held.held = (), np.array([values[one.name] for one in self.parameters])
        return held

    def shapes(self, radii: np.ndarray) -> np.ndarray:
        """(term, radius)."""
        along = np.arcsinh(np.minimum(radii, self._outermost) / self._core) / np.arcsinh(self._outermost / self._core)
        return np.cos(np.pi * np.outer(np.arange(len(self.widths)), along))

    def apply(self, rows: Rows, values: np.ndarray, terms: np.ndarray) -> None:
        values = values if self.held is None else self.held[None]
        middle = values if self._middle is None else self._middle
        rows["density"] = rows["density"] * np.exp((middle @ terms).clip(-30, 30))
        if self._middle is not None:  # linear, as the data are: the exponential would curve the posterior's ridges
            factor = 1 + (values - middle) @ terms
            rows["density"] = rows["density"] * (factor + np.sqrt(factor**2 + _KNEE**2)) / (1 + np.hypot(1, _KNEE))
        rows["light_slope"] = values @ self._to_slope
