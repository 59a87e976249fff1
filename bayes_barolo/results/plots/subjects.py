"""What the plots are given: tables, cubes and samples."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from astropy.table import Table

from ...data import Cube


@dataclass(frozen=True)
class Fit:
    """A disc beside its data."""

    title: str
    rings: Table
    cube: Cube
    model: Cube
    mask: np.ndarray
    fitted: Sequence[str]  # the ring quantities that were not fixed
    first_stage: Table | None
    radius: np.ndarray  # of the profiles, arcsec
    profiles: Mapping[str, np.ndarray]  # a posterior's (sample, radius)
    kpc_per_arcsec: float | None
    source_plane: Mapping[str, np.ndarray] = field(default_factory=dict)  # as a Posterior's

    @property
    def centre(self) -> np.ndarray:
        """The disc's, in the file's pixels."""
        return np.array([np.nanmedian(self.rings[name]) for name in ("x0", "y0")])

    @property
    def lensed(self) -> bool:
        """Then the rings are not on the sky."""
        return bool(self.source_plane)


@dataclass(frozen=True)
class Samples:
    title: str
    names: Sequence[str]
    units: Sequence[str]
    values: np.ndarray  # (sample, parameter)
    radii: Sequence[float | None]  # arcsec, of each parameter that holds at one radius
