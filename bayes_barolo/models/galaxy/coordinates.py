"""The coordinates in which back ends move: unbounded, with a prior about one unit wide in each.

They hold rotation as the data see it, after inclination, warp and bar, which straightens the posterior.
"""

import copy

import numpy as np
from scipy import special

from .joint_priors import Centred, Shrinkable
from .priors import LogUniform, Weibull
from .space import ParameterSpace, Projection

_EDGE = 1e-9  # of a range: a value on a bound is moved this far inside
_MASS_FOR_A_BAR = 0.8  # dex, for a flow of the whole rotation: mass goes as V², so about 2 / ln 10
_SHOWN = 1e-4  # the chance below which a departure is not noise
_KNEE = 0.05  # of the prior's width: where a range with one end turns from logarithmic to linear


class Coordinates:
    """`to_vectors` and `of` convert arrays of (point, parameter). Angles are cut opposite to `centre`."""

    def __init__(self, space: ParameterSpace, centre: np.ndarray, apparent: Projection | None = None) -> None:
        self._space, self._apparent = space, apparent
        parameters = space.parameters
        low = np.where(space.periodic, centre - 180, space.low)
        high = np.where(space.periodic, centre + 180, space.high)
        high[space.projected] = np.inf  # that bound is on another product, and the prior keeps it
        self._logged = np.array([isinstance(p.prior, LogUniform) for p in parameters])
        low[self._logged], high[self._logged] = np.log([low[self._logged], high[self._logged]])
        # A prior with a peak at zero is nearly even in a root of the value.
        self._powers = {i: 1 / p.prior.shape for i, p in enumerate(parameters) if isinstance(p.prior, Weibull)}
        for i, power in self._powers.items():
            high[i] **= 1 / power
        self._both = np.isfinite(low) & np.isfinite(high)
        self._one = np.isfinite(low) ^ np.isfinite(high)
        self._shrinkable: list[tuple[Shrinkable | Centred, list[int]]] = [
            (group, places) for group, places in space.groups if isinstance(group, Shrinkable)
        ]
        quantiles = space.quantiles + np.where(space.periodic, low - np.where(space.periodic, space.low, 0), 0)
        width = (quantiles[2] - quantiles[0]) / 2
        self._origin = np.where(np.isfinite(low), low, np.where(self._one, high, quantiles[1]))
        self._size = np.where(self._one, _KNEE * width * np.where(np.isfinite(low), 1, -1), width)
        self._size[self._both] = (high - low)[self._both]
        ends = self._opened(quantiles)
        self._middle, self._width = ends[1], np.abs(ends[2] - ends[0]) / 2
        # A bar's flow passes for rotation, and so for mass: V² goes about as the masses.
        self._bar = space.names.index("bar_cos") if "bar_cos" in space.names else None
        self._mass_shifts = np.array([p.unit.startswith("dex") for p in parameters]) * _MASS_FOR_A_BAR / width
        stretches = np.log(np.abs(self._size) * self._width) - self._both * np.log(2 * np.pi) / 2
        for _, places in self._shrinkable:
            stretches[places] = -np.log(2 * np.pi) / 2
        self._constant = stretches.sum()
        self._levers = [*self._powers, *(place for _, places in self._shrinkable for place in places)]
        self._squared = np.array([parameters[i].name.endswith("z0") for i in self._powers], bool)
        self._arms, self._rest = np.zeros((len(self._levers), len(parameters))), np.zeros(len(self._levers))
        self._following = np.eye(len(space.projected)), np.zeros(len(space.projected))

    def following(self, point: np.ndarray, curvature: np.ndarray, of_prior: np.ndarray) -> "Coordinates":
        """The same, but with rotation projected only as far as the data, and not its smooth prior, hold it."""
        places, step, changed = self._space.projected, 1e-5, copy.copy(self)
        vectors = self.to_vectors(np.vstack([point, point + step * np.eye(len(point))[places]]))[0]
        scale, block = np.log(vectors[1:, places] / vectors[0, places]).diagonal(), np.ix_(places, places)
        by_data = np.linalg.solve(curvature[block], (curvature - of_prior)[block]) * scale[:, None] / scale
        changed._following = by_data, np.log(self._factors(vectors)[0, places])
        return changed

    def _factors(self, vectors: np.ndarray) -> np.ndarray:
        factors, (share, usual) = self._space.factors(vectors, self._apparent), self._following
        places = self._space.projected
        factors[:, places] = np.exp(usual + (np.log(factors[:, places]) - usual) @ share.T)
        return factors

    def centred(self, point: np.ndarray, curvature: np.ndarray) -> "Coordinates":
        """The same, but in the values themselves of each shrinkable group that the data show.

        Its Gaussians suit a group that may be zero. Once it is measured, they make its posterior a thin shell.
        """
        changed, covariance, step = copy.copy(self), np.linalg.inv(curvature), 1e-5
        changed._shrinkable = []
        for group, places in self._shrinkable:
            values = group.from_gaussians(point[places] + step * np.eye(len(places) + 1, len(places), -1))
            slopes = (values[1:] - values[0]) / step
            chi2 = values[0] @ np.linalg.solve(slopes.T @ covariance[np.ix_(places, places)] @ slopes, values[0])
            shown = special.chdtrc(len(places), chi2) < _SHOWN
            own = Centred(group, group.width_at(point[places])) if shown and isinstance(group, Shrinkable) else group
            changed._shrinkable.append((own, places))
        return changed

    def straightened(self, point: np.ndarray, curvature: np.ndarray) -> "Coordinates":
        """The same about `point`, but sheared so that the rest follow the departures as `curvature` says they must.

        A bar turns pa in proportion to its flow, and z0 squared shifts inc likewise. Neither is linear in its own
        coordinates, so the posterior's ridges would be bent. A shear has no Jacobian.
        """
        rest, step = np.setdiff1d(np.arange(len(point)), self._levers), 1e-5
        sizes = self._sizes(np.vstack([point, point + step * np.eye(len(point))[self._levers]]))[0]
        follow = -np.linalg.solve(curvature[np.ix_(rest, rest)], curvature[np.ix_(rest, np.array(self._levers, int))])
        sheared = copy.copy(self)
        sheared._arms, sheared._rest = np.zeros(self._arms.shape), sizes[0]
        sheared._arms[:, rest] = np.linalg.lstsq((sizes[1:] - sizes[0]) / step, follow.T, rcond=1e-10)[0]
        return sheared

    def shear(self, points: np.ndarray) -> np.ndarray:
        return (self._sizes(points)[0] - self._rest) @ self._arms

    def _sizes(self, points: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """Of the departures, as the data feel them; and the values of each shrinkable group."""
        places = list(self._powers)
        opened = points[:, places] * self._width[places] + self._middle[places]
        powered = special.ndtr(opened) ** (np.array(list(self._powers.values())) * (1 + self._squared))
        shrunk = [group.from_gaussians(points[:, own]) for group, own in self._shrinkable]
        return np.hstack([powered, *shrunk]), shrunk

    def of(self, vectors: np.ndarray) -> np.ndarray:
        values, turning = vectors * self._factors(vectors), self._space.periodic
        values[:, turning] = (values[:, turning] - self._origin[turning]) % 360 + self._origin[turning]
        points = (self._opened(values) - self._middle) / self._width
        for group, places in self._shrinkable:
            points[:, places] = group.to_gaussians(vectors[:, places])
        points -= self.shear(points)
        return points if self._bar is None else points + vectors[:, [self._bar]] * self._mass_shifts

    def to_vectors(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The vectors, and the ln of the prior's density in these coordinates."""
        sizes, groups = self._sizes(points)
        points = points + (sizes - self._rest) @ self._arms
        shrunk = [(places, its_values) for (_, places), its_values in zip(self._shrinkable, groups)]
        for places, its_values in shrunk:
            if self._bar in places and self._mass_shifts.any():
                points = points - its_values[:, [places.index(self._bar)]] * self._mass_shifts
        values, density = points * self._width + self._middle, np.full(len(points), self._constant)
        both, one = values[:, self._both], np.maximum(values[:, self._one], -300)
        values[:, self._both] = special.ndtr(both)
        values[:, self._one] = positive = np.maximum(one, 0) + np.log1p(np.exp(-np.abs(one)))
        density += (one - positive).sum(1) - np.einsum("ij,ij->i", both, both) / 2
        values = self._origin + self._size * values
        density += values[:, self._logged].sum(1)
        values[:, self._logged] = np.exp(values[:, self._logged])
        for i, power in self._powers.items():
            density += np.log(power) + (power - 1) * np.log(np.maximum(values[:, i], 1e-300))
            values[:, i] **= power
        for places, its_values in shrunk:
            values[:, places] = its_values
        density += sum(group.log_density(points[:, places]) for group, places in self._shrinkable)
        factors = self._factors(values)
        vectors = values / factors
        density += self._space.log_prior(vectors, shrinkable=False) - np.log(factors[:, self._space.projected]).sum(1)
        return vectors, np.where((np.abs(both) < 8).all(1) & (one > -300).all(1), density, -np.inf)

    def _opened(self, values: np.ndarray) -> np.ndarray:
        values = values.copy()
        values[:, self._logged] = np.log(np.maximum(values[:, self._logged], 1e-300))
        for i, power in self._powers.items():
            values[:, i] **= 1 / power
        values = (values - self._origin) / self._size
        values[:, self._both] = special.ndtri(np.clip(values[:, self._both], _EDGE, 1 - _EDGE))
        positive = np.maximum(values[:, self._one], _EDGE)
        values[:, self._one] = positive + np.log(-np.expm1(-positive))
        return values
