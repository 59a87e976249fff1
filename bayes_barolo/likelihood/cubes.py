"""A fitted model as a cube on the data's own grid."""

from dataclasses import replace

import numpy as np

from ..detect.masks import generous, with_companion_lines
from ..model.annuli import Annuli
from ..model.disc import render_cube
from ..model.normalisation import Normalisation
from ..model.rings import DENSITY
from .ring_state import RingState
from .sighting import Sighting
from .term import Conditions
from .tracer import Tracer, View, sample_annuli

_COVERED = 0.05  # of a spectrum's light: with less in the window, scaling it up would make a spike elsewhere


def ring_model_cube(state: RingState, vector: np.ndarray) -> np.ndarray:
    model = state.model
    if model.map_view:
        return _from_cells(model.sighting, model.map_view, vector)
    conditions = Conditions(model.core.ratios, model.sighting.cube.lsf_sigma)
    return _from_annuli(model.sighting, model.norm, model.core.annuli, state.table(vector), conditions)


def gaussian_model_cube(tracer: Tracer, vector: np.ndarray) -> np.ndarray:
    sighting, term, own = tracer.sighting, tracer.view.term, tracer.own(vector)
    norm, (table, conditions) = type(term.normalisation), tracer.view.at(vector)
    if norm.has_map or conditions.beam_scale != 1:
        return _from_cells(sighting, tracer.view, vector)
    amplitudes, instrument = term.predict(table, conditions).amplitudes, sighting.scene.field.instrument
    edges = term.annuli.zone_edges
    annuli = sample_annuli(tracer.galaxy, edges, instrument, tracer.options.layer, norm.point_spacing, own)
    table = tracer.galaxy.at(annuli.radius, motions=True)(own)
    table[DENSITY] *= amplitudes[annuli.zone] / sighting.scene.unit
    return _from_annuli(sighting, norm, annuli, table, conditions)


def _from_cells(sighting: Sighting, view: View, vector: np.ndarray) -> np.ndarray:
    field, operator, (table, conditions) = sighting.scene.field, view.term.operator, view.at(vector)
    first = int(np.abs(field.instrument.edges - operator.instrument.edges[0]).argmin())
    cube = np.zeros(field.data.shape, np.float32)
    cube[first : first + operator.instrument.channels] = operator.observe(
        view.term.predict(table, conditions).intrinsic, field.instrument.grid, conditions.beam_scale
    )
    return _in_place(sighting, cube)


def _from_annuli(
    sighting: Sighting, norm: type[Normalisation], annuli: Annuli, table: np.ndarray, conditions: Conditions
) -> np.ndarray:
    field = sighting.scene.field
    instrument = replace(field.instrument, lsf_sigma=conditions.lsf_sigma)
    cube = render_cube(instrument, annuli, table, ratios=conditions.ratios)
    if norm.after_beam:
        mask = with_companion_lines(sighting.target.mask[sighting.scene.box], instrument)
        window = generous(mask, instrument) & field.valid & mask.any(0)
        data_flux, model_flux = (np.sum(array, axis=0, where=window) for array in (field.data, cube))
        covered = model_flux > _COVERED * cube.sum(0)
        cube *= norm.pixel_scale(data_flux, model_flux, covered) * covered
    return _in_place(sighting, cube)


def _in_place(sighting: Sighting, part: np.ndarray) -> np.ndarray:
    whole = np.zeros(sighting.cube.shape, np.float32)
    part *= np.float32(sighting.scene.unit)
    whole[sighting.scene.box] = part
    return whole
