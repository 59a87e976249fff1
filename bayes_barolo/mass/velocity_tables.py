"""Radii and velocities from a text table, such as SPARC's."""

import re
from pathlib import Path
from typing import Any

import astropy.units as u

from .._plaintext.tables import TextTable
from ..errors import OptionError, warn_of_assumption

_RADIUS_HEADING = re.compile(
    r"(^| )(r|rad|radius|radii|r(gal|gc|maj|ring|kpc|pc|arcsec|arcmin)|dist(ance)?)(?![a-z])", re.IGNORECASE
)
_RADIUS_UNIT = re.compile(
    r"(?:(?<![a-z/])|(?<=\br))(kpc|pc|arcsec|arcmin|deg)(?:onds?|utes?|rees?|s)?(?![a-z])", re.IGNORECASE
)
_METRES_A_SECOND = re.compile(r"(?<![a-z])m ?(/s|s\^?-1)", re.IGNORECASE)
_KM_A_SECOND = re.compile(r"km ?(/ ?s|s\^?-1)", re.IGNORECASE)
_DISTANCE = re.compile(r"distance\s*[=:]\s*(\d+(?:[.,]\d+)?)\s*Mpc", re.IGNORECASE)


def read_velocities(path: Path, column: Any) -> tuple[Any, Any, float | None]:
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
    counts = (
        list(radii) in (list(range(len(radii))), list(range(1, len(radii) + 1))) if isinstance(radii, list) else False
    )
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
