"""Plain signs that a fit is wrong: light that the model misses, or a source that is unresolved or no disc."""

import numpy as np

from ..fitting.simplex import RingFit
from ..likelihood.observations import Observation
from ..likelihood.options import ModelOptions
from ..models.disc import render_cube
from ..models.field import Field
from ..models.rings import INC, VDISP, VROT
from ..preprocess.masks import hull

_MOST_UNEXPLAINED = 0.3  # of the signal's sum of squares: twice what makes a disc "disturbed"
_UNRESOLVED = 0.25  # of the beam's FWHM: a half-light radius this small widens the beam by only a tenth
_SPREAD = 1.5  # of the area that holds half the beam: twice the growth that such a source gives
_SIMILAR = 0.5  # of the disc's flux: with a companion this bright, it is one of a pair
PAIR = (
    "This is a pair of similar galaxies, which may be disturbing each other. The rings describe one, and companions "
    "lists the other. Choose which is which with source (--source) 1 or 2."
)
UNRESOLVED = (
    "The source is unresolved: half its light lies within a quarter of the beam's FWHM. Only its flux, vsys and line "
    "width are measured, and rotation cannot be told from dispersion."
)
_LEAST_ROTATION = 0.4  # vrot sin(inc) over vdisp: the usual limit of a dispersion-dominated source
_POOR_FIT = 0.15  # of the signal's sum of squares, left in the residuals: what makes a posterior "disturbed"
_LOPSIDED = 0.02  # the same, for an axisymmetric disc: a lump with 15% of the light leaves that
_SIGNIFICANT = 5.0  # standard deviations of that sum, so that noise alone never warns
_STRAIGHT = 1.5  # the speed at the edge over that half way out; 2 for a solid body
_HOLLOW = 0.5  # the centre's brightness over the greatest: a disc fitted to two lumps is a ring
_FEW_BEAMS = 3.5  # in radius: two galaxies further apart than this are seen as two
_WAY_OUT = "A posterior (--method laplace) gives a verdict on whether this is a disc."


def _signal_and_left(field: Field, model: np.ndarray) -> tuple[float, float]:
    """The sums of squares, less the noise's, of the detected voxels and of what `model` leaves of them."""
    inside = field.mask
    sigma = np.broadcast_to(field.sigma, inside.shape)[inside]
    data = field.data[inside] / sigma
    signal, left = (float(np.sum(values**2 - 1, dtype=float)) for values in (data, data - model[inside] / sigma))
    return signal, left


def missed_share(
    observation: Observation, options: ModelOptions, model_cube: np.ndarray, clumps: bool = False
) -> float:
    """Of the detected signal's sum of squares; zero if the model is meant to leave some out.

    With `clumps`, each pixel's brightness is free, so that only light at the wrong velocity or place is missed.
    """
    cutout = observation.cutout
    if observation.stops_short or options.side != "both":
        return 0.0
    field, model, absorbed = cutout.field, model_cube[cutout.box] / cutout.unit, 0.0
    if clumps:
        weighted = np.where(field.mask, model / field.sigma**2, 0)
        overlap, power = (np.einsum("cyx,cyx->yx", weighted, one) for one in (field.data, model))
        lit = (overlap > 0) & (power > 0)
        model *= np.divide(overlap, power, out=np.zeros_like(power), where=lit)
        absorbed = lit.sum() * cutout.noise_patch[1]  # each factor also fits one independent value of the noise
    signal, left = _signal_and_left(field, model)
    return float(left + absorbed) / signal if signal > 0 else 0.0


def unexplained_light(observation: Observation, options: ModelOptions, model_cube: np.ndarray) -> list[str]:
    """A warning if the model is beside the galaxy or misses much of it, which no error bar would show."""
    field, centre = observation.plane, observation.guess.values
    x, y = field.instrument.grid.pixels()
    if np.hypot(x - centre["x0"], y - centre["y0"])[hull(field.footprint, 0)].min() > max(
        1, field.instrument.grid.step
    ):
        return ["The centre lies outside the detected emission. Check x0 and y0, which are 0-based pixels."]
    if (missed := missed_share(observation, options, model_cube)) < _MOST_UNEXPLAINED:
        return []
    return [
        f"The model misses {min(missed, 1):.0%} of the detected signal, so do not trust these values. Check "
        "the centre, vsys and pa if you gave them, and whether this is one rotating disc."
    ]


