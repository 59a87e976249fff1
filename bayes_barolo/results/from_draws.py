"""Posterior samples as a `Posterior`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from astropy.table import Table
from scipy import ndimage

from .._units import with_unit
from ..fitting.options import PosteriorOptions
from ..fitting.posterior import Outcome
from ..likelihood.likelihood import Likelihood
from ..likelihood.model_cubes import gaussian_model_cube
from ..likelihood.set_up import SetUp
from ..likelihood.tracer import Tracer, with_fluxes
from ..models.galaxy.departures import Departure
from ..models.galaxy.gravity import Gravity
from ..models.normalisation import AZIMUTHAL
from ..models.rings import DENSITY, PA, ROW, X0, Y0
from . import companions
from .checks import is_unresolved, missed_share, unexplained_light
from .diagnostics import NO_NARROWER, contradictions, diagnose, edge_on, face_on, vague_rings
from .fields import Flag, interval
from .finishing import finished_posterior
from .misfit import Misfit, measure_misfit
from .posterior import Posterior
from .prior_records import records_of
from .record import binning_notes, common_fields, ring_table
from .reweighting import log_priors
from .verdict import judge

_MODEL_DRAWS, _APERTURES, _PROFILE_POINTS = 30, 5, 60  # enough to show a spread and a smooth curve in the plots
_LEAST_RING_SNR = 2.0  # of a ring's own light: below it the ring is flagged as empty
_WORST_CHI2 = 3.0  # reduced: above it, no allowance for misfit is to be trusted unseen
_PROFILED = ("vrot", "vdisp", "inc", "pa", "density")


def posterior_result(
    set_up: SetUp, method: str, outcome: Outcome, run: PosteriorOptions, options: Mapping[str, Any]
) -> Posterior:
    problem, draws, space = outcome.problem, outcome.draws, set_up.problem.space
    best, samples = problem.vectors(outcome.best[None])[0], problem.vectors(draws.samples)
    samples = samples - _turns(set_up, samples)
    some = samples[:: max(1, len(samples) // _MODEL_DRAWS)][:_MODEL_DRAWS]
    zone_fits = [tracer.zone_fit(best) for tracer in set_up.tracers]
    empties = [_empty_rings(tracer, *fit) for tracer, fit in zip(set_up.tracers, zone_fits)]
    diagnostics, limits, warnings = diagnose(space, draws.by_parameter, samples, np.all(empties, axis=0))
    cubes = [gaussian_model_cube(tracer, best) for tracer in set_up.tracers]
    misfits = [measure_misfit(tracer, best, samples) for tracer in set_up.tracers]
    first = set_up.tracers[0]
    # Knots leave a disc a disc. A large one's model cube is smooth, though its likelihood allows for them.
    missed = missed_share(first.observation, first.options, cubes[0], clumps=run.misfit and first.norm == AZIMUTHAL)
    verdict = judge(set_up, outcome, samples, misfits[0], missed)
    chains = samples.reshape(draws.walkers, -1, len(best)) if draws.walkers else None
    common: dict[str, Any] = {
        "warnings": [
            *verdict.warnings,
            *outcome.warnings,
            *contradictions(set_up, samples, outcome.tension),
            *warnings,
        ],
        "verdict": verdict.word,
        "verdict_reason": verdict.reason,
        "verdict_evidence": verdict.evidence,
    }
    statistics: dict[str, Any] = {
        "log_likelihood": float(problem.log_likelihood(best[None])[0]),
        "approximate_log_evidence": outcome.log_evidence,
        "approximate_log_evidence_error": outcome.log_evidence_error,
        "misfit_in_errors": run.misfit,
        **draws.statistics,
    }

    def sampled(places: Any, names: list[str]) -> dict[str, Any]:
        parameters, table = [space.parameters[i] for i in places], diagnostics[places]
        table["name"] = names
        return {
            "names": names,
            "units": [parameter.unit for parameter in parameters],
            "priors": {name: parameter.prior_text for name, parameter in zip(names, parameters)},
            "prior_records": records_of(space, places, names),
            "samples": samples[:, places],
            "chains": None if chains is None else chains[..., places],
            "diagnostics": table,
            "upper_limits": {name: limits[p.name] for name, p in zip(names, parameters) if p.name in limits},
        }

    results = []
    for k, (tracer, misfit, fit, empty, cube) in enumerate(zip(set_up.tracers, misfits, zone_fits, empties, cubes)):
        places, own = tracer.model.places, tracer.own(samples)
        fields = sampled(places, [space.names[i].removeprefix(f"tracer{k}_") for i in places])
        rings, ring_samples = _rings(
            tracer, own, empty, fit[0], fields["diagnostics"], statistics.get("converged", True)
        )
        by_gravity = any(isinstance(effect, Gravity) for effect in tracer.galaxy.effects)
        of_term = {
            "noise_rms": tracer.observation.cutout.unit,
            "nonlinearity": problem.models[k].term.model.nonlinearity,
        }
        its_warnings = [*_fit_warnings(tracer, misfit, run.misfit, cube), *vague_rings(rings, by_gravity)]
        its_warnings += [*face_on(rings, ring_samples), *edge_on(ring_samples)]
        its_warnings += tracer.observation.own_warnings(missed_share(tracer.observation, tracer.options, cube))
        its_warnings += _only_priors(tracer, fields["diagnostics"])
        rings["flag"] |= is_unresolved(tracer.observation) * Flag.UNCONSTRAINED.value
        results.append(
            Posterior(
                **common_fields(tracer.observation, tracer.options, tracer.free, method, options, run.seed, cube),
                **fields | _profiles(tracer, own) | _effects(tracer, own) | _aperture_spectra(tracer, best, some),
                **tracer.observation.own_fields(tracer.operator, tracer.cell_fluxes, best, samples, run.seed),
                **{**common, "warnings": [*common["warnings"], *its_warnings]},
                norm=tracer.norm.name,
                rings=rings,
                companions=companions.of_posterior(tracer, samples, run.seed),
                ring_samples=ring_samples,
                notes=_notes(tracer, misfit, run.misfit),
                statistics=statistics | misfit.statistics | of_term,
                data_id=tracer.identity,
                flux_map=_flux_map(tracer, best) if tracer.norm.has_map and tracer.operator.optics.on_the_sky else None,
            )
        )
    results = [finished_posterior(result, tracer, best, samples) for result, tracer in zip(results, set_up.tracers)]
    whole: dict[str, Any] = {"log_priors": log_priors(space, samples), "_likelihood": Likelihood._of(set_up)}
    if len(results) == 1:
        return replace(results[0], **whole)
    own_warnings = [(one.cube.name, one.warnings[len(common["warnings"]) :]) for one in results]
    return replace(
        results[0],
        **sampled(np.arange(len(space.names)), list(space.names)) | whole,
        warnings=[*common["warnings"], *(f"{name}: {text}" for name, texts in own_warnings for text in texts)],
        data_id=":".join(map("+".join, zip(*(one.data_id.split(":") for one in results)))),
        tracers=tuple(results),
    )


def _turns(set_up: SetUp, samples: np.ndarray) -> np.ndarray:
    """Whole turns, by parameter, that bring the position angles' mean within 0 to 360."""
    angles = np.array([parameter.periodic for parameter in set_up.problem.space.parameters])
    if not angles.any():
        return np.zeros(len(angles))
    middles = np.median(samples, axis=0)
    together = np.unwrap(middles[angles], period=360)
    turns = np.zeros(len(angles))
    turns[angles] = np.round((middles[angles] - together) / 360) * 360 + together.mean() // 360 * 360
    return turns


