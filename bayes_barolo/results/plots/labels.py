"""Symbols and units as matplotlib sets them."""

import math
import re

from ...quantities import QUANTITIES
from ..text import printable

SOFTWARE = "bayes_barolo"  # signs the PNG files

_SYMBOLS = {name: quantity.label for name, quantity in QUANTITIES.items()}
_SYMBOLS |= {"vcirc": r"$V_\mathrm{circ}$", "lsf_sigma": r"$\sigma_\mathrm{LSF}$"}


def literal(text: str) -> str:
    """Text that matplotlib will not take for mathematics."""
    return printable(text).replace("$", r"\$")


def symbol(name: str, radius: float | None = None) -> str:
    """A parameter that holds at one `radius`, in arcsec, is named by it."""
    if radius is not None:
        return f"{symbol(name.rpartition('_')[0] or name)}({radius:.3g}″)"
    if tracer := re.fullmatch(r"(tracer\d+)_(.+)", name):
        return f"{tracer[1]} {symbol(tracer[2])}"
    stem, _, rest = (name, "", "") if name in _SYMBOLS else name.partition("_")
    if stem not in _SYMBOLS:
        return literal(name.replace("_", " "))
    if rest.isdigit():
        return f"{_SYMBOLS[stem]}$_{{{',' * ('_' in _SYMBOLS[stem])}{rest}}}$"
    return f"{_SYMBOLS[stem]} {literal(rest.replace('_', ' '))}".strip()


def axis_label(name: str, unit: object, gap: str = " ", radius: float | None = None) -> str:
    text = literal(str(unit or "")).replace(" / ", "/")
    return f"{symbol(name, radius)}{gap}({text})" if text else symbol(name, radius)


def power_of_ten(peak: float) -> tuple[float, str]:
    """A factor to divide by that brings `peak` to a readable size, and its text to put before a unit."""
    if not 0 < peak < math.inf or 0.1 <= peak < 1e4:
        return 1.0, ""
    power = math.floor(math.log10(peak))
    return 10.0**power, f"$10^{{{power}}}$ "


def flux_label(bunit: str, prefix: str) -> str:
    """The unit of a line's integrated brightness, in brackets."""
    return f"({prefix}{literal(bunit) or 'data unit'} km/s)"
