"""Which detections are images of one lensed source, and its first guess, from tracing their emission back."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import ndimage, sparse, spatial

from ..data import Cube, GaussianBeam
from ..errors import OptionError
from ..measurement.lensing import LensedOptics, PlaneInstrument, Trace, disc_of_cells, sub_pixels
from ..measurement.optics import DirectOptics
from ..models.field import Field, Grid
from .finder import Source
from .moments import Guess, moment_guess
from .options import MaskOptions
from .quick_look import QuickLook
from .source_mask import SourceMask, find_source_mask, reference_line_only

_NEAR = 0.5  # of the beam: two images are of one source if their rays come this close
_MARGIN = 150.0  # km/s beyond the brightest image's line: another may magnify the other side of the disc
_MAYBE_AN_IMAGE = 0.1  # of the source's signal: another detection this bright at the same velocity may be its image
_SIDE = 48  # pixels across the traced emission: a round number, enough for its moments
# Of the half-light radius: the resolution is counted no finer, which bounds the cells near a caustic. Much coarser
# cells would lose the finest of the velocity field, and vdisp would come out low.
_FINEST = 0.55
_STARTS = ((0.0, 55.0), (-35.0, 55.0), (35.0, 55.0))  # a turn of pa, and inc: the traced beam hides the shape
_MOST_ELEMENTS = 8  # of resolution, from the centre to the edge of the emission, likewise
_QUICK_CELLS = 400  # a first guess needs no finer source
_BRIGHT = 0.15  # of the peak: above the sidelobes of most beams


def find_images(cube: Cube, options: MaskOptions, trace: Trace) -> SourceMask:
    target = find_source_mask(cube, options, partial(_group_images, trace=trace))
    _traced(cube, trace, target.galaxy, needed=True)
    if target.others is None:
        return target
    own, other = (np.sum(cube.data, axis=(1, 2), where=mask) for mask in (target.galaxy, target.others))
    if other[own > 0.1 * own.max()].sum() < _MAYBE_AN_IMAGE * own.sum():  # in the line's channels
        return target
    return replace(
        target,
        warning="The lens does not bring together all the images at this source's velocity, and only those that it "
        "does were fitted. Unless the rest are other galaxies, check the lens's scale (--lens-scale), its unit "
        "(--lens-unit) and the cube's astrometry.",
    )


def _traced(cube: Cube, trace: Trace, mask: np.ndarray, needed: bool = False) -> np.ndarray:
    """(pixel, axis), in arcsec on the source plane."""
    y, x = np.nonzero(mask.any(0))
    places = (cube.sky @ trace(x + float(cube.origin[0]), y + float(cube.origin[1]))).T
    known = np.isfinite(places).all(1)
    if needed and (~known).sum() > 1:  # one ray may pass through a singular centre
        raise OptionError(
            f"The lens (--lens) does not cover the emission in {cube.name}: {1 - known.mean():.0%} lies off it. "
            "Check that the maps are of this field, and the coordinates in both headers; or give wider maps."
        )
    return places[known]


def _group_images(cube: Cube, sources: list[Source], trace: Trace) -> Iterator[list[Source]]:
    near = _NEAR * cube.require_beam().fwhm
    waiting = [(one, _traced(cube, trace, one.mask(cube))) for one in reference_line_only(cube, sources)]
    while waiting:
        main, places = waiting.pop(0)
        speeds, tree = cube.velocity[main.box[0]], spatial.KDTree(places)
        joins = [
            min(len(its), len(places)) > 0
            and np.quantile(tree.query(its)[0], 0.5) < near
            and speeds.min() - _MARGIN < one.velocity < speeds.max() + _MARGIN
            for one, its in waiting
        ]
        yield [main, *(one for (one, _), joined in zip(waiting, joins) if joined)]
        waiting = [pair for pair, joined in zip(waiting, joins) if not joined]


@dataclass(frozen=True)
class SourcePlane:
    """`field` holds the data traced back, beam and all. It serves for guesses and is never fitted."""

    traces: Sequence[Trace]
    field: Field
    shift: np.ndarray
    jacobian: np.ndarray  # of the source's place against the image's, at the brightest image

    def optics(self, field: Field, region: np.ndarray, guess: Guess, outermost: float, few_cells: int) -> LensedOptics:
        cells = disc_of_cells(self.field.instrument, guess.values["x0"], guess.values["y0"], outermost, few_cells)
        return LensedOptics(DirectOptics(field, region), self.traces, self.field, *cells)


def lensed_guess(
    traces: Sequence[Trace], field: Field, held: dict[str, float], fixed_ratios: frozenset[str], layer: str
) -> tuple[SourcePlane, Guess]:
    grid, trace = field.instrument.grid, traces[0]
    flux = np.sum(np.maximum(field.data, 0), axis=0, where=field.mask)
    places, flux = np.array(grid.pixels())[:, flux > 0], flux[flux > 0]
    source, matrices = trace(*places), jacobians(trace, places)
    known = np.isfinite(matrices).all((1, 2)) & np.isfinite(source).all(0)
    places, flux, source, matrices = places[:, known], flux[known], source[:, known], matrices[known]
    least = np.linalg.svd(matrices, compute_uv=False)[:, -1]
    finest = field.instrument.fwhm * float(np.average(np.minimum(least, 1), weights=flux))
    shift = np.average(source - places, axis=1, weights=flux)

    def resolved(source_plane: SourcePlane, guess: Guess) -> SourcePlane:
        floor = max(_FINEST * guess.enclosing(0.5), guess.reach / _MOST_ELEMENTS)
        beam = GaussianBeam(max(finest, min(field.instrument.fwhm, floor)))
        return replace(
            source_plane,
            field=replace(source_plane.field, instrument=replace(source_plane.field.instrument, beam=beam)),
        )

    source_plane = SourcePlane(traces[:1], _traced_back(trace, field, source, flux), shift, matrices[flux.argmax()])
    guess = _from_moments(source_plane.field, held)
    starts = [
        replace(guess, values=guess.values | {"pa": guess.values["pa"] + turn, "inc": inc} | held)
        for turn, inc in _STARTS
    ]

    for _ in range(2):  # the beam swells the traced emission, so the first fit is on cells that are too coarse
        source_plane = resolved(source_plane, guess)
        plane = source_plane.field.instrument
        optics = partial(source_plane.optics, guess=guess, outermost=guess.reach + plane.fwhm, few_cells=_QUICK_CELLS)
        guess = QuickLook(field, held, fixed_ratios, layer, starts=starts, optics=optics).guess()
        guess = guess.reaching(min(guess.reach, _end_of_light(guess)))
        guess = guess.reaching(min(guess.reach, guess.extent + plane.fwhm / 2))
        starts = [guess]
    return replace(resolved(source_plane, guess), traces=traces), guess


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
