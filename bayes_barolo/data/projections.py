"""TAN and SIN, which nearly every cube uses, without astropy.wcs: its import is slow."""

from collections.abc import Mapping
from typing import Any

import numpy as np


def plain_pixel_to_sky(keywords: Mapping[str, Any], x: Any, y: Any) -> tuple[Any, Any] | None:
    """Longitude and latitude in degrees, or None if the keywords need wcslib."""
    projection = keywords["CTYPE2"][5:]
    slant = {"PV2_1", "PV2_2"} if projection == "SIN" else set()
    if (
        projection not in ("TAN", "SIN")
        or (keywords["CTYPE1"][:4], keywords["CTYPE2"][:4]) not in (("RA--", "DEC-"), ("GLON", "GLAT"))
        or abs(keywords["CRVAL2"]) >= 90
        or keywords.get("LONPOLE", 180) != 180
        or {key for key in keywords if key.startswith("PV")} - slant
    ):
        return None
    dx, dy = np.add(x, 1 - keywords["CRPIX1"]), np.add(y, 1 - keywords["CRPIX2"])
    east = np.radians(keywords["CDELT1"] * (keywords.get("PC1_1", 1) * dx + keywords.get("PC1_2", 0) * dy))
    north = np.radians(keywords["CDELT2"] * (keywords.get("PC2_1", 0) * dx + keywords.get("PC2_2", 1) * dy))
    up = 1.0  # (east, north, up) points to the pixel; only its direction matters
    if projection == "SIN":
        xi, eta = keywords.get("PV2_1", 0.0), keywords.get("PV2_2", 0.0)
        squared, linear = east**2 + north**2, 1 + xi * east + eta * north
        with np.errstate(invalid="ignore"):  # beyond the horizon
            drop = squared / (linear + np.sqrt(linear**2 - (1 + xi**2 + eta**2) * squared))
        east, north, up = east - xi * drop, north - eta * drop, 1 - drop
    sin, cos = np.sin(np.radians(keywords["CRVAL2"])), np.cos(np.radians(keywords["CRVAL2"]))
    outward, polar = up * cos - north * sin, up * sin + north * cos
    lon = (keywords["CRVAL1"] + np.degrees(np.arctan2(east, outward))) % 360
    return lon, np.degrees(np.arctan2(polar, np.hypot(east, outward)))
