"""The hierarchical likelihood: a straight line with intrinsic scatter, through galaxies that are weighted samples."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import special

from .members import Member

DEGREES_OF_FREEDOM = 4  # of the heavy-tailed scatter: the usual robust choice, with a finite variance
_EDGES = special.ndtr(np.linspace(-3, 3, 31))  # of the bins, in rank: each is a fifth of a Gaussian posterior's sigma
_WIDE, _SCATTER_WIDE = 10.0, 3.0  # the priors' widths, in units of the sample's spread
_BLOCK, _BATCHES = 300_000, 20  # numbers held at once; and runs of a chain, whose scatter gives its error


class Hierarchy:
    """Points are (point, parameter): the mean, ln scatter, the slope, and the mean and ln spread of the true x.

    There is no slope without x, and no true x without its errors. Inside, x and the quantity are measured from the
    sample's middle, in units of its spread.
    """

    def __init__(self, members: Sequence[Member], x: np.ndarray | None, x_error: np.ndarray, heavy_tails: bool) -> None:
        self.members = members
        middles = np.array([np.median(one.values) for one in members])
        self.centre = float(middles.mean())
        self.spread = float(np.sqrt(middles.var() + np.median([one.values.var() for one in members])))
        self.size = 2 if x is None else 5 if x_error.any() else 3
        self.pivot, self.x_spread = (0.0, 1.0) if x is None else (float(x.mean()), float(x.std()))
        self._x = np.zeros(len(members)) if x is None else (x - self.pivot) / self.x_spread
        self._x_variance = (x_error / self.x_spread) ** 2
        bins = [_binned((one.values - self.centre) / self.spread, one.weights) for one in members]
        self._log_shares, self._means, self._variances = np.array(bins, dtype=np.float32).transpose(1, 2, 0).copy()
        # Student's t is a mixture of Gaussians, and each of those takes the errors in x exactly.
        precisions = np.exp(np.arange(-9.0, 3.0)) if heavy_tails else np.ones(1)
        shares = np.exp(DEGREES_OF_FREEDOM / 2 * (np.log(precisions) - precisions))
        self._widths, self._shares = 1 / precisions, shares / shares.sum()

    def start(self) -> np.ndarray:
        return np.array([0.0, -0.7, 0.0, 0.0, 0.0])[: self.size]

    def log_posterior(self, points: np.ndarray) -> np.ndarray:
        scatter = np.exp(points[:, 1])
        total = points[:, 1] - (scatter / _SCATTER_WIDE) ** 2 / 2 - np.sum((points[:, 0::2][:, :2] / _WIDE) ** 2, 1) / 2
        if self.size == 5:
            variance = np.exp(2 * points[:, 4:]) + self._x_variance
            total -= np.sum((self._x - points[:, 3:4]) ** 2 / variance + np.log(variance), 1) / 2
            total += points[:, 4] - (np.exp(points[:, 4]) / _SCATTER_WIDE) ** 2 / 2 - (points[:, 3] / _WIDE) ** 2 / 2
        return total + self.log_likelihoods(points).sum(1)

    def log_likelihoods(self, points: np.ndarray) -> np.ndarray:
        """As (point, galaxy), but for a constant of each galaxy."""
        return np.concatenate([np.log(terms.sum(1)) + peak for _, terms, peak in self._terms(points)], dtype=float)

    def galaxies(self, points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A draw of each galaxy's own value for each point, as (point, galaxy)."""
        drawn, each = [], np.arange(len(self.members))
        for block, terms, _ in self._terms(points):
            running = terms.cumsum(1)
            chosen = (running < running[:, -1:] * rng.random((len(block), 1, len(each)))).sum(1)
            width, place = np.divmod(chosen, len(self._means))
            line, blur = self._line(block)
            wide = np.exp(2 * block[:, 1:2]) * self._widths[width] + blur
            mean, narrow = self._means[place, each], self._variances[place, each]
            shrinkage = narrow / (narrow + wide)
            drawn.append(rng.normal(mean + shrinkage * (line - mean), np.sqrt(shrinkage * wide)))
        ends = np.array([(one.values.min(), one.values.max()) for one in self.members]).T
        return np.clip(self.centre + self.spread * np.concatenate(drawn), *ends)

    def monte_carlo(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each galaxy's variance of ln L, and how many samples carry it: the medians over `points`."""
        lines, blurs = self._line(points)
        variances, carrying = [], []
        for one, line, blur in zip(self.members, lines.T, blurs.T):
            squared = ((one.values - self.centre) / self.spread - line[:, None]) ** 2
            wide = np.exp(2 * points[:, 1:2]) * self._widths[:, None, None] + blur[:, None]
            weights = np.tensordot(self._shares, np.exp(-np.minimum(squared / wide / 2, 300)) / np.sqrt(wide), 1)
            weights *= one.weights
            weights /= weights.sum(1, keepdims=True)
            # A chain's neighbours are alike, so the variance comes from long runs of samples, if that is larger.
            starts = np.unique(np.arange(_BATCHES) * len(one.values) // _BATCHES)
            excess = weights - 1 / len(one.values)
            in_runs = np.sum(np.add.reduceat(excess, starts, axis=1) ** 2, 1) * _BATCHES / (_BATCHES - 1)
            variances.append(np.maximum(np.sum(excess**2, 1), in_runs))
            carrying.append(1 / np.sum(weights**2, 1))
        return np.median(variances, axis=1), np.median(carrying, axis=1)

    def named(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """In the user's units, with the mean at x = 0."""
        mean, scatter = self.centre + self.spread * points[:, 0], self.spread * np.exp(points[:, 1])
        if self.size == 2:
            return {"mean": mean, "scatter": scatter}
        slope = points[:, 2] * self.spread / self.x_spread
        return {"mean": mean - slope * self.pivot, "slope": slope, "scatter": scatter}

    def _line(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where the relation expects each galaxy, and the variance that the error of its x adds."""
        x, variance = self._x, np.zeros(len(self._x))
        if self.size == 5:  # errors spread x out, which would flatten the slope (Kelly 2007)
            kept = 1 / (1 + self._x_variance * np.exp(-2 * points[:, 4:]))
            x, variance = points[:, 3:4] + kept * (x - points[:, 3:4]), kept * self._x_variance
        slope = points[:, 2:3] if self.size > 2 else np.zeros((len(points), 1))
        return points[:, :1] + slope * x, slope**2 * variance

    def _terms(self, points: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Blocks of points; the parts of their likelihoods as (point, width and bin, galaxy); the ln of the largest."""
        step = max(1, _BLOCK // (self._means.size * len(self._widths)))
        log_shares = (np.log(self._shares)[:, None, None] + self._log_shares).astype(np.float32)
        for first in range(0, len(points), step):
            block = points[first : first + step]
            line, blur = self._line(block)
            wide = np.exp(2 * block[:, 1, None, None]) * self._widths[:, None] + blur[:, None]
            variance = wide.astype(np.float32)[:, :, None] + self._variances
            terms = (self._means - line.astype(np.float32)[:, None, None]) ** 2 / variance
            terms += np.log(variance)
            terms = (log_shares - terms / 2).reshape(len(block), -1, len(self._x))
            peak = terms.max(1)
            terms -= peak[:, None]
            yield block, np.exp(np.maximum(terms, -60, out=terms), out=terms), peak


def _binned(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
    """The samples as a few narrow Gaussians: the ln weight, the mean and the variance of each bin."""
    places, count = np.searchsorted(np.quantile(values, _EDGES), values), len(_EDGES) + 1
    shares = np.maximum(np.bincount(places, weights, count), 1e-300)
    means = np.bincount(places, weights * values, count) / shares
    variances = np.bincount(places, weights * (values - means[places]) ** 2, count) / shares
    # Neighbours must overlap, or a bin of one sample would be a spike for a scatter near zero to fall into.
    if (held := shares > 1e-300).sum() > 1:
        variances[held] = np.maximum(variances[held], (np.gradient(means[held]) / 2) ** 2)
    return np.log(shares), means, variances + 1e-12
