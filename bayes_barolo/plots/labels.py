"""Words and numbers for figures and summaries."""

import math

SOFTWARE = "bayes_barolo"  # signs the PNG files

_SYMBOLS = {
    "vrot": ("V", "rot"),
    "vcirc": ("V", "circ"),
    "vdisp": ("σ", ""),
    "inc": ("i", ""),
    "pa": (r"\mathrm{PA}", ""),
    "x0": ("x", "0"),
    "y0": ("y", "0"),
    "vsys": ("V", "sys"),
    "vrad": ("V", "rad"),
    "z0": ("z", "0"),
    "density": ("Σ", ""),
    "lsf_sigma": ("σ", "LSF"),
}


def printable(text: str) -> str:
    """Names come from headers, and may hold control characters."""
    return "".join(letter if letter.isprintable() else "?" for letter in str(text))


def literal(text: str) -> str:
    """Text that matplotlib will not take for mathematics."""
    return printable(text).replace("$", r"\$")


def symbol(name: str) -> str:
    stem, _, rest = (name, "", "") if name in _SYMBOLS else name.partition("_")
    if stem not in _SYMBOLS:
        return literal(name.replace("_", " "))
    letter, subscript = _SYMBOLS[stem]
    subscript = ",".join(part for part in (subscript, rest if rest.isdigit() else "") if part)
    text = f"${letter}_\\mathrm{{{subscript}}}$" if subscript else f"${letter}$"
    return text if rest.isdigit() or not rest else f"{text} {literal(rest)}"


def axis_label(name: str, unit: object, gap: str = " ") -> str:
    text = literal(str(unit or "")).replace(" / ", "/")
    return f"{symbol(name)}{gap}({text})" if text else symbol(name)


def power_of_ten(peak: float) -> tuple[float, str]:
    """A factor to divide by that brings `peak` to a readable size, and its text to put before a unit."""
    if not 0 < peak < math.inf or 0.1 <= peak < 1e4:
        return 1.0, ""
    power = math.floor(math.log10(peak))
    return 10.0**power, f"$10^{{{power}}}$ "


def flux_label(bunit: str, prefix: str) -> str:
    """The unit of a line's integrated brightness, in brackets."""
    return f"({prefix}{literal(bunit) or 'data unit'} km/s)"


def rounded(value: float, low: float, high: float) -> tuple[str, str, str]:
    """A value and its offsets down and up, to the digits that its interval warrants; "" if it has none."""
    half = (high - low) / 2
    if not 0 < half < math.inf:
        return f"{value:.4g}" if abs(value) < 1e3 or abs(value) > 1e6 else f"{value:.1f}", "", ""
    decimals = max(0, -math.floor(math.log10(half / 3)))
    style = ".3g" if decimals > 5 or half > 1e6 else f".{decimals}f"
    return format(value, style), format(value - low, style), format(high - value, style)
