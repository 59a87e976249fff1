"""What a check reports."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage

from ...data import Cube

# A name, a spectrum over the cube's channels, and the prior sigma of its amplitude in each pixel, in units of the rms.
Shape = tuple[str, np.ndarray, float]
LOOSE_PRIOR = 10.0  # a sigma this many times the flaw's size leaves its error to the data, however coherent that is


@dataclass(frozen=True)
class Finding:
    """One flaw. `seen` is a sentence that names it; `done` says what `mend` does about it."""

    seen: str
    done: str = ""
    mend: Callable[[Cube], Cube] | None = None
    warning: str = ""  # what remains wrong even so, and the way out
    shapes: tuple[Shape, ...] = ()


def blanking(where: Any) -> Callable[[Cube], Cube]:
    """The repair that blanks `data[where]`."""

    def mend(cube: Cube) -> Cube:
        data = cube.data.copy()
        data[where] = np.nan
        return replace(cube, data=data)

    return mend


def runs(chosen: np.ndarray) -> list[slice]:
    """The unbroken stretches of True."""
    return [box[0] for box in ndimage.find_objects(ndimage.label(chosen)[0])]


def name_channels(cube: Cube, chosen: np.ndarray) -> str:
    """As "channels 3 to 5, 9", in the file's numbers."""
    first_of = cube.first_channel + cube.channel_step * np.arange(len(chosen) + 1)
    ends = [(first_of[run.start], first_of[run.stop] - 1) for run in runs(chosen)]
    parts = [f"{first}" if first == last else f"{first} to {last}" for first, last in ends]
    return f"channel{'s' * bool(chosen.sum() > 1)} {', '.join(parts[:8])}{' and more' * (len(parts) > 8)}"


def count(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"
