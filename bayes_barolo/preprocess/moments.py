"""Rough parameters from the moments of the detected emission."""

from dataclasses import dataclass, field, replace

import numpy as np

from ..data import HANNING, Line
from ..models.field import Field
from ..models.rings import UNITS

_SIDES_AGREE = 35.0  # degrees between the axes of the two sides: a round limit, beyond which one is a clump or noise


@dataclass(frozen=True)
class Guess:
    """A flat disc with an arctangent rotation curve and one dispersion."""

    values: dict[str, float]  # x0, y0, vsys, inc, pa, vdisp, vrad, z0
    speed: float  # vrot sin(inc), at half of `reach`
    turnover: float
    reach: float  # how far along the major axis emission was detected
    profile_radius: np.ndarray
    log_density: np.ndarray
    ratios: dict[str, float] = field(default_factory=dict)
    cos2_inc_error: float = 0.0  # the standard error of cos²(inc); zero if inc was not measured

    def vrot(self, radii: np.ndarray) -> np.ndarray:
        shape = np.arctan(radii / self.turnover) / np.arctan(self.reach / 2 / self.turnover)
        return shape * self.speed / np.sin(np.radians(max(self.values["inc"], 5.0)))  # finite when face-on

    def density(self, radii: np.ndarray) -> np.ndarray:
        inner_slope = np.diff(self.log_density[:2])[0] / np.diff(self.profile_radius[:2])[0]
        inwards = inner_slope * np.minimum(radii - self.profile_radius[0], 0)
        # The first slope goes on to the centre, within round limits, lest one faint ring make a spike or a hole.
        return np.exp(np.interp(radii, self.profile_radius, self.log_density) + np.clip(inwards, -2, 1))

    def at(self, name: str, radii: np.ndarray) -> np.ndarray:
        """A quantity that the guess knows nothing of is zero."""
        return getattr(self, name)(radii) if hasattr(self, name) else np.full(len(radii), self.values.get(name, 0.0))

    def table(self, radii: np.ndarray) -> np.ndarray:
        return np.array([self.at(name, radii) for name in UNITS])

    def reaching(self, reach: float) -> "Guess":
        """The same disc, with another `reach`."""
        speed = self.speed * np.arctan(reach / 2 / self.turnover) / np.arctan(self.reach / 2 / self.turnover)
        return replace(self, reach=reach, speed=float(speed))

    @property
    def cos2_inc(self) -> float:
        return float(np.cos(np.radians(self.values["inc"])) ** 2)

    def tilted_to(self, cos2_inc: float) -> "Guess":
        """The same disc and the same vrot sin(inc), with another inclination."""
        return replace(self, values=self.values | {"inc": float(np.degrees(np.arccos(np.sqrt(cos2_inc))))})

    @property
    def extent(self) -> float:
        """The radius that holds nearly all of the light, freed of the beam."""
        return self.enclosing(0.98)  # 5.8 scale lengths of an exponential disc

    def enclosing(self, share: float) -> float:
        radii = np.linspace(0, self.reach, 200)
        enclosed = np.cumsum(radii * self.density(radii))
        return float(np.interp(share, enclosed / enclosed[-1], radii))


