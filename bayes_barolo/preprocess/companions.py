"""Taking the compact sources that are blended with a galaxy out of its data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ..data import Cube
from ..data.spectra.lines import APART
from ..models.companion import Companion
from ..models.field import Field
from .blends import BlendFitter
from .companion_search import at_places, search
from .cutout import Cutout, cut_out
from .reduced import ReducedField
from .source_mask import MissingSourceError, SourceMask

_FINENESS = 0.75  # of the search's pixels, beside the first guess's: two are left across a beam
_NEAR_IN_VELOCITY = 300.0  # km/s beyond the galaxy's own line, within which another island is tried as a companion


@dataclass(frozen=True)
class Separated:
    """A galaxy apart from its companions. They are subtracted from `cutout`, and `source` leaves them out."""

    source: SourceMask
    cutout: Cutout  # its mask still holds them, so that a likelihood sees what their subtraction left
    companions: tuple[Companion, ...] = ()
    disc_flux: float = 0.0  # in the companions' unit
    dominated: np.ndarray | None = None  # the cutout's voxels where they outshine the disc

    @property
    def disc_field(self) -> Field:
        field = self.cutout.field
        return field if self.dominated is None else replace(field, mask=field.mask & ~self.dominated)

    def blanked(self) -> "Separated":
        """For a fit that cannot allow for an imperfect subtraction."""
        if self.dominated is None:
            return self
        field, valid = self.disc_field, self.cutout.field.valid & ~self.dominated
        field = replace(field, valid=valid, data=field.data * valid)
        return replace(self, cutout=replace(self.cutout, field=field, window=self.cutout.window & valid))


def separate(
    cube: Cube,
    source: SourceMask,
    rms: float | None,
    wanted: bool | Sequence[Sequence[float]],
    main: int = 1,
    brightest: bool = True,
    with_clumps: bool = False,
) -> Separated:
    """`wanted` says whether to search, or lists the companions' places. Of a blend, the `main` source is the disc.

    Only the `brightest` detection can take others as its companions.
    """
    alone = Separated(source, cut_out(cube, source.galaxy, source.others, rms, source.excluded))
    if wanted is False:
        return alone
    near, others = _near_islands(cube, source) & brightest, source.others
    if others is not None and near.any():
        cutout = cut_out(cube, source.galaxy | near, others & ~near, rms, source.excluded)
    else:
        cutout = alone.cutout
    fitter = BlendFitter(ReducedField(_reference_line(cutout.field), _FINENESS))
    blend = search(fitter, with_clumps) if wanted is True else at_places(fitter, wanted)
    if main > len(blend.source_starts) + 1:
        raise MissingSourceError(main, len(blend.source_starts) + 1)
    if not blend.source_starts:
        return alone
    blend = fitter.fit(blend)
    ranked = [disc := fitter.source_like(blend.disc), *sorted(fitter.sources(blend), key=lambda one: -one.flux)]
    ranked.sort(key=lambda one: -one.flux if wanted is True else 0)  # what the user has placed is a companion
    if ranked.pop(main - 1) is not disc:  # the chosen source becomes the disc, and the disc a source
        blend = fitter.fit(fitter.fit(fitter.start(tuple(ranked))))
    sources = sorted(fitter.sources(blend), key=lambda one: -one.flux)
    return _subtracted(source, cutout, tuple(sources), fitter.disc_flux(blend), near[cutout.box])


def _smoothed(cube: np.ndarray, field: Field) -> np.ndarray:
    return ndimage.gaussian_filter(cube, (1, *[field.instrument.beam_pixels / 4] * 2))


def _reference_line(field: Field) -> Field:
    """Lines that are not blended with it would only add time."""
    blended = tuple(line for line in field.instrument.lines if abs(line.shift) <= APART)
    return replace(field, instrument=replace(field.instrument, lines=blended))


def _near_islands(cube: Cube, source: SourceMask) -> np.ndarray:
    """Other detections that overlap the galaxy on the sky. In a cube of several lines, those are its own."""
    if source.others is None or len(cube.lines) > 1:
        return np.zeros(cube.shape, bool)
    speeds = cube.velocity[source.galaxy.any((1, 2))]
    channels = np.abs(cube.velocity - np.clip(cube.velocity, speeds.min(), speeds.max())) < _NEAR_IN_VELOCITY
    islands = ndimage.label(source.others, np.ones((3, 3, 3)))[0]
    return np.isin(islands, np.unique(islands[channels][:, source.galaxy.any(0)])) & source.others


def _subtracted(
    source: SourceMask, cutout: Cutout, companions: tuple[Companion, ...], disc_flux: float, outshone: np.ndarray
) -> Separated:
    field = cutout.field
    light = np.sum([one.seen(field.instrument) for one in companions], axis=0)
    rest = np.where(field.valid, field.data - light, np.float32(0))
    dominated = outshone | (light > np.maximum(_smoothed(rest, field), 0.02 * light.max()))
    outside = np.ones(source.mask.shape, bool)
    outside[cutout.box] = ~dominated
    if not any(one.is_clump for one in companions):
        source = replace(source, mask=source.mask & outside, galaxy=source.galaxy & outside)
    return Separated(source, replace(cutout, field=replace(field, data=rest)), companions, disc_flux, dominated)
