"""A fitted model as a cube on the data's own grid."""

from dataclasses import replace

import numpy as np

from ..detect.masks import generous, with_companion_lines
from ..model.annuli import Annuli
from ..model.disc import render_cube
from ..model.normalisation import NORMALISATIONS
from ..model.rings import DENSITY
from .model import Model
from .ring_state import RingState


def ring_model_cube(state: RingState, vector: np.ndarray) -> np.ndarray:
    if state.model.norm == "map":
        return gaussian_model_cube(state.model, vector)
    return _finished(state.model, state.core.annuli, state.table(vector), vector)


def gaussian_model_cube(model: Model, vector: np.ndarray) -> np.ndarray:
    core, scene = model.core, model.scene
    table, conditions = model.arguments(vector)
    prediction = core.predict(table, conditions)
    if model.norm == "map" or conditions.beam_scale != 1:
        cube = np.zeros(scene.field.data.shape, np.float32)
        cube[core.observation.box[0]] = core.operator.observe(
            prediction.intrinsic, scene.field.instrument.grid, conditions.beam_scale
        )
        return _in_place(model, cube)
    annuli = model.sample_annuli(scene.field.instrument, core.annuli.zone_edges)
    table = model.scaled(model.tabulator(annuli.radius)(vector))
    table[DENSITY] *= prediction.amplitudes[annuli.zone]
    return _finished(model, annuli, table, vector)


def _finished(model: Model, annuli: Annuli, table: np.ndarray, vector: np.ndarray) -> np.ndarray:
    field, conditions = model.scene.field, model.conditions(vector)
    cube = render_cube(
        replace(field.instrument, lsf_sigma=conditions.lsf_sigma), annuli, table, ratios=conditions.ratios
    )
    normalisation = NORMALISATIONS[model.norm]
    if normalisation.after_beam:
        mask = with_companion_lines(model.target.mask[model.scene.box], field.instrument)
        window = generous(mask, field.instrument) & field.valid & mask.any(0)
        data_flux, model_flux = (np.sum(array, axis=0, where=window) for array in (field.data, cube))
        # Where the model has almost no light in the window, scaling it up would make a spike elsewhere.
        covered = model_flux > 0.05 * cube.sum(0)
        cube *= normalisation.pixel_scale(data_flux, model_flux, covered) * covered
    return _in_place(model, cube)


def _in_place(model: Model, part: np.ndarray) -> np.ndarray:
    whole = np.zeros(model.cube.shape, np.float32)
    part *= np.float32(model.scene.unit)
    whole[model.scene.box] = part
    return whole