def _empty_rings(tracer: Tracer, amplitudes: np.ndarray, gram: np.ndarray) -> np.ndarray:
    zones = tracer.annuli.zone_edges
    share = np.diff(np.clip(tracer.galaxy.rings.edges[:, None], zones[:-1], zones[1:]), axis=0) / np.diff(zones)
    light = share * np.clip(amplitudes, 0.2, None)  # a zone that noise took below zero must not cancel its neighbour
    return np.einsum("ri,ij,rj->r", light, gram, light) < _LEAST_RING_SNR**2


def _rings(
    tracer: Tracer, own: np.ndarray, empty: np.ndarray, amplitudes: np.ndarray, diagnostics: Table, converged: bool
) -> tuple[Table, dict[str, np.ndarray]]:
    """The ring table, and the samples at the rings of each quantity that varies."""
    galaxy, radius = tracer.galaxy, tracer.galaxy.rings.radius
    tables = galaxy.at(radius)(own)
    varied = {
        name: tables[:, row]
        for name, row in ROW.items()
        if row < tables.shape[1] and np.ptp(tables[:, row], 0).any() and not (name == "density" and galaxy.light)
    }
    values, low, high = interval(tables)
    if galaxy.light:
        values[DENSITY] *= np.maximum(np.interp(radius, tracer.annuli.zone_radius, amplitudes), 0)
    flags = empty * Flag.EMPTY.value | (not converged) * Flag.FAILED.value
    for parameter, flag in zip(galaxy.parameters, diagnostics["flag"]):
        if parameter.quantity or not parameter.coefficient:  # a loose coefficient need not make a loose curve
            flags[slice(None) if parameter.ring is None else parameter.ring] |= flag
        # An empty ring's own values are only its neighbours' leavings.
        if parameter.ring is not None and empty[parameter.ring] and parameter.quantity != "density":
            for array in (low, values, high):
                array[ROW[parameter.quantity], parameter.ring] = np.nan
    binning = tracer.voxels.field.binning
    rings = ring_table(tracer.observation, tracer.norm.name, binning, varied, values, low, high, flags)
    return rings, {"vrot": tables[:, ROW["vrot"]]} | varied


