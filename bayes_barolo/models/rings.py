"""Ring parameters, ring layouts, and how values run between ring centres."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._units import as_array, as_float
from ..errors import OptionError
from ..quantities import QUANTITIES

GEOMETRY = ("x0", "y0", "vsys", "inc", "pa")
UNITS = {name: QUANTITIES[name].unit for name in (*GEOMETRY, *QUANTITIES)}
# A parameter table has one column an annulus, and one row a quantity. These rows may follow: the third harmonic of
# the velocity in the plane, and the share of the light that is in a wind, with that wind's dispersion and velocity.
DEPARTURE_ROWS = ("flow_cos3", "flow_sin3", "wind_share", "wind_vdisp", "wind_shift")
ROW = {name: row for row, name in enumerate((*UNITS, *DEPARTURE_ROWS))}
X0, Y0, VSYS, INC, PA = (ROW[name] for name in ("x0", "y0", "vsys", "inc", "pa"))
VROT, VDISP, VRAD, Z0, DENSITY = (ROW[name] for name in ("vrot", "vdisp", "vrad", "z0", "density"))
FLOW_COS3, FLOW_SIN3, WIND_SHARE, WIND_VDISP, WIND_SHIFT = (ROW[name] for name in DEPARTURE_ROWS)
LIMITS = {name: quantity.limits for name, quantity in QUANTITIES.items()}
MOST_RINGS = 1000  # more is a mistake in the options, and would fill the memory


def checked(name: str, value: Any) -> np.ndarray:
    """A parameter's value or values as plain numbers, refused if impossible."""
    numbers = as_array(value, UNITS[name], name)
    low, high = LIMITS[name]
    if numbers.ndim > 1 or numbers.size == 0:
        raise OptionError(f"{name} (--{name}) must be one value, or one value a ring.")
    if (numbers < low).any() or (numbers > high).any():
        allowed = f"lie between {low:g} and {high:g}" if np.isfinite(high) else "not be negative"
        raise OptionError(f"{name} (--{name}) must {allowed}, but is {value}.")
    return np.unwrap(numbers, period=360) if name == "pa" and numbers.ndim else numbers


@dataclass(frozen=True)
class Rings:
    """Ring centres and the edges between them, in arcsec."""

    radius: np.ndarray
    edges: np.ndarray

    @classmethod
    def even(cls, count: int, width: Any) -> "Rings":
        width = as_float(width, "arcsec", "ring_width")
        if not 1 <= count <= MOST_RINGS or count != int(count):
            raise OptionError(f"rings (--rings) must be a whole number from 1 to {MOST_RINGS}, not {count}.")
        if width <= 0:
            raise OptionError(f"ring_width (--ring-width) must be positive, not {width:g}.")
        return cls((np.arange(count) + 0.5) * width, np.arange(count + 1) * width)

    @classmethod
    def at(cls, radii: Any) -> "Rings":
        radius = np.atleast_1d(as_array(radii, "arcsec", "radii"))
        if not 1 <= len(radius) <= MOST_RINGS or radius[0] < 0 or radius[-1] <= 0 or (np.diff(radius) <= 0).any():
            raise OptionError(f"radii (--radii) must be 1 to {MOST_RINGS} increasing radii, none negative.")
        if len(radius) == 1:
            return cls.even(1, 2 * radius[0])
        middles = (radius[1:] + radius[:-1]) / 2
        return cls(radius, np.r_[max(0.0, 2 * radius[0] - middles[0]), middles, 2 * radius[-1] - middles[-1]])

    def __len__(self) -> int:
        return len(self.radius)

    def interpolator(self, name: str, radii: np.ndarray) -> np.ndarray:
        """The matrix that takes a parameter's ring values to its values at `radii`."""
        if name == "vrot" and len(self) > 1:
            return self._rotation_spline(radii)
        return np.stack([np.interp(radii, self.radius, unit) for unit in np.eye(len(self))], axis=1)

    def profile(self, name: str, values: np.ndarray, radii: np.ndarray) -> np.ndarray:
        """One value for all rings, or one a ring, evaluated at `radii`."""
        if np.size(values) == 1:
            return np.full(len(radii), np.ravel(values)[0], dtype=float)
        if len(values) != len(self):
            raise OptionError(f"{name} has {len(values)} values for {len(self)} rings. Give one, or one a ring.")
        return self.interpolator(name, radii) @ values

    def _rotation_spline(self, radii: np.ndarray) -> np.ndarray:
        # Straight lines cut the knee of a rotation curve, and bias the rings beside it by several per cent.
        # A natural spline from zero, in a coordinate that stretches the centre, follows it.
        from scipy.interpolate import CubicSpline

        stretch = (self.radius[1] - self.radius[0]) / 4
        added = int(self.radius[0] > 0)
        knots = np.arcsinh(np.r_[np.zeros(added), self.radius] / stretch)
        spline = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
        wanted = np.arcsinh(radii / stretch)
        beyond = np.maximum(wanted - knots[-1], 0)
        return (spline(wanted - beyond) + beyond[:, None] * spline(knots[-1], 1))[:, added:]
