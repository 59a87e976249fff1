"""The disc's centre on the sky."""

from typing import Any

import astropy.units as u
import numpy as np

from ..data import Cube
from ..data.fitsfiles import celestial
from ..errors import ResultError
from .derived import usable_rings
from .fields import PosteriorFields, ResultFields

_ICRS = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "RADESYS": "ICRS"}
_PLACEHOLDERS = ((0, 0), (180, 0))  # the reference points of a cube whose axes are offsets, and of one from arrays


def has_sky_position(cube: Cube) -> bool:
    return cube._is_placed and (cube.wcs_keywords["CRVAL1"], cube.wcs_keywords["CRVAL2"]) not in _PLACEHOLDERS


def to_icrs(cube: Cube, x: Any, y: Any) -> tuple[Any, Any]:
    """RA and Dec in degrees, of a place in the file's pixels."""
    return celestial.converted(*cube.pixel_to_sky(x, y), cube.wcs_keywords, _ICRS)


def centre(result: ResultFields) -> u.Quantity:
    """RA and Dec in the ICRS, as (2, sample). The RAs stay together, even across zero."""
    if not has_sky_position(result.cube):
        raise ResultError(f"{result.cube.name} has no position on the sky. The ring table gives x0 and y0, in pixels.")
    usable, sampled = usable_rings(result), result.ring_samples if isinstance(result, PosteriorFields) else {}
    count = len(result.samples) if isinstance(result, PosteriorFields) else 1
    x, y = (
        np.median(sampled.get(name, np.array([result.rings[name]]))[:, usable], axis=1) * np.ones(count)
        for name in ("x0", "y0")
    )
    middle = np.median([x, y], axis=1)
    places = np.column_stack(to_icrs(result.cube, *(middle + np.eye(3, 2, -1)).T))
    places[:, 0] = np.unwrap(places[:, 0], period=360)
    ra, dec = (places[0] + (np.c_[x, y] - middle) @ (places[1:] - places[0])).T
    return u.Quantity([ra - np.median(ra) // 360 * 360, dec], u.deg)
