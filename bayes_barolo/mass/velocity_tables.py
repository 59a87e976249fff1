"""Radii and velocities from a text table, such as SPARC's."""

import re
from pathlib import Path
from typing import Any

import astropy.units as u

from ..errors import OptionError
from ..plaintext.tables import TextTable

_RADIUS_HEADINGS = ("rad", "r", "radius", "radii")
_RADIUS_UNIT = re.compile(r"(?<![a-z/])(kpc|pc|arcsec|arcmin|deg)(?:onds?|utes?|rees?|s)?(?![a-z])", re.IGNORECASE)
_METRES_A_SECOND = re.compile(r"(?<![a-z])m ?(/s|s\^?-1)", re.IGNORECASE)
_DISTANCE = re.compile(r"distance\s*[=:]\s*(\d+(?:[.,]\d+)?)\s*Mpc", re.IGNORECASE)


def read_velocities(path: Path, column: Any) -> tuple[Any, Any, float | None]:
    """Radii, velocities, and the distance in Mpc if the file states one."""
    table = TextTable(path, "velocity table")
    radius = next((n for heading in _RADIUS_HEADINGS if (n := table.find(heading))), 1)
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
    if isinstance(radii, list) and (unit := _RADIUS_UNIT.search(table.heading(radius))):
        radii = radii * u.Unit(unit[1].lower())
    if isinstance(velocities, list) and _METRES_A_SECOND.search(table.heading(velocity)):
        velocities = velocities * (u.m / u.s)
    stated = _DISTANCE.search("\n".join(table.above))
    return radii, velocities, float(stated[1].replace(",", ".")) if stated else None
