"""Declaring an option once: as a dataclass field that also holds its flag's form and help.

`--help` is built from those fields, so the modules that declare options load numpy only when one is checked.
"""

import difflib
from collections.abc import Iterable
from dataclasses import field, fields
from typing import Any

from .errors import OptionError


def option(heading: str, default: Any, form: str, help: str, **more: Any) -> Any:
    """A field. `form` is the flag's metavar, by which `textfiles.option_table` knows how to read its text.

    A callable `default` is a factory. `more` is for `Option` there.
    """
    metadata = {"heading": heading, "metavar": form, "help": help, **more}
    if callable(default):
        return field(default_factory=default, metadata=metadata)
    return field(default=default, metadata=metadata)


def option_names(options: Any) -> list[str]:
    return [option.name for option in fields(options)]


def with_flag(name: str) -> str:
    """An option as messages name it."""
    return f"{name} (--{name.replace('_', '-')})"


def refuse_unknown(given: Iterable[str], known: Iterable[str], what: str) -> None:
    known = list(known)
    for name in given:
        if name not in known:
            close = difflib.get_close_matches(str(name), known, 1)
            hint = f"Did you mean {close[0]!r}?" if close else f"Choose from {', '.join(known)}."
            raise OptionError(f"{what} has no {name!r}. {hint}")
