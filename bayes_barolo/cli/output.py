"""Output folders that are proved writable first, and are not left behind empty."""

import contextlib
import tempfile
from collections.abc import Iterator
from pathlib import Path

from ..errors import ResultError


@contextlib.contextmanager
def output_folder(folder: Path) -> Iterator[None]:
    new = [path for path in (folder, *folder.parents) if not path.exists()]
    try:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            raise ResultError(f"{folder} cannot be written: {error.strerror}. Choose another --out.") from error
        yield
    finally:
        for path in new:
            remove_if_empty(path)


def remove_if_empty(folder: Path) -> None:
    with contextlib.suppress(OSError):
        folder.rmdir()
