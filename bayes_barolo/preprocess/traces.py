"""Finding the galaxy's line in a 2D spectrum, among its neighbours'."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import ndimage

from .._units import SPEED_OF_LIGHT
from ..data import Slit, read_mask
from ..data.reading.windows import REDSHIFT_ERROR
from ..errors import CubeError, NoEmissionError, OptionError
from ..models.field import Instrument
from .cutout import Cutout, cut_out
from .finder import Source, measured_source
from .flaws.slits.inspection import SlitInspection
from .masks import DETECTION_CUT, GROWTH_CUT, islands_with, with_companion_lines
from .options import MASKS, MaskOptions
from .source_mask import SourceMask, chosen, given_mask, reference_line_only, union

# Whether one disc explains the first mask and the second, with the third blanked.
OneDisc = Callable[[np.ndarray, np.ndarray, np.ndarray], bool]
_ONE_DISC = 500.0  # km/s between its two horns: twice a massive disc's rotation
_SEARCHED = 1500.0  # km/s about a given redshift, as in the default window
_FAINTEST = 0.01  # of the brightest line, for the least noise: a model has none
_SADDLE = 0.8  # of the fainter of two peaks: where the light between them falls lower, they may be two galaxies
_WAY_OUT = "Look at the spectrum, and give a mask (--mask) that holds only the galaxy."
_REVERSAL = 0.3  # of the range of velocity along the slit: no disc's rotation falls back by this much
_MOST_PARTS = 4  # that are tried as one disc, as each trial costs a fit


def find_trace(slit: Slit, options: MaskOptions, one_disc: OneDisc | None = None) -> SourceMask:
    """Without `one_disc`, all the emission near a line is taken to belong to it."""
    if not isinstance(options.mask, str) or options.mask not in MASKS:
        mask = read_mask(options.mask, slit, options.source)
        return given_mask(slit, mask, lambda part: _search(part, MaskOptions(), one_disc), with_traces(slit, mask))
    if options.mask != "search":
        raise OptionError(f"A slit takes no {options.mask} mask. Leave mask (--mask) out, or give an array or a file.")
    return _search(slit, options, one_disc)


def _search(slit: Slit, options: MaskOptions, one_disc: OneDisc | None) -> SourceMask:
    sources = _detect(slit, options)
    lines = reference_line_only(slit, sources)
    parts = [one.mask(slit) for one in lines if slit.redshift is None or abs(one.velocity) < _SEARCHED]
    if not parts:
        raise NoEmissionError(_nothing_found(slit, lines))
    # Knots that touch are joined first, so that a disc is then tried on whole sides of the galaxy.
    parts = _joined(parts, lambda one, other: _touch(one, other) and not _reverses(slit, one | other))

    def are_horns(one: np.ndarray, other: np.ndarray) -> bool:
        if not _are_near(slit, one, other) or _reverses(slit, one | other):
            return False
        return one_disc is None or one_disc(one, other, _others(slit, sources, one | other))

    galaxies = _joined(parts[:_MOST_PARTS], are_horns) + parts[_MOST_PARTS:]
    expected = [number for number, one in enumerate(galaxies, start=1) if _is_where_expected(slit, one)]
    number = options.source or min(expected, default=1)
    galaxy = chosen(galaxies, number)
    others, note, warning = _others(slit, sources, galaxy), "", ""
    if len(galaxies) > 1:
        why = "" if options.source else ", at the middle of the slit" if expected else ", the brightest"
        note = f"Fitted source {number}{why}; {len(galaxies) - 1} more detected. Choose with source (--source)."
    if _reverses(slit, galaxy):
        warning = f"The line's velocity reverses along the slit, as if it were that of two galaxies. {_WAY_OUT}"
        if slit.width is not None and one_disc:  # in a grism, the galaxy's own shape can do that
            raise CubeError(warning)
    elif any(one is not galaxy and _are_near(slit, galaxy, one) and (one & others).any() for one in galaxies):
        warning = (
            f"Emission close to the galaxy does not follow its rotation, and is blanked as a neighbour. {_WAY_OUT}"
        )
    return SourceMask(galaxy, galaxy, others if others.any() else None, note, warning)


def _nothing_found(slit: Slit, lines: list[Source]) -> str:
    if not lines or slit.redshift is None:
        return (
            f"No emission was detected in {slit.name}, between {slit.velocity.min():.0f} and {slit.velocity.max():.0f} "
            "km/s. Check redshift (--redshift) and line (--line), or lower snr_cut (--snr-cut)."
        )
    redshift = (1 + slit.redshift) * (1 + lines[0].velocity / SPEED_OF_LIGHT) - 1
    return (
        f"No emission was detected in {slit.name} within {_SEARCHED:.0f} km/s of its redshift. If the line at "
        f"{lines[0].velocity:.0f} km/s is the galaxy's, give a redshift (--redshift) of {redshift:.4f}."
    )


def _joined(parts: list[np.ndarray], belong: Callable[[np.ndarray, np.ndarray], bool]) -> list[np.ndarray]:
    """The masks, each joined to the first that it belongs with."""
    waiting, groups = list(parts), []
    while waiting:
        group = waiting.pop(0)
        while (found := next((k for k, other in enumerate(waiting) if belong(group, other)), None)) is not None:
            group = group | waiting.pop(found)
        groups.append(group)
    return groups


def _touch(one: np.ndarray, other: np.ndarray) -> bool:
    return bool((ndimage.maximum_filter(one, 3) & other).any())


def _reverses(slit: Slit, mask: np.ndarray) -> bool:
    """Whether the line's mean velocity both rises and falls along the slit, by more than clumps could make it."""
    light = np.where(mask, np.maximum(np.nan_to_num(slit.data), 0), 0)[..., 0].T.astype(float)
    light = light[light.sum(1) > 0.25 * light.sum(1).max()]  # the mean of a fainter row is mostly noise
    light /= light.sum(1, keepdims=True)
    mean = light @ slit.velocity
    width = np.median(np.sqrt(np.sum(light * (slit.velocity - mean[:, None]) ** 2, axis=1)))
    width = max(width, np.hypot(slit.lsf_sigma, slit.channel_width))
    mean = ndimage.median_filter(mean, 3, mode="nearest")
    back = min(np.max(np.maximum.accumulate(way * mean) - way * mean) for way in (1, -1))
    return bool(back > max(_REVERSAL * np.ptp(mean), width))


