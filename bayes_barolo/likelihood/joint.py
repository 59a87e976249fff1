"""The observations of one galaxy: what they can tell together, what they share, and how their frames relate."""

from dataclasses import replace

import numpy as np

from ..data import Cube
from ..data.fitsfiles.celestial import converted
from ..data.frames import stretch_of, velocity_of
from ..errors import OptionError
from ..models.galaxy.galaxy import Effect, Galaxy, Rows
from ..models.galaxy.parameters import Parameter
from ..models.galaxy.priors import Normal
from ..models.rings import GEOMETRY
from .observations import Observation
from .options import ModelOptions

SHARED = ("vrot", *GEOMETRY)
_ASTROMETRY = 0.25  # of the wider beam: about how well two instruments are registered on an extended source
_ZERO_POINT = 0.3  # of the wider channel, and at least:
_LEAST_ZERO_POINT = 5.0  # km/s: about what a wavelength calibration is good to


class Frame(Effect):
    """`matrix` and `origin` take (x0, y0, vsys) across. Instruments disagree a little, so each gets an offset.

    `dx` and `dy` are arcsec to the east and north, which `sky` makes from pixels.
    """

    changes = ("x0", "y0", "vsys")

    def __init__(self, matrix: np.ndarray, origin: np.ndarray, sky: np.ndarray, astrometry: float, zero_point: float):
        self._matrix, self._origin, self._to_pixels = matrix, origin, np.linalg.inv(sky)
        self.parameters = tuple(
            Parameter(name, unit, 0.0, 0.1 * error, Normal(0.0, error), nuisance=True)
            for name, unit, error in (
                ("dx", "arcsec", astrometry),
                ("dy", "arcsec", astrometry),
                ("dv", "km/s", zero_point),
            )
        )

    def across(self, x0: np.ndarray, y0: np.ndarray, vsys: np.ndarray) -> list[np.ndarray]:
        return [a * x0 + b * y0 + c * vsys + origin for (a, b, c), origin in zip(self._matrix, self._origin)]

    def apply(self, rows: Rows, values: np.ndarray, radii: np.ndarray) -> None:
        offsets = np.c_[values[:, :2] @ self._to_pixels.T, values[:, 2]]
        for k, (name, moved) in enumerate(zip(self.changes, self.across(*(rows[name] for name in self.changes)))):
            rows[name] = moved + offsets[:, k : k + 1]


def options_for(number: int, options: ModelOptions) -> ModelOptions:
    """One cube's view of the priors: "tracer1_vdisp" is the second cube's "vdisp", and "vcirc" the rings' "vrot"."""
    common = {name.replace("vcirc", "vrot"): prior for name, prior in options.priors.items()}
    own = {
        name.removeprefix(f"tracer{number}_"): p for name, p in common.items() if name.startswith(f"tracer{number}_")
    }
    return replace(options, priors={name: p for name, p in common.items() if not name.startswith("tracer")} | own)


def with_unmeasurable_held(cubes: list[Cube], options: ModelOptions) -> ModelOptions:
    """An angle that no observation shows is held, unless it has a prior. So is a place that the first does not show."""
    angles = [name for name in ("inc", "pa") if all(name in cube._unmeasurable for cube in cubes)]
    if unknown := [name for name in angles if name not in (*options.given, *options.priors)]:
        raise OptionError(
            f"A slit cannot give {' or '.join(unknown)}. Give each a value (--{unknown[0]}), or a prior (--prior "
            f"{unknown[0]}=norm:60,3) such as an image gives; or fit a cube beside it."
        )
    held = [name for name in cubes[0]._unmeasurable if name not in ("inc", "pa")] + angles
    freed = {*(options.free or ()), *options.priors, *options.per_ring, *options.shared, *options.curves}
    return replace(options, fixed=(*options.fixed, *(name for name in held if name not in freed)))


def same_gas(first: Cube, other: Cube) -> bool:
    """Whether two observations share the dispersion, thickness and wind too, as slits in one line do."""
    slits = [not cube._has_maps for cube in (first, other)]
    return first.lines[0].name == other.lines[0].name and (all(slits) or (any(slits) and first.lines[0].name != "line"))


def joint_names(galaxy: Galaxy, number: int) -> dict[str, str]:
    """The name of each of one cube's parameters in the joint vector. Shared rings hold the circular velocity."""
    own = f"tracer{number}_" if number else ""
    return {name: name.replace("vrot", "vcirc", 1) if name in galaxy.shared else own + name for name in galaxy.names}


def frame_of(other: Observation, first: Observation) -> Frame:
    """It refuses cubes whose galaxies lie apart."""
    here = np.array([first.guess.values[name] for name in Frame.changes])

    lined_up = not all(one.cube._is_placed for one in (first, other))

    def across(x0: float, y0: float, vsys: float) -> np.ndarray:
        if lined_up:  # on the galaxy, since a slit's own place is not known
            moved = np.linalg.solve(other.cube.sky, first.cube.sky @ ([x0, y0] - here[:2]))
            centre = moved + np.array([other.guess.values["x0"], other.guess.values["y0"]])
            return np.r_[centre, velocity_of(other.cube, stretch_of(first.cube, vsys))]
        lon, lat = first.cube.pixel_to_sky(x0, y0)
        place = other.cube.sky_to_pixel(*converted(lon, lat, first.cube.wcs_keywords, other.cube.wcs_keywords))
        return np.array([*place, velocity_of(other.cube, stretch_of(first.cube, vsys))], float)

    advice = "A joint fit needs cubes of one galaxy: check source (--source), and each cube's"
    names = f"{first.cube.name} and {other.cube.name}"
    try:
        there = across(*here)
    except OptionError as error:
        raise OptionError(f"{names} lie in different parts of the sky. {advice} coordinates.") from error
    found, observations = np.array([other.guess.values[name] for name in Frame.changes]), (first, other)
    apart = float(np.linalg.norm(other.cube.sky @ (found - there)[:2]))
    if apart > max(one.guess.extent for one in observations):
        raise OptionError(f"The galaxies in {names} are {apart:.3g} arcsec apart. {advice} coordinates.")
    if abs(found[2] - there[2]) > max(one.guess.speed + 2 * one.guess.values["vdisp"] for one in observations):
        gap = abs(found[2] - there[2])
        raise OptionError(f"The galaxies in {names} are {gap:.0f} km/s apart. {advice} redshift (--redshift) and line.")
    matrix = np.column_stack([across(*(here + step)) - there for step in np.eye(3)])
    astrometry = _ASTROMETRY * max(one.cube.require_beam().fwhm for one in observations)
    zero_point = max(_LEAST_ZERO_POINT, *(_ZERO_POINT * one.cube.channel_width for one in observations))
    frame = Frame(matrix, there - matrix @ here, other.cube.sky, astrometry, zero_point)
    starts = (*other.cube.sky @ (found - there)[:2], found[2] - there[2])
    frame.parameters = tuple(replace(one, start=start) for one, start in zip(frame.parameters, starts))
    return frame