def _profiles(tracer: Tracer, own: np.ndarray) -> dict[str, Any]:
    rings = tracer.galaxy.rings
    radii = np.union1d(np.linspace(0, rings.edges[-1], _PROFILE_POINTS), rings.radius)
    rows = tracer.galaxy.at(radii).rows(own)
    profiles = {name: np.broadcast_to(rows[name], (len(own), len(radii))).astype(np.float32) for name in _PROFILED}
    return {"profile_radius": radii, "profiles": profiles}


def _effects(tracer: Tracer, own: np.ndarray) -> dict[str, Any]:
    galaxy = tracer.galaxy
    fields: dict[str, Any] = {}
    departures = [effect for effect in galaxy.effects if isinstance(effect, Departure)]
    fields["departures"] = {one.name: one.describe(own[:, galaxy.places_of(one)]) for one in departures}
    fields["base_parameters"] = sum(not one.nuisance for one in galaxy.parameters)
    if departures:
        fields["reference_radius"] = departures[0].scales.reference
    for effect in galaxy.effects:
        if isinstance(effect, Gravity) and effect.masses:
            fields["mass"] = effect.masses.fitted(
                own[:, galaxy.places_of(effect)], tracer.observation.guess.enclosing(0.5)
            )
    return fields


def _notes(tracer: Tracer, misfit: Misfit, carried: bool) -> list[str]:
    observation, voxels = tracer.observation, tracer.voxels
    notes = [*observation.notes, *tracer.options.notes, voxels.correlation.assumption]
    notes.append(f"Noise: {with_unit(observation.cutout.unit, observation.cube.bunit)}, {voxels.correlation}.")
    notes += binning_notes(voxels.field.binning)
    if tracer.norm.has_map:
        cells, spacing = tracer.operator.cells, tracer.operator.grid.spacing
        notes.append(f"Flux map: {cells} cells of {spacing:.3g} arcsec.")
    for effect in tracer.galaxy.effects:
        if isinstance(effect, Gravity) and not effect.masses:
            notes.append(f"The cubes share vcirc; each one's vrot is that less its {effect.pressure} pressure support.")
    if misfit.seen:
        notes.append(
            f"The galaxy departs from the model by {misfit}; the errors {'include' if carried else 'omit'} this."
        )
    return [note for note in notes if note]


