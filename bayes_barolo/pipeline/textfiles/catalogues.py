"""A catalogue: one row a galaxy, with its cube and its own options."""

import difflib
import re
import warnings
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import Table
from astropy.units import UnitsError

from ..._plaintext import cells
from ..._plaintext.values import locate, printable
from ...errors import OptionError, UnsupportedKeyWarning
from .option_table import OPTIONS, Option
from .sheets import EMPTY, FITS_NAME, NAME_HEADINGS, Sheet, is_fits, read_sheet

_CUBE_HEADINGS = ("cube", "fitsfile", "file", "filename", "path")
_BY_HEADING = {option.singular: option for option in OPTIONS.values() if option.singular} | OPTIONS
_READ_WITH_UNIT = ("rest", "lsf_sigma", "lsf_fwhm")


@dataclass(frozen=True)
class Entry:
    """One row. `problem` says why it cannot be fitted: one bad row must not stop a survey."""

    name: str
    cube: Path | None
    options: dict[str, Any] = field(default_factory=dict)
    problem: str = ""


def is_catalogue(path: Path) -> bool:
    """False for a FITS file with an image in it, and for what is named as one but cannot be opened."""
    if not is_fits(path):
        return True
    try:
        with warnings.catch_warnings(action="ignore"), fits.open(path) as hdus:
            return not any(hdu.is_image and hdu.header.get("NAXIS", 0) > 1 for hdu in hdus) and len(hdus) > 1
    except (OSError, ValueError):
        return False


def read_catalogue(source: Path | Table) -> list[Entry]:
    """The rows of a table, or of a CSV, ECSV or FITS file."""
    sheet = read_sheet(source, "catalogue", _CUBE_HEADINGS, (*_BY_HEADING, *NAME_HEADINGS))
    lines = [] if sheet.written else [row[0] for _, row in sheet.rows]
    if lines and all(FITS_NAME.search(line) and not re.search("[,;\t]", line) for line in lines):
        sheet = replace(sheet, written=["cube"], units=[None], separator=",")  # a bare list of files
    return _entries(sheet, None if isinstance(source, Table) else source.parent)


def _entries(sheet: Sheet, folder: Path | None) -> list[Entry]:
    cube, name, where = sheet.first_of(_CUBE_HEADINGS), sheet.first_of(NAME_HEADINGS), sheet.where
    if cube is None:
        raise OptionError(f"{where} has no column headed 'cube' (or 'file' or 'path') that names the FITS files.")
    columns = {k: _BY_HEADING[heading] for k, heading in enumerate(sheet.headings) if heading in _BY_HEADING}
    used = [option.name for option in columns.values()]
    if twice := sorted({option for option in used if used.count(option) > 1}):
        raise OptionError(f"{where} has more than one column for {', '.join(twice)}. Keep one.")
    _warn_unused([h for k, h in enumerate(sheet.headings) if h and k not in (*columns, cube, name)], where)
    numeric = (row[k] for _, row in sheet.rows for k in columns if k < len(row))
    decimal_commas = cells.has_decimal_commas(numeric, sheet.separator or ",")
    entries, width = [], len(sheet.headings)
    for place, given in sheet.rows:
        row = given + [""] * (width - len(given))
        options, problem = {}, sheet.problem_with(given) or ("" if row[cube] else "it names no cube.")
        for k, option in columns.items():
            if not problem and row[k].lower() not in EMPTY:
                try:
                    text = cells.with_decimal_point(row[k], decimal_commas) if sheet.separator else row[k]
                    options[option.name] = _value(option, text, sheet.units[k], folder)
                except OptionError as error:
                    problem = f"{option.name}: {error}"
        entries.append(
            Entry(
                "" if name is None else row[name],
                locate(row[cube], folder) if row[cube] else None,
                options,
                problem and f"Catalogue {place}: {problem}",
            )
        )
    return entries


def _warn_unused(headings: list[str], where: str) -> None:
    named = []
    for heading in headings:
        close = ["redshift"] if heading == "z" else difflib.get_close_matches(heading, OPTIONS, 1, 0.75)
        named.append(printable(heading) + (f" (did you mean {close[0]}?)" if close else ""))
    if named:
        message = f"{where} has columns that are not options, and have no effect: {', '.join(named)}."
        warnings.warn(message, UnsupportedKeyWarning, stacklevel=2)


def _value(option: Option, text: str, unit: Any, folder: Path | None) -> Any:
    if option.name == "curves" and ".py" in text:
        raise OptionError("a catalogue cannot run Python files. Give that curve to the survey itself (--curve).")
    if option.pairs:
        return option.read(re.split(r"[;,\s]+(?=\w+\s*=)", text))
    if unit and option.name in _READ_WITH_UNIT:
        return f"{text} {unit}"
    value = option.read(text, folder)
    return _converted(value, unit, option.plain_unit) if unit and option.plain_unit else value


def _converted(value: Any, unit: Any, wanted: str) -> Any:
    from astropy.units import Unit

    try:
        scale = Unit({"degrees": "deg", "pixels": "pix", '"': "arcsec"}.get(str(unit), unit)).to(wanted)
        return value if scale == 1 else (np.asarray(value, dtype=float) * scale).tolist()
    except (UnitsError, ValueError) as error:
        raise OptionError(f"the column's unit is {unit}. Give it in {wanted}.") from error
