"""The prior over a parameter vector, and the coordinates in which samplers move.

Working coordinates hold vrot sin(inc) in place of vrot, and the logarithm of scale parameters. The data
measure vrot sin(inc), so this straightens the posterior. The default prior is flat in it too: one flat in
the vrot of each of n rings would favour low inclinations by 1/sin(inc) to the power n.
"""

import numpy as np
from scipy import special

from ..priors import LogUniform, Uniform
from .parameters import Parameter


class Space:
    """Methods take one vector, or an array of them along the first axis."""

    def __init__(self, parameters: list[Parameter]) -> None:
        self.parameters = parameters
        self.names = [parameter.name for parameter in parameters]
        self._logged = np.array([isinstance(p.prior, LogUniform) for p in parameters])
        self._projected = np.flatnonzero([p.projected for p in parameters])
        inclinations = {p.ring: i for i, p in enumerate(parameters) if p.quantity == "inc"}
        self._inc_of = [inclinations.get(p.ring, next(iter(inclinations.values()), 0)) for p in parameters]
        self._inclinations = np.array([self._inc_of[i] for i in self._projected], dtype=int)
        self.low, self.high = self._log(np.array([p.prior.support() for p in parameters], dtype=float).T)
        self.periodic = np.array([p.periodic for p in parameters]) & np.isclose(self.high - self.low, 360)
        self.prior_quantiles = self._log(np.array([p.prior.ppf(np.array([0.16, 0.5, 0.84])) for p in parameters]).T)
        self.prior_width = (self.prior_quantiles[2] - self.prior_quantiles[0]) / 2
        self._flat = flat = np.array([type(p.prior) in (Uniform, LogUniform) and not p.roughness for p in parameters])
        self._flat_log_prior = -np.log((self.high - self.low)[flat]).sum()
        self._shaped = np.flatnonzero(~flat).tolist()
        self.steps = np.minimum(np.where(self._logged, 0.1, [p.step for p in parameters]), self.prior_width)

    def to_working(self, vector: np.ndarray) -> np.ndarray:
        working = self._log(np.asarray(vector, dtype=float))
        working[..., self._projected] *= self._sin_inc(working, self._inclinations)
        working[..., self.periodic] = (working[..., self.periodic] - self.low[self.periodic]) % 360 + self.low[
            self.periodic
        ]
        return working

    def from_working(self, working: np.ndarray) -> np.ndarray:
        vector = np.array(working, dtype=float)
        vector[..., self._projected] /= self._sin_inc(vector, self._inclinations)
        vector[..., self._logged] = np.exp(vector[..., self._logged])
        return vector

    def log_prior_working(self, working: np.ndarray) -> np.ndarray:
        inside = np.all((working >= self.low) & (working <= self.high), axis=-1)
        total = np.where(inside, self._flat_log_prior, -np.inf)
        for i in self._shaped:
            if self.parameters[i].roughness:
                spread, _, mass = self._step_from_previous(working, i)
                step = (working[..., i] - working[..., i - 1]) / spread
                total = total - step**2 / 2 - np.log(np.sqrt(2 * np.pi) * spread * mass)
            else:
                total = total + self.parameters[i].prior.logpdf(working[..., i])
        return total

    def log_prior(self, vector: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            working = self.to_working(vector)
            stretch = np.log(self._sin_inc(working, self._inclinations)).sum(-1) - working[..., self._logged].sum(-1)
            return np.nan_to_num(self.log_prior_working(working) + stretch, nan=-np.inf, neginf=-np.inf)

    def prior_transform(self, unit: np.ndarray) -> np.ndarray:
        unit = np.asarray(unit, dtype=float)
        working = np.where(self._flat, self.low, 0) + unit * np.where(self._flat, self.high - self.low, 0)
        for i in self._shaped:
            working[..., i] = self.parameters[i].prior.ppf(unit[..., i])
        # Inclinations first: the size of a projected step depends on them.
        stepped = [i for i, p in enumerate(self.parameters) if p.roughness]
        for i in sorted(stepped, key=lambda i: self.parameters[i].projected):
            spread, below, mass = self._step_from_previous(working, i)
            value = working[..., i - 1] + spread * special.ndtri(below + unit[..., i] * mass)
            working[..., i] = np.clip(value, self.low[i], self.high[i])
        return self.from_working(working)

    def _step_from_previous(self, working: np.ndarray, i: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A ring's Gaussian step: its size, and the shares of it that fall below and within the bounds."""
        parameter = self.parameters[i]
        spread = np.asarray(parameter.roughness) * (
            self._sin_inc(working, self._inc_of[i]) if parameter.projected else np.ones(())
        )
        below, up_to = (special.ndtr((end[i] - working[..., i - 1]) / spread) for end in (self.low, self.high))
        return spread, below, np.maximum(up_to - below, 1e-300)

    def _log(self, values: np.ndarray) -> np.ndarray:
        values = values.copy()
        values[..., self._logged] = np.log(values[..., self._logged])
        return values

    @staticmethod
    def _sin_inc(vector: np.ndarray, which: np.ndarray | int) -> np.ndarray:
        return np.maximum(np.sin(np.radians(vector[..., which])), 1e-6)