def is_one_of_a_pair(observation: Observation) -> bool:
    return any(one.flux > _SIMILAR * observation.disc_flux and not one.is_clump for one in observation.companions)


def is_unresolved(observation: Observation) -> bool:
    """Whether half the light lies within so little of the beam that no ring can be told from another.

    The image must agree, for the smooth disc may have taken one of two lumps, and left the other as a clump.
    """
    plane, instrument = observation.plane, observation.plane.instrument
    if observation.guess.enclosing(0.5) >= _UNRESOLVED * instrument.fwhm:
        return False
    image = np.sum(plane.data, axis=0, where=plane.mask)
    return _half_light_area(image) < _SPREAD * _half_light_area(instrument.kernel())


def _half_light_area(image: np.ndarray) -> float:
    enclosed = np.r_[0, np.sort(image[image > 0])[::-1].cumsum()]
    return float(np.interp(enclosed[-1] / 2, enclosed, np.arange(len(enclosed))))


def simplex_doubts(fit: RingFit, model_cube: np.ndarray) -> list[str]:
    """What a posterior's verdict would weigh. `model_cube` is the fitted model, on the data's grid."""
    model = fit.state.model
    observation, cutout = model.observation, model.observation.cutout
    instrument, radius = cutout.field.instrument, observation.rings.radius[~fit.empty]
    values = fit.state.ring_values(fit.final.vector)[:, ~fit.empty]
    speed = values[VROT] * np.sin(np.radians(values[INC]))
    if is_one_of_a_pair(observation):
        return [PAIR]
    if observation.stops_short or model.options.side != "both":  # the model is meant to leave some out
        return []
    if "vrot" in model.free and np.median(speed[len(speed) // 2 :]) < _LEAST_ROTATION * np.median(values[VDISP]):
        return [f"The source shows no clear rotation, so vrot, inc and pa mean little. {_WAY_OUT}"]
    if missed := _clear_miss(fit, model_cube[cutout.box] / cutout.unit, _POOR_FIT):
        return [
            f"The model fits badly: {min(missed, 1):.0%} of the signal's sum of squares is left in the residuals, "
            f"which the intervals do not allow for. Look at the channel maps. {_WAY_OUT}"
        ]
    guess = observation.smooth_guess or observation.guess  # a flux map would take two galaxies for clumps
    beams = observation.guess.extent / instrument.fwhm
    half_way, edge = guess.vrot(np.array([0.5, 1]) * radius[-1])
    light = guess.density(observation.rings.radius)
    straight, hollow = edge > _STRAIGHT * half_way, light[0] < _HOLLOW * light.max()
    if beams < _FEW_BEAMS and (straight or hollow):
        sign = "velocity rises in a straight line" if straight else "centre is faint"
        table = fit.state.table(fit.final.vector)
        if _clear_miss(fit, render_cube(instrument, model.core.annuli, table, ratios=model.core.ratios), _LOPSIDED):
            return [
                f"A disc fits badly: the source is lopsided, only {beams:.1f} beams in radius, and its {sign}. "
                f"Two close galaxies look like this. {_WAY_OUT}"
            ]
    return []


def _clear_miss(fit: RingFit, model: np.ndarray, most: float) -> float:
    """The share of the detected signal that `model` leaves, if that is clearly more than `most`; or else zero."""
    cutout = fit.state.model.observation.cutout
    signal, left = _signal_and_left(cutout.field, model)
    chance = np.sqrt(2 * cutout.field.mask.sum() * np.prod(cutout.noise_patch))
    return left / signal if signal > 0 and left > max(most * signal, _SIGNIFICANT * chance) else 0.0
