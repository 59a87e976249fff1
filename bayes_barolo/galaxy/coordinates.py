"""The coordinates in which back ends move: unbounded, with a prior about one unit wide in each.

They hold rotation as the data see it, after inclination, warp and bar, which straightens the posterior.
"""

import numpy as np
from scipy import special

from ..priors import LogUniform
from .space import Projection, Space

_EDGE = 1e-9  # of a range: a value on a bound is moved this far inside
_KNEE = 0.05  # of the prior's width: where a range with one end turns from logarithmic to linear


class Coordinates:
    """`to_vectors` and `of` convert arrays of (point, parameter). Angles are cut opposite to `centre`."""

    def __init__(self, space: Space, centre: np.ndarray, apparent: Projection | None = None) -> None:
        self._space, self._apparent = space, apparent
        parameters = space.parameters
        low = np.where(space.periodic, centre - 180, space.low)
        high = np.where(space.periodic, centre + 180, space.high)
        high[space.projected] = np.inf  # that bound is on another product, and the prior keeps it
        self._logged = np.array([isinstance(p.prior, LogUniform) for p in parameters])
        low[self._logged], high[self._logged] = np.log([low[self._logged], high[self._logged]])
        self._both = np.isfinite(low) & np.isfinite(high)
        self._one = np.isfinite(low) ^ np.isfinite(high)
        self._shrunk = np.array([bool(p.grouped) for p in parameters]) & ~self._one & ~self._both
        quantiles = space.quantiles + np.where(space.periodic, low - np.where(space.periodic, space.low, 0), 0)
        width = (quantiles[2] - quantiles[0]) / 2
        self._origin = np.where(np.isfinite(low), low, np.where(self._one, high, quantiles[1]))
        self._size = np.where(self._one, _KNEE * width * np.where(np.isfinite(low), 1, -1), width)
        self._size[self._both] = (high - low)[self._both]
        ends = self._opened(quantiles)
        self._middle, self._width = ends[1], np.abs(ends[2] - ends[0]) / 2

    def of(self, vectors: np.ndarray) -> np.ndarray:
        values, turning = vectors * self._space.factors(vectors, self._apparent), self._space.periodic
        values[:, turning] = (values[:, turning] - self._origin[turning]) % 360 + self._origin[turning]
        return (self._opened(values) - self._middle) / self._width

    def to_vectors(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The vectors, and the ln of the volume that a unit of these coordinates takes among them."""
        values = np.clip(points * self._width + self._middle, -1e6, 1e6)
        stretch = np.full(len(points), np.log(np.abs(self._size) * self._width).sum())
        both, one, shrunk = (np.clip(values[:, which], -300, 300) for which in (self._both, self._one, self._shrunk))
        rising, falling = special.expit(both), special.expit(-both)
        values[:, self._both] = rising
        values[:, self._one] = np.logaddexp(0, values[:, self._one])
        values[:, self._shrunk] = np.sinh(shrunk)
        for slopes in (rising * falling, special.expit(one), np.cosh(shrunk)):
            stretch += np.log(slopes).sum(1)
        values = self._origin + self._size * values
        stretch += values[:, self._logged].sum(1)
        values[:, self._logged] = np.exp(values[:, self._logged])
        factors = self._space.factors(values, self._apparent)
        return values / factors, stretch - np.log(factors[:, self._space.projected]).sum(1)

    def _opened(self, values: np.ndarray) -> np.ndarray:
        values = values.copy()
        values[:, self._logged] = np.log(np.maximum(values[:, self._logged], 1e-300))
        values = (values - self._origin) / self._size
        values[:, self._both] = special.logit(np.clip(values[:, self._both], _EDGE, 1 - _EDGE))
        positive = np.maximum(values[:, self._one], _EDGE)
        values[:, self._one] = positive + np.log(-np.expm1(-positive))
        values[:, self._shrunk] = np.arcsinh(values[:, self._shrunk])
        return values
