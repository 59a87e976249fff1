"""The coordinates in which samplers and optimisers move: a reparameterisation that straightens the posterior.

A point becomes a parameter vector in four steps, each of which is a class:

1. `Shear` moves the other coordinates along with the departures that they trade against.
2. `QuantileTransform` or `RangeTransform` takes each coordinate to its prior's range.
3. `Shrinkable` or `Centred` makes each departure's parameters from their own coordinates.
4. `RotationProjection` turns the rotation that the data see into the true one.

None of them changes the posterior, only how quickly it is explored.
"""

import copy
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from .joint_priors import Centred, Shrinkable
from .priors import Weibull
from .space import ParameterSpace, Projection
from .unbounded import QuantileTransform, RangeTransform

_MASS_FOR_A_BAR = 0.8  # dex, for a flow of the whole rotation: mass goes as V², so about 2 / ln 10
_DETECTED = 1e-4  # the chance below which a departure is not noise
_STEP = 1e-5  # for finite differences


@dataclass(frozen=True)
class Shear:
    """A shift of some coordinates that is linear in the departures' sizes. Its Jacobian is 1.

    A bar turns pa in proportion to its flow, and z0 squared shifts inc likewise. Neither is linear in its own
    coordinates, so without the shear the posterior's ridges would be curved.
    """

    slopes: np.ndarray  # (departure's size, coordinate)
    origin: np.ndarray  # the sizes that shift nothing

    def __call__(self, sizes: np.ndarray) -> np.ndarray:
        return (sizes - self.origin) @ self.slopes


@dataclass(frozen=True)
class RotationProjection:
    """The factors from each ring's true rotation to its coordinate: sin(inc), with the warp and the bar.

    The data fix the product, and the smoothness prior ties the true speeds. `shares` says how far the data prevail.
    """

    space: ParameterSpace
    apparent: Projection | None
    shares: np.ndarray  # (ring, ring): the data's information, over that of the data and the prior together
    usual: np.ndarray  # ln of the factors where the shares were found

    def log_factors(self, vectors: np.ndarray) -> np.ndarray:
        return self.usual + (np.log(self.space.ring_factors(vectors, self.apparent)) - self.usual) @ self.shares.T


