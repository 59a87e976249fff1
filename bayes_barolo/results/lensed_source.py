"""What a posterior says of a lensed source: its magnification, and its picture."""

from typing import Any

import numpy as np
from scipy import ndimage

from ..likelihood.tracer import Tracer
from ..models.field import Grid, Instrument
from ..models.lensing import Trace, lands_on, shares, sub_pixels, unshared
from ..preprocess.source_plane import LensView, jacobians
from .doubts import missed_share

_AT_ONCE = 100  # samples
_CURVE_POINTS = 160  # a side, on which the critical curves are found
_APART = 0.1  # of the detected signal: a disc with its clumps misses less of images that the lens brings together


def lensed_fields(tracer: Tracer, best: np.ndarray, samples: np.ndarray, seed: int) -> dict[str, Any]:
    """The fields of a `Posterior` that only a lens fills."""
    view, operator, term = tracer.detection.view, tracer.operator, tracer.model.term
    if not isinstance(view, LensView):
        return {}
    widths, channels = np.abs(np.diff(operator.instrument.edges)), operator.instrument.channels

    def fluxes(vectors: np.ndarray) -> np.ndarray:
        """Each one's disc under the reference's clumps. `intrinsic` would add what stands for an ensemble's spread."""
        return term.cubes(tracer.model.rows(vectors), len(vectors))[..., :channels] @ widths

    drawn = np.vstack([fluxes(part) for part in np.array_split(samples, -(-len(samples) // _AT_ONCE))])
    picture = np.zeros(operator.kept.shape)
    picture[operator.kept] = fluxes(best[None])[0]

    whole = Instrument.of(tracer.detection.cube).grid  # an image that is too faint to detect still counts
    near = ndimage.binary_dilation(lands_on(operator.grid, view.traces[0](*whole.pixels())), np.ones((3, 3)))
    places, count = sub_pixels(whole, near, operator.grid.step / 2.5)
    source = view.traces[0](*places)
    used = lands_on(operator.grid, source)
    weights = shares(operator.grid, source[:, used])
    by_cell = unshared(weights.sum(0), operator.grid)[operator.kept.ravel()] / count / operator.grid.step**2
    light = np.maximum(weights @ picture.ravel(), 0)
    factors = _by_model(view.traces, places[:, used], light)
    magnification = drawn @ by_cell / drawn.sum(1) * np.random.default_rng(seed).choice(factors, len(samples))
    plane = {"flux": picture * tracer.detection.cutout.unit, "jacobian": view.jacobian}
    plane["grid"] = np.array([operator.grid.x, operator.grid.y, operator.grid.step])
    return {
        "magnification": magnification,
        "source_plane": plane | _curves(view.traces[0], tracer.detection.cutout.field.instrument.grid),
    }


def lens_problems(tracer: Tracer, model_cube: np.ndarray) -> list[str]:
    detection = tracer.detection
    if not isinstance(detection.view, LensView):
        return []
    problems = [detection.target.warning] * bool(detection.target.warning)
    if (missed := missed_share(detection, tracer.options, model_cube)) > _APART:
        problems.append(
            f"The lens may not bring the images together: one source misses {min(missed, 1):.0%} of the detected "
            "signal. Check the lens's scale (--lens-scale), its unit (--lens-unit) and the cube's astrometry."
        )
    return problems


def _by_model(traces: Any, places: np.ndarray, light: np.ndarray) -> np.ndarray:
    """Each model's magnification of the same images, over the best model's."""
    if len(traces) == 1:
        return np.ones(1)
    some = slice(None, None, max(1, len(light) // 5000))
    areas = [np.abs(np.linalg.det(np.nan_to_num(jacobians(trace, places[:, some])))) for trace in traces]
    fluxes = np.array(areas) @ light[some]
    return fluxes[0] / fluxes


def _curves(trace: Trace, field: Grid) -> dict[str, np.ndarray]:
    """Rays over the field, and the inverse magnification of each, whose zeros are the critical curves."""
    sides = (
        start + np.linspace(0, size - 1, _CURVE_POINTS) for start, size in ((field.x, field.nx), (field.y, field.ny))
    )
    places = np.array(np.meshgrid(*sides))
    slopes = jacobians(trace, places.reshape(2, -1), 0.5)
    area = slopes[:, 0, 0] * slopes[:, 1, 1] - slopes[:, 0, 1] * slopes[:, 1, 0]
    rays = {"seen_at": places, "comes_from": trace(*places), "inverse_magnification": area.reshape(places.shape[1:])}
    return {name: values.astype(np.float32) for name, values in rays.items()}
