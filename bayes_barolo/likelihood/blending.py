"""Gas part of the way from one model to another, in the quantities that a cube is most nearly linear in."""

import numpy as np

from ..models.galaxy.galaxy import Rows

_SPEEDS = ("vrot", "vrad", "flow_cos3", "flow_sin3")  # seen times sin(inc)
_WIDTHS = ("vdisp", "spread")  # seen squared
_WIND = ("wind_vdisp", "wind_shift")  # seen in proportion to the wind's share
_TINY = 1e-12


def as_seen(rows: Rows) -> Rows:
    inc = np.radians(rows["inc"])
    sine = np.sin(inc)
    seen = rows | {"inc": np.cos(inc), "z0": (rows.get("z0", 0) * sine) ** 2}
    seen |= {name: rows[name] * sine for name in _SPEEDS if name in rows}
    seen |= {name: rows[name] * rows["wind_share"] for name in _WIND if name in rows}
    return seen | {name: rows[name] ** 2 for name in _WIDTHS}


def blended(start: Rows, rows: Rows, share: float) -> Rows:
    """`start` is from `as_seen`. What it has and `rows` lack counts as zero; what it lacks is left as it is."""
    end = as_seen(rows)
    end["pa"] = end["pa"] - 360 * np.rint((end["pa"] - start["pa"]) / 360)
    seen = {name: (1 - share) * row + share * end.get(name, 0) for name, row in start.items()}
    sine = np.sqrt(np.maximum(1 - seen["inc"] ** 2, _TINY))
    mixed = rows | seen | {"inc": np.degrees(np.arccos(seen["inc"])), "z0": np.sqrt(seen["z0"]) / sine}
    mixed |= {name: seen[name] / sine for name in _SPEEDS if name in seen}
    mixed |= {name: seen[name] / (seen["wind_share"] + _TINY) for name in _WIND if name in seen}
    return mixed | {name: np.sqrt(seen[name]) for name in _WIDTHS}
