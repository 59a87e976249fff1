"""The survey's table: one row a galaxy."""

from typing import Any

import numpy as np
from astropy.table import Column, MaskedColumn, Table

from ..plaintext.values import printable
from ..results.flags import Flag
from ..results.result import Result

_TEXT = {
    "name": "",
    "status": "ok, flagged (look before using) or failed",
    "flags": "those of any ring",
    "reason": "why it failed or was flagged",
}
_NUMBERS = {
    "rings": ("", ""),
    "good_rings": ("", "neither empty, failed nor unconstrained"),
    "radius": ("arcsec", "of the outermost good ring"),
    "vrot": ("km/s", "of the outermost good ring"),
    "vrot_lo": ("km/s", ""),
    "vrot_hi": ("km/s", ""),
    "vdisp": ("km/s", "median of the good rings, as are the next five"),
    "inc": ("deg", ""),
    "pa": ("deg", ""),
    "vsys": ("km/s", ""),
    "x0": ("pix", ""),
    "y0": ("pix", ""),
    "seconds": ("s", "to read, fit and save"),
}
_ORIGIN = {
    "method": "",
    "run": "fitted, kept from an earlier run, or why it was redone",
    "object": "the header's name for it",
    "folder": "within the survey's",
    "cube": "",
}
_UNUSABLE = Flag.EMPTY | Flag.FAILED | Flag.UNCONSTRAINED


def measurements(result: Result) -> dict[str, Any]:
    """The few numbers that stand for a fit."""
    rings = result.rings
    good = rings[(rings["flag"] & _UNUSABLE.value == 0) & np.isfinite(rings["vrot"])]
    values: dict[str, Any] = {
        "object": result.cube.name,
        "flag": int(np.bitwise_or.reduce(np.asarray(rings["flag"]))),
        "rings": len(rings),
        "good_rings": len(good),
    }
    if len(good):
        outer = [name for name in ("radius", "vrot", "vrot_lo", "vrot_hi") if name in good.colnames]
        values |= {name: float(good[name][-1]) for name in outer}
        values |= {name: float(np.median(good[name])) for name in ("vdisp", "inc", "vsys", "x0", "y0")}
        values["pa"] = float(np.median(np.unwrap(np.asarray(good["pa"]), period=360)) % 360)
    return {name: value for name, value in values.items() if value == value}  # JSON has no NaN


def results_table(records: list[dict[str, Any]]) -> Table:
    rows = [record | record.get("values", {}) | _verdict(record) for record in records]
    # A name must not start the line: one that began with # would be read back as a comment.
    table = Table([Column(np.arange(1, len(rows) + 1), "number")])
    for name in (*_TEXT, *_NUMBERS, *_ORIGIN):
        if name in _NUMBERS:
            unit, description = _NUMBERS[name]
            numbers = np.array([row.get(name, np.nan) for row in rows], dtype=float)
            table[name] = MaskedColumn(
                np.nan_to_num(numbers).astype(float if unit else int),
                mask=np.isnan(numbers),
                unit=unit or None,
                format=".6g" if unit else None,
                description=description or None,
            )
        else:
            texts = [printable(str(row.get(name, ""))) for row in rows]
            table[name] = Column(texts, description=(_TEXT | _ORIGIN)[name] or None)
    return table


def _verdict(record: dict[str, Any]) -> dict[str, str]:
    if "failure" in record:
        return {"status": "failed", "reason": record["failure"]}
    values = record["values"]
    reasons = [*record["warnings"], record["drawing_problem"]]
    if values["good_rings"] < max(2, values["rings"] / 2):
        reasons.append(f"Only {values['good_rings']} of {values['rings']} rings are usable.")
    return {
        "status": "flagged" if any(reasons) else "ok",
        "flags": ",".join(str(flag.name).lower() for flag in Flag if flag & values["flag"]),
        "reason": " ".join(reason for reason in reasons if reason),
    }
