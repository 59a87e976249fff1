"""The options that choose the galaxy and its mask."""

import math
import os
from collections.abc import Mapping, Set
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from numbers import Number
from typing import Any

from .._declaring import Declared, Form, option
from .._forms import as_path, as_switch, count, in_cube_unit, number, refusal
from ..errors import OptionError

MASKS = ("search", "smooth", "threshold", "none")
_finding = partial(option, "Finding the galaxy")
_MOST_COMPANIONS = 10
_SNR = number("SNR", above=0)


def _mask(value: Any, what: str) -> Any:
    if isinstance(value, Number | Mapping | Set | bytes | tuple) or getattr(value, "ndim", 2) < 2:
        raise refusal(what, f"{', '.join(MASKS)}, a FITS file, or a 2D or 3D array", value)
    if not isinstance(value, str | os.PathLike):
        return value
    if isinstance(value, str) and value.lower() in MASKS:
        return value.lower()
    if not os.path.exists(path := as_path(value, what)):
        raise OptionError(f"{what} must be {', '.join(MASKS)} or a FITS file; there is no {path!r}.")
    return os.path.abspath(path) if path.lower() in MASKS else path


def _sources(value: Any, what: str) -> int | tuple[int, ...]:
    """A mask file may have split one galaxy into several sources."""
    if not isinstance(value, list | tuple | Set) and not getattr(value, "ndim", 0):
        return count(1).convert(value, what)
    if not (numbers := sorted(count(1).convert(one, what) for one in value)):
        raise refusal(what, "a whole number from 1 up", value)
    return numbers[0] if len(numbers) == 1 else tuple(numbers)


def _companions(value: Any, what: str) -> bool | tuple[tuple[float, ...], ...]:
    with suppress(OptionError):
        return as_switch(value, what)
    with suppress(TypeError, ValueError, LookupError):
        listed: Any = [place.split(",") for place in value.split(";")] if isinstance(value, str) else list(value)
        listed = [value] if isinstance(listed[0], Number) else listed
        places = tuple(tuple(map(float, place[:])) for place in listed)  # a set has no order, and cannot be sliced
        if len(places) <= _MOST_COMPANIONS and all(len(one) in (2, 3) and math.isfinite(sum(one)) for one in places):
            return places
    raise refusal(what, f"True, False, or up to {_MOST_COMPANIONS} places, each as (x, y) or (x, y, velocity)", value)


@dataclass(frozen=True)
class MaskOptions(Declared):
    mask: Any = _finding(
        "search",
        Form("NAME|FILE", "str, path-like or array", _mask),
        "How the galaxy's emission is found: search (default), smooth, threshold, none, or a FITS file.",
        "What a file or an array cuts out is left out of the fit.",
        per_cube=True,
    )
    source: Any = _finding(
        None,
        Form("N", "int", _sources),
        "Which detection to fit, counted from 1 for the brightest, also within a blend; or its number in a mask file.",
        per_cube=True,
    )
    companions: Any = _finding(
        True,
        Form("X,Y;...", "bool or list of tuple", _companions),
        "Whether to search for compact sources that are blended with the galaxy (default: yes); or their places.",
        "Each place is (x, y) in the file's pixels, or (x, y, velocity) with km/s on the cube's own axis. A posterior "
        "fits them with the disc, and the simplex masks them. Only a cube that shows its galaxy directly is "
        "searched.",
        example="false, or 12,15;20,8",
    )
    snr_cut: float | None = _finding(
        None,
        _SNR,
        "The signal-to-noise ratio at which a source is detected.",
        "By default 5, or more in a large cube. It also sets the threshold mask, where its default is 3.",
    )
    growth_cut: float | None = _finding(None, _SNR, "A detection grows down to this signal-to-noise ratio (default 3).")
    threshold: float | None = _finding(
        None, in_cube_unit(number("FLUX", above=0)), "A brightness in the cube's unit, in place of snr_cut."
    )
    smooth_factor: float = _finding(
        2.0, number("X", above=1, most=30), "For the smooth mask: how many times wider the beam is made (default 2)."
    )
    smooth_cut: float = _finding(
        3.0, _SNR, "For the smooth mask: the signal-to-noise ratio of the cut after smoothing (default 3)."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.source, tuple) and isinstance(self.mask, str) and self.mask in MASKS:
            raise OptionError("source (--source) can be several numbers only in a mask file (--mask). Give one.")
