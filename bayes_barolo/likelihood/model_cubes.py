"""A fitted model as a cube on the data's own grid."""

from dataclasses import replace

import numpy as np

from ..measurement.operator import Operator
from ..models.annuli import Annuli
from ..models.disc import render_cube
from ..models.normalisation import Normalisation
from ..models.rings import DENSITY
from ..preprocess.masks import generous, with_companion_lines
from .galaxy_set_up import sample_annuli
from .observations import Observation
from .ring_set_up import RingState
from .tracer import Tracer

_COVERED = 0.05  # of a spectrum's light: with less in the window, scaling it up would make a spike elsewhere


def ring_model_cube(state: RingState, vector: np.ndarray) -> np.ndarray:
    model, observation = state.model, state.model.observation
    if model.flux_map:
        return _from_cells(observation, model.flux_map.operator, model.flux_map.intrinsic(vector))
    table, lsf_sigma = state.table(vector), observation.cube.lsf_sigma
    return _from_annuli(observation, model.norm, model.core.annuli, table, lsf_sigma, model.core.ratios)


def gaussian_model_cube(tracer: Tracer, vector: np.ndarray) -> np.ndarray:
    observation, forward, own = tracer.observation, tracer.rendered.forward, tracer.own(vector)
    if tracer.norm.has_map or tracer.rendered.psf.powers or not observation.is_direct:
        return _from_cells(observation, tracer.operator, tracer.apparent(vector))
    instrument, edges = observation.cutout.field.instrument, forward.renderer.annuli.zone_edges
    annuli = sample_annuli(tracer.galaxy, edges, instrument, tracer.options.layer, tracer.norm.point_spacing, own)
    table = tracer.galaxy.at(annuli.radius, motions=True)(own)
    _, lsf_sigmas, ratios = forward.model(tracer.rows(vector))
    table[DENSITY] *= tracer.zone_fit(vector)[0][annuli.zone] / observation.cutout.unit
    return _from_annuli(observation, tracer.norm, annuli, table, lsf_sigmas[0], ratios[0])


def _from_cells(observation: Observation, operator: Operator, cells: np.ndarray) -> np.ndarray:
    field = observation.cutout.field
    first = int(np.abs(field.instrument.edges - operator.instrument.edges[0]).argmin())
    cube = np.zeros(field.data.shape, np.float32)
    cube[first : first + operator.instrument.channels] = operator.optics.observe(cells, field.instrument.grid)
    return _in_place(observation, cube)


def _from_annuli(
    observation: Observation,
    norm: Normalisation,
    annuli: Annuli,
    table: np.ndarray,
    lsf_sigma: float,
    ratios: np.ndarray,
) -> np.ndarray:
    field = observation.cutout.field
    instrument = replace(field.instrument, lsf_sigma=lsf_sigma)
    cube = render_cube(instrument, annuli, table, ratios=ratios)
    if norm.after_beam:
        mask = with_companion_lines(observation.source.mask[observation.cutout.box], instrument)
        window = generous(mask, instrument) & field.valid & mask.any(0)
        data_flux, model_flux = (np.sum(array, axis=0, where=window) for array in (field.data, cube))
        covered = model_flux > _COVERED * cube.sum(0)
        cube *= norm.pixel_scale(data_flux, model_flux, covered) * covered
    return _in_place(observation, cube)


def _in_place(observation: Observation, part: np.ndarray) -> np.ndarray:
    whole = np.zeros(observation.cube.shape, np.float32)
    part *= np.float32(observation.cutout.unit)
    whole[observation.cutout.box] = part
    return whole
