"""First guesses made good by a quick 3D fit of a simple disc."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import optimize

from .._optimise import climb, widths
from ..data import Line
from ..model.annuli import Annuli
from ..model.normalisation import Azimuthal, FluxMap, Normalisation
from ..model.operator import Operator
from ..model.render import Renderer, Spectra
from .moments import Guess


def line_ratios(lines: tuple[Line, ...], groups: dict[str, float]) -> np.ndarray:
    """Each line's flux, with the strongest of each of `groups` set to the given ratio."""
    strongest = {group: max(line.ratio for line in lines if line.group == group) or 1.0 for group in groups}
    return np.array(
        [line.ratio * (groups[line.group] / strongest[line.group] if line.group in groups else 1) for line in lines]
    )


def smooth_density(guess: Guess, annuli: Annuli, gram: np.ndarray, overlap: np.ndarray) -> Guess:
    """`guess` with the positive profile that best fits the zones' overlaps, bending only where the data insist."""
    radius = annuli.zone_radius
    current = np.log(annuli.zone_means(guess.density(annuli.radius)))
    slope = np.diff(np.eye(len(radius)), axis=0) / np.diff(radius)[:, None]
    bend = np.diff(slope, axis=0) * np.median(np.diff(radius)) / 0.25
    scale = np.sqrt(np.maximum(gram.diagonal(), 0) + 25)

    def cost(step: np.ndarray) -> tuple[float, np.ndarray]:
        amplitude, bends = np.exp(step / scale), bend @ (current + step / scale)
        pull = gram @ amplitude - overlap
        value = amplitude @ (pull - overlap) / 2 + 2 * np.log1p(bends**2 / 3).sum()
        return value, (pull * amplitude + bend.T @ (4 * bends / (3 + bends**2))) / scale

    common = np.log(np.clip(overlap.sum() / max(gram.sum(), 1e-30), 0.03, 30))
    limits = optimize.Bounds((common - 5) * scale, (common + 5) * scale)
    found = optimize.minimize(cost, common * scale, jac=True, method="L-BFGS-B", bounds=limits, options={"maxiter": 80})
    log_density = np.log(guess.density(radius)) + found.x / scale
    return replace(guess, profile_radius=radius, log_density=np.maximum(log_density, log_density.max() - 6))


class Pilot:
    """Fits a `Guess` to the data of an operator. Parameters in `held` stay as they are."""

    def __init__(
        self,
        operator: Operator,
        guess: Guess,
        held: set[str],
        zone_edges: np.ndarray,
        layer: str,
        spacing: float = 1.0,
    ) -> None:
        self.operator, self.guess = operator, guess
        self.annuli = Annuli.sample(zone_edges, guess.table, operator.instrument, layer, spacing)
        self._renderer = Renderer(operator.instrument, operator.grid, self.annuli, operator.kept, by_zone=True)
        instrument, now = operator.instrument, guess.values
        beam, width = (
            instrument.fwhm / instrument.grid.spacing * instrument.grid.step,
            instrument.channel_width,
        )
        wander, span = beam * (1 + 0.4 * guess.reach / instrument.fwhm), np.ptp(instrument.edges)
        ranges = {  # a small step, and the bounds
            "x0": (0.02 * beam, now["x0"] - wander, now["x0"] + wander),
            "y0": (0.02 * beam, now["y0"] - wander, now["y0"] + wander),
            "vsys": (0.1 * width, instrument.edges.min(), instrument.edges.max()),
            "inc": (1.0, 10.0, 89.0),
            "pa": (1.0, now["pa"] - 120, now["pa"] + 120),
            "vdisp": (0.1 * width, 0.15 * width, span / 3),
            "speed": (0.1 * width, 0.0, span / 2),
            "turnover": (0.1, np.log(min(0.1 * instrument.fwhm, guess.reach / 30)), np.log(3 * guess.reach)),
        } | dict.fromkeys(guess.ratios, (0.01, 0.0, 5.0))
        self._names = [name for name in ranges if name not in held]
        self._steps, self._low, self._high = np.array([ranges[name] for name in self._names]).T

    @cached_property
    def azimuthal(self) -> Azimuthal:
        return Azimuthal(self.operator, self.annuli.zones)

    def render(self, guess: Guess | None = None) -> Spectra:
        guess = guess or self.guess
        ratios = line_ratios(self.operator.instrument.lines, guess.ratios)
        return self._renderer.render(guess.table(self.annuli.radius), ratios=ratios)

    def fit_density(self, flux_map: FluxMap | None = None) -> None:
        """With `flux_map`, of the smooth disc that lies under its knots."""
        if flux_map is None:
            self.azimuthal.anchor(self.render())
        system = (flux_map or self.azimuthal).system(self.render(), self.operator.nominal)
        self.guess = smooth_density(self.guess, self.annuli, *system)

    def fit_kinematics(self, normalisation: Normalisation, tolerance: float = 0.3) -> None:
        def log_likelihood(vector: np.ndarray) -> float:
            return normalisation.log_likelihood(self.render(self._with(vector)), self.operator.nominal)

        now = (
            self.guess.values | self.guess.ratios | {"speed": self.guess.speed, "turnover": np.log(self.guess.turnover)}
        )
        start = np.clip([now[name] for name in self._names], self._low, self._high)
        self._steps = widths(log_likelihood, start, self._steps, self._low, self._high)
        # A real galaxy fits badly by thousands; chasing the last unit of that moves nothing.
        misfit = -2 * (log_likelihood(start) - self.operator.normalisation) - self.operator.covariance.expected_chi2
        best, _ = climb(log_likelihood, start, self._steps, self._low, self._high, tolerance + max(misfit, 0) / 3000)
        self.guess = self._with(best)

    def _with(self, vector: np.ndarray) -> Guess:
        new, old = dict(zip(self._names, vector.tolist())), self.guess
        return replace(
            old,
            values={name: new.get(name, value) for name, value in old.values.items()},
            ratios={name: new.get(name, value) for name, value in old.ratios.items()},
            speed=new["speed"],
            turnover=float(np.exp(new["turnover"])),
        )
