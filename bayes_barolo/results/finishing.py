"""What is added to any result once its rings are known."""

from dataclasses import replace

import numpy as np
from astropy.table import Column, Table

from ..likelihood.observations import Observation
from ..likelihood.options import ModelOptions
from ..likelihood.tracer import Tracer
from . import photometry
from .derived import known_scale
from .fields import AnyResult


def finished_simplex(result: AnyResult, observation: Observation, options: ModelOptions) -> AnyResult:
    correlation = observation.voxels(options).correlation
    return _with_lengths(replace(result, photometry=photometry.of_image(result, observation, correlation)), options)


def finished_posterior(result: AnyResult, tracer: Tracer, best: np.ndarray, samples: np.ndarray) -> AnyResult:
    if tracer.observation.is_direct:
        found = photometry.of_image(result, tracer.observation, tracer.voxels.correlation)
    else:
        found = photometry.of_model(result, tracer, best, samples)
    return _with_lengths(replace(result, photometry=found), tracer.options)


def _with_lengths(result: AnyResult, options: ModelOptions) -> AnyResult:
    if (scale := known_scale(result)) is None:
        return result

    def with_kpc(rings: Table) -> Table:
        rings = rings.copy()
        rings["radius_kpc"] = Column(np.asarray(rings["radius"]) * scale, unit="kpc")
        rings.meta["cosmology"] = _cosmology(options)
        return rings

    return replace(
        result, rings=with_kpc(result.rings), first_stage=result.first_stage and with_kpc(result.first_stage)
    )


def _cosmology(options: ModelOptions) -> str:
    """The one that gave the distance, in words; nothing if the distance was given."""
    model = options.mass
    if (model and model.distance) or (options.distance is not None and not (model and model.redshift)):
        return ""
    if model is None or model.cosmology is None or model.cosmology.name == "Planck18":
        return "a flat ΛCDM cosmology with H0 = 67.66 km/s/Mpc and Ωm = 0.31 (Planck Collaboration 2020)"
    given = model.cosmology
    return f"a cosmology with H0 = {given.H0.value:.4g} km/s/Mpc, Ωm = {given.Om0:.3g} and ΩΛ = {given.Ode0:.3g}"
