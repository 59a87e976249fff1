"""A fitted galaxy as the truth of a mock."""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ...data import Cube
from ...data.spectra.lines import line_ratios
from ...errors import ResultError
from ...models.disc import Disc
from ...models.rings import LIMITS, Rings
from ...quantities import QUANTITIES
from ...results.posterior import Posterior
from ...results.result import Result
from .mocks import rough_clouds

Pick = Callable[[np.ndarray], np.ndarray]  # from samples, along the first axis, to the value that stands for them
_FINE_RINGS = 120


def true_parameters(result: Result) -> tuple[Pick, dict[str, float]]:
    """How the truth is taken from the samples, and the parameters that lie behind the disc's own values."""
    if not isinstance(result, Posterior):
        return _median, {}
    stems = ["vcirc", *(result.options.get("curves") or ()), *(result.mass.components if result.mass else ())]
    pattern = re.compile(rf"distance$|(tracer\d+_)?({'|'.join(map(re.escape, stems))})_")
    behind = [name for name in result.names if pattern.match(name)]
    pick = _median
    if behind:
        # The medians of a curve's coefficients do not give the median curve, so the truth is one central sample.
        columns = [result[name] for name in result.names if name in behind or name in QUANTITIES]
        values = np.column_stack([*columns, result.ring_samples["vrot"]])
        central = np.argmin(np.sum(((values - _median(values)) / (values.std(0) + 1e-30)) ** 2, axis=1))

        def pick(samples: np.ndarray) -> np.ndarray:
            return samples[central]

    ratios = [name for name in result.names if re.match(r"(tracer\d+_)?ratio_", name)]
    return pick, {name: float(pick(result[name])) for name in (*behind, *ratios)}


def fitted_disc(result: Result, pick: Pick, layer: str) -> Disc:
    """Of one cube. An empty ring takes its neighbours' motions."""
    table, edges = result.rings, result.rings.meta["ring_edges"]
    rings = Rings(np.array(table["radius"]), np.array(edges))
    radii = edges[0] + (np.arange(_FINE_RINGS) + 0.5) / _FINE_RINGS * (edges[-1] - edges[0])
    samples, profiles = getattr(result, "ring_samples", {}), getattr(result, "profiles", {})
    values: dict[str, Any] = {}
    for name in QUANTITIES:
        column = pick(samples[name]) if name in samples else np.array(table[name], float)
        if name == "density":
            column = np.maximum(np.nan_to_num(column), 0)
        good = np.isfinite(column)
        if not good.any() or (name == "density" and not column.any()):
            raise ResultError(f"No ring of this result has a {name}, so there is no galaxy to put back.")
        known = np.unwrap(column[good], period=360) if name == "pa" else column[good]
        values[name] = rings.profile(name, np.interp(rings.radius, rings.radius[good], known), radii)
        if isinstance(result, Posterior) and name in profiles:
            profile = pick(profiles[name])
            values[name] = np.interp(radii, result.profile_radius, profile)
            if name == "density":  # the profile has the shape within the rings, and the table has their brightness
                at_rings = np.interp(rings.radius, result.profile_radius, profile)
                gain = np.divide(column, at_rings, out=np.zeros(len(column)), where=at_rings > 0)
                values[name] *= np.interp(radii, rings.radius, gain)
        values[name] = np.clip(values[name], *LIMITS[name])
    return Disc(radii=radii, layer=layer, **values)


def with_fitted_lines(result: Result, model: Cube, disc: Disc, pick: Pick) -> Cube:
    """`model`, a part of the result's, with the line ratios that were fitted in place of the typical ones."""
    groups = sorted({line.group for line in model.lines if line.group} - model.fixed_ratios)
    if not groups:
        return model

    def having(ratios: dict[str, float]) -> Cube:
        fluxes = line_ratios(model.lines, ratios)
        return replace(model, lines=tuple(replace(line, ratio=float(f)) for line, f in zip(model.lines, fluxes)))

    if isinstance(result, Posterior):
        return having({group: float(pick(result[f"ratio_{group}"])) for group in groups})
    # The simplex records no ratios, but its model cube shows them.
    none = dict.fromkeys(groups, 0.0)
    alone = rough_clouds(disc, having(none)).data.ravel()
    parts = [rough_clouds(disc, having(none | {group: 1.0})).data.ravel() - alone for group in groups]
    reference, *others = np.linalg.lstsq(np.column_stack([alone, *parts]), model.data.ravel(), rcond=None)[0]
    return having({group: max(float(flux / reference), 0.0) for group, flux in zip(groups, others)})


def _median(samples: np.ndarray) -> np.ndarray:
    return np.median(samples, axis=0)
