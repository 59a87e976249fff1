"""First guesses made good by a quick 3D fit of a simple disc."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np
from scipy import optimize, special

from .._optimise import LEAST_CURVATURE, maximise, positive
from .._threads import Mapper
from ..data.spectra.lines import line_ratios
from ..measurement.operator import Operator
from ..models.annuli import Annuli
from ..models.render import Renderer
from ..models.rings import GEOMETRY
from .inclination import InclinationPosterior
from .light_fit import GAIN_BY_CHANCE, ClumpyLight, FluxMap, HeldDisc, SmoothLight
from .moments import Guess

# Of the small steps in `InitialFit`: the optimiser's unit, and a difference that is linear but far above rounding.
_SAFE_STEP, _TINY_STEP = 10.0, 0.05
_COS2_STEP = 0.002  # such a difference in cos²(inc)
_INCLINATIONS = (5.0, 89.0)  # degrees: face-on, vrot means nothing; edge-on, a thin disc has no area
_CLUMPY = 0.15  # of the light: fainter clumps do not mislead the first guess
_TRIAL_INCLINATIONS = (40.0, 62.0)  # degrees: between them they lead to most discs
_DISAGREE = 2.0  # standard errors
_EVIDENCE_SCATTER = 3.0  # in ln Z, between maps that are learnt about much the same disc
_INSIDE = 0.998  # of a range: a value on a bound starts this far in, as the bound itself lies at infinity
_MOST_STEPS = 40  # a fit that needs more is lost
_EXCESS_A_UNIT = 3000  # a real galaxy fits badly by thousands in χ², and chasing the last unit of that moves nothing
_BEND = 0.25  # the usual change in the slope of ln density, zone to zone. Round: less hides a ring, more fits noise.

Misfit = Callable[[np.ndarray], float]  # the factor by which variances grow, for what a model cube leaves of the data


def smooth_density(guess: Guess, annuli: Annuli, gram: np.ndarray, overlap: np.ndarray) -> Guess:
    """`guess` with the positive profile that best fits the zones' overlaps, bending only where the data insist."""
    radius = annuli.zone_radius
    current = np.log(annuli.zone_means(guess.density(annuli.radius)))
    slope = np.diff(np.eye(len(radius)), axis=0) / np.diff(radius)[:, None]
    bend = np.diff(slope, axis=0) * np.median(np.diff(radius)) / _BEND
    scale = np.sqrt(np.maximum(gram.diagonal(), 0) + 25)  # steps of about a sigma, and of at most 0.2 in ln density

    def cost(step: np.ndarray) -> tuple[float, np.ndarray]:
        amplitude, bends = np.exp(step / scale), bend @ (current + step / scale)
        weighted_residual = gram @ amplitude - overlap
        # χ²/2, and Student's t with 3 degrees of freedom on each bend, whose tails allow an edge or a hole.
        value = amplitude @ (weighted_residual - overlap) / 2 + 2 * np.log1p(bends**2 / 3).sum()
        return value, (weighted_residual * amplitude + bend.T @ (4 * bends / (3 + bends**2))) / scale

    # The limits only keep the exponentials in range. A zone may move by e⁵, and end e⁶, or 400, times under the peak:
    # no data show fainter light, and at zero a zone could not come back.
    common = np.log(np.clip(overlap.sum() / max(gram.sum(), 1e-30), 0.03, 30))
    limits = optimize.Bounds((common - 5) * scale, (common + 5) * scale)
    found = optimize.minimize(cost, common * scale, jac=True, method="L-BFGS-B", bounds=limits, options={"maxiter": 80})
    log_density = np.log(guess.density(radius)) + found.x / scale
    return replace(guess, profile_radius=radius, log_density=np.maximum(log_density, log_density.max() - 6))


