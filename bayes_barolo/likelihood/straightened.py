"""Coordinates for the approximations that take ln L to be a parabola."""

import numpy as np

from .model import Model


class Straightened:
    """Coordinates in which ln L is closer to a parabola: the whole line width for vdisp, and cos(inc)."""

    def __init__(self, model: Model) -> None:
        quantities = np.array([parameter.quantity for parameter in model.parameters])
        self._widths, self._angles = quantities == "vdisp", quantities == "inc"
        self._channel_variance, self._lsf_sigma = model.cube.channel_width**2 / 12, model.cube.lsf_sigma
        self._space = model.space
        self._lsf_place: int | None = None
        self.low, self.high = self.forward(model.space.low), self.forward(model.space.high)
        self.prior_width = np.diff(self.forward(model.space.prior_quantiles[::2]), axis=0)[0] / 2
        self.prior_width = np.minimum(self.prior_width, [p.roughness or np.inf for p in model.parameters])

        if "lsf_sigma" in model.space.names:  # only now: the bounds above are those of its nominal value
            self._lsf_place = model.space.names.index("lsf_sigma")

    def _instrumental(self, vectors: np.ndarray) -> np.ndarray | float:
        lsf_sigma = self._lsf_sigma if self._lsf_place is None else vectors[..., [self._lsf_place]]
        return lsf_sigma**2 + self._channel_variance

    def forward(self, working: np.ndarray) -> np.ndarray:
        straight = working.copy()
        straight[..., self._widths] = np.sqrt(working[..., self._widths] ** 2 + self._instrumental(working))
        straight[..., self._angles] = -np.cos(np.radians(working[..., self._angles])) * 60
        return straight

    def backward(self, straight: np.ndarray) -> np.ndarray:
        working = straight.copy()
        working[..., self._widths] = np.sqrt(
            np.maximum(straight[..., self._widths] ** 2 - self._instrumental(straight), 0)
        )
        working[..., self._angles] = np.degrees(np.arccos(np.clip(-straight[..., self._angles] / 60, -1, 1)))
        return working

    def steps(self, working: np.ndarray, working_steps: np.ndarray) -> np.ndarray:
        ends = [np.clip(working + sign * working_steps, self._space.low, self._space.high) for sign in (1, -1)]
        alone = [np.where(np.eye(len(working), dtype=bool), end, working) for end in ends]
        return (self.forward(alone[0]) - self.forward(alone[1])).diagonal() / 2

    def scattered(self, working: np.ndarray, covariance: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Working vectors, each moved by a Gaussian draw in these coordinates and folded back inside the bounds."""
        return self._moved(working, _draws(covariance, working.shape, rng))

    def widened(self, working: np.ndarray, covariance: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Posterior samples `scattered`, except that dispersions move in their own right.

        Scattering the whole line width would empty the samples near zero, and make an upper limit look like a
        measurement.
        """
        shifts, widths = _draws(covariance, working.shape, rng), self._widths
        moved, typical = self._moved(working, shifts), np.median(working, axis=0)
        line, own = self.forward(typical)[widths], typical[widths]
        gain = 2 * line / (np.sqrt(own**2 + 2 * line * shifts[:, widths].std(0)) + own + 1e-30)
        moved[:, widths] = np.abs(working[:, widths] + gain * shifts[:, widths])
        return np.clip(moved, self._space.low, self._space.high)

    def _moved(self, working: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        moved = self.forward(working) + shifts
        moved = np.where(moved < self.low, 2 * self.low - moved, moved)
        moved = np.clip(np.where(moved > self.high, 2 * self.high - moved, moved), self.low, self.high)
        return np.clip(self.backward(moved), self._space.low, self._space.high)


def _draws(covariance: np.ndarray, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    scale = np.sqrt(np.maximum(covariance.diagonal(), 0)) + 1e-150
    values, vectors = np.linalg.eigh(covariance / scale / scale[:, None])
    return rng.standard_normal(shape) @ (vectors * np.sqrt(np.abs(values))).T * scale
