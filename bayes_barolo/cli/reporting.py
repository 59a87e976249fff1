"""Warnings and errors as plain lines."""

import functools
import sys
import warnings
from collections.abc import Callable
from typing import Any, NoReturn

import click

from ..errors import BaroloError
from ..textfiles.values import printable

_INTERRUPTED = 130  # as a shell reports it


def reported(command: Callable[..., None]) -> Callable[..., None]:
    """Print each of a command's warnings once, and end an expected failure with one message."""

    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        seen = warnings_shown()

        def show(message: Any, *_: Any, **__: Any) -> None:
            if (line := printable(str(message))) not in seen:
                seen.add(line)
                click.echo(f"Warning: {line}", err=True)

        with warnings.catch_warnings():
            warnings.showwarning = show
            try:
                command(**arguments)
            except BaroloError as error:
                _fail(f"Error: {error}")
            except BrokenPipeError:
                raise  # click ends quietly
            except OSError as error:
                _fail(f"Error: {error.filename}: {error.strerror}." if error.filename else f"Error: {error}")
            except MemoryError:
                _fail(
                    "Error: Out of memory. Cut the cube down (--window), or use fewer --rings or --workers."
                )
            except KeyboardInterrupt as interrupt:
                _fail(" ".join(["Interrupted.", *getattr(interrupt, "__notes__", ())]), _INTERRUPTED)

    return run


def warnings_shown() -> set[str]:
    return click.get_current_context().meta.setdefault(__name__, set())


def _fail(message: str, code: int = 1) -> NoReturn:
    click.echo(printable(message), err=True)
    sys.exit(code)
