"""A fitted model as a cube on the data's own grid."""

from dataclasses import replace

import numpy as np

from ..models.annuli import Annuli
from ..models.disc import render_cube
from ..models.normalisation import Normalisation
from ..models.rings import DENSITY
from ..preprocess.masks import generous, with_companion_lines
from .brightness import Mapped
from .choosing import sample_annuli
from .detection import Detection
from .ring_set_up import RingState
from .tracer import Tracer

_COVERED = 0.05  # of a spectrum's light: with less in the window, scaling it up would make a spike elsewhere


def ring_model_cube(state: RingState, vector: np.ndarray) -> np.ndarray:
    model, detection = state.model, state.model.detection
    if model.flux_map:
        return _from_cells(detection, model.flux_map, vector)
    table, lsf_sigma = state.table(vector), detection.cube.lsf_sigma
    return _from_annuli(detection, model.norm, model.core.annuli, table, lsf_sigma, model.core.ratios)


def gaussian_model_cube(tracer: Tracer, vector: np.ndarray) -> np.ndarray:
    detection, forward, own = tracer.detection, tracer.model.term.forward, tracer.own(vector)
    if tracer.norm.has_map or tracer.operator.variable_beam or detection.view:
        return _from_cells(detection, tracer, vector)
    instrument, edges = detection.cutout.field.instrument, forward.renderer.annuli.zone_edges
    annuli = sample_annuli(tracer.galaxy, edges, instrument, tracer.options.layer, tracer.norm.point_spacing, own)
    table = tracer.galaxy.at(annuli.radius, motions=True)(own)
    _, lsf_sigmas, ratios = forward.models(tracer.rows(vector), 1)
    table[DENSITY] *= tracer.zone_fit(vector)[0][annuli.zone] / detection.cutout.unit
    return _from_annuli(detection, tracer.norm, annuli, table, lsf_sigmas[0], ratios[0])


def _from_cells(detection: Detection, model: Mapped, vector: np.ndarray) -> np.ndarray:
    field, operator = detection.cutout.field, model.operator
    first = int(np.abs(field.instrument.edges - operator.instrument.edges[0]).argmin())
    cube = np.zeros(field.data.shape, np.float32)
    cube[first : first + operator.instrument.channels] = operator.optics.observe(
        model.intrinsic(vector), field.instrument.grid
    )
    return _in_place(detection, cube)


def _from_annuli(
    detection: Detection,
    norm: Normalisation,
    annuli: Annuli,
    table: np.ndarray,
    lsf_sigma: float,
    ratios: np.ndarray,
) -> np.ndarray:
    field = detection.cutout.field
    instrument = replace(field.instrument, lsf_sigma=lsf_sigma)
    cube = render_cube(instrument, annuli, table, ratios=ratios)
    if norm.after_beam:
        mask = with_companion_lines(detection.target.mask[detection.cutout.box], instrument)
        window = generous(mask, instrument) & field.valid & mask.any(0)
        data_flux, model_flux = (np.sum(array, axis=0, where=window) for array in (field.data, cube))
        covered = model_flux > _COVERED * cube.sum(0)
        cube *= norm.pixel_scale(data_flux, model_flux, covered) * covered
    return _in_place(detection, cube)


def _in_place(detection: Detection, part: np.ndarray) -> np.ndarray:
    whole = np.zeros(detection.cube.shape, np.float32)
    part *= np.float32(detection.cutout.unit)
    whole[detection.cutout.box] = part
    return whole