class InitialFit:
    """Fits a `Guess` to the data of an operator. What is `held` stays as it is.

    The light is solved for at each step: as a smooth disc, or with a flux map.
    """

    def __init__(
        self,
        operator: Operator,
        guess: Guess,
        held: set[str],
        zone_edges: np.ndarray,
        layer: str,
        threads: Mapper = map,
    ) -> None:
        self.operator, self.guess, self._held, self._layer, self._threads = operator, guess, held, layer, threads
        self.annuli = Annuli.sample(zone_edges, guess.table, operator.instrument, layer, 1.0)
        self.flux_map: FluxMap | None = None
        self._last: tuple[np.ndarray, SmoothLight, np.ndarray, np.ndarray] | None = None
        self._renderer = Renderer(operator.instrument, operator.grid, self.annuli, operator.kept)
        instrument, now = operator.instrument, guess.values
        beam = instrument.fwhm / instrument.grid.spacing * instrument.grid.step
        width = instrument.channel_width
        # Round choices: the steps are about what good data can tell, and the bounds only keep a lost fit on the galaxy.
        wander, span = beam * (1 + 0.4 * guess.reach / instrument.fwhm), np.ptp(instrument.edges)
        ranges = {  # a small step, and the bounds
            "x0": (0.02 * beam, now["x0"] - wander, now["x0"] + wander),
            "y0": (0.02 * beam, now["y0"] - wander, now["y0"] + wander),
            "vsys": (0.1 * width, instrument.edges.min(), instrument.edges.max()),
            "inc": (1.0, *_INCLINATIONS),
            "pa": (1.0, now["pa"] - 120, now["pa"] + 120),
            "vdisp": (0.1 * width, 0.15 * width, span / 3),
            "speed": (0.1 * width, 0.0, span / 2),
            "turnover": (0.1, np.log(min(0.1 * instrument.fwhm, guess.reach / 30)), np.log(3 * guess.reach)),
        } | dict.fromkeys(guess.ratios, (0.01, 0.0, 5.0))
        self._names = [name for name in ranges if name not in held]
        steps, low, high = np.array([ranges[name] for name in self._names]).T
        self._middle, self._half, self._safe_steps = (high + low) / 2, (high - low) / 2, _SAFE_STEP * steps

    def light(self, guess: Guess | None = None) -> SmoothLight:
        disc = self._disc(guess or self.guess)
        return ClumpyLight(self.flux_map, disc) if self.flux_map else SmoothLight(self.operator, disc)

    def under_clumps(self, outline: Guess, misfit: Misfit = lambda cube: 1.0) -> "InitialFit | None":
        """The disc under a free flux map, which leaves its shape and centre to the kinematics; None without clumps.

        A few clumps can pass for a disc of another shape or centre, and a map that is learnt there holds the fit to it.
        So where they are bright, it is also sought from the galaxy's `outline`.
        """
        best = self._mapped_from(self.guess)
        if not best.flux_map or not best.flux_map.has_clumps:
            return None
        if best.flux_map.clump_share > _CLUMPY and not self._held.issuperset(GEOMETRY):
            fresh = replace(self.guess, values=outline.values, speed=outline.speed, turnover=outline.turnover)
            fresh = replace(fresh, profile_radius=outline.profile_radius, log_density=outline.log_density)
            if "inc" not in self._held:
                untried = max(_TRIAL_INCLINATIONS, key=lambda inc: abs(inc - self.guess.values["inc"]))
                fresh = replace(fresh, values=fresh.values | {"inc": untried})
            trial = self._mapped_from(fresh)
            # Each map is fitted to its own disc, so a small gain is chance, and may be a map that hides a wrong disc.
            if trial.light().log_likelihood > best.light().log_likelihood + GAIN_BY_CHANCE:
                best = trial
        best.fit_kinematics(0.5)
        best.average_over_inclination(misfit)
        best.fit_density()
        change = abs(best.guess.cos2_inc - self.guess.cos2_inc)
        return self._reconciled(best) if change > _DISAGREE * self.guess.cos2_inc_error > 0 else best

    def _reconciled(self, mapped: "InitialFit") -> "InitialFit":
        """Averages the inclination under the map with that of this smooth disc, each by its evidence.

        A map is held while its disc is fitted, so that the disc's error is too small; and a disc can tilt without end
        if the map makes up for it. So here each has a map of its own, and pays for the light that it leaves to that.
        """
        own = self._mapped_from(self.guess, held={"inc"})
        scores = []
        for fit in (own, mapped):
            assert fit.flux_map
            if fit is mapped:
                fit.flux_map.learn(fit._disc(fit.guess))
            scores.append(fit.light().log_likelihood - GAIN_BY_CHANCE * np.log(fit.flux_map.clump_share))
        cos2, errors = np.transpose([(fit.guess.cos2_inc, fit.guess.cos2_inc_error) for fit in (own, mapped)])
        weights = special.softmax(np.array(scores) / _EVIDENCE_SCATTER + np.log(1 - cos2) / 2)  # the prior is sin i
        error = float(np.sqrt(weights @ (errors**2 + (cos2 - weights @ cos2) ** 2)))
        best = (own, mapped)[weights.argmax()]
        best.guess = replace(best.guess.tilted_to(weights @ cos2), cos2_inc_error=error)
        best.fit_density()
        return best

    def _mapped_from(self, guess: Guess, held: Iterable[str] = ()) -> "InitialFit":
        edges = self.annuli.zone_edges
        fit = InitialFit(self.operator, guess, self._held.union(held), edges, self._layer, self._threads)
        fit.flux_map = FluxMap(self.operator, fit._disc(guess))
        if fit.flux_map.has_clumps:
            fit.fit_kinematics(1.5)  # roughly: the map was learnt about the wrong disc
            fit.fit_density()
            fit.flux_map.learn(fit._disc(fit.guess))
        return fit

    def fit_all_light(self) -> None:
        """Gives up the map, so that the profile holds the clumps' light too."""
        self.flux_map = None
        self.fit_density()

    def fit_density(self) -> None:
        """Of the smooth disc, which lies under any clumps."""
        self.guess = smooth_density(self.guess, self.annuli, *self.light().zone_system())

    def fit_kinematics(self, tolerance: float) -> None:
        """`tolerance` is in ln L, where one sigma in one parameter is 0.5."""
        guess = self.guess
        now = guess.values | guess.ratios | {"speed": guess.speed, "turnover": np.log(guess.turnover)}
        inside = np.clip(([now[name] for name in self._names] - self._middle) / self._half, -_INSIDE, _INSIDE)
        # A unit of a point is a safe step from here; but near a bound, no more than multiplies the room by e.
        self._stretch, self._last = np.minimum(self._safe_steps / (self._half * (1 - inside**2)), 0.5), None
        start = np.arctanh(inside) / self._stretch
        light = self._derivatives(start)[0]
        tolerance += max(light.chi2 - self.operator.covariance.expected_chi2 / light.noise, 0) / _EXCESS_A_UNIT
        self._best = maximise(self, start, tolerance / 3, steps=_MOST_STEPS).point  # later steps gain too
        self.guess = self._at(self._best)

    def average_over_inclination(self, misfit: Misfit) -> None:
        """Follows `fit_kinematics`. Moves from the best inc to its posterior mean, and records its error."""
        if "inc" not in self._names:
            return
        guess, place = self.guess, self._names.index("inc")
        light, changes, gradient = self._derivatives(self._best)
        changes, gradient = changes.copy(), gradient.copy()
        # Against inc itself the gradient vanishes at face-on, where the optimiser may therefore have stalled.
        cos2 = guess.cos2_inc
        step = _COS2_STEP if cos2 < 0.5 else -_COS2_STEP
        changes[place], gradient[place] = (one / step for one in light.moved(self._disc(guess.tilted_to(cos2 + step))))
        covariance = np.linalg.inv(positive(light.fisher(changes)) + LEAST_CURVATURE * np.eye(len(gradient)))[place]
        error = float(np.sqrt(covariance[place] * misfit(light.cube)))
        inc = float(np.clip(InclinationPosterior(cos2 + covariance @ gradient, error).mean(), *_INCLINATIONS))
        # The other parameters follow as they are correlated with it.
        moved = self._at(self._best + covariance / covariance[place] * (np.cos(np.radians(inc)) ** 2 - cos2))
        self.guess = replace(moved, values=moved.values | {"inc": inc}, cos2_inc_error=error)

    def gradient(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For `maximise`, of one point."""
        light, _, gradient = self._derivatives(points[0])
        return np.array([light.log_likelihood]), gradient[None]

    def curvature(self, point: np.ndarray) -> np.ndarray:
        light, changes, _ = self._derivatives(point)
        return positive(light.fisher(changes)) + LEAST_CURVATURE * np.eye(len(point))

    def _derivatives(self, point: np.ndarray) -> tuple[SmoothLight, np.ndarray, np.ndarray]:
        """The light at `point`, and the derivatives of its cube and of ln L."""
        if self._last is None or not np.array_equal(point, self._last[0]):
            light, step = self.light(self._at(point)), _TINY_STEP / _SAFE_STEP
            near = [self._disc(self._at(one)) for one in point + step * np.eye(len(point))]
            cubes, gains = map(np.array, zip(*self._threads(light.moved, near)))
            self._last = point, light, cubes / np.float32(step), gains / step
        return self._last[1:]

    def _at(self, point: np.ndarray) -> Guess:
        """A point is unbounded: each range's ends lie at infinity."""
        values = self._middle + self._half * np.tanh(point * self._stretch)
        new, old = dict(zip(self._names, values.tolist())), self.guess
        return replace(
            old,
            values={name: new.get(name, value) for name, value in old.values.items()},
            ratios={name: new.get(name, value) for name, value in old.ratios.items()},
            speed=new["speed"],
            turnover=float(np.exp(new["turnover"])),
        )

    def _disc(self, guess: Guess) -> HeldDisc:
        ratios = line_ratios(self.operator.instrument.lines, guess.ratios)
        return HeldDisc(self._renderer, self._renderer.model(guess.table(self.annuli.radius), ratios))
