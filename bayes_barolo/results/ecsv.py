"""Tables as ECSV. astropy's writer imports its coordinates package, which takes longer than a whole save."""

import csv
from pathlib import Path
from typing import Any

import yaml
from astropy.table import Column, Table


def write_table(table: Table, path: Path) -> None:
    header = _plain_header(table)
    with path.open("w", encoding="utf-8", newline="") as file:
        if header is None:
            table.write(file, format="ascii.ecsv")
            return
        file.writelines(f"# {line}\n" for line in ("%ECSV 1.0", "---", *header.splitlines()))
        rows = zip(*(column.tolist() for column in table.itercols()))
        csv.writer(file, delimiter=" ", lineterminator="\n").writerows([table.colnames, *rows])


def read_table(path: Path) -> Table:
    return Table.read(path, format="ascii.ecsv", encoding="utf-8")


def _plain_header(table: Table) -> str | None:
    """None unless the table holds only ordinary numbers, which is so until a user adds to it."""
    columns: list[dict[str, Any]] = []
    for column in table.itercols():
        if type(column) is not Column or column.ndim > 1 or column.dtype.kind not in "fi" or column.meta:
            return None
        unit = None if column.unit is None else str(column.unit)
        entry = {"name": column.name, "unit": unit, "datatype": column.dtype.name}
        entry |= {"format": column.format, "description": column.description}
        columns.append({key: value for key, value in entry.items() if value is not None})
    try:
        header = {"datatype": columns, "meta": dict(table.meta)}
        return str(yaml.safe_dump(header, default_flow_style=None, sort_keys=False, width=130))
    except yaml.YAMLError:
        return None
