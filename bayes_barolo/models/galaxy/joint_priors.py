"""Priors that tie several parameters together: a shrinkable departure, a smooth rotation curve, a scaling relation."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from .parameters import Parameter
from .priors import log_unit_gaussian

# Curves end flat or rising, but a few fall or rise as a solid body does.
_OUTER_SLOPE, _OUTER_SCATTER = 0.15, np.array([0.3, 0.7])  # of ln V against ln R, between the last two rings
_STEEPENING = 0.2  # of that slope, for each e-fold inwards: about as an arctangent's does
_WANDER = np.geomspace(0.12, 2.5, 7)  # of that slope over an e-fold: from an arctangent to a bumpy curve
_CENTRAL_FREEDOM = 1.5  # a bulge may make a peak in the first ring, however smooth the rest


@dataclass(frozen=True)
class Shrinkable:
    """A joint prior about zero whose width is unknown, so that the data can shrink all its members at once.

    The values are unit Gaussians times `sizes` times one width. That rises with the Gaussians' own length, so that
    it is log-uniform from `least` to `most`; or, with `either_or`, mostly near one or the other. A sampler that moves
    in the Gaussians then meets no funnel.
    """

    names: tuple[str, ...]
    sizes: np.ndarray
    least: float
    most: float
    either_or: bool = False
    given: tuple[str, ...] = ()

    def _height(self, squared: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far the width lies from `least` to `most`, in ln, and the slope of that against the rank of a length."""
        height, slope = special.chdtr(len(self.names), squared), np.ones(len(squared))
        for _ in range(2 * self.either_or):
            height, slope = height**2 * (3 - 2 * height), slope * 6 * height * (1 - height)
        return height, slope

    def _width(self, squared: np.ndarray) -> np.ndarray:
        return self.least * (self.most / self.least) ** self._height(squared)[0]

    def from_gaussians(self, gaussians: np.ndarray) -> np.ndarray:
        return gaussians * self.sizes * self._width(np.einsum("ij,ij->i", gaussians, gaussians))[:, None]

    def width_at(self, gaussians: np.ndarray) -> float:
        return float(self._width(np.array([gaussians @ gaussians]))[0])

    def log_density(self, gaussians: np.ndarray) -> np.ndarray:
        return log_unit_gaussian(gaussians)

    @cached_property
    def _log_width(self) -> CubicSpline:
        """Against the ln of the values' own squared length, which rises with that of the Gaussians."""
        squared = np.exp(np.arange(-40, 6, 0.004))
        return CubicSpline(np.log(squared * self._width(squared) ** 2), np.log(self._width(squared)))

    def to_gaussians(self, values: np.ndarray) -> np.ndarray:
        squared, ends = np.sum((values / self.sizes) ** 2, axis=1), self._log_width.x[[0, -1]]
        return values / self.sizes / np.exp(self._log_width(np.clip(np.log(squared + 1e-300), *ends)))[:, None]

    def logpdf(self, values: np.ndarray) -> np.ndarray:
        half, squared = len(self.names) / 2, np.sum(self.to_gaussians(values) ** 2, axis=1)
        rise = 2 * np.log(self.most / self.least) * (squared / 2) ** half * np.exp(-squared / 2) / special.gamma(half)
        volume = np.log(np.sqrt(2 * np.pi) * self.sizes).sum() + 2 * half * np.log(self._width(squared))
        return -squared / 2 - volume - np.log1p(rise * self._height(squared)[1])

    def ppf(self, unit: np.ndarray, given: np.ndarray) -> np.ndarray:
        return self.from_gaussians(special.ndtri(unit))


@dataclass(frozen=True)
class Centred:
    """The same prior as `group`'s, in coordinates that are its values over one fixed `width`."""

    group: Shrinkable
    width: float

    def from_gaussians(self, points: np.ndarray) -> np.ndarray:
        return points * self.group.sizes * self.width

    def to_gaussians(self, values: np.ndarray) -> np.ndarray:
        return values / self.group.sizes / self.width

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return self.group.logpdf(self.from_gaussians(points)) + np.log(self.group.sizes * self.width).sum()


