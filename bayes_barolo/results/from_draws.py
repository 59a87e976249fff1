"""Posterior samples as a `Posterior`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from astropy.table import Table
from scipy import ndimage

from ..fitting.options import PosteriorOptions
from ..fitting.outcomes import Draws
from ..fitting.peak import conditional_widths
from ..likelihood.cubes import gaussian_model_cube
from ..likelihood.misfit import Misfit, measure_misfit
from ..likelihood.model import Model
from ..likelihood.straightened import Straightened
from ..model.normalisation import FluxMap, Prediction
from ..model.rings import DENSITY, PA, ROW, X0, Y0
from .diagnostics import diagnose, unexplained_light
from .flags import Flag
from .record import common_fields
from .result import Posterior
from .tables import ring_table

_MODEL_DRAWS, _APERTURES, _PROFILE_POINTS = 30, 5, 60
_LEAST_RING_SNR = 2.0


def posterior_result(
    model: Model, method: str, draws: Draws, run: PosteriorOptions, options: Mapping[str, Any]
) -> Posterior:
    space, rng = model.space, np.random.default_rng([run.seed, 1])
    misfit = measure_misfit(model, draws.best, conditional_widths(model, draws.best))
    working = draws.samples
    if run.misfit and misfit.covariance.any():
        working = Straightened(model).widened(working, misfit.covariance, rng)
    best = space.from_working(draws.best)
    samples = _about_the_mean_angle(model, space.from_working(working))
    prediction = model.core.predict(*model.arguments(best))
    empty = _empty_rings(model, best, prediction)
    diagnostics, limits, problems = diagnose(model, draws, working, samples, empty)
    radii = np.union1d(np.linspace(0, model.rings.edges[-1], _PROFILE_POINTS), model.rings.radius)
    tabulate, rows = model.tabulator(radii), {name: ROW[name] for name in ("vrot", "vdisp", "inc", "density")}
    profiles = np.array([tabulate(sample)[list(rows.values())] for sample in samples], dtype=np.float32)
    statistics = {
        "reduced_chi2": misfit.reduced_chi2,
        "log_likelihood": model.log_likelihood(best),
        "noise_rms": model.scene.unit,
        "misfit_in_errors": run.misfit,
        **{f"misfit_{kind}": size for kind, size in misfit.scatter.items()},
        **draws.statistics,
    }
    model_cube = gaussian_model_cube(model, best)
    problems += [*_misfit_problems(misfit, run.misfit), *unexplained_light(model, model_cube)]
    return Posterior(
        **common_fields(model, method, options, run.seed, model_cube),
        **_aperture_spectra(model, best, space.from_working(draws.samples[rng.choice(len(working), _MODEL_DRAWS)])),
        rings=_rings(model, samples, empty, prediction, diagnostics, draws),
        notes=[*model.notes, *model.assumptions, *_notes(model, misfit, run.misfit)],
        warnings=[*draws.problems, *problems],
        names=list(space.names),
        units=[model.unit_of(parameter) for parameter in model.parameters],
        priors={parameter.name: parameter.prior_text for parameter in model.parameters},
        samples=samples,
        chains=None if draws.chains is None else space.from_working(draws.chains),
        diagnostics=diagnostics,
        statistics=statistics,
        upper_limits=limits,
        data_id=model.observation.identity,
        profile_radius=radii,
        profiles={name: profiles[:, i] for i, name in enumerate(rows)},
        flux_map=_flux_map(model, prediction) if model.norm == "map" else None,
    )


def _about_the_mean_angle(model: Model, samples: np.ndarray) -> np.ndarray:
    """Position angles within 180 degrees of their circular mean, which lies in 0 to 360."""
    angles = [i for i, parameter in enumerate(model.parameters) if parameter.periodic]
    if angles:
        mean = np.degrees(np.angle(np.exp(1j * np.radians(samples[:, angles])).mean())) % 360
        samples[:, angles] = (samples[:, angles] - mean + 180) % 360 - 180 + mean
    return samples


def _empty_rings(model: Model, best: np.ndarray, prediction: Prediction) -> np.ndarray:
    core = model.core
    gram, _ = core.azimuthal.system(core.render(*model.arguments(best)), core.operator.nominal)
    zones = core.annuli.zone_edges
    share = np.diff(np.clip(model.rings.edges[:, None], zones[:-1], zones[1:]), axis=0) / np.diff(zones)
    light = share * np.clip(prediction.amplitudes, 0.2, None)
    return np.einsum("ri,ij,rj->r", light, gram, light) < _LEAST_RING_SNR**2


def _rings(
    model: Model,
    samples: np.ndarray,
    empty: np.ndarray,
    prediction: Prediction,
    diagnostics: Table,
    draws: Draws,
) -> Table:
    low, values, high = np.quantile([model.at_rings(sample) for sample in samples], [0.16, 0.5, 0.84], axis=0)
    core, rings = model.core, model.rings
    if model.norm != "none":
        values[DENSITY] *= np.maximum(np.interp(rings.radius, core.annuli.zone_radius, prediction.amplitudes), 0)
    flags = empty * Flag.EMPTY.value
    for parameter in model.parameters:  # an empty ring's own values are only its neighbours' leavings
        if parameter.ring is not None and flags[parameter.ring] and parameter.quantity != "density":
            for array in (low, values, high):
                array[ROW[parameter.quantity], parameter.ring] = np.nan
    for parameter, flag in zip(model.parameters, diagnostics["flag"]):
        flags[slice(None) if parameter.ring is None else parameter.ring] |= flag
    if not draws.statistics.get("converged", True):
        flags |= Flag.FAILED.value
    return ring_table(model, values, low, high, flags)


def _notes(model: Model, misfit: Misfit, carried: bool) -> list[str]:
    core, observation = model.core, model.observation
    notes = [f"Noise: {model.scene.unit:.3g} {model.cube.bunit}".strip() + f", {observation.correlation}."]
    if (inflation := core.operator.covariance.inflation) > 1:
        notes.append(f"The bright parts fit poorly, so the variance was raised {inflation:g}-fold.")
    if observation.binning > 1:
        notes.append(f"The likelihood sees the data smoothed and binned {observation.binning} x {observation.binning}.")
    if isinstance(core.normalisation, FluxMap):
        cells, modes = core.normalisation.modes.shape
        notes.append(f"Flux map: {cells} cells of {core.operator.grid.spacing:.3g} arcsec, in {modes} modes.")
    velocity, dispersion, brightness, noise = misfit.scatter.values()
    sizes = (
        f"{velocity:.2g} km/s in velocity",
        f"{dispersion:.2g} km/s in dispersion",
        f"{brightness:.0%} in brightness",
        f"{noise:.1f} times the noise at random",
    )
    seen = [text for text, size in zip(sizes, misfit.scatter.values()) if size]
    if seen:
        notes.append(
            f"The galaxy departs from the model by {', '.join(seen)}; "
            f"the errors {'include' if carried else 'omit'} this."
        )
    return notes


def _misfit_problems(misfit: Misfit, carried: bool) -> list[str]:
    if not carried and any(misfit.scatter.values()):
        return ["The model does not fit within the noise and misfit=False, so the errors are too small."]
    if misfit.reduced_chi2 > 3:
        return [f"The reduced chi-square is {misfit.reduced_chi2:.1f}. Look at the residuals before using this fit."]
    return []


def _flux_map(model: Model, prediction: Prediction) -> np.ndarray:
    operator, cube = model.core.operator, model.cube
    cells = np.zeros(operator.kept.shape)
    flux = prediction.intrinsic[:, : operator.instrument.channels] @ np.abs(np.diff(operator.instrument.edges))
    cells[operator.kept] = flux * model.scene.unit
    y, x = np.indices(cube.shape[1:])
    where = (
        np.array([y + cube.origin[1] - operator.grid.y, x + cube.origin[0] - operator.grid.x])
    ) / operator.grid.step
    return ndimage.map_coordinates(cells, where, order=2, mode="grid-constant").astype(np.float32)


def _aperture_spectra(model: Model, best: np.ndarray, vectors: np.ndarray) -> dict[str, Any]:
    operator = model.core.operator
    values, instrument = np.median(model.at_rings(best), axis=1), operator.instrument
    major, minor = (axis[operator.region] for axis in instrument.grid.disc_axes(values[X0], values[Y0], values[PA]))
    offsets = np.linspace(-0.75, 0.75, _APERTURES) * model.rings.edges[-1]
    size = max(instrument.resolution, model.rings.edges[-1] / 10)
    weights = np.exp(-0.5 * np.minimum(((major - offsets[:, None]) ** 2 + minor**2) / size**2, 500))
    weights *= model.scene.unit / weights.sum(1, keepdims=True)
    used = operator.covariance.precision.diagonal() > 0
    return {
        "aperture_offsets": offsets,
        "aperture_velocity": instrument.velocity,
        "aperture_data": np.where(used, weights @ operator.data, np.nan),
        "aperture_models": np.array(
            [weights @ model.core.predict(*model.arguments(vector)).model for vector in vectors]
        ),
    }
