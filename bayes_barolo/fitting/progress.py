"""Progress bars."""

from typing import Any


def progress_bar(wanted: bool | None, **appearance: Any) -> Any:
    from tqdm import tqdm

    return tqdm(disable=None if wanted is None else not wanted, leave=False, delay=1, **appearance)