@dataclass(frozen=True)
class Mixture:
    """A joint prior: Gaussians that share one unknown scale.

    `matrix` @ values - `offset` are those Gaussians. The values are of `names` and then of `given`, which have
    their prior elsewhere; with `logged`, their logarithms. Each of `scales` is as likely as any other.
    """

    names: tuple[str, ...]
    matrix: np.ndarray
    scales: np.ndarray
    offset: np.ndarray = field(default_factory=lambda: np.zeros(1))
    given: tuple[str, ...] = ()
    logged: bool = False

    @cached_property
    def _constant(self) -> float:
        square = self.matrix[:, : len(self.names)] / np.sqrt(2 * np.pi)
        return float(np.linalg.slogdet(square)[1] - np.log(len(self.scales)))

    def logpdf(self, values: np.ndarray) -> np.ndarray:
        count = len(self.names)
        values = np.log(values) if self.logged else values
        gaussians = values @ self.matrix.T - self.offset
        squared, precisions = np.einsum("ij,ij->i", gaussians, gaussians), self.scales**-2.0
        # Against the widest Gaussian, which never underflows.
        heights = precisions ** (count / 2) @ np.exp(np.outer(precisions.min() - precisions, squared / 2))
        density = np.log(heights) - precisions.min() * squared / 2 + self._constant
        return density - values[..., :count].sum(-1) if self.logged else density

    def ppf(self, unit: np.ndarray, given: np.ndarray) -> np.ndarray:
        """Independent Gaussians, moved along their own direction until their length has the right distribution."""
        count, gaussians = len(self.names), special.ndtri(unit)
        length = np.maximum(np.linalg.norm(gaussians, axis=-1, keepdims=True), 1e-100)
        beyond = special.gammaincc(count / 2, length**2 / 2)
        low, high = self.scales.min() * np.ones_like(length), self.scales.max() * np.ones_like(length)
        for _ in range(52):
            scale = (low + high) / 2
            share = special.gammaincc(count / 2, (scale * length / self.scales) ** 2 / 2).mean(-1, keepdims=True)
            low, high = np.where(share > beyond, scale, low), np.where(share > beyond, high, scale)
        known = (np.log(given) if self.logged else given) @ self.matrix[:, count:].T
        values = (low * gaussians + self.offset - known) @ np.linalg.inv(self.matrix[:, :count]).T
        return np.exp(values) if self.logged else values


@dataclass(frozen=True)
class Relation:
    """A prior of one parameter, given another: its log10 is Gaussian about a straight line in the other."""

    names: tuple[str, ...]  # one of each
    given: tuple[str, ...]
    intercept: float
    slope: float
    scatter: float

    def logpdf(self, values: np.ndarray) -> np.ndarray:
        value, other = values.T
        miss = (np.log10(value) - self.intercept - self.slope * other) / self.scatter
        return -(miss**2) / 2 - np.log(value * np.log(10) * self.scatter * np.sqrt(2 * np.pi))

    def ppf(self, unit: np.ndarray, given: np.ndarray) -> np.ndarray:
        return 10 ** (self.intercept + self.slope * given + self.scatter * special.ndtri(unit))

    def at(self, other: float, wider: float = 1.0) -> Any:
        from scipy.stats import lognorm

        return lognorm(np.log(10) * self.scatter * wider, scale=10 ** (self.intercept + self.slope * other))

    def __str__(self) -> str:
        return f"log10 of it is {self.intercept:.3f} {self.slope:+.3f} {self.given[0]} ± {self.scatter}"


Group = Shrinkable | Mixture | Relation


def smooth_curve(rings: list[Parameter], radius: np.ndarray) -> tuple[list[Parameter], tuple[Group, ...]]:
    """The last ring keeps its prior. Inwards, the slope of ln V against ln R takes a random walk."""
    if len(rings) < 3:
        return rings, ()
    names = tuple(ring.name for ring in rings)
    gaps = np.diff(np.log(np.maximum(radius, radius[1] / 3)))
    slopes = np.diff(np.eye(len(rings)), axis=0) / gaps[:, None]
    spans = (gaps[1:] + gaps[:-1]) / 2
    widths = np.sqrt(spans) * np.r_[_CENTRAL_FREEDOM, np.ones(len(spans) - 1)]
    groups = (
        Mixture(names[-2:-1], slopes[-1:, -2:], _OUTER_SCATTER, np.array([_OUTER_SLOPE]), names[-1:], logged=True),
        Mixture(
            names[:-2],
            -np.diff(slopes, axis=0) / widths[:, None],
            _WANDER,
            _STEEPENING * spans / widths,
            names[-2:],
            logged=True,
        ),
    )
    text = (
        f"a smooth curve, whose logarithmic slope is {_OUTER_SLOPE} at the outer edge (with a scatter of "
        f"{_OUTER_SCATTER[0]} or {_OUTER_SCATTER[1]}) and rises inwards by {_STEEPENING} (with a scatter of "
        f"{_WANDER[0]:g} to {_WANDER[-1]:g}) for each factor of e in radius"
    )
    inner = [replace(ring, grouped=text) for ring in rings[:-1]]
    return [replace(ring, start=max(ring.start, ring.step)) for ring in (*inner, rings[-1])], groups
