"""The results of a fit."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from astropy.table import Table

from ..data import Cube


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """A fitted disc. Make one with `fit` or `load`."""

    method: str
    rings: Table
    cube: Cube
    model: Cube
    mask: np.ndarray
    options: dict[str, Any]  # as given, in a form that JSON can hold
    seed: int
    norm: str
    free: list[str]
    guesses: dict[str, float]  # starting values that were estimated, not given
    notes: list[str]  # what was chosen or assumed
    warnings: list[str]  # why the result may be wrong
    first_stage: Table | None = None  # of a two-stage simplex fit


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Posterior(Result):
    """A result with posterior samples, which include the allowance for model misfit."""

    names: list[str]
    units: list[str]
    priors: dict[str, str]
    samples: np.ndarray  # (sample, parameter)
    chains: np.ndarray | None  # emcee's own (walker, step, parameter); flattened, it lines up with `samples`
    diagnostics: Table  # one row a parameter
    statistics: dict[str, Any]  # goodness of fit, misfit, and the sampler's own figures
    upper_limits: dict[str, float] = field(default_factory=dict)  # 95%, for parameters consistent with zero
    data_id: str  # equal for runs that saw the same voxels with the same noise
    profile_radius: np.ndarray  # arcsec, from zero to the last ring's outer edge
    profiles: dict[str, np.ndarray]  # vrot, vdisp, inc and density, as (sample, radius)
    flux_map: np.ndarray | None  # (y, x) before the beam, in the cube's unit times km/s, with norm="map"
    # Mean spectra in apertures along the major axis, at `aperture_offsets` arcsec.
    aperture_offsets: np.ndarray
    aperture_velocity: np.ndarray
    aperture_data: np.ndarray  # (aperture, channel)
    aperture_models: np.ndarray  # (posterior draw, aperture, channel)
