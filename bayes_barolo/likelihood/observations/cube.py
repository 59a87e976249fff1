"""A cube that shows its galaxy directly, through the beam. The other kinds of observation change what differs."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np

from ..._threads import Mapper
from ..._units import BEAM_AREA
from ...data import Cube
from ...errors import NoEmissionError
from ...measurement.noise import Correlation, Noise, measure_correlation
from ...measurement.operator import Operator
from ...measurement.optics import DirectOptics, Optics
from ...models.annuli import with_skirt
from ...models.companion import Companion
from ...models.field import Field, Grid
from ...models.rings import Rings
from ...preprocess.companions import Separated, separate
from ...preprocess.cutout import Cutout, cut_out
from ...preprocess.flaws import Screened, screen
from ...preprocess.initial_fit import InitialFit
from ...preprocess.masks import Box, bounding_box, clear_of_gaps, hull
from ...preprocess.moments import Guess, outline_guess
from ...preprocess.options import MASKS
from ...preprocess.quick_look import QuickLook
from ...preprocess.source_mask import MissingSourceError, SourceMask, find_source_mask
from ..options import ModelOptions
from .ring_layout import RingLayout
from .voxels import Voxels

CHEAP_CELLS = 600  # with more, cells grow to a sigma of the beam: the time goes as the square of their number
_SHORT = 0.7  # of the light's extent: rings that end inside this are meant to leave the outer disc out
_ZONE_WIDTH, _MOST_SPLIT_ZONES = 0.65, 14  # beams: the light shows no finer structure. Many rings are not split.
_MOST_ZONES = 24  # each is a cube to render and to hold
_PIXELS_A_BEAM = 7  # finer pixels tell nothing more, so they are binned
_MOST_PIXELS = 3400  # beyond this the dense algebra takes over, so the data are binned
_MARGIN = 0.8  # beams round the detected emission, where the beam is a sixth of its peak
_FAR_NOISIER, _BRIGHT = 3, 5  # times the usual error, and sigmas: a source's own photons are no flaw
_ROOM_TO_TILT = 3000.0  # degrees, over its area in beams, by which a flat disc may prove less inclined than guessed
_ROOM_TO_THICKEN = 0.12  # of its radius: more than any large disc is thick


@dataclass(frozen=True)
class Observation:
    """One galaxy, found in one cube."""

    screened: Screened
    source: SourceMask
    cutout: Cutout
    plane: Field  # the emission on the galaxy's own plane, and the resolution there
    held: dict[str, float]  # what the guess was not free to change
    guess: Guess
    rings: Rings
    _: KW_ONLY
    smooth_guess: Guess | None = None  # the best axisymmetric disc, without clumps
    companions: tuple[Companion, ...] = ()  # they are subtracted from `cutout`
    disc_flux: float = 0.0  # in their unit

    is_direct: ClassVar[bool] = True  # the rings lie on the pixels, as the paper's residual needs

    # Finding the galaxy

    find: ClassVar[Callable[..., SourceMask]] = staticmethod(find_source_mask)
    cut: ClassVar[Callable[..., Cutout]] = staticmethod(cut_out)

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
        apart = cls._separated(screened.cube, options, with_clumps=not for_simplex)
        apart = apart.blanked() if for_simplex else apart
        field = apart.disc_field
        look = QuickLook(field, held, cube.fixed_ratios, options.layer, threads)
        guess = look.guess(outline_guess(field, held) if for_simplex else None)
        rings = layout.over(guess, cube.require_beam().fwhm)
        found = {"smooth_guess": look.guess(), "companions": apart.companions, "disc_flux": apart.disc_flux}
        return cls(screened, apart.source, apart.cutout, field, held, guess, rings, **found)  # type: ignore[arg-type]

    @classmethod
    def _separated(cls, cube: Cube, options: ModelOptions, with_clumps: bool) -> Separated:
        """If the brightest detection has no neighbour, the sources that are blended with it are numbered next."""
        number, rms, wanted = options.source or 1, options.noise.rms, options.companions
        is_found = options.mask is None or (isinstance(options.mask, str) and options.mask in MASKS)
        if number != 1 and wanted is not False and is_found:
            brightest = cls.find(cube, replace(options, source=None))
            with suppress(MissingSourceError):
                if brightest.others is None:
                    return separate(cube, brightest, rms, wanted, main=number)
        return separate(cube, cls.find(cube, options), rms, wanted, brightest=number == 1, with_clumps=with_clumps)

    # The noise model

    @staticmethod
    def noise_correlation(cube: Cube, cutout: Cutout, given: Noise) -> Correlation:
        return measure_correlation(cutout.field, cutout.empty, given, interferometer=not cube.is_optical)

    def voxels(self, options: ModelOptions) -> Voxels:
        """Those that ln L sees."""
        correlation = self.noise_correlation(self.cube, self.cutout, options.noise)
        if self.cube.continuum_subtracted:  # a line through a spectrum's empty channels has two uncertain terms
            line_free = np.median(self.cutout.empty.sum(0)[self.cutout.field.footprint])
            baseline = 2 * (2 * correlation.spectral.sum() - 1) / max(line_free, 2)
            correlation = replace(correlation, offset=max(correlation.offset, baseline))
        voxels = self._choose_voxels(correlation, options.side)
        if voxels.region.sum() < 3 or voxels.channels.sum() < 3:
            raise NoEmissionError(f"Too few voxels of {self.cube.name} hold data. Check the blanks, and side (--side).")
        return voxels

    def _choose_voxels(self, correlation: Correlation, side: str) -> Voxels:
        cutout, whole = self.cutout, self.cutout.field
        beam = whole.instrument.beam_pixels
        box = bounding_box(cutout.window, 2, 2.5 * beam)  # room for the margin, and for binning
        box, correlation = self._with_shapes(box, correlation)
        outline = hull(whole.cut(*box).footprint, _MARGIN * beam)
        binning = max(int(np.ceil(np.sqrt(outline.sum() / _MOST_PIXELS))), int(beam / _PIXELS_A_BEAM), 1)
        field = replace(whole, mask=cutout.window).cut(*box).coarser(binning)
        region = outline[::binning, ::binning] & self._wanted(field, side)
        valid = field.valid & ~_far_noisier(field, region)
        channels = valid[:, region & valid.any(0)].mean(1) > 0.5 if (region & valid.any(0)).any() else valid.any((1, 2))
        region &= valid[channels].sum(0) > 0.5 * channels.sum()
        region, channels = clear_of_gaps(field, valid, region, channels)
        return Voxels(box, field, region, channels, valid, correlation, float(outline.sum() / (BEAM_AREA * beam**2)))

    def _with_shapes(self, box: Box, correlation: Correlation) -> tuple[Box, Correlation]:
        """The spectra of what was subtracted from the data have their amplitudes integrated out in each pixel."""
        spectra = [prior * shape[self.cutout.box[0]] for _, shape, prior in self.screened.shapes]
        if not (spectra := [spectrum for spectrum in spectra if spectrum[box[0]].any()]):
            return box, correlation
        # The channels beside the line are what tells such a spectrum from it.
        held = np.r_[np.flatnonzero(np.any(spectra, axis=0)), box[0].start, box[0].stop - 1]
        box = (slice(int(held.min()), int(held.max()) + 1), *box[1:])
        return box, replace(correlation, shapes=np.array(spectra)[:, box[0]])

    def _wanted(self, field: Field, side: str) -> np.ndarray:
        values, beam, outermost = self.guess.values, field.instrument.fwhm, self.rings.edges[-1]
        major, minor = field.instrument.grid.disc_axes(values["x0"], values["y0"], values["pa"])
        wanted = {"both": np.ones(major.shape, bool), "receding": major > 0, "approaching": major < 0}[side]
        if self.stops_short:
            squash = np.cos(np.radians(values["inc"]))
            wanted &= np.hypot(major / (outermost + beam / 2), minor / (outermost * squash + beam / 2)) < 1
        return wanted

    # The forward operator

    def optics(self, voxels: Voxels, outermost: float, flat: bool) -> Optics:
        """For a disc of this radius. `flat` promises one close to the guessed plane, which needs fewer cells."""
        reachable = self.reachable(voxels, outermost, flat)
        return DirectOptics(voxels.field, voxels.region, few_cells=CHEAP_CELLS, reachable=reachable)

    def reachable(self, voxels: Voxels, outermost: float, flat: bool) -> Callable[[Grid], np.ndarray] | None:
        """Marks the cells that such a disc can light."""
        tilt = max(_ROOM_TO_TILT / voxels.beams, 10.0)
        return partial(_reachable, voxels.field, self.guess, outermost, tilt) if flat else None

    def with_fitted_light(self, voxels: Voxels, operator: Operator, zone_edges: np.ndarray, layer: str) -> Self:
        """With the guess's radial light fitted at full resolution."""
        initial = InitialFit(operator, self.guess, set(self.held) | self.cube.fixed_ratios, zone_edges, layer)
        if voxels.missing.any():
            voxels.fill_blanks(operator, operator.seen(initial.light().cube))
        initial.fit_density()
        return replace(self, guess=initial.guess)

    @property
    def shift(self) -> np.ndarray:
        """From where the galaxy is seen to where it is, in pixels."""
        return np.zeros(2)

    # What only this kind adds to a result

    def own_fields(
        self,
        operator: Operator,
        fluxes: Callable[[np.ndarray], np.ndarray],
        best: np.ndarray,
        samples: np.ndarray,
        seed: int,
    ) -> dict[str, Any]:
        """Of a `Posterior`. `fluxes` gives each cell's, for some vectors."""
        return {}

    def own_warnings(self, missed: float) -> list[str]:
        """`missed` is the share of the detected signal that the best model leaves."""
        return []

    # What follows, for every kind

    @property
    def cube(self) -> Cube:
        return self.screened.cube

    @property
    def notes(self) -> list[str]:
        return [note for note in (*self.screened.notes, self.source.note, self.cutout.note) if note]

    @property
    def beam(self) -> float:
        """The FWHM on the galaxy's plane, in arcsec."""
        return self.plane.instrument.beam.fwhm

    @property
    def stops_short(self) -> bool:
        """Whether the rings end well inside the emission. Only on the sky itself can the rest be cut away."""
        return self.is_direct and bool(self.rings.edges[-1] < _SHORT * self.guess.extent)

    def centre_range(self, name: str, low: float, high: float) -> tuple[float, float]:
        """For x0 or y0: the file's pixels, moved by `shift`, and holding `low` and `high`."""
        axis = ("x0", "y0").index(name)
        first = self.shift[axis] - 0.5
        return min(first, low - 1), max(first + self.cube.file_shape[2 - axis], high + 1)

    def with_skirt(self, edges: np.ndarray, width: float) -> np.ndarray:
        """Light beyond the last ring is smeared into it, so the model disc goes on: about half a beam beyond the rings
        and the light, or as far as the beam reaches if the rings stop short.
        """
        last, beam, guess = self.rings.edges[-1], self.plane.instrument.fwhm, self.guess
        outermost = max(last + 0.5 * beam, min(guess.reach, guess.extent + 0.6 * beam))
        return with_skirt(edges, last + 1.5 * beam if self.stops_short else outermost, width)

    def zone_edges(self, voxels: Voxels, skirt: bool) -> np.ndarray:
        """Radial zones of brightness: the rings, split if much wider than the beam. There are at least three."""
        edges, count = self.rings.edges, len(self.rings)
        beam = (voxels.field if self.is_direct else self.plane).instrument.fwhm
        parts = int(
            np.clip(np.ceil(np.diff(edges).mean() / (_ZONE_WIDTH * beam)), 1, max(1, _MOST_SPLIT_ZONES // count))
        )
        edges = np.interp(np.arange(parts * count + 1) / parts, np.arange(len(edges)), edges)
        width = max(np.diff(edges).mean(), 0.5 * beam)
        if len(edges) > _MOST_ZONES + 1:
            edges = np.linspace(edges[0], edges[-1], _MOST_ZONES + 1)
        edges = self.with_skirt(edges, width) if skirt else edges
        return edges if len(edges) > 3 else np.linspace(edges[0], edges[-1], 4)


def _far_noisier(field: Field, region: np.ndarray) -> np.ndarray:
    """Voxels whose error is out of all proportion to their pixel's and channel's, and not for being bright."""
    sigma = field.sigma
    pixel = np.median(sigma, axis=0)
    channel = np.median((sigma / pixel)[:, region], axis=1)[:, None, None] if region.any() else 1.0
    return (sigma > _FAR_NOISIER * pixel * channel) & (field.data < _BRIGHT * sigma)


def _reachable(field: Field, guess: Guess, outermost: float, tilt: float, grid: Grid) -> np.ndarray:
    """The disc's outline, with room to tilt and to thicken; and wherever there is emission."""
    values = guess.values
    major, minor = grid.disc_axes(values["x0"], values["y0"], values["pa"])
    breadth = outermost * (np.cos(np.radians(max(values["inc"] - tilt, 0))) + _ROOM_TO_THICKEN) + 3 * values["z0"]
    inside = np.hypot(major / (outermost + grid.spacing), minor / (breadth + grid.spacing)) < 1
    return field.detected_on(grid) | inside
