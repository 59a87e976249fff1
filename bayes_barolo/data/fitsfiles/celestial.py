"""The sky axes: standard keywords from any header, and the local scale and orientation."""

import math
import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...errors import CubeError, OptionError
from .headers import HOW_TO_MEND, Keywords, assume, wcslib
from .layout import LATITUDE, LONGITUDE, Layout
from .units import unit_scale

# The J2000 equatorial pole in Galactic, ecliptic and supergalactic coordinates.
_EQUATORIAL_POLE = {"GLON": (122.93192, 27.12825), "ELON": (90.0, 66.56072), "SLON": (26.45052, 15.70886)}
_SKY_KEYWORD = re.compile(r"C[A-Z]{4}[12]|P[CV][12]_\d+|L..POLE|RADESYS|EQUINOX")


def celestial_keywords(keywords: Keywords, layout: Layout, notes: list[str]) -> dict[str, Any]:
    """The sky axes as axes 1 and 2, in degrees, with CDELT and PC."""
    axes = [layout.x, layout.y]
    types = [keywords.text(f"CTYPE{axis}").upper() for axis in axes]
    scales = [_degrees_per_unit(keywords, axis, ctype) for axis, ctype in zip(axes, types)]
    is_latitude = [bool(LATITUDE.match(ctype)) for ctype in types]
    lat = 0 if is_latitude[0] else 1
    matrix = _pixel_matrix(keywords, axes, lat) * np.array(scales)[:, None]
    values = [keywords.number(f"CRVAL{axis}", 0.0) * scale for axis, scale in zip(axes, scales)]
    if not (is_latitude[lat] and LONGITUDE.match(types[1 - lat])):
        assume(notes, "The axes are not sky coordinates: north is taken to be up and east left, for pa.")
        types, values, lat = ["RA---TAN", "DEC--TAN"], [0.0, 0.0], 1
        matrix = np.diag(np.hypot(*matrix) * [-1, 1])
    projection = types[lat][5:8].strip("-")
    if not projection:
        notes.append("The header names no sky projection: TAN is assumed.")
    if types[lat].endswith("-SIP"):
        notes.append("The SIP distortion terms are ignored.")
    result: dict[str, Any] = {}
    for number, axis in enumerate(axes, start=1):
        row = matrix[number - 1]
        step = math.copysign(math.hypot(*row), row[number - 1])
        result |= {
            f"CTYPE{number}": types[number - 1][:4].ljust(5, "-") + (projection or "TAN"),
            f"CUNIT{number}": "deg",
            f"CRVAL{number}": values[number - 1],
            f"CRPIX{number}": keywords.number(f"CRPIX{axis}", 0.0),
            f"CDELT{number}": step,
        }
        if matrix[0, 1] or matrix[1, 0]:
            result |= {f"PC{number}_{j + 1}": float(row[j] / step) for j in range(2)}
        for key in keywords:
            if match := re.fullmatch(rf"PV0?{axis}_(\d+)", key):
                result[f"PV{number}_{int(match[1])}"] = keywords.number(key, 0.0)
    return result | _frame_keywords(keywords)


def _frame_keywords(keywords: Keywords) -> dict[str, Any]:
    result: dict[str, Any] = {key: keywords.number(key, 0.0) for key in ("LONPOLE", "LATPOLE") if key in keywords}
    if system := keywords.text("RADESYS") or keywords.text("RADECSYS"):
        result["RADESYS"] = system
    if year := re.fullmatch(r"[BJ]?(\d{4}\.?\d*)", keywords.text("EQUINOX") or keywords.text("EPOCH")):
        result["EQUINOX"] = float(year[1])
    return result


def _degrees_per_unit(keywords: Keywords, axis: int, ctype: str) -> float:
    text = keywords.text(f"CUNIT{axis}")
    if not text and (LONGITUDE.match(ctype) or LATITUDE.match(ctype)):
        return 1.0
    if scale := unit_scale(text, "deg"):
        return scale
    raise CubeError(
        f"Axis {axis} has no angular scale (CTYPE{axis} is {ctype!r}, CUNIT{axis} is {text!r}). "
        f"Set CTYPE{axis}, CUNIT{axis} and CDELT{axis} {HOW_TO_MEND}."
    )


def _pixel_matrix(keywords: Keywords, axes: list[int], lat: int) -> np.ndarray:
    rows = [keywords.matrix_row(axis, axes) for axis in axes]
    if None in rows or np.linalg.det(np.array(rows, dtype=float)) == 0:
        raise CubeError(f"The header gives no pixel size. Set CDELT{axes[0]} and CDELT{axes[1]} {HOW_TO_MEND}.")
    matrix = np.array(rows, dtype=float)
    if not any(f"{kind}{i}_{j}" in keywords for kind in ("PC", "CD") for i in axes for j in axes):
        angle = math.radians(keywords.number(f"CROTA{axes[lat]}", 0.0)) * (1 if lat else -1)
        matrix = np.array([[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]]) @ matrix
    return matrix


def sky_part(keywords: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in keywords.items() if _SKY_KEYWORD.fullmatch(key)}


def _transform(keywords: Mapping[str, Any], first: Any, second: Any, to_sky: bool) -> tuple[Any, Any]:
    order = -1 if LATITUDE.match(keywords["CTYPE1"]) else 1
    with wcslib(sky_part(keywords), "sky coordinates") as wcs:
        if to_sky:
            first, second = wcs.wcs_pix2world(first, second, 0)[::order]
        else:
            first, second = wcs.wcs_world2pix(*(first, second)[::order], 0)
    return first[()], second[()]


