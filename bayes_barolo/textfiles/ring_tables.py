"""Values for the rings: a number, a list, or a column of a table as file(name,column[,first row])."""

import re
import warnings
from pathlib import Path
from typing import Any

from ..errors import AssumptionWarning, OptionError
from ..plaintext import cells
from ..plaintext.decoding import read_lines
from ..plaintext.values import is_number, locate, number, numbers, unquoted, whole_number

_FILE = re.compile(r"file\s*\((.*)\)", re.IGNORECASE)
_PARTS = re.compile(r"(.+?)(?:,\s*([-+]?\w+)\s*(?:,\s*([-+]?\d+)\s*)?)?")


def file_argument(text: str) -> str | None:
    """What stands in the brackets of file(...), if `text` has that form."""
    match = _FILE.fullmatch(text.strip())
    return match[1].strip() if match else None


def ring_values(text: str, folder: Path | None = None) -> Any:
    argument = file_argument(text)
    if argument is None:
        values = numbers(text)
        return values[0] if len(values) == 1 else values
    parts = _PARTS.fullmatch(argument)
    if not parts:
        raise OptionError(f"{text!r} must be file(name,column) or file(name,column,first row).")
    name, column, first = parts[1], parts[2] or "1", whole_number(parts[3] or "1")
    if first < 1 or (is_number(column) and whole_number(column) < 1):
        raise OptionError(f"Columns and rows count from 1 in {text}.")
    return read_column(locate(name, folder), whole_number(column) if is_number(column) else column, first)


def read_column(path: Path, column: int | str, first_row: int = 1) -> Any:
    """A column by number or heading. Rows count from 1, without comments and empty lines."""
    lines = read_lines(path, "ring table")
    if (table := cells.as_ecsv(lines, f"The ring table {path}")) is not None:
        return _ecsv_column(table, path, column, first_row)
    rows = [
        (n, cells.without_comment(line))
        for n, line in enumerate(lines, start=1)
        if not cells.is_blank(line) and not cells.is_comment(line)
    ]
    if not rows:
        raise OptionError(f"The ring table {path} holds no rows of numbers.")
    separator = _separator([line for _, line in rows])
    table_rows = [(n, cells.split(line, separator)) for n, line in rows]
    headings = next((k for k, (_, row) in enumerate(table_rows) if _is_data(row)), len(rows))
    wanted = table_rows[max(headings, first_row - 1) :]
    if not wanted:
        raise OptionError(f"The ring table {path} holds no numbers from row {first_row} on.")
    if 0 < headings < first_row - 1:
        warnings.warn(
            f"Row {first_row} of {path} is taken to be line {wanted[0][0]}: its headings count as rows.",
            AssumptionWarning,
            stacklevel=2,
        )
    if isinstance(column, str):
        column = _numbered(column, lines[: table_rows[headings][0] - 1], separator, path)
    return _numbers_in(wanted, column, separator, path)


def _separator(lines: list[str]) -> str:
    last = lines[-1].strip()
    for separator in cells.SEPARATORS[:3]:
        # Tabs that only line columns up come in runs, or mixed with spaces.
        if separator in last and (separator != "\t" or not any(_is_padded(line) for line in lines)):
            return separator
    spaced_decimals = re.search(r"\d\s+[-+]?\d", last)
    return "," if "," in last and not spaced_decimals else " "


def _is_padded(line: str) -> bool:
    return re.search(r"^[^A-Za-z]*\d +[-+]?\d", line) is not None


def _is_data(row: list[str]) -> bool:
    filled = [cell for cell in row if cell]
    numeric = [is_number(cell.replace(",", "")) or cell.lower() == "nan" for cell in filled]
    # A title may hold a number too, and a row of data a remark.
    return bool(filled) and 2 * sum(numeric) + numeric[0] > len(filled)


def _numbered(name: str, above: list[str], separator: str, path: Path) -> int:
    for line in reversed(above):
        names = [re.split(r"[(\[]", cell)[0].strip().lower() for cell in cells.split(line.lstrip("# "), separator)]
        names = [heading for heading in names if heading] if separator == " " else names
        if name.lower() in names:
            return names.index(name.lower()) + 1
    raise OptionError(f"The ring table {path} has no column headed {name!r}. Give the column's number.")


def _numbers_in(rows: list[tuple[int, list[str]]], column: int, separator: str, path: Path) -> list[float]:
    if separator == "\t" and len({len(row) for _, row in rows}) > 1:  # runs of tabs, not empty cells
        rows = [(n, [cell for cell in row if cell]) for n, row in rows]
    width = max(len(row) for _, row in rows)
    if column > width:
        raise OptionError(f"The ring table {path} has {width} columns, so no column {column}.")
    decimal_commas = cells.has_decimal_commas((cell for _, row in rows for cell in row), separator)
    values = []
    for line, row in rows:
        try:
            if len(row) < column or (len(row) < width and separator in " \t"):
                raise OptionError(f"it has {len(row)} columns where others have {width}.")
            values.append(number(cells.with_decimal_point(unquoted(row[column - 1]), decimal_commas)))
        except OptionError as error:
            raise OptionError(f"Line {line} of the ring table {path}: {error}") from error
    return values


def _ecsv_column(table: Any, path: Path, column: int | str, first_row: int) -> Any:
    import numpy as np

    names = {name.lower(): name for name in table.colnames} | dict(enumerate(table.colnames, start=1))
    name = names.get(column.lower() if isinstance(column, str) else column)
    if name is None:
        raise OptionError(f"The ring table {path} has no column {column}, only {', '.join(table.colnames)}.")
    values = table[name][first_row - 1 :]
    if values.dtype.kind not in "fiu" or np.ma.is_masked(values) or not np.isfinite(values).all():
        raise OptionError(f"Column {name} of the ring table {path} must hold a number in every row.")
    return values.quantity if values.unit else values.tolist()
