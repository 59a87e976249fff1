"""A circular velocity that was worked out elsewhere: arrays, or a text table such as SPARC's."""

import hashlib
import os
import re
from pathlib import Path
from typing import Any, ClassVar

import astropy.units as u
import numpy as np
from scipy.interpolate import PchipInterpolator

from .._plaintext.tables import TextTable
from .._units import SPEED_OF_LIGHT, as_array
from ..errors import OptionError, keep_assumptions, kept_assumptions, warn_of_assumption
from ..models.galaxy.priors import LogUniform
from .component import Component
from .context import Context, checked_distance
from .parameters import Coefficient

_ROUNDING = 0.01  # radii or distances that differ by less are the same
_WIDEST = 1000.0  # kpc: no disc is so wide, so the values are in pc
_FASTEST = SPEED_OF_LIGHT / 100  # no galaxy turns so fast, so the values are in m/s
_RADIUS_HEADING = re.compile(
    r"(^| )(r|rad|radius|radii|r(gal|gc|maj|ring|kpc|pc|arcsec|arcmin)|dist(ance)?)(?![a-z])", re.IGNORECASE
)
_RADIUS_UNIT = re.compile(
    r"(?:(?<![a-z/])|(?<=\br))(kpc|pc|arcsec|arcmin|deg)(?:onds?|utes?|rees?|s)?(?![a-z])", re.IGNORECASE
)
_METRES_A_SECOND = re.compile(r"(?<![a-z])m ?(/s|s\^?-1)", re.IGNORECASE)
_KM_A_SECOND = re.compile(r"km ?(/ ?s|s\^?-1)", re.IGNORECASE)
_DISTANCE = re.compile(r"distance\s*[=:]\s*(\d+(?:[.,]\d+)?)\s*Mpc", re.IGNORECASE)


class Tabulated(Component):
    """A component whose Vc² is `factor` × V|V|, with V from arrays or a text file. A negative V pulls outwards.

    Parameters
    ----------
    radius : array or quantity, optional
        Increasing radii in kpc, or as angles. They must reach the edge of the last ring.
        ``Tabulated("file.dat", "Vdisk")`` is short for `file` and `column`.
    velocity : array or quantity, optional
        V at those radii, in km/s.
    factor : float or distribution, optional
        For example a mass-to-light ratio. A number is fixed, and a scipy distribution is a prior; left out, a
        broad one.
    file : path, optional
        A text table, such as SPARC's, instead of the arrays. The radii are the column headed Rad, R, Rgal or the
        like, or else the first. Units are read from the headings.
    column : str or int, optional
        The heading of the velocities, or their column's number from 1. A table of two columns needs none.
    distance : float or quantity, optional
        The distance in Mpc that the table assumed. If given, its kpc and V² are scaled to the model's distance, as
        befits a mass that was measured from a flux.
    dark : bool
        Whether it counts as dark matter.
    """

    _PARAMETERS: ClassVar = {"factor": Coefficient(0, 1e3, LogUniform(0.05, 10))}

    def __init__(
        self,
        radius: Any = None,
        velocity: Any = None,
        factor: Any = None,
        *,
        file: str | os.PathLike[str] | None = None,
        column: str | int | None = None,
        distance: Any = None,
        dark: bool = False,
    ) -> None:
        super().__init__(factor=factor)
        self._assumed: list[str] = []
        if not isinstance(dark, bool | np.bool_):
            raise OptionError(f"Tabulated's dark must be true or false, not {dark!r}.")
        self._dark, self._distance, self._stated_distance = bool(dark), checked_distance(distance), None
        if file is None and isinstance(radius, str | os.PathLike):
            file, column, radius, velocity = radius, column if velocity is None else velocity, None, None
        if isinstance(file, str | os.PathLike) and radius is None and velocity is None:
            with kept_assumptions() as assumed:
                radius, velocity, self._stated_distance = _read_velocities(Path(file).expanduser(), column)
            self._assumed = list(assumed)
        elif file is not None or column is not None or radius is None or velocity is None:
            raise OptionError("Give Tabulated either radius and velocity, or the name of a file and its column.")
        unit = getattr(radius, "unit", None)
        self._unit = "arcsec" if unit is not None and unit.is_equivalent(u.arcsec) else "kpc"
        self._radius = as_array(radius, self._unit, "Tabulated's radius")
        self._velocity = as_array(velocity, "km/s", "Tabulated's velocity")
        what = "Tabulated" if file is None else f"The velocity table {file}"
        _check(self._radius, self._velocity, what)
        if self._unit == "kpc" and self._radius[-1] > _WIDEST:
            raise OptionError(
                f"{what} runs to {self._radius[-1]:g} kpc, beyond any galaxy. If the radii are in pc, say so: in a "
                "file's heading as R[pc], or with an astropy unit."
            )

    def _constants(self, context: Context, name: str) -> dict[str, Any]:
        stretch = 1.0 if self._distance is None else context.megaparsecs() / self._distance
        radius = self._radius * (context.kpc_per_arcsec() if self._unit == "arcsec" else stretch)
        if context.outermost is not None:
            keep_assumptions(self._assumed)
            self._check_against_fit(radius[-1], context.outermost, context, name)
        return {"radius": radius, "velocity": self._velocity * np.sqrt(stretch)}

    def _distance_power(self) -> float | None:
        return 1.0 if self._distance else 0.0 if self._unit == "arcsec" else None

    def _check_against_fit(self, end: float, outermost: float, context: Context, name: str) -> None:
        scale, stated = context.kpc_per_arcsec(), self._stated_distance
        if stated and self._distance is None and abs(context.megaparsecs() / stated - 1) > _ROUNDING:
            warn_of_assumption(
                f"The table of {name} was made for {stated:g} Mpc, but is used as it stands at "
                f"{context.megaparsecs():.4g} Mpc. To rescale it, give that component distance={stated:g}."
            )
        if end < outermost * scale * (1 - _ROUNDING):
            raise OptionError(
                f"The table of {name} ends at {end:.4g} kpc ({end / scale:.4g} arcsec), inside the disc, whose last "
                f"ring ends at {outermost * scale:.4g} kpc ({outermost:.4g} arcsec). "
                "Extend the table, fit fewer rings (--rings), or check the distance and the table's unit."
            )

    @staticmethod
    def _prepared(constants: dict[str, Any]) -> dict[str, Any]:
        radius, velocity = constants["radius"], constants["velocity"]
        if radius[0] > 0:
            radius, velocity = np.r_[0, radius], np.r_[0, velocity]
        return {"curve": PchipInterpolator(radius, velocity), "end": float(radius[-1])}

    @staticmethod
    def _squared_speed(radius: np.ndarray, factor: Any, curve: Any, end: float) -> np.ndarray:
        inside = np.minimum(radius, end)
        velocity = curve(inside)
        return factor * (velocity * np.abs(velocity) * inside / radius)  # Keplerian beyond the end

    def _arguments(self) -> list[str]:
        digest = hashlib.sha256(self._radius.tobytes() + self._velocity.tobytes()).hexdigest()[:12]
        table = f"<{len(self._radius)} rows to {self._radius[-1]:g} {self._unit}, {digest}>"
        others = {"distance": self._distance, "dark": self._dark}
        return [table, *super()._arguments(), *(f"{key}={value}" for key, value in others.items() if value)]


