"""A cube that shows its galaxy through a gravitational lens. Radii and angles are the source's own."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import ndimage

from ..._threads import Mapper
from ...data import Cube
from ...measurement.lensing import RAYS_A_CELL, Trace, lands_on, shares, sub_pixels, unshared
from ...measurement.operator import Operator
from ...measurement.optics import Optics
from ...models.field import Grid, Instrument
from ...preprocess.flaws import screen
from ...preprocess.lenses import SourcePlane, find_images, jacobians, lensed_guess
from ..options import ModelOptions
from .cube import CHEAP_CELLS, Observation
from .ring_layout import RingLayout
from .voxels import Voxels

_AT_ONCE = 100  # samples, for memory
_CURVE_POINTS = 160  # a side, on which the critical curves are found: finer than any plot of them
_RAYS_FOR_A_RATIO = 5000  # of two models' magnifications: it is then good to about a percent
_APART = 0.1  # of the detected signal: a disc with its clumps misses less of images that the lens brings together


@dataclass(frozen=True)
class LensedObservation(Observation):
    source_plane: SourcePlane

    is_direct = False

    @classmethod
    def detect(
        cls,
        cube: Cube,
        options: ModelOptions,
        held: dict[str, float],
        layout: RingLayout,
        for_simplex: bool,
        threads: Mapper,
    ) -> Self:
        screened = screen(cube, options.repair)
        traces = options.lens._rays(screened.cube)
        source = find_images(screened.cube, options, traces[0])
        cutout = cls.cut(screened.cube, source.galaxy, source.others, options.noise.rms, source.excluded)
        plane, guess = lensed_guess(traces, cutout.field, held, cube.fixed_ratios, options.layer)
        rings = layout.over(guess, plane.field.instrument.beam.fwhm)
        return cls(screened, source, cutout, plane.field, held, guess, rings, plane)

    def optics(self, voxels: Voxels, outermost: float, flat: bool) -> Optics:
        return self.source_plane.optics(voxels.field, voxels.region, self.guess, outermost, CHEAP_CELLS)

    @property
    def shift(self) -> np.ndarray:
        return self.source_plane.shift

    def own_fields(
        self,
        operator: Operator,
        fluxes: Callable[[np.ndarray], np.ndarray],
        best: np.ndarray,
        samples: np.ndarray,
        seed: int,
    ) -> dict[str, Any]:
        """The magnification of each sample, and a picture of the source."""
        traces, cells = self.source_plane.traces, operator.grid
        drawn = np.vstack([fluxes(part) for part in np.array_split(samples, -(-len(samples) // _AT_ONCE))])
        picture = np.zeros(operator.kept.shape)
        picture[operator.kept] = fluxes(best[None])[0]

        whole = Instrument.of(self.cube).grid  # an image that is too faint to detect still counts
        near = ndimage.binary_dilation(lands_on(cells, traces[0](*whole.pixels())), np.ones((3, 3)))
        places, count = sub_pixels(whole, near, cells.step / RAYS_A_CELL)
        source = traces[0](*places)
        used = lands_on(cells, source)
        weights = shares(cells, source[:, used])
        by_cell = unshared(weights.sum(0), cells)[operator.kept.ravel()] / count / cells.step**2
        factors = _by_model(traces, places[:, used], np.maximum(weights @ picture.ravel(), 0))
        magnification = drawn @ by_cell / drawn.sum(1) * np.random.default_rng(seed).choice(factors, len(samples))
        plane = {"flux": picture * self.cutout.unit, "jacobian": self.source_plane.jacobian}
        plane |= {"grid": np.array([cells.x, cells.y, cells.step])} | _curves(
            traces[0], self.cutout.field.instrument.grid
        )
        return {"magnification": magnification, "source_plane": plane}

    def own_warnings(self, missed: float) -> list[str]:
        warnings = [self.source.warning] if self.source.warning else []
        if missed > _APART:
            warnings.append(
                f"The lens may not bring the images together: one source misses {min(missed, 1):.0%} of the detected "
                "signal. Check the lens's scale (--lens-scale), its unit (--lens-unit) and the cube's astrometry."
            )
        return warnings


def _by_model(traces: Sequence[Trace], places: np.ndarray, light: np.ndarray) -> np.ndarray:
    """Each model's magnification of the same images, over the best model's."""
    if len(traces) == 1:
        return np.ones(1)
    some = slice(None, None, max(1, len(light) // _RAYS_FOR_A_RATIO))
    areas = [np.abs(np.linalg.det(np.nan_to_num(jacobians(trace, places[:, some])))) for trace in traces]
    fluxes = np.array(areas) @ light[some]
    return fluxes[0] / fluxes


def _curves(trace: Trace, field: Grid) -> dict[str, np.ndarray]:
    """Rays over the field, and the inverse magnification of each, whose zeros are the critical curves."""
    sides = (
        start + np.linspace(0, size - 1, _CURVE_POINTS) for start, size in ((field.x, field.nx), (field.y, field.ny))
    )
    places = np.array(np.meshgrid(*sides))
    matrices = jacobians(trace, places.reshape(2, -1), 0.5)
    area = matrices[:, 0, 0] * matrices[:, 1, 1] - matrices[:, 0, 1] * matrices[:, 1, 0]
    rays = {"seen_at": places, "comes_from": trace(*places), "inverse_magnification": area.reshape(places.shape[1:])}
    return {name: values.astype(np.float32) for name, values in rays.items()}
