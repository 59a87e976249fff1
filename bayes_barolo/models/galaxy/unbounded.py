"""The transforms that take each parameter by itself from the whole real line to its prior's range.

Arrays are (point, parameter). Each transform sets its own columns, in which the prior is then about one unit wide.
"""

import numpy as np
from scipy import special

from .priors import EDGE, FURTHEST_SIGMAS, Uniform, log_unit_gaussian, probit
from .space import ParameterSpace, by_kind

_KNEE = 0.05  # of the prior's width: where a range with one end turns from logarithmic to linear
_FURTHEST_SOFTPLUS = -300  # beyond this a value is its bound, to rounding


class QuantileTransform:
    """For the space's `plain` parameters. Each is the quantile of its prior that a unit Gaussian would have."""

    def __init__(self, space: ParameterSpace, centre: np.ndarray) -> None:
        """Angles are cut opposite to `centre`."""
        self.priors = {
            i: Uniform(centre[i] - 180, centre[i] + 180) if space.periodic[i] else space.parameters[i].prior
            for i in space.plain
        }
        self._kinds, self._periodic = by_kind(self.priors), [i for i in self.priors if space.periodic[i]]
        self._places = np.array(space.plain, int)
        self._furthest = np.where(np.isfinite(space.low[self._places]), FURTHEST_SIGMAS, np.inf)

    def set_values(self, points: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Returns the ln of these parameters' prior, in these coordinates."""
        for prior, places in self._kinds:
            values[:, places] = prior.from_gaussians(points[:, places])
        own = points[:, self._places]
        return np.where((np.abs(own) < self._furthest).all(1), log_unit_gaussian(own), -np.inf)

    def set_points(self, values: np.ndarray, points: np.ndarray) -> None:
        for i, prior in self.priors.items():
            own = (values[:, i] - prior.low) % 360 + prior.low if i in self._periodic else values[:, i]
            points[:, i] = prior.to_gaussians(own)


class RangeTransform:
    """For any prior. A range with two ends is opened by the probit, and one with a single end by softplus's inverse."""

    def __init__(self, space: ParameterSpace, centre: np.ndarray, places: np.ndarray) -> None:
        """Angles are cut opposite to `centre`."""
        low = np.where(space.periodic, centre - 180, space.low)
        high = np.where(space.periodic, centre + 180, space.high)
        high[space.projected] = np.inf  # that bound is on another product, and the prior keeps it
        quantiles = space.quantiles + np.where(space.periodic, low - np.where(space.periodic, space.low, 0), 0)
        low, high, quantiles = low[places], high[places], quantiles[:, places]
        self._places, self._periodic = places, space.periodic[places]
        two_ends, one_end = np.isfinite(low) & np.isfinite(high), np.isfinite(low) ^ np.isfinite(high)
        self._two_ends, self._one_end = np.flatnonzero(two_ends), np.flatnonzero(one_end)
        self._origin = np.where(np.isfinite(low), low, np.where(one_end, high, quantiles[1]))
        self._size = np.where(one_end, _KNEE * np.where(np.isfinite(low), 1, -1), 1) * (quantiles[2] - quantiles[0]) / 2
        self._size[two_ends] = (high - low)[two_ends]
        opened = self._on_real_line(quantiles)
        self._middle, self._width = opened[1], np.abs(opened[2] - opened[0]) / 2
        self._constant = np.sum(np.log(np.abs(self._size) * self._width) - two_ends * np.log(2 * np.pi) / 2)

    def set_values(self, points: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Returns the ln of the Jacobian."""
        own, log_jacobian = points[:, self._places] * self._width + self._middle, np.full(len(points), self._constant)
        if len(self._two_ends):
            sigmas = own[:, self._two_ends]
            own[:, self._two_ends] = special.ndtr(sigmas)
            log_jacobian -= np.where(np.abs(sigmas) < FURTHEST_SIGMAS, sigmas**2 / 2, np.inf).sum(1)
        if len(self._one_end):
            softplus = own[:, self._one_end]
            own[:, self._one_end] = positive = np.logaddexp(0, np.maximum(softplus, _FURTHEST_SOFTPLUS))
            log_jacobian += np.where(softplus > _FURTHEST_SOFTPLUS, softplus - positive, -np.inf).sum(1)
        values[:, self._places] = self._origin + self._size * own
        return log_jacobian

    def set_points(self, values: np.ndarray, points: np.ndarray) -> None:
        own, cut = values[:, self._places], self._origin[self._periodic]
        own[:, self._periodic] = (own[:, self._periodic] - cut) % 360 + cut
        points[:, self._places] = (self._on_real_line(own) - self._middle) / self._width

    def _on_real_line(self, values: np.ndarray) -> np.ndarray:
        values = (values - self._origin) / self._size
        values[:, self._two_ends] = probit(values[:, self._two_ends])
        positive = np.maximum(values[:, self._one_end], EDGE)
        values[:, self._one_end] = positive + np.log(-np.expm1(-positive))
        return values
