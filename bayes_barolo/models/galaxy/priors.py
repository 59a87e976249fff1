"""The prior of one parameter: any scipy.stats distribution, and quick stand-ins for the default ones."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from ...errors import OptionError

FURTHEST_SIGMAS = 8  # a Gaussian's quantile beyond this is its end, to rounding
EDGE = 1e-9  # of a range: a value on a bound is moved this far inside


def probit(shares: np.ndarray) -> np.ndarray:
    """The unit Gaussian's value at these quantiles, which is finite even at 0 and 1."""
    return special.ndtri(np.clip(shares, EDGE, 1 - EDGE))


def log_unit_gaussian(gaussians: np.ndarray) -> np.ndarray:
    """The ln of the joint density of each row."""
    return -(np.einsum("ij,ij->i", gaussians, gaussians) + gaussians.shape[1] * np.log(2 * np.pi)) / 2


class Bounded:
    """A default prior with two ends. Its values are paired with a unit Gaussian's by their quantiles."""

    def ppf(self, q: Any) -> Any:
        raise NotImplementedError

    def cdf(self, x: Any) -> Any:
        """Of values within the prior."""
        raise NotImplementedError

    def from_gaussians(self, gaussians: np.ndarray) -> np.ndarray:
        return self.ppf(special.ndtr(gaussians))

    def to_gaussians(self, values: np.ndarray) -> np.ndarray:
        return probit(self.cdf(np.clip(values, *self.support())))

    def support(self) -> tuple[float, float]:
        raise NotImplementedError


@dataclass(frozen=True)
class Uniform(Bounded):
    low: float
    high: float

    def support(self) -> tuple[float, float]:
        return self.low, self.high

    def logpdf(self, x: Any) -> Any:
        inside = np.minimum(np.maximum(x, self.low), self.high)
        return np.where(inside == x, self._log_density(inside), -np.inf)

    def _log_density(self, x: Any) -> Any:
        return -np.log(self.high - self.low)

    def ppf(self, q: Any) -> Any:
        return self.low + q * (self.high - self.low)

    def cdf(self, x: Any) -> Any:
        return (x - self.low) / (self.high - self.low)

    def __str__(self) -> str:
        return f"uniform from {self.low:.5g} to {self.high:.5g}"


class LogUniform(Uniform):
    def _log_density(self, x: Any) -> Any:
        return -np.log(x * np.log(self.high / self.low))

    def ppf(self, q: Any) -> Any:
        return self.low * np.exp(q * np.log(self.high / self.low))

    def cdf(self, x: Any) -> Any:
        return np.log(x / self.low) / np.log(self.high / self.low)

    def __str__(self) -> str:
        return f"log-{super().__str__()}"


class Isotropic(Uniform):
    """The inclination of a disc that points anywhere."""

    @cached_property
    def _cosines(self) -> tuple[float, float]:
        """cos(low), and cos(low) − cos(high)."""
        return np.cos(np.radians(self.low)), np.cos(np.radians(self.low)) - np.cos(np.radians(self.high))

    def _log_density(self, x: Any) -> Any:
        return np.log(np.maximum(np.sin(np.radians(x)), 1e-300) * np.pi / 180 / self._cosines[1])

    def ppf(self, q: Any) -> Any:
        return np.degrees(np.arccos(self._cosines[0] - q * self._cosines[1]))

    def cdf(self, x: Any) -> Any:
        return (self._cosines[0] - np.cos(np.radians(x))) / self._cosines[1]

    def __str__(self) -> str:
        return f"isotropic from {self.low:.5g} to {self.high:.5g}"


class UniformVariance(Uniform):
    """The prior of a velocity dispersion σ: uniform in √(σ² + w²), with w = 100 km/s.

    Data measure a line's variance, of which σ² is one part. So for any ordinary disc this is uniform in σ², as a prior
    that is uniform in σ would bias every weak measurement low. Above w it levels off, so that it favours no huge σ.
    """

    KNEE = 100.0

    def _excess(self, x: Any) -> Any:
        """√(σ² + w²) − w, in a form that keeps its precision for a small σ."""
        return x**2 / (np.hypot(x, self.KNEE) + self.KNEE)

    @cached_property
    def _span(self) -> float:
        return self._excess(self.high) - self._excess(self.low)

    def _log_density(self, x: Any) -> Any:
        return np.log(np.maximum(x, 1e-300) / np.hypot(x, self.KNEE) / self._span)

    def ppf(self, q: Any) -> Any:
        excess = self._excess(self.low) + q * self._span
        return np.minimum(np.maximum(np.sqrt(excess * (excess + 2 * self.KNEE)), self.low), self.high)

    def cdf(self, x: Any) -> Any:
        return (self._excess(x) - self._excess(self.low)) / self._span

    def __str__(self) -> str:
        return f"uniform in its square below about {self.KNEE:g}, from {self.low:.5g} to {self.high:.5g}"


class Truncated:
    """A user's distribution, cut to the values that the parameter can take."""

    def __init__(self, distribution: Any, low: float, high: float, name: str) -> None:
        self.distribution = distribution
        self._inverse = getattr(distribution, "ppf", None) or distribution.icdf
        own_low, own_high = distribution.support()
        self.low, self.high = float(max(low, own_low)), float(min(high, own_high))
        self._below = float(distribution.cdf(self.low))
        self._mass = float(distribution.cdf(self.high)) - self._below
        if not self._mass > 0:
            raise OptionError(f"The prior (--prior) of {name} allows no value from {low:g} to {high:g}.")

    def support(self) -> tuple[float, float]:
        return self.low, self.high

    def logpdf(self, x: Any) -> Any:
        return np.where((x >= self.low) & (x <= self.high), self.distribution.logpdf(x) - np.log(self._mass), -np.inf)

    def ppf(self, q: Any) -> Any:
        return np.clip(self._inverse(self._below + q * self._mass), self.low, self.high)

    def __str__(self) -> str:
        return f"{describe(self.distribution)} from {self.low:.5g} to {self.high:.5g}"