def moment_guess(field: Field, held: dict[str, float]) -> Guess:
    """The paper's estimates, from the masked data. Values in `held` are taken as known."""
    instrument = field.instrument
    # Voxels noisier than is typical count for less. Quieter ones do not count for more, which would bend the shape.
    light = np.where(field.mask, field.data, 0)
    light /= np.maximum(field.sigma, 1) ** 2
    spectrum = np.convolve(light.sum((1, 2), dtype=float), HANNING)[1:-1]
    wide = instrument.velocity[spectrum >= 0.2 * spectrum.max()]  # the customary W20
    blended = [line for line in instrument.lines if abs(line.shift) < np.ptp(wide)] or instrument.lines[:1]
    shift = np.average([line.shift for line in blended], weights=[line.ratio for line in blended])

    light = np.maximum(light, 0)
    flux = light.sum(0, dtype=float)
    lit = flux > 0
    weight = flux[lit]
    velocity = np.tensordot(instrument.velocity.astype(np.float32), light, 1)[lit] / weight
    x, y = (axis[lit] for axis in instrument.grid.pixels())
    x0, y0 = held.get("x0", np.average(x, weights=weight)), held.get("y0", np.average(y, weights=weight))
    east, north = instrument.grid.file_sky @ [x - x0, y - y0]

    # Weighting positions by velocity points along the major axis even where a fitted plane would tilt.
    motion = weight * (velocity - np.average(velocity, weights=weight))
    pa = held.get("pa", np.degrees(np.arctan2(motion @ east, motion @ north)) % 360)
    major, minor = (axis[lit] for axis in instrument.grid.disc_axes(x0, y0, pa))
    # Second moments less the beam's, which leaves nothing of an unresolved disc: so at least a fifth of the beam's
    # sigma.
    length, breadth = (
        max(np.average(axis**2, weights=weight) - instrument.resolution**2, (0.2 * instrument.resolution) ** 2)
        for axis in (major, minor)
    )
    # Near face-on the shape says little and vrot runs away; near edge-on the shape is the layer's thickness.
    inc = held.get("inc", np.clip(np.degrees(np.arccos(np.sqrt(min(breadth / length, 1)))), 25, 82))
    reach = max(float(np.quantile(np.abs(major), 0.998)), instrument.fwhm)  # all but a few stray pixels

    # From here on the shares are round, for a usual disc. They are only where `InitialFit` starts.
    half_width = max(np.ptp(wide) / 2, instrument.channel_width)
    values = {"x0": x0, "y0": y0, "vsys": (wide.min() + wide.max()) / 2 - shift, "inc": inc, "pa": pa}
    values |= {"vdisp": max(0.15 * half_width, 0.5 * instrument.channel_width), "vrad": 0.0, "z0": 0.0} | held
    radii, scale = np.array([0.0, 3 * reach]), np.sqrt(length / 2)
    central = weight.sum() * instrument.channel_width * instrument.grid.spacing**2 / (2 * np.pi * scale**2)
    return Guess(
        {name: float(value) for name, value in values.items()},
        speed=0.75 * half_width,
        turnover=reach / 6,
        reach=reach,
        profile_radius=radii,
        log_density=np.log(central) - radii / scale,
        ratios=usual_ratios(instrument.lines),
    )


def usual_ratios(lines: tuple[Line, ...]) -> dict[str, float]:
    """Of the strongest line in each group."""
    return {line.group: line.ratio for line in sorted(lines, key=lambda one: one.ratio) if line.group}


def outline_guess(field: Field, held: dict[str, float]) -> Guess:
    """The same estimates with the bright parts cut down, so that they follow the outline and not a clump."""
    # A round share: clumps are the top of the voxels, and the outline the rest.
    ceiling = np.quantile(field.data[field.mask], 0.7)
    return moment_guess(replace(field, data=np.minimum(field.data, ceiling)) if ceiling > 0 else field, held)


def kinematic_axes(field: Field, guess: Guess, edges: np.ndarray) -> np.ndarray:
    """On each circular annulus of the sky, the pa of the fastest gas; NaN unless both sides agree on it.

    A ring touches the circle of its own radius on its major axis, so this needs no inclination, and follows a warp.
    """
    instrument, values = field.instrument, guess.values
    light = np.where(field.mask & (field.data > 0), field.data, np.float32(0))
    flux = light.sum(0)
    lit = flux > 0
    velocity = np.tensordot(instrument.velocity.astype(np.float32), light, 1)[lit] / flux[lit] - values["vsys"]
    north, east = (axis[lit] for axis in instrument.grid.disc_axes(values["x0"], values["y0"], 0.0))
    annulus, angle = np.digitize(np.hypot(north, east), edges), np.arctan2(east, north)
    sides = []
    for sign in (1, -1):
        # The fourth power picks the gas within some 30 degrees of the major axis. The cap keeps noise from ruling.
        weight = np.clip(sign * velocity / max(guess.speed, instrument.channel_width), 0, 1.5) ** 4
        cos, sin = (np.bincount(annulus, weight * part(angle), len(edges) + 1)[1:-1] for part in (np.cos, np.sin))
        sides.append(sign * (cos + 1j * sin))
    agree = (np.abs(np.angle(sides[0] * sides[1].conj(), deg=True)) < _SIDES_AGREE) & (sides[0] * sides[1] != 0)
    return np.where(agree, np.angle(sides[0] + sides[1], deg=True), np.nan)
