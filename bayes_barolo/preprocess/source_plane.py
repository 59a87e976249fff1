"""The first guess of a lensed galaxy, from tracing its detected emission back."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import ndimage, sparse

from ..data import GaussianBeam
from ..models.field import Field, Grid
from ..models.lensing import LensedOptics, PlaneInstrument, Trace, disc_of_cells, sub_pixels
from ..models.optics import DirectOptics
from .moments import Guess, moment_guess
from .quick_look import QuickLook

_SIDE = 48  # pixels across the traced emission: a round number, enough for its moments
# Of the half-light radius: the resolution is counted no finer, which bounds the cells near a caustic. Much coarser
# cells would lose the finest of the velocity field, and vdisp would come out low.
_FINEST = 0.55
_STARTS = ((0.0, 55.0), (-35.0, 55.0), (35.0, 55.0))  # a turn of pa, and inc: the traced beam hides the shape
_MOST_ELEMENTS = 8  # of resolution, from the centre to the edge of the emission, likewise
_QUICK_CELLS = 400  # a first guess needs no finer source
_BRIGHT = 0.15  # of the peak: above the sidelobes of most beams


@dataclass(frozen=True)
class LensView:
    """`plane` holds the data traced back, beam and all. It serves for guesses and is never fitted."""

    traces: Sequence[Trace]
    plane: Field
    shift: np.ndarray
    jacobian: np.ndarray  # of the source's place against the image's, at the brightest image

    def optics(self, field: Field, region: np.ndarray, guess: Guess, outermost: float, few_cells: int) -> LensedOptics:
        cells = disc_of_cells(self.plane.instrument, guess.values["x0"], guess.values["y0"], outermost, few_cells)
        return LensedOptics(DirectOptics.over(field, region), self.traces, self.plane, *cells)


def look_through(
    traces: Sequence[Trace], field: Field, held: dict[str, float], fixed_ratios: frozenset[str], layer: str
) -> tuple[LensView, Guess]:
    grid, trace = field.instrument.grid, traces[0]
    flux = np.sum(np.maximum(field.data, 0), axis=0, where=field.mask)
    places, flux = np.array(grid.pixels())[:, flux > 0], flux[flux > 0]
    source, slopes = trace(*places), jacobians(trace, places)
    known = np.isfinite(slopes).all((1, 2)) & np.isfinite(source).all(0)
    places, flux, source, slopes = places[:, known], flux[known], source[:, known], slopes[known]
    least = np.linalg.svd(slopes, compute_uv=False)[:, -1]
    finest = field.instrument.fwhm * float(np.average(np.minimum(least, 1), weights=flux))
    shift = np.average(source - places, axis=1, weights=flux)

    def resolved(view: LensView, guess: Guess) -> LensView:
        floor = max(_FINEST * guess.enclosing(0.5), guess.reach / _MOST_ELEMENTS)
        beam = GaussianBeam(max(finest, min(field.instrument.fwhm, floor)))
        return replace(view, plane=replace(view.plane, instrument=replace(view.plane.instrument, beam=beam)))

    view = LensView(traces[:1], _traced_back(trace, field, source, flux), shift, slopes[flux.argmax()])
    guess = _from_moments(view.plane, held)
    starts = [
        replace(guess, values=guess.values | {"pa": guess.values["pa"] + turn, "inc": inc} | held)
        for turn, inc in _STARTS
    ]
    for last in (False, True):  # the beam swells the traced emission, so the first fit is on cells that are too coarse
        view = resolved(view, guess)
        outermost = guess.reach + view.plane.instrument.fwhm
        optics = partial(view.optics, guess=guess, outermost=outermost, few_cells=_QUICK_CELLS)
        look = QuickLook(field, held, fixed_ratios, layer, starts=starts, optics=optics)
        guess = look.guess() if last else look.smooth_guess
        guess = guess.reaching(min(guess.reach, _end_of_light(guess)))
        guess = guess.reaching(min(guess.reach, guess.extent + view.plane.instrument.fwhm / 2))
        starts = [guess]
    return replace(resolved(view, guess), traces=traces), guess


def _from_moments(plane: Field, held: dict[str, float]) -> Guess:
    """The shape of the bright part, and the reach of all.

    What is seen near the lens's centre, be it only a sidelobe, traces back to a wide area that would sway the moments.
    """
    flux = ndimage.uniform_filter(np.sum(plane.data, axis=0, where=plane.mask), 3)
    bright = replace(plane, mask=plane.mask & (flux > _BRIGHT * flux.max()))
    return moment_guess(bright, held).reaching(moment_guess(plane, held).reach)


def _end_of_light(guess: Guess) -> float:
    """Where the profile settles on its floor. Sidelobes trace back far beyond, where even the floor would add up."""
    lit = guess.profile_radius[guess.log_density > guess.log_density.min()]
    return float(lit[-1] + np.diff(guess.profile_radius)[-1]) if len(lit) else guess.reach


def jacobians(trace: Trace, places: np.ndarray, step: float = 0.25) -> np.ndarray:
    """(place, source's axis, image's axis), by differences within a pixel."""
    columns = [trace(*(places + one[:, None])) - trace(*(places - one[:, None])) for one in step * np.eye(2)]
    return np.transpose(columns, (2, 1, 0)) / (2 * step)


def _traced_back(trace: Trace, field: Field, source: np.ndarray, flux: np.ndarray) -> Field:
    """The mean surface brightness of the rays that land in each pixel of the source plane."""
    seen, middle = field.instrument, np.average(source, axis=1, weights=flux)
    # A few rays from near the lens's centre land far from all the rest.
    half = 1.1 * np.quantile(np.abs(source - middle[:, None]).max(0), 0.98) + 0.5  # so all but 2%, and a margin
    step = 2 * half / (_SIDE - 1)
    grid = Grid(middle[0] - half, middle[1] - half, step, _SIDE, _SIDE, seen.grid.file_sky)
    near = ndimage.binary_dilation(field.footprint, iterations=int(np.ceil(seen.beam_pixels))) & field.valid.any(0)
    places, count = sub_pixels(seen.grid, near, step / 2)
    column, row = np.rint((np.nan_to_num(trace(*places), nan=-1e6) - [[grid.x], [grid.y]]) / step).astype(int)
    inside = (np.minimum(column, row) >= 0) & (np.maximum(column, row) < _SIDE)
    pairs = (row * _SIDE + column)[inside], np.flatnonzero(inside) // count
    rays = sparse.csr_array((np.ones(inside.sum(), np.float32), pairs), (grid.size, near.sum()))
    hits = np.maximum(rays.sum(1), 1)[:, None]
    data, masked = (
        (rays @ one[:, near].T.astype(np.float32) / hits).T.reshape(-1, _SIDE, _SIDE)
        for one in (field.data, field.mask)
    )
    beam = GaussianBeam(grid.spacing)
    instrument = PlaneInstrument(grid, seen.edges, beam, seen.lsf_sigma, seen.lines, response=seen.response)
    return Field(instrument, data, np.ones(data.shape, bool), np.ones((1, 1, 1), np.float32), masked > masked.max() / 2)