def pixel_to_sky(keywords: Mapping[str, Any], x: Any, y: Any) -> tuple[Any, Any]:
    """Longitude and latitude in degrees, in the file's own frame, of 0-based pixels."""
    return _transform(keywords, x, y, to_sky=True)


def sky_to_pixel(keywords: Mapping[str, Any], lon: Any, lat: Any) -> tuple[Any, Any]:
    return _transform(keywords, lon, lat, to_sky=False)


def frame_name(keywords: Mapping[str, Any]) -> str:
    """RA, GLON, ELON..."""
    return str(keywords["CTYPE2" if LATITUDE.match(keywords["CTYPE1"]) else "CTYPE1"])[:4].rstrip("-")


def _offsets(lon0: float, lat0: float, lon: Any, lat: Any) -> np.ndarray:
    """Orthographic (east, north) offsets in radians, which are well behaved at the poles."""
    step, lat0, lat = np.radians(lon - lon0), np.radians(lat0), np.radians(lat)
    north = np.sin(lat - lat0) + 2 * np.cos(lat) * np.sin(lat0) * np.sin(step / 2) ** 2
    return np.array([np.cos(lat) * np.sin(step), north])


def grid_north(keywords: Mapping[str, Any], shape: tuple[int, ...]) -> float:
    """The equatorial position angle, in degrees, of the file's own north at the cube's centre."""
    frame = frame_name(keywords)
    if frame == "RA" and not is_precessed(keywords):
        return 0.0
    if frame != "RA" and frame not in _EQUATORIAL_POLE:
        raise CubeError(f"{frame} coordinates are not supported. Regrid the cube to equatorial coordinates.")
    lon, lat = pixel_to_sky(keywords, (shape[-1] - 1) / 2, (shape[-2] - 1) / 2)
    pole = _EQUATORIAL_POLE.get(frame) or converted(0.0, 90.0, {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"}, keywords)
    return -math.degrees(math.atan2(*_offsets(lon, lat, *pole)))


def is_precessed(keywords: Mapping[str, Any]) -> bool:
    """Whether equatorial coordinates are of another equinox than 2000. By the standard, FK4 alone means B1950."""
    system = str(keywords.get("RADESYS", "")).upper()
    return system != "ICRS" and keywords.get("EQUINOX", 1950.0 if system.startswith("FK4") else 2000.0) != 2000


def converted(lon: Any, lat: Any, own: Mapping[str, Any], other: Mapping[str, Any]) -> tuple[Any, Any]:
    """A position in the frame of one header, in that of another."""
    if frame_name(own) == frame_name(other) and not (is_precessed(own) or is_precessed(other)):
        return lon, lat
    from astropy.coordinates import FK4, FK5, SkyCoord  # slow to import, and seldom needed

    def frame(keywords: Mapping[str, Any]) -> Any:
        if frame_name(keywords) != "RA" or not is_precessed(keywords):
            names = {"RA": "icrs", "GLON": "galactic", "ELON": "barycentricmeanecliptic", "SLON": "supergalactic"}
            return names[frame_name(keywords)]
        year = keywords.get("EQUINOX", 1950.0)
        # The standard's rule.
        old = str(keywords.get("RADESYS", "FK4" if year < 1984 else "FK5")).upper().startswith("FK4")
        return FK4(equinox=f"B{year}") if old else FK5(equinox=f"J{year}")

    place = SkyCoord(lon, lat, unit="deg", frame=frame(own)).transform_to(frame(other), merge_attributes=False)
    return place.spherical.lon.deg, place.spherical.lat.deg


def sky_matrix(keywords: Mapping[str, Any], shape: tuple[int, ...]) -> np.ndarray:
    """Equatorial (east, north) in arcsec per (x, y) pixel, at the cube's centre."""
    x, y = (shape[-1] - 1) / 2, (shape[-2] - 1) / 2
    lon, lat = pixel_to_sky(keywords, x + np.array([0, 1, 0, -1, 0]), y + np.array([0, 0, 1, 0, -1]))
    offsets = np.degrees(_offsets(lon[0], lat[0], lon[1:], lat[1:])) * 3600
    local = (offsets[:, :2] - offsets[:, 2:]) / 2
    if not np.isfinite(local).all() or np.linalg.det(local) == 0:
        raise CubeError(f"The centre of the cube is not on the sky. Correct CRPIX, CDELT or CUNIT {HOW_TO_MEND}.")
    angle = math.radians(grid_north(keywords, shape))
    matrix = np.array([[math.cos(angle), math.sin(angle)], [-math.sin(angle), math.cos(angle)]]) @ local
    matrix[np.abs(matrix) < 1e-7 * np.abs(matrix).max()] = 0  # rounding must not make a plain grid look rotated
    return matrix


def parse_angle(value: Any, hours: bool, name: str) -> Any:
    """Degrees from a number, a quantity, or a string; "a:b:c" is in hours if `hours` is true."""
    if hasattr(value, "unit"):
        return value.to_value("deg")
    if not isinstance(value, str):
        return value
    text = value.strip().lower().replace("−", "-")
    in_hours = "h" in text or (hours and re.search(r"\d[:\s]+\d", text) and not re.search("[d°]", text))
    try:
        from astropy.coordinates import Angle  # slow to import, and seldom needed

        with warnings.catch_warnings(action="error"):  # astropy only warns of 60 minutes
            return float(Angle(text, "hourangle" if in_hours else "deg").deg)
    except (ValueError, Warning) as error:
        wanted = "degrees or sexagesimal, as 12:23:06.2 or +5d15m01s"
        raise OptionError(f"{name} must be in {wanted}, not {value!r}.") from error