def _check(radius: np.ndarray, velocity: np.ndarray, what: str) -> None:
    if radius.ndim != 1 or radius.shape != velocity.shape or len(radius) < 2:
        raise OptionError(
            f"{what} needs one velocity for each of two or more radii, not {velocity.size} for {radius.size}."
        )
    if radius[0] < 0:
        raise OptionError(f"{what} has a negative radius, {radius[0]:g}. Give one side of the galaxy, from the centre.")
    if len(falls := np.flatnonzero(np.diff(radius) <= 0)):
        raise OptionError(
            f"{what} needs radii that increase, but {radius[falls[0] + 1]:g} follows {radius[falls[0]]:g}. "
            "Sort the rows, and keep one galaxy's."
        )
    if np.abs(velocity).max() > _FASTEST:
        raise OptionError(f"{what} reaches {np.abs(velocity).max():g} km/s. Give the velocities in km/s.")
    if not velocity.any():
        raise OptionError(f"{what} has only zeros for velocities. Leave this component out, or pick another column.")


def _read_velocities(path: Path, column: Any) -> tuple[Any, Any, float | None]:
    """Radii, velocities, and the distance in Mpc if the file states one."""
    table = TextTable(path, "velocity table")
    headings = {n: _with_units_spelt(table.heading(n)) for n in range(1, table.width + 1)}
    named = [n for n, heading in headings.items() if _RADIUS_HEADING.search(heading)]
    radius = named[0] if named else next((n for n, text in headings.items() if _RADIUS_UNIT.search(text)), 1)
    preamble = "\n".join(table.above)
    if column is None:
        if table.width != 2:
            raise OptionError(
                f"The velocity table {path} has {table.width} columns. Say which holds the velocities: give column, "
                'as a heading (SPARC\'s are "Vgas", "Vdisk" and "Vbul") or as a number from 1.'
            )
        column = 3 - radius
    if isinstance(column, str) and column.strip().isdigit():
        column = int(column)
    if isinstance(column, bool) or not isinstance(column, int | str) or (isinstance(column, int) and column < 1):
        raise OptionError(f"column must be a heading, or a number from 1; not {column!r}.")
    velocity = table.number_of(column)
    if velocity == radius:
        raise OptionError(f"Column {column} of the velocity table {path} holds the radii. Give another column.")
    radii, velocities = table.column(radius), table.column(velocity)
    counts = isinstance(radii, list) and radii in (list(range(len(radii))), list(range(1, len(radii) + 1)))
    speeds = _KM_A_SECOND.search(headings[radius])
    if (speeds or (counts and table.width > 2)) and not named and not _RADIUS_UNIT.search(headings[radius]):
        raise OptionError(
            f"No column of the velocity table {path} is headed as a radius, and the first "
            f"{'holds speeds' if speeds else 'only counts the rows'}. "
            "Head the radii R[kpc] or R[arcsec]."
        )
    if isinstance(radii, list) and (unit := _RADIUS_UNIT.search(headings[radius])):
        radii = radii * u.Unit(unit[1].lower())
    elif isinstance(radii, list) and (units := {n.lower() for n in _RADIUS_UNIT.findall(preamble)} - {"kpc", "deg"}):
        warn_of_assumption(
            f"The radii of {path} are taken to be in kpc, though the file mentions {min(units)}. "
            "Put their unit in their heading, as in R[arcsec] or R[kpc]."
        )
    if isinstance(velocities, list) and _METRES_A_SECOND.search(table.heading(velocity)):
        velocities = velocities * (u.m / u.s)
    stated = _DISTANCE.search(preamble)
    return radii, velocities, float(stated[1].replace(",", ".")) if stated else None


def _with_units_spelt(heading: str) -> str:
    for marks, unit in (("''|\"|″|′′|as", "arcsec"), ("'|′|am", "arcmin"), ("°", "deg")):
        heading = re.sub(rf"[(\[]\s*(?:{marks})\s*[)\]]", f"[{unit}]", heading)
    return heading
