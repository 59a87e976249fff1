"""How real galaxies depart from a thin, flat disc in circular motion. docs/real-galaxies.md gives the priors.

Each is always in the model: a bar or a thick layer biases vrot and inc well before the residuals show it. Each
prior has much of its weight near zero and reaches as far as real galaxies do, so the data can shrink it.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from .galaxy import Effect, Rows
from .joint_priors import Shrinkable
from .parameters import Parameter
from .priors import LogUniform, Normal, Weibull

_LEAST_BOOST = 0.3  # no bar takes away more of the rotation than this leaves
_COLDEST = 0.05  # σ / V of the coldest gas discs: a guess below it is of a line that is not resolved
_NO_LIMIT = 0.6  # a share: an upper limit this high says nothing
_SHOWN = 3.0  # posterior sigmas from zero at which the data show a departure


@dataclass(frozen=True)
class DiscScales:
    """The sizes that the departures are scaled to."""

    reference: float  # arcsec: the single vdisp, inc and pa hold here
    half_light: float
    extent: float
    beam: float
    speed: float  # km/s: about the rotation, or what dispersion stands in for it
    dispersion: float  # km/s


class Departure(Effect):
    name: ClassVar[str]

    def __init__(self, scales: DiscScales) -> None:
        self.scales = scales

    def describe(self, values: np.ndarray) -> str:
        """What the samples of its parameters show, in a sentence."""
        raise NotImplementedError

    def _shrinkable(
        self, sizes: dict[str, float], unit: str, least: float, most: float, either_or: bool = False
    ) -> tuple[Parameter, ...]:
        """Parameters that are Gaussians of these relative `sizes`, times one scale between `least` and `most`."""
        self.groups += (Shrinkable(tuple(sizes), np.array(list(sizes.values())), least, most, either_or),)
        parameters = []
        for name, size in sizes.items():
            likeness = Normal(0.0, size * np.sqrt(least * most))
            text = f"normal about 0, with a shared width from {size * least:.2g} to {size * most:.2g}"
            parameters.append(Parameter(name, unit, 0.0, likeness.sigma, likeness, grouped=text, nuisance=True))
        return tuple(parameters)


def _at_median(name: str, unit: str, prior: Normal | Weibull | LogUniform) -> Parameter:
    return Parameter(name, unit, float(prior.ppf(0.5)), float(prior.ppf(0.51) - prior.ppf(0.5)), prior, nuisance=True)


def _stands_out(values: np.ndarray) -> bool:
    """Whether samples, as (sample, quantity), lie further from zero than chance would put them."""
    mean = values.mean(0)
    distance = mean @ np.linalg.lstsq(np.atleast_2d(np.cov(values.T)), mean, rcond=None)[0]
    return bool(special.chdtrc(len(mean), distance) < 2 * special.ndtr(-_SHOWN))


def _size(samples: np.ndarray, form: str) -> str:
    low, middle, high = np.quantile(samples, [0.16, 0.5, 0.84])
    return f"{middle:{form}} ({low:{form}} to {high:{form}})"


def _limit(samples: np.ndarray, form: str) -> str:
    return f"{np.quantile(np.abs(samples), 0.95):{form}}"


class Thickness(Departure):
    """A marginally stable disc is about σ / κ thick, with κ = √2 V / R. So cold discs are thin, and hot ones thick."""

    name, changes = "thickness", ("z0",)

    def __init__(self, scales: DiscScales) -> None:
        super().__init__(scales)
        usual = scales.half_light * max(scales.dispersion / scales.speed, _COLDEST) / np.sqrt(2)
        self.parameters = (_at_median("z0", "arcsec", Weibull(0.7, usual, 0.55 * scales.half_light)),)

    def apply(self, rows: Rows, values: np.ndarray, radii: np.ndarray) -> None:
        rows["z0"] = values

    def describe(self, values: np.ndarray) -> str:
        if _stands_out(values):
            return f"The disc is thick: z0 is {_size(values, '.3g')} arcsec."
        return f"No thickness is seen: z0 is under {_limit(values, '.2g')} arcsec (95%)."


class Dispersion(Departure):
    """ln(vdisp) falls by `vdisp_slope` in each half-light radius, and by `vdisp_bend` more near the centre."""

    name, changes = "dispersion", ("vdisp",)

    def __init__(self, scales: DiscScales) -> None:
        super().__init__(scales)
        self.parameters = self._shrinkable({"vdisp_slope": 1.0, "vdisp_bend": 0.6}, "", 0.08, 0.45)

    def shapes(self, radii: np.ndarray) -> np.ndarray:
        x = 4 * np.tanh((radii - self.scales.reference) / self.scales.half_light / 4)  # so that it levels off far out
        return np.array([-x, 2 * (np.exp(-x) - 1 + x) / (1 + np.exp(-x)) ** 0.5])

    @staticmethod
    def _factor(values: np.ndarray, shapes: np.ndarray) -> np.ndarray:
        return np.exp((values @ shapes).clip(-4, 4))

    def apply(self, rows: Rows, values: np.ndarray, shapes: np.ndarray) -> None:
        rows["vdisp"] = rows["vdisp"] * self._factor(values, shapes)

    def describe(self, values: np.ndarray) -> str:
        radii = self.scales.half_light * np.array([0.5, 1.5])
        inner, outer = self._factor(values, self.shapes(radii)).T
        change, span = outer / inner - 1, f"from {radii[0]:.3g} to {radii[1]:.3g} arcsec"
        if _stands_out(np.log1p(change)[:, None]):
            way = "falls" if np.median(change) < 0 else "rises"
            return f"The dispersion {way} by {_size(change * np.sign(np.median(change)), '.0%')} {span}."
        return f"The dispersion changes by {_size(change, '+z.0%')} {span}, which chance could give."


class Warp(Departure):
    """`pa` and `inc` turn in smooth steps, which are likelier in the outer disc. Only `angles` do."""

    name, changes, shared = "warp", ("inc", "pa"), True
    _MOST_STEPS = 10

    def __init__(self, scales: DiscScales, angles: tuple[str, ...] = ("pa", "inc")) -> None:
        super().__init__(scales)
        count = int(np.clip(round(scales.extent / scales.beam / 1.3), 3, self._MOST_STEPS))
        self._angles, self._width = angles, scales.extent / count
        self._middles = (np.arange(count) + 0.75) * self._width
        sizes = self._middles / np.linalg.norm(self._middles)
        steps = {
            f"warp_{angle}_{k}": size * (1.0 if angle == "pa" else 0.85)
            for angle in angles
            for k, size in enumerate(sizes)
        }
        self.parameters = self._shrinkable(steps, "deg", 0.6, max(24.0, 3.5 * count))

    def shapes(self, radii: np.ndarray) -> np.ndarray:
        # Each step spans two widths, so that equal steps add up to an even slope.
        along = ((np.append(self.scales.reference, radii) - self._middles[:, None]) / self._width).clip(-1, 1)
        steps = along - along * np.abs(along) / 2
        return steps[:, 1:] - steps[:, :1]

    def _turns(self, values: np.ndarray, shapes: np.ndarray) -> dict[str, np.ndarray]:
        count = len(shapes)
        return {angle: values[:, k * count : (k + 1) * count] @ shapes for k, angle in enumerate(self._angles)}

    def start_near(self, radii: np.ndarray, pa: np.ndarray) -> dict[str, float]:
        """The single pa and the gentle steps that best give these position angles."""
        names = [one.name for one in self.parameters]
        design = np.c_[np.ones(len(radii)), self._turns(np.eye(len(names)), self.shapes(radii))["pa"].T]
        found = np.linalg.solve(design.T @ design + 0.1 * np.diag(np.arange(design.shape[1]) > 0), design.T @ pa)
        return dict(zip(["pa", *names], found.tolist()))

    def apply(self, rows: Rows, values: np.ndarray, shapes: np.ndarray) -> None:
        for angle, turn in self._turns(values, shapes).items():
            if angle in rows:
                turned = rows[angle] + turn
                rows[angle] = np.maximum(90 - np.abs(90 - turned), 1.0) if angle == "inc" else turned

    def describe(self, values: np.ndarray) -> str:
        radii = np.linspace(0.15, 0.95, 9) * self.scales.extent
        turns, changes = self._turns(values, self.shapes(radii)), {}
        for angle, turn in turns.items():
            first, last = sorted([turn.mean(0).argmin(), turn.mean(0).argmax()])
            changes[angle] = turn[:, last] - turn[:, first]
        turned = " and ".join(f"{angle} by {_size(change, '+z.1f')} degrees" for angle, change in changes.items())
        if _stands_out(np.column_stack(list(changes.values()))):
            return f"The disc is warped: it turns outwards in {turned}."
        if any(np.prod(np.quantile(change, [0.025, 0.975])) > 0 for change in changes.values()):  # as the rings show
            return f"The disc may be warped: it turns outwards in {turned}, which chance could just give."
        limits = " and ".join(f"{_limit(change, '.2g')} degrees in {angle}" for angle, change in changes.items())
        return f"No warp is seen: under {limits} (95%)."


class Bar(Departure):
    """A bisymmetric flow (Spekkens & Sellwood 2007), as a share of the rotation, strongest at `bar_radius`.

    Along the line of sight it is a first harmonic of amplitude (V2t + V2r)/2 and a third of (V2t - V2r)/2. The
    first's cosine cannot be told from rotation; the other three terms show how large it may be.
    """

    name, changes, motion_only, shared = "bar", ("vrot", "vrad"), True, True

    def __init__(self, scales: DiscScales) -> None:
        super().__init__(scales)
        harmonics = {"bar_cos": 1.4, "bar_sin": 1.0, "bar_cos3": 0.25, "bar_sin3": 0.25}
        # Gas discs that are many beams across reach far beyond any bar.
        size = min(scales.half_light, max(1.8 * scales.beam, 0.3 * scales.half_light))
        reach = LogUniform(0.35 * size, 1.2 * size)
        self.parameters = (
            *self._shrinkable(harmonics, "", 0.008, 0.085, either_or=True),
            _at_median("bar_radius", "arcsec", reach),
        )

    @staticmethod
    def _shape(values: np.ndarray, radii: np.ndarray) -> np.ndarray:
        x = radii / values[:, 4:]
        return x * np.exp((1 - x * np.sqrt(x)) / 1.5)

    def boost(self, values: np.ndarray, radii: np.ndarray) -> np.ndarray:
        """The rotation that the data see, over the true one."""
        return np.maximum(1 + values[:, :1] * self._shape(values, radii), _LEAST_BOOST)

    def apply(self, rows: Rows, values: np.ndarray, radii: np.ndarray) -> None:
        # The other terms scale with the rotation that is seen, or a fit could strengthen them by hiding rotation.
        shape = self._shape(values, radii)
        rows["vrot"] = rows["vrot"] * np.maximum(1 + values[:, :1] * shape, _LEAST_BOOST)
        flow = rows["vrot"] * shape
        rows["vrad"] = rows["vrad"] + values[:, 1:2] * flow
        rows["flow_cos3"], rows["flow_sin3"] = values[:, 2:3] * flow, values[:, 3:4] * flow

    def describe(self, values: np.ndarray) -> str:
        strength = np.hypot(*values[:, :2].T) + np.hypot(*values[:, 2:4].T)  # the larger of V2t and V2r
        if _stands_out(values[:, 1:4]):
            radius = np.median(values[:, 4])
            return f"There are bar-like flows of {_size(strength, '.0%')} of the rotation, near {radius:.3g} arcsec."
        return f"No bar-like flow is seen: under {_limit(strength, '.0%')} of the rotation (95%)."


class Wind(Departure):
    """A broad line that does not rotate, which takes `wind_share` of the light at the centre."""

    name, changes, motion_only = "wind", ("vdisp",), True
    _CUT = np.exp(-4.5)  # of the Gaussian, so that the wind ends at three sigmas

    def __init__(self, scales: DiscScales) -> None:
        super().__init__(scales)
        self._radius = min(0.35 * scales.half_light, scales.beam)
        self.parameters = (
            _at_median("wind_share", "", Weibull(0.5, 0.07, 0.95)),
            _at_median("wind_vdisp", "km/s", LogUniform(0.55 * scales.speed, 1.6 * scales.speed)),
            _at_median("wind_shift", "km/s", Normal(-0.15 * scales.speed, 0.25 * scales.speed)),
        )

    def shapes(self, radii: np.ndarray) -> np.ndarray:
        return np.maximum(np.exp(-0.5 * (radii / self._radius) ** 2) - self._CUT, 0) / (1 - self._CUT)

    def apply(self, rows: Rows, values: np.ndarray, shapes: np.ndarray) -> None:
        rows.update(wind_share=values[:, :1] * shapes, wind_vdisp=values[:, 1:2], wind_shift=values[:, 2:])

    def describe(self, values: np.ndarray) -> str:
        if _stands_out(values[:, :1]):
            _, width, shift = np.median(values, axis=0)
            return (
                f"A wind holds {_size(values[:, 0], '.0%')} of the light at the centre, with a dispersion of "
                f"{width:.0f} km/s, shifted by {shift:+.0f} km/s."
            )
        if np.quantile(values[:, 0], 0.95) > _NO_LIMIT:
            return "The data cannot tell whether there is a wind."
        return f"No wind is seen: under {_limit(values[:, 0], '.0%')} of the light at the centre (95%)."