def describe(distribution: Any) -> str:
    if not hasattr(distribution, "dist"):
        return str(distribution)
    arguments = [f"{value:g}" for value in distribution.args] + [f"{k}={v:g}" for k, v in distribution.kwds.items()]
    return f"{distribution.dist.name}({', '.join(arguments)})"


def described(text: str) -> Any:
    """The scipy.stats distribution that `describe` gave this text for, or None."""
    from scipy import stats

    name, _, rest = text.removesuffix(")").partition("(")
    if not isinstance(family := getattr(stats, name, None), stats.rv_continuous):
        return None
    parts = [part.strip().rpartition("=") for part in rest.split(",") if part]
    try:
        return family(*(float(v) for key, _, v in parts if not key), **{key: float(v) for key, _, v in parts if key})
    except (TypeError, ValueError):
        return None


def as_distribution(given: Any, name: str) -> Any:
    """A frozen scipy.stats distribution, from itself or from text such as "norm:50,5"."""
    if isinstance(given, str):
        from scipy import stats

        kind, _, numbers = given.partition(":")
        try:
            given = getattr(stats, kind.strip())(*(float(number) for number in numbers.split(",")))
        except (AttributeError, TypeError, ValueError) as error:
            raise OptionError(
                f"The prior (--prior) of {name} must name a scipy.stats distribution and its arguments, "
                f"as in norm:50,5; {given!r} does not."
            ) from error
    if not all(hasattr(given, method) for method in ("logpdf", "cdf", "support")):
        raise OptionError(f"The prior of {name} must be a frozen scipy.stats distribution, such as norm(50, 5).")
    return given


def within(distribution: Any, low: float, high: float, name: str) -> Any:
    if isinstance(distribution, Uniform):
        return type(distribution)(max(low, distribution.low), min(high, distribution.high))
    return Truncated(distribution, low, high, name)


def median(distribution: Any) -> float:
    return float(distribution.ppf(0.5) if hasattr(distribution, "ppf") else distribution.median())


def is_distribution(given: Any) -> bool:
    return hasattr(given, "logpdf") or (isinstance(given, str) and ":" in given)


@dataclass(frozen=True)
class Normal:
    mean: float
    sigma: float

    def support(self) -> tuple[float, float]:
        return -np.inf, np.inf

    def logpdf(self, x: Any) -> Any:
        return -0.5 * ((x - self.mean) / self.sigma) ** 2 - np.log(np.sqrt(2 * np.pi) * self.sigma)

    def ppf(self, q: Any) -> Any:
        return self.from_gaussians(special.ndtri(q))

    def from_gaussians(self, gaussians: Any) -> Any:
        return self.mean + self.sigma * gaussians

    def to_gaussians(self, values: Any) -> Any:
        return (values - self.mean) / self.sigma

    def __str__(self) -> str:
        return f"normal, {self.mean:.3g} ± {self.sigma:.3g}"


@dataclass(frozen=True)
class TruncatedNormal:
    mean: float
    sigma: float
    low: float
    high: float

    @cached_property
    def _ends(self) -> np.ndarray:
        return special.ndtr((np.array([self.low, self.high]) - self.mean) / self.sigma)

    def support(self) -> tuple[float, float]:
        return self.low, self.high

    def logpdf(self, x: Any) -> Any:
        density = Normal(self.mean, self.sigma).logpdf(x) - np.log(self._ends[1] - self._ends[0])
        return np.where((x >= self.low) & (x <= self.high), density, -np.inf)

    def ppf(self, q: Any) -> Any:
        share = self._ends[0] + q * (self._ends[1] - self._ends[0])
        return np.clip(self.mean + self.sigma * special.ndtri(share), self.low, self.high)

    def __str__(self) -> str:
        return f"normal, {self.mean:.3g} ± {self.sigma:.3g}, from {self.low:.3g} to {self.high:.3g}"


@dataclass(frozen=True)
class Weibull(Bounded):
    """Cut at `high`. With a shape below 1 it has a peak at zero and a long tail."""

    shape: float
    scale: float
    high: float

    @cached_property
    def _mass(self) -> float:
        return float(-np.expm1(-((self.high / self.scale) ** self.shape)))

    def support(self) -> tuple[float, float]:
        return 0.0, self.high

    def logpdf(self, x: Any) -> Any:
        inside = np.clip(x, 1e-12 * self.scale, self.high)
        power = (inside / self.scale) ** self.shape
        return np.where((x >= 0) & (x <= self.high), np.log(self.shape * power / inside / self._mass) - power, -np.inf)

    def ppf(self, q: Any) -> Any:
        return self.scale * (-np.log1p(-q * self._mass)) ** (1 / self.shape)

    def cdf(self, x: Any) -> Any:
        return -np.expm1(-((x / self.scale) ** self.shape)) / self._mass

    def __str__(self) -> str:
        return f"Weibull of shape {self.shape:g} and scale {self.scale:.3g}, up to {self.high:.3g}"