class Coordinates:
    """`to_vectors` and `of` convert arrays of (point, parameter)."""

    def __init__(self, space: ParameterSpace, centre: np.ndarray, apparent: Projection | None = None) -> None:
        self._space, self._quantiles = space, QuantileTransform(space, centre)
        self._groups: list[tuple[Shrinkable | Centred, list[int]]] = [
            (group, places) for group, places in space.groups if isinstance(group, Shrinkable)
        ]
        grouped = [place for _, places in self._groups for place in places]
        self._ranges = RangeTransform(space, centre, np.setdiff1d(range(len(space.names)), space.plain + grouped))
        # The departures that are one size, and the power of it that the data feel.
        sizes = [i for i, prior in self._quantiles.priors.items() if isinstance(prior, Weibull)]
        self._powers = {i: 1 + space.names[i].endswith("z0") for i in sizes}
        self._departures = np.array([*sizes, *grouped], int)

        # A bar's flow passes for rotation, and so for mass.
        slopes, prior_widths = np.zeros((len(self._departures), len(space.names))), np.ptp(space.quantiles, axis=0) / 2
        is_mass = np.array([parameter.unit.startswith("dex") for parameter in space.parameters])
        slopes[[space.names[i] == "bar_cos" for i in self._departures]] = -_MASS_FOR_A_BAR * is_mass / prior_widths
        self._shear = Shear(slopes, np.zeros(len(slopes)))
        rings = len(space.projected)
        self._rotation = RotationProjection(space, apparent, np.eye(rings), np.zeros(rings))

    def to_vectors(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The vectors, and the ln of the prior's density in these coordinates."""
        sizes = self._departure_sizes(points)
        shifted, vectors = points + self._shear(sizes), np.empty(points.shape)
        density = self._quantiles.set_values(shifted, vectors) + self._ranges.set_values(shifted, vectors)
        vectors[:, self._departures[len(self._powers) :]] = sizes[:, len(self._powers) :]
        for group, places in self._groups:
            density += group.log_density(points[:, places])
        log_factors = self._rotation.log_factors(vectors)
        vectors[:, self._space.projected] *= np.exp(-log_factors)
        return vectors, density - log_factors.sum(1) + self._space.log_prior(vectors, gaussians=False)

    def of(self, vectors: np.ndarray) -> np.ndarray:
        values = vectors.copy()
        values[:, self._space.projected] *= np.exp(self._rotation.log_factors(vectors))
        points = np.empty(values.shape)
        self._quantiles.set_points(values, points)
        self._ranges.set_points(values, points)
        for group, places in self._groups:
            points[:, places] = group.to_gaussians(vectors[:, places])
        return points - self.shift(points)

    def shift(self, points: np.ndarray) -> np.ndarray:
        """What the shear adds to each point."""
        return self._shear(self._departure_sizes(points))

    def _departure_sizes(self, points: np.ndarray) -> np.ndarray:
        """As the data feel them. The shear leaves their own coordinates as they are."""
        priors, sizes = self._quantiles.priors, [points[:, :0]]
        sizes += [(priors[i].from_gaussians(points[:, i, None]) / priors[i].high) ** k for i, k in self._powers.items()]
        return np.hstack(sizes + [group.from_gaussians(points[:, places]) for group, places in self._groups])

    # Each of these returns coordinates that suit a peak at `point`, with this `curvature`.

    def with_rotation_shares(self, point: np.ndarray, curvature: np.ndarray, of_prior: np.ndarray) -> "Coordinates":
        places, changed = self._space.projected, copy.copy(self)
        vectors = self.to_vectors(np.vstack([point, point + _STEP * np.eye(len(point))[places]]))[0]
        scale, block = np.log(vectors[1:, places] / vectors[0, places]).diagonal(), np.ix_(places, places)
        shares = np.linalg.solve(curvature[block], (curvature - of_prior)[block]) * scale[:, None] / scale
        changed._rotation = replace(self._rotation, shares=shares, usual=self._rotation.log_factors(vectors)[0])
        return changed

    def with_centred_groups(self, point: np.ndarray, curvature: np.ndarray) -> "Coordinates":
        """A departure that may be zero is best sampled non-centred, and one that is detected centred."""
        changed, covariance = copy.copy(self), np.linalg.inv(curvature)
        changed._groups = []
        for group, places in self._groups:
            values = group.from_gaussians(point[places] + _STEP * np.eye(len(places) + 1, len(places), -1))
            jacobian = (values[1:] - values[0]) / _STEP
            chi2 = values[0] @ np.linalg.solve(jacobian.T @ covariance[np.ix_(places, places)] @ jacobian, values[0])
            if special.chdtrc(len(places), chi2) < _DETECTED and isinstance(group, Shrinkable):
                group = Centred(group, group.width_at(point[places]))
            changed._groups.append((group, places))
        return changed

    def with_shear(self, point: np.ndarray, curvature: np.ndarray) -> "Coordinates":
        rest = np.setdiff1d(np.arange(len(point)), self._departures)
        sizes = self._departure_sizes(np.vstack([point, point + _STEP * np.eye(len(point))[self._departures]]))
        ridge = -np.linalg.solve(curvature[np.ix_(rest, rest)], curvature[np.ix_(rest, self._departures)])
        slopes = np.zeros(self._shear.slopes.shape)
        slopes[:, rest] = np.linalg.lstsq((sizes[1:] - sizes[0]) / _STEP, ridge.T, rcond=1e-10)[0]
        changed = copy.copy(self)
        changed._shear = Shear(self._shear.slopes + slopes, sizes[0])
        return changed
