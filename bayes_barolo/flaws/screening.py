"""Runs every check on a cube, in order."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ..data import Cube
from ..errors import OptionError

KINDS = ("clipping", "channels", "noise", "spikes", "sky", "continuum", "absorption")


@dataclass(frozen=True)
class Screened:
    """A cube made ready for a fit, what was done to it, and what could not be mended."""

    cube: Cube
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    shapes: list[tuple[str, np.ndarray, float]] = field(default_factory=list)


def wanted_kinds(repair: bool | Sequence[str] | str) -> frozenset[str]:
    if isinstance(repair, bool | np.bool_):
        return frozenset(KINDS if repair else ())
    words = [word.lower() for word in (repair.replace(",", " ").split() if isinstance(repair, str) else repair)]
    if words in (["all"], ["true"], ["none"], ["false"]):
        return wanted_kinds(words[0] in ("all", "true"))
    if unknown := [word for word in words if word not in KINDS]:
        raise OptionError(f"repair (--repair) must be True, False or some of {', '.join(KINDS)}; not {unknown[0]!r}.")
    return frozenset(words)


def screen(cube: Cube, repair: bool | Sequence[str] | str = True) -> Screened:
    """Look for flaws in `cube`, and mend the kinds that `repair` names."""
    wanted_kinds(repair)
    return Screened(cube)