def _fit_warnings(tracer: Tracer, misfit: Misfit, carried: bool, model_cube: np.ndarray) -> list[str]:
    warnings = list(tracer.observation.screened.warnings)
    if not carried and misfit.seen:
        warnings.append("The model does not fit within the noise and misfit=False, so the errors are too small.")
    elif misfit.reduced_chi2 > _WORST_CHI2:
        chi2 = misfit.reduced_chi2
        warnings.append(f"The reduced chi-square is {chi2:.1f}. Look at the residuals before using this fit.")
    return [*warnings, *unexplained_light(tracer.observation, tracer.options, model_cube)]


def _only_priors(tracer: Tracer, diagnostics: Table) -> list[str]:
    """Angles that the observation cannot show are meant to lean on their priors, but must not pass for measurements."""
    unseen = {"inc", "pa"}.intersection(tracer.observation.cube._unmeasurable)
    repeats = [row["name"] for row in diagnostics if row["width_over_prior"] > NO_NARROWER and row["name"] in unseen]
    if not repeats:
        return []
    return [f"The posterior of {' and '.join(repeats)} only repeats its prior: a slit does not measure it."]


def _flux_map(tracer: Tracer, best: np.ndarray) -> np.ndarray:
    operator, cube = tracer.operator, tracer.observation.cube
    cells = np.zeros(operator.kept.shape)
    flux = tracer.intrinsic(best)[:, : operator.instrument.channels] @ np.abs(np.diff(operator.instrument.edges))
    cells[operator.kept] = flux * tracer.observation.cutout.unit
    y, x = np.indices(cube.shape[1:])
    where = np.array([y + cube.origin[1] - operator.grid.y, x + cube.origin[0] - operator.grid.x]) / operator.grid.step
    return ndimage.map_coordinates(cells, where, order=2, mode="grid-constant").astype(np.float32)


def _aperture_spectra(tracer: Tracer, best: np.ndarray, vectors: np.ndarray) -> dict[str, Any]:
    rings = tracer.galaxy.rings
    operator, values = tracer.operator, np.median(tracer.galaxy.at(rings.radius)(tracer.own(best)), axis=1)
    instrument = operator.instrument
    places = np.nan_to_num(operator.optics.looks_at(), nan=1e6)
    major, minor = instrument.grid.along_disc(places[0] - values[X0], places[1] - values[Y0], values[PA])
    offsets = np.linspace(-0.75, 0.75, _APERTURES) * rings.edges[-1]
    size = max(instrument.resolution, rings.edges[-1] / 10)
    weights = np.exp(-0.5 * np.minimum(((major - offsets[:, None]) ** 2 + minor**2) / size**2, 500))
    weights *= tracer.observation.cutout.unit / weights.sum(1, keepdims=True)
    # A draw's own light means little without the clumps that go with it, so each takes the best model's.
    cubes = tracer.rendered.discs(tracer.model.rows(vectors), len(vectors))
    drawn = (
        weights.astype(np.float32)
        @ operator.response
        @ (with_fluxes(cubes, tracer.intrinsic(best)) + tracer.psf_change(best))
    )
    drawn = drawn[..., : instrument.channels]
    return {
        "aperture_offsets": offsets,
        "aperture_velocity": instrument.velocity,
        "aperture_data": np.where(operator.covariance.precision.diagonal() > 0, weights @ operator.data, np.nan),
        "aperture_models": drawn,
    }
