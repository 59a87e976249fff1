"""A ring-by-ring fit as a `Result`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from astropy.table import Table

from ..fitting.options import SimplexOptions
from ..fitting.outcomes import RingFit, Stage
from ..likelihood.cubes import ring_model_cube
from ..model.rings import LIMITS, ROW
from .flags import Flag
from .record import common_fields
from .result import Result
from .tables import ring_table
from .unexplained import unexplained_light


def ring_result(fit: RingFit, run: SimplexOptions, options: Mapping[str, Any]) -> Result:
    model = fit.state.model
    rings = _table(fit, fit.final)
    notes = [*model.sighting.notes, *fit.notes]
    if run.errors:
        notes.append(
            f"Intervals mark a {run.error_rise:.0%} rise of the residual, as in the paper. "
            "They are not confidence intervals."
        )
    problems = [
        f"{text} at {', '.join(f'{radius:.4g}' for radius in rings['radius'][rings['flag'] & flag > 0])} arcsec."
        for flag, text in (
            (Flag.FAILED, "The fit did not converge"),
            (Flag.AT_BOUND, "A parameter ended at its bound"),
        )
        if (rings["flag"] & flag).any()
    ]
    model_cube = ring_model_cube(fit.state, fit.final.vector)
    return Result(
        **common_fields(model.sighting, model.options, model.free, "simplex", options, run.seed, model_cube),
        norm=model.norm.name,
        rings=rings,
        notes=notes,
        warnings=[
            *model.sighting.screened.warnings,
            *problems,
            *unexplained_light(model.sighting, model.options, model_cube),
        ],
        first_stage=None if fit.first is None else _table(fit, fit.first),
    )


def _table(fit: RingFit, stage: Stage) -> Table:
    model = fit.state.model
    values = fit.state.ring_values(stage.vector)
    low, high = np.full((2, *values.shape), np.nan)
    flags = fit.empty * Flag.EMPTY.value
    for name in model.free:
        part, row = model.galaxy.profiles[name].part, ROW[name]
        errors = stage.errors[part]
        if fit.first is None or stage is fit.first or name in ("vrot", "vdisp", "vrad", "density"):
            values[row, fit.empty] = np.nan
        low[row], high[row] = np.clip(
            [values[row] - errors, values[row] + errors], *LIMITS.get(name, (-np.inf, np.inf))
        )
        at_zero = stage.at_bound[part] & (values[row] < 1) & (name == "vdisp")
        flags |= stage.failed[part] * Flag.FAILED.value | at_zero * Flag.VDISP_UPPER_LIMIT.value
        flags |= (stage.at_bound[part] & ~at_zero & ~fit.empty) * Flag.AT_BOUND.value
    return ring_table(model.sighting, model.norm.name, model.free, values, low, high, flags)
