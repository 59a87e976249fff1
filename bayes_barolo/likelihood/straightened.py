"""Coordinates for the approximations that take ln L to be a parabola."""

import numpy as np

from .model import Model


class Straightened:
    """Coordinates in which ln L is closer to a parabola: the whole line width for vdisp, and cos(inc)."""

    def __init__(self, model: Model) -> None:
        quantities = np.array([parameter.quantity for parameter in model.parameters])
        self._widths, self._angles = quantities == "vdisp", quantities == "inc"
        self._instrumental = model.cube.lsf_sigma**2 + model.cube.channel_width**2 / 12
        self._space = model.space
        self.low, self.high = self.forward(model.space.low), self.forward(model.space.high)
        self.prior_width = np.diff(self.forward(model.space.prior_quantiles[::2]), axis=0)[0] / 2
        self.prior_width = np.minimum(self.prior_width, [p.roughness or np.inf for p in model.parameters])

    def forward(self, working: np.ndarray) -> np.ndarray:
        straight = working.copy()
        straight[..., self._widths] = np.sqrt(working[..., self._widths] ** 2 + self._instrumental)
        straight[..., self._angles] = -np.cos(np.radians(working[..., self._angles])) * 60
        return straight

    def backward(self, straight: np.ndarray) -> np.ndarray:
        working = straight.copy()
        working[..., self._widths] = np.sqrt(
            np.maximum(straight[..., self._widths] ** 2 - self._instrumental, 0)
        )
        working[..., self._angles] = np.degrees(np.arccos(np.clip(-straight[..., self._angles] / 60, -1, 1)))
        return working

    def steps(self, working: np.ndarray, working_steps: np.ndarray) -> np.ndarray:
        ends = [
            np.clip(working + sign * working_steps, self._space.low, self._space.high) for sign in (1, -1)
        ]
        return (self.forward(ends[0]) - self.forward(ends[1])) / 2

    def scattered(self, working: np.ndarray, covariance: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Working vectors, each moved by a Gaussian draw in these coordinates and folded back inside the bounds."""
        scale = np.sqrt(np.maximum(covariance.diagonal(), 0)) + 1e-150
        values, vectors = np.linalg.eigh(covariance / scale / scale[:, None])
        moved = (
            self.forward(working)
            + rng.standard_normal(working.shape) @ (vectors * np.sqrt(np.abs(values))).T * scale
        )
        moved = np.where(moved < self.low, 2 * self.low - moved, moved)
        moved = np.clip(np.where(moved > self.high, 2 * self.high - moved, moved), self.low, self.high)
        return np.clip(self.backward(moved), self._space.low, self._space.high)