def _others(slit: Slit, sources: list[Source], galaxy: np.ndarray) -> np.ndarray:
    """The detections that are none of the galaxy's lines."""
    own = with_companion_lines(galaxy, Instrument.of(slit))
    apart = [one for one in sources if not galaxy[one.box][one.voxels].any()]
    return union(slit, [one for one in apart if own[one.box][one.voxels].mean() < 0.25])


def _are_near(slit: Slit, main: np.ndarray, other: np.ndarray) -> bool:
    """Within a round distance, at which the other horn of a disc may lie."""
    channels, rows, _ = np.abs(np.subtract(*(ndimage.center_of_mass(mask) for mask in (main, other))))
    return bool(channels * slit.channel_width < _ONE_DISC and rows < 3 * main.any((0, 2)).sum())


def _is_where_expected(slit: Slit, galaxy: np.ndarray) -> bool:
    """A spectrum is extracted about its target, which so lies at offset zero, and near its redshift."""
    offsets, velocities = slit.offsets[galaxy.any((0, 2))], slit.velocity[galaxy.any((1, 2))]
    return offsets.min() <= 0 <= offsets.max() and (slit.redshift is None or np.abs(velocities).min() < REDSHIFT_ERROR)


def _detect(slit: Slit, options: MaskOptions) -> list[Source]:
    """Brightest first. Islands are split at deep saddles."""
    inspection = SlitInspection(slit)
    snr = inspection.significance(inspection.data)
    snr /= max(1.0, _FAINTEST * snr.max())
    cut = DETECTION_CUT if options.snr_cut is None else options.snr_cut
    growth = min(GROWTH_CUT, cut) if options.growth_cut is None else options.growth_cut
    if growth > cut and options.threshold is None:
        raise OptionError("growth_cut (--growth-cut) must be no higher than snr_cut (--snr-cut).")
    seeds = snr > cut if options.threshold is None else inspection.data > options.threshold
    grown = islands_with(seeds, snr > growth)
    cores, count = np.zeros(snr.shape, int), 0
    peaks = np.argwhere(grown & (snr == ndimage.maximum_filter(snr, 3)))
    for peak in sorted(map(tuple, peaks), key=lambda at: -snr[at]):
        islands, _ = ndimage.label(grown & (snr > min(_SADDLE * snr[peak], snr[peak] - GROWTH_CUT)))
        if not cores[own := islands == islands[peak]].any():
            cores[own] = count = count + 1
    if not count:
        return []
    nearest = ndimage.distance_transform_edt(cores == 0, inspection.smoothing**-1, False, True)
    labels = (cores[tuple(nearest)] * (grown & inspection.valid))[..., None]
    scaled = np.nan_to_num(inspection.data * np.sqrt(inspection.weight))[..., None]
    boxes = enumerate(ndimage.find_objects(labels), start=1)
    sources = [measured_source(slit, scaled, box, labels[box] == number) for number, box in boxes if box]
    return sorted(sources, key=lambda source: -source.snr)


def with_traces(slit: Slit, mask: np.ndarray) -> np.ndarray:
    """And its negative traces."""
    traces = [ndimage.shift(mask, (0, round(nod / slit.pixel_size), 0), order=0) for nod in set(slit.nods)]
    return np.logical_or.reduce([mask, *traces])


def cut_slit(
    slit: Slit,
    galaxy: np.ndarray,
    others: np.ndarray | None = None,
    rms: float | None = None,
    excluded: np.ndarray | None = None,
) -> Cutout:
    """The negative traces belong to the galaxy's window, and not to the noise. A neighbour is blanked even there."""
    if others is not None:
        theirs, own = (ndimage.distance_transform_edt(~mask) for mask in (with_traces(slit, others), galaxy))
        near = theirs <= np.minimum(own, Instrument.of(slit).beam_pixels / 2)
        excluded = near & ~galaxy if excluded is None else excluded | (near & ~galaxy)
    cutout = cut_out(slit, with_traces(slit, galaxy), None, rms, excluded)
    field = replace(cutout.field, mask=cutout.field.mask & galaxy[cutout.box])
    return replace(cutout, field=field, empty=cutout.empty & ~cutout.window)
