"""The recovery test of a fit."""

import os
import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ...data import Cube, Lens, read_mask
from ...data.spectra.lines import line_ratios
from ...errors import OptionError, ResultError
from ...models.disc import Disc
from ...models.rings import LIMITS, Rings
from ...preprocess.options import MASKS, MaskOptions
from ...preprocess.source_mask import find_source_mask
from ...quantities import QUANTITIES
from ...results import derived
from ...results.fields import each_cube
from ...results.loading import load
from ...results.posterior import Posterior
from ...results.replicas import NoiseLike
from ...results.result import Result
from ..options import DECLARED, refuse_unused
from ..surveys.fingerprints import data_fingerprint
from .clouds import Clouds
from .mocks import MockSource
from .options import checked, inherited_where_used, own_masks, refit_options
from .report import Recovery, reported
from .trials import Campaign, Experiment

Pick = Callable[[np.ndarray], np.ndarray]  # from samples, along the first axis, to the value that stands for them
_FINE_RINGS = 120  # so many that straight lines between them follow the fitted curve
_UNLIKE = 0.1  # of the fitted model's sum of squares: a mock that misses more gets a note
_SAME_RAY = 0.01  # pixels: far less than any centre is known to


def recover(
    result: Result | str | os.PathLike[str],
    trials: int = 50,
    seed: int = 0,
    *,
    radius: Any = None,
    workers: int | None = None,
    scheduler: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Recovery:
    """`Result.recover`, which documents it. `result` may also be the folder that a fit was saved in."""
    campaign = Campaign(trials, seed, workers, scheduler, checkpoint, progress)
    if isinstance(result, str | os.PathLike):
        result = load(result)
    if not isinstance(result, Result):
        raise OptionError(f"recover needs the result of a fit, or its folder, not {type(result).__name__}.")
    fits = each_cube(result)
    stated, own = refit_options(result, options), own_masks(result, len(fits))
    masked = {"mask": own if len(own) > 1 else own[0]} | stated  # it decides which options of the detection count
    refit = checked(inherited_where_used(masked, options), [one.cube for one in fits])
    _check_lens(result, refit.get("lens"))
    where = derived.in_arcsec(result, radius, None, None)
    if where.size != 1 or not where.item() > 0:
        raise OptionError("radius (--radius) must be one radius, above 0.")
    # The outermost ring is the faintest, so refits may find it empty. By default the radius then moves inwards.
    inner = [float(one) for one in result.rings["radius"][::-1] if radius is None and one < where.item()]
    radii = (where.item(), *inner)
    pick, known = _true_parameters(result)
    layer, noises = result.options.get("layer") or "gaussian", _each(stated.get("noise"), len(fits))
    asked = _each(options.get("mask"), len(fits))
    sources, masks, notes = [], [], []
    for one, noise, mask, kind, number in zip(fits, noises, asked, own, _each(result.options.get("source"), len(fits))):
        # With no mask, the result's covers the cube, and would leave nowhere to measure the noise.
        galaxy = find_source_mask(one.cube, MaskOptions(source=number)).galaxy if kind == "none" else one.mask
        like = NoiseLike(one.cube, galaxy, noise)
        source, unlike = _source(one, like, pick, layer, campaign.seed, refit.get("lens"))
        sources.append(replace(source, identity=[data_fingerprint(one.cube), galaxy, noise]))
        if mask is None:
            mask = kind or one.mask[like.box]
        elif not (isinstance(mask, str) and mask in MASKS):
            mask = read_mask(mask, one.cube, refit.pop("source", None))[like.box]
        masks.append(mask)
        notes.append(
            f"The peak S/N of the mocks{f' of cube {len(sources)}' * (len(fits) > 1)} is {source.peak_snr:.3g}."
        )
        if unlike > _UNLIKE:
            notes.append(
                f"Their light is smooth round each ring and ends at the last, so they miss {unlike:.0%} of the fitted "
                "model's sum of squares."
            )
    if all({"inc", "pa"} <= set(one.cube._unmeasurable) for one in fits):
        notes.append("The values or priors of inc and pa are right in every trial, so their own error is not tested.")
    refit["mask"] = masks if len(masks) > 1 else masks[0]
    refit = inherited_where_used(refit, options)
    refuse_unused(refit["method"], refit)
    if left_out := [
        name for name in result.options if name in DECLARED and refit["method"] not in DECLARED[name].methods
    ]:
        notes.append(f"The refits go without the fit's {', '.join(left_out)}, which {refit['method']} does not take.")
    experiments = [Experiment(tuple(sources), refit, radii, known)]
    return reported(f"Recovery of {result.cube.name}", experiments, campaign, notes)


def _each(value: Any, count: int) -> list[Any]:
    return list(value) if count > 1 and isinstance(value, list | tuple) else [value] * count


def _check_lens(result: Result, lens: Lens | None) -> None:
    """The source is where it is only behind the fit's own lens, some of whose rays the result keeps."""
    plane = getattr(result, "source_plane", {})
    if bool(plane) != (lens is not None):
        raise OptionError("A fit is tested behind its own lens (--lens), or none if it had none. For others, forecast.")
    if lens and np.nanmedian(np.abs(lens._rays(result.cube)[0](*plane["seen_at"]) - plane["comes_from"])) > _SAME_RAY:
        raise OptionError(
            f"This lens (--lens) is not that of the fit, {result.options['lens']}. Check its scale (--lens-scale) too."
        )


def _source(
    result: Result, noise: NoiseLike, pick: Pick, layer: str, seed: int, lens: Lens | None = None
) -> tuple[MockSource, float]:
    """Also the share of the fitted model that the mock leaves out."""
    disc, model = _fitted_disc(result, pick, layer), result.model.cutout(*noise.box)
    model = model.with_data(np.nan_to_num(model.data))
    clouds = Clouds(disc, _with_fitted_lines(result, model, disc, pick), lens)
    rough = clouds.rough()
    seen = np.isfinite(result.cube.data[noise.box])
    wanted, made = (cube.data[seen] / np.float64(noise.rms) for cube in (model, rough))
    # A normalisation takes the brightness from the data, so the rings' density is only roughly the model's.
    gain = 1.0 if result.norm == "none" else float(wanted @ made / (made @ made))
    render = replace(clouds.fine(rough, noise.rms / gain, noise.neighbours, seed), gain=gain)
    unlike = float(np.sum((wanted - gain * made) ** 2) / (wanted @ wanted))
    return MockSource(disc, model.with_data(render().data), render, noise, None, clouds.magnification()), unlike


def _true_parameters(result: Result) -> tuple[Pick, dict[str, float]]:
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


def _fitted_disc(result: Result, pick: Pick, layer: str) -> Disc:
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


def _with_fitted_lines(result: Result, model: Cube, disc: Disc, pick: Pick) -> Cube:
    """`model`, a part of the result's, with the line ratios that were fitted in place of the typical ones."""
    groups = sorted({line.group for line in model.lines if line.group} - model.fixed_ratios)
    if not groups:
        return model

    def having(ratios: dict[str, float]) -> Cube:
        fluxes = line_ratios(model.lines, ratios)
        return replace(model, lines=tuple(replace(line, ratio=float(f)) for line, f in zip(model.lines, fluxes)))

    if isinstance(result, Posterior):
        return having({group: float(pick(result[f"ratio_{group}"])) for group in groups})
    # An older simplex result lacks the ratios, but every model cube shows them.
    none = dict.fromkeys(groups, 0.0)
    alone = Clouds(disc, having(none)).rough().data.ravel()
    parts = [Clouds(disc, having(none | {group: 1.0})).rough().data.ravel() - alone for group in groups]
    reference, *others = np.linalg.lstsq(np.column_stack([alone, *parts]), model.data.ravel(), rcond=None)[0]
    return having({group: max(float(flux / reference), 0.0) for group, flux in zip(groups, others)})


def _median(samples: np.ndarray) -> np.ndarray:
    return np.median(samples, axis=0)
