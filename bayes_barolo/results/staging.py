"""Writing into a folder that may also hold the user's own files."""

import os
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from astropy.table import Table

from .._second_process import FORKS, shared_with_a_process
from ..errors import ResultError
from .fields import PathLike
from .text import first_few

STAGING_PREFIX = ".barolo-saving-"


def refuse_to_replace(folder: Path, names: Iterable[str], overwrite: bool) -> None:
    """Raise unless files of these names can be written in `folder`."""
    try:
        nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
        if not nearest.is_dir():
            raise ResultError(f"{nearest} is a file, not a folder. Choose another folder (--out).")
        if not os.access(nearest, os.W_OK | os.X_OK):
            raise ResultError(f"{nearest} cannot be written to. Choose another folder (--out).")
        present = [name for name in names if os.path.lexists(folder / name)]
        blocked = [name for name in present if (folder / name).is_dir()]
    except OSError as error:
        raise _unwritable(folder, error) from error
    if blocked:
        raise ResultError(f"{folder / blocked[0]} is a folder. Move it, or choose another folder (--out).")
    if present and not overwrite:
        raise ResultError(
            f"{folder} already holds {first_few(present)}. Give overwrite=True (--overwrite) to replace "
            f"{'them' if len(present) > 1 else 'it'}, or choose another folder (--out)."
        )


def write_files(folder: PathLike, files: Mapping[str, Any], overwrite: bool, slow: bool = False) -> list[Path]:
    """None is put in place until all are written. Each is a table, a text, or a function that writes to a path.

    If they are `slow` to make, a second process writes every other one.
    """
    folder = Path(folder).expanduser()
    refuse_to_replace(folder, files, overwrite)
    with staging(folder) as scratch:

        def write(names: list[str]) -> None:
            for name in names:
                write_file(files[name], scratch / name)

        with shared_with_a_process(write, slow and FORKS) as write_each:
            write_each([list(files)[::2], list(files)[1::2]])
        return [move(name, scratch, folder) for name in files]


def write_one(path: PathLike, content: Any, overwrite: bool) -> Path:
    path = Path(path).expanduser()
    return write_files(path.parent, {path.name: content}, overwrite)[0]


@contextmanager
def staging(folder: Path) -> Iterator[Path]:
    """A scratch folder inside `folder`, from which finished files can be renamed into place."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        scratch = Path(tempfile.mkdtemp(prefix=STAGING_PREFIX, dir=folder))
        try:
            yield scratch
        finally:
            shutil.rmtree(scratch, ignore_errors=True)
    except OSError as error:
        parts = Path(error.filename or folder).parts  # named as it would have been, once in place
        raise _unwritable(Path(*(part for part in parts if not part.startswith(STAGING_PREFIX))), error) from error


def write_file(content: Table | str | Callable[[Path], object], path: Path) -> None:
    try:
        if isinstance(content, str):
            path.write_text(f"{content}\n", encoding="utf-8")
        elif isinstance(content, Table):
            with path.open("w", encoding="utf-8", newline="") as file:  # given a path, astropy would use the locale's
                content.write(file, format="ascii.ecsv")
        else:
            content(path)
    except OSError as error:  # a full disk gives no name
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error


def read_table(path: Path) -> Table:
    return Table.read(path, format="ascii.ecsv", encoding="utf-8")


def move(name: str, scratch: Path, folder: Path) -> Path:
    """Put a finished file, which may lie in a subfolder, into place."""
    (folder / name).parent.mkdir(exist_ok=True)
    return (scratch / name).replace(folder / name)


def _unwritable(path: Path, error: OSError) -> ResultError:
    return ResultError(f"{path} cannot be written: {error.strerror or error}. Choose another folder (--out).")
