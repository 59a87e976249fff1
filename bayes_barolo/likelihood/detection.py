"""The first steps of every fit: screen the cube, detect the galaxy, guess its disc and lay out its rings."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .._threads import Spread
from .._units import as_float
from ..data import Cube, Slit
from ..errors import OptionError
from ..mass.context import doubt_distance
from ..models.annuli import with_skirt
from ..models.field import Field
from ..models.optics import Optics
from ..models.priors import as_distribution, median
from ..models.rings import GEOMETRY, MOST_RINGS, Rings
from ..preprocess.cutout import Cutout, cut_out
from ..preprocess.flaws import Screened, screen
from ..preprocess.lensed_images import find_images
from ..preprocess.moments import Guess
from ..preprocess.quick_look import QuickLook
from ..preprocess.slit_look import cut_slit, find_trace, look_along
from ..preprocess.source_mask import SourceMask, find_source_mask
from ..preprocess.source_plane import look_through
from .options import ModelOptions

_SHORT = 0.7  # of the light's extent: rings that end inside this are meant to leave the outer disc out
_MOST_ZONES = 24  # each is a cube to render and to hold


class View(Protocol):
    """What stands between the galaxy and the pixels, besides the beam."""

    @property
    def plane(self) -> Field: ...

    @property
    def shift(self) -> np.ndarray:
        """From where the galaxy is seen to where it is, in pixels."""

    def optics(self, field: Field, region: np.ndarray, guess: Guess, outermost: float, few_cells: int) -> Optics: ...


@dataclass(frozen=True)
class Detection:
    """One galaxy, found in one cube."""

    screened: Screened
    target: SourceMask
    cutout: Cutout
    held: dict[str, float]  # what the guess was not free to change
    guess: Guess
    rings: Rings
    notes: tuple[str, ...]
    view: View | None = None  # unless the galaxy is seen directly

    @property
    def plane(self) -> Field:
        """The emission on the galaxy's own plane, and the resolution there."""
        return self.view.plane if self.view else self.cutout.field

    @property
    def beam(self) -> float:
        """The FWHM on that plane, in arcsec."""
        return self.plane.instrument.beam.fwhm

    def centre_range(self, name: str, low: float, high: float) -> tuple[float, float]:
        """For x0 or y0: the file's pixels, moved as a lens moves the galaxy, and holding `low` and `high`."""
        axis = ("x0", "y0").index(name)
        shift = self.view.shift[axis] if self.view else 0.0
        return min(shift - 0.5, low - 1), max(shift + self.cube.file_shape[2 - axis] - 0.5, high + 1)

    @property
    def cube(self) -> Cube:
        return self.screened.cube

    @property
    def stops_short(self) -> bool:
        """Whether the rings end well inside the emission. Only on the sky itself can the rest be cut away."""
        return not self.view and bool(self.rings.edges[-1] < _SHORT * self.guess.extent)

    def with_skirt(self, edges: np.ndarray, width: float) -> np.ndarray:
        """Light beyond the last ring is smeared into it, so the model disc goes on a little further."""
        last, beam, guess = self.rings.edges[-1], self.plane.instrument.fwhm, self.guess
        outermost = max(last + 0.5 * beam, min(guess.reach, guess.extent + 0.6 * beam))
        return with_skirt(edges, last + 1.5 * beam if self.stops_short else outermost, width)

    def zone_edges(self, beam: float, skirt: bool) -> np.ndarray:
        """Radial zones of brightness: the rings, split if much wider than the beam."""
        edges, count = self.rings.edges, len(self.rings)
        parts = int(np.clip(np.ceil(np.diff(edges).mean() / (0.65 * beam)), 1, max(1, 14 // count)))
        edges = np.interp(np.arange(parts * count + 1) / parts, np.arange(len(edges)), edges)
        width = max(np.diff(edges).mean(), 0.5 * beam)
        if len(edges) > _MOST_ZONES + 1:
            edges = np.linspace(edges[0], edges[-1], _MOST_ZONES + 1)
        edges = self.with_skirt(edges, width) if skirt else edges
        return edges if len(edges) > 3 else np.linspace(edges[0], edges[-1], 4)


def detect(
    cube: Cube, options: ModelOptions, free: tuple[str, ...], most_rings: int, threads: Spread = map
) -> Detection:
    cube.require_beam()
    rings = given_rings(options, cube)
    _check_centre(cube, options)
    if options.distance is not None and options.mass is None:
        doubt_distance(options.distance, cube.redshift)
    given = {name: float(np.median(values)) for name, values in options.given.items()}
    held = {"z0": 0.0} | {name: given[name] for name in (*GEOMETRY, "vrad", "z0") if name in given and name not in free}
    notes = []
    if options.density is not None and options.norm not in (None, "none"):
        notes.append(f"density is not used: norm={options.norm!r} takes it from the data.")
    if isinstance(cube, Slit):
        target = find_trace(cube, options)
        cutout = cut_slit(cube, target.galaxy, options.noise.rms)
        for name in ("inc", "pa"):
            held[name] = given[name] if name in given else median(as_distribution(options.priors[name], name))
        along, guess = look_along(cube, cutout.field, held, options.layer)
        rings = rings or choose_rings(options, guess, cube.require_beam().fwhm, most_rings)
        return Detection(Screened(cube), target, cutout, held, guess, rings, (cutout.note, *notes), along)
    screened = screen(cube, options.repair)
    rays = options.lens._rays(screened.cube) if options.lens else []
    target = find_images(screened.cube, options, rays[0]) if rays else find_source_mask(screened.cube, options)
    cutout = cut_out(screened.cube, target.galaxy, target.others, options.noise.rms)
    view: View | None = None
    if rays:
        view, guess = look_through(rays, cutout.field, held, cube.fixed_ratios, options.layer)
        smooth = guess
    else:
        look = QuickLook(cutout.field, held, cube.fixed_ratios, options.layer, threads)
        smooth, guess = look.smooth_guess, look.guess()
    rings = rings or choose_rings(
        options,
        smooth if most_rings < 50 else guess,
        (view.plane if view else cutout.field).instrument.beam.fwhm,
        most_rings,
    )
    notes = [*screened.notes, target.note, cutout.note, *notes]
    return Detection(screened, target, cutout, held, guess, rings, tuple(filter(None, notes)), view)


def _check_centre(cube: Cube, options: ModelOptions) -> None:
    for name, size in zip(("y0", "x0"), cube.file_shape[1:]):
        value, on_pixels = options.given.get(name), not options.lens and size > 1
        if value is not None and on_pixels and ((value < -0.5 * size).any() or (value > 1.5 * size).any()):
            raise OptionError(f"{name} (--{name}) is {value}, far outside the cube's pixels 0 to {size - 1}.")
    vsys, (low, high) = options.given.get("vsys"), sorted(cube.edges[[0, -1]])
    if vsys is not None and ((vsys < low - 300).any() or (vsys > high + 300).any()):
        raise OptionError(f"vsys (--vsys) is {vsys} km/s, but the cube covers {low:.0f} to {high:.0f}.")


def given_rings(options: ModelOptions, cube: Cube) -> Rings | None:
    """The rings, if the options settle them; checked before any slow work."""
    width = None if options.ring_width is None else as_float(options.ring_width, "arcsec", "ring_width")
    rings = Rings.even(1 if options.rings is None else options.rings, cube.pixel_size if width is None else width)
    if options.radii is not None:
        rings = Rings.at(options.radii)
    field = cube.pixel_size * np.hypot(*cube.data.shape[1:])
    if options.radii is None and width is None:
        return None
    if rings.edges[-1] > 3 * field or np.diff(rings.edges).min() < cube.pixel_size / 20:
        raise OptionError(
            f"Rings out to {rings.edges[-1]:.4g} arcsec, {np.diff(rings.edges).min():.3g} wide, do not suit a field "
            f"{field:.4g} arcsec across with {cube.pixel_size:.3g} arcsec pixels. "
            "Check rings (--rings) and ring_width (--ring-width), which is in arcsec."
        )
    return rings if options.radii is not None or options.rings is not None else None


def choose_rings(options: ModelOptions, guess: Guess, beam: float, most: int) -> Rings:
    """Rings a beam wide, or down to half a beam in a small galaxy, out to the edge of the light."""
    listed = max((np.size(values) for values in options.given.values()), default=1)
    count = options.rings or (listed if listed > 1 else None)
    if options.ring_width is not None:
        width = as_float(options.ring_width, "arcsec", "ring_width")
    elif count:
        width = guess.extent / count
    else:
        width = float(f"{max(np.clip(guess.extent / 5, beam / 2, beam), guess.extent / most):.3g}")
    return Rings.even(count or int(np.clip(round(guess.extent / width), 2, MOST_RINGS)), width)
