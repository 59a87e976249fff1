"""Which compact sources a galaxy's data need beside its disc. docs/companions.md explains the tests."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice, permutations

import numpy as np

from ..errors import OptionError
from ..models.companion import Companion
from .blends import Blend, BlendFitter

# Where a source is tried. S² is the (S/N)² of all the data.
_MOST_SOURCES, _MOST_STARTS = 3, 4  # that a search adds; and for each of them
_LEAST_PEAK = 4.5  # sigmas, of the strongest smoothed residual: noise seldom reaches that
_MOST_GAIN = 10.0  # in χ², over that peak's square: a compact source covers no more beams and line widths than this
_CONTRAST = 1.5  # of the data over the smooth disc
_LOPSIDED = 0.1  # of S²: a smooth disc misses less of the light of most galaxies

# What any source must be.
_LEAST_FLUX_RATIO = 0.05  # to the disc: a fainter source hardly sways the fit
_MOST_FLUX_RATIO = 1.2  # a brighter one is the galaxy itself
_LEAST_DISTANCE = 1.0  # beams from the middle of the disc's light: nearer, it may be a bar, a wind or a nucleus
_MIRRORED = 0.3  # of its light again on the opposite side: a warp, a bar or a ring leaves that, and a companion none
_LEAST_DELTA_CHI2 = 60.0  # for eleven parameters and a free choice of place: about five sigmas

# The test of its motions. A real disc leaves some residual too, of which any further source takes up a part.
_LEAST_SIGNAL = 0.003  # of S²: the least Δχ² for each source, in a bright galaxy
_MOST_OF_MISFIT, _OUTRIGHT = 0.7, 0.05  # together they remove this much of the disc's misfit, or of S²
_NOISE_ERROR = 0.05  # of the noise's own χ², which is measured on few voxels
_LEAST_NEW = 0.05  # of its own (S/N)², times its rank: with less gain, the disc could make nearly all of its light
_PAIR = 0.15  # of S²: no clump of a real disc mends so much of the light's misfit

# The test of its light.
_EXCESS_FLUX_RATIOS = (0.1, 0.4)  # to the disc: a brighter one may be half of a lumpy disc
_MOST_DISC_LIGHT = 0.6  # that the smooth disc may have in the source's voxels, over the source's own
_CO_ROTATING = 1.5  # sigmas of the line: a source this near to the disc's velocity at its place moves with the disc


def search(fitter: BlendFitter, with_clumps: bool) -> Blend:
    """Forward selection: sources are added one at a time, while each improves the fit of the motions.

    If together they improve it too little, the first may yet be kept as an excess of light. One that then moves with
    the disc is a clump, and is kept only `with_clumps`.
    """
    disc_only = blend = fitter.fit(fitter.start(()))
    first = None
    while len(blend.source_starts) < _MOST_SOURCES:
        if not (candidate := _with_another(fitter, blend, with_clumps and blend is disc_only)):
            break
        if blend is disc_only:  # the disc alone may do better from where the source has let it go
            refits = fitter.fit(disc_only), fitter.fit(candidate.without_sources())
            disc_only = blend = min(disc_only, *refits, key=lambda one: one.chi2)
            first = candidate
        if not _is_kinematically_distinct(fitter, blend, candidate):
            break
        blend = candidate
    if blend is not disc_only and disc_only.of_motions - blend.of_motions > _decisive_gain(fitter, disc_only):
        return blend
    if not (first and _is_excess_of_light(fitter, disc_only, first)):
        return disc_only
    if fitter.velocity_offset(first) > _CO_ROTATING:
        return first
    clump = replace(first.source_starts[0], is_clump=True)
    return replace(first, source_starts=(clump,)) if with_clumps else disc_only


def at_places(fitter: BlendFitter, places: Sequence[Sequence[float]]) -> Blend:
    """Without a velocity, those at which the data and the residual peak are both tried."""
    blend = fitter.fit(fitter.start(()))
    for x, y, *velocity in places:
        distance = np.hypot(*fitter.places - [[x], [y]])
        if distance.min() > fitter.fwhm:
            raise OptionError(
                f"No emission that is blended with the galaxy lies at ({x:g}, {y:g}), which companions (--companions) "
                "names. Give the file's pixels, counted from 0."
            )
        low, high = sorted(fitter.instrument.edges[[0, -1]])
        if velocity and not low < velocity[0] < high:
            raise OptionError(
                f"companions (--companions) has a velocity of {velocity[0]:g} km/s, but the galaxy's line lies within "
                f"{low:.0f} to {high:.0f}. Give it on the cube's own axis, as for vsys, or leave it out."
            )
        weights, rest = np.exp(-((distance / fitter.sigma) ** 2) / 2), fitter.without_sources(blend)
        peaks = {fitter.instrument.velocity[np.argmax(weights @ one)] for one in (rest - blend.disc, rest)}
        starts = [fitter.source_at(x, y, speed, rest) for speed in velocity or sorted(peaks)]
        trials = [fitter.fit(fitter.start((*fitter.sources(blend), start))) for start in starts]
        blend = min(trials, key=lambda one: one.chi2)
    return blend


# Trying a source


def _least_gain(fitter: BlendFitter) -> float:
    return max(_LEAST_DELTA_CHI2, _LEAST_SIGNAL * fitter.signal)


def _misfit(fitter: BlendFitter, blend: Blend) -> float:
    """The χ² of the motions that is surely not noise."""
    return blend.of_motions - (1 + _NOISE_ERROR) * fitter.noise_chi2


def _decisive_gain(fitter: BlendFitter, blend: Blend) -> float:
    """What all the sources together must gain."""
    return max(_least_gain(fitter), min(_MOST_OF_MISFIT * _misfit(fitter, blend), _OUTRIGHT * fitter.signal))


def _is_lopsided(fitter: BlendFitter, blend: Blend) -> bool:
    """If so, the disc may have bent to take a companion in, or span a pair."""
    of_noise = fitter.noise_chi2 / fitter.instrument.channels
    return blend.of_light - of_noise > max(_LOPSIDED * fitter.signal, _LEAST_DELTA_CHI2)


def _with_another(fitter: BlendFitter, blend: Blend, with_clumps: bool) -> Blend | None:
    """The best fit with one more source, from several starts, in which every source stands apart from the disc."""
    known, trials = tuple(fitter.sources(blend)), []
    starts = list(islice(_starts(fitter, blend, with_clumps), _MOST_STARTS))
    for start in starts + (fitter.halves()[:1] if not known and _is_lopsided(fitter, blend) else []):
        trial = fitter.fit(fitter.start((*known, start)))
        if _flux_ratio(fitter, trial) > 1:  # the brighter is the galaxy itself
            trial = fitter.fit(fitter.start((*known, fitter.source_like(trial.disc))))
        trials += [trial] * _passes_flux_and_distance_cuts(fitter, trial)
    # A bright source may be half of the disc, so it is ranked with a penalty.
    trials.sort(key=lambda one: one.chi2 + 2 * _flux_ratio(fitter, one) * _gain_for_brightness(fitter, blend, one))
    return next((one for one in map(fitter.fit, trials) if _passes_flux_and_distance_cuts(fitter, one)), None)


def _starts(fitter: BlendFitter, blend: Blend, with_clumps: bool) -> Iterator[Companion]:
    """The places that are worth a fit, the likeliest first. A regular galaxy has none."""
    rest, candidates = fitter.without_sources(blend), []
    peak = np.abs(fitter.significance(rest - blend.disc)).max()
    needed = _decisive_gain(fitter, blend)
    if moves_oddly := peak > _LEAST_PEAK and _MOST_GAIN * peak**2 > needed:
        candidates += fitter.peaks(rest - blend.disc)[:1]
    if moves_oddly or with_clumps:
        for one in fitter.peaks(rest - blend.smooth)[:2]:
            seen = fitter.seen(one)
            candidates += [one] * bool(np.vdot(seen, rest) > _CONTRAST * np.vdot(seen, blend.smooth))
    if _is_lopsided(fitter, blend):
        candidates += fitter.peaks(rest)
    taken, centre = [(one.x, one.y, one.velocity) for one in fitter.sources(blend)], fitter.centre(blend)
    scale = 2 * np.array([fitter.sigma, fitter.sigma, np.sqrt(fitter.instrument.line_variance)])
    for start in candidates:
        place = np.array([start.x, start.y, start.velocity])
        is_new = all(np.linalg.norm((place - other) / scale) > 1 for other in taken)
        if is_new and np.hypot(*centre - place[:2]) > _LEAST_DISTANCE * fitter.fwhm / 2:
            taken.append(tuple(place))
            yield start


# Judging it


def _own_signal(fitter: BlendFitter, blend: Blend) -> float:
    """The (S/N)² of the last source."""
    return float(np.sum((fitter.seen(fitter.sources(blend)[-1]) * fitter.weights) ** 2))


def _flux_ratio(fitter: BlendFitter, blend: Blend) -> float:
    """Of the last source to the disc."""
    return fitter.sources(blend)[-1].flux / fitter.disc_flux(blend)


def _disc_light_beneath(fitter: BlendFitter, blend: Blend) -> float:
    """The smooth disc's light in the last source's voxels, over the source's own."""
    light = fitter.seen(fitter.sources(blend)[-1])
    return float(np.vdot(light * fitter.weights**2, blend.smooth) / (_own_signal(fitter, blend) + 1e-30))


def _passes_flux_and_distance_cuts(fitter: BlendFitter, blend: Blend) -> bool:
    """Whether each source is one of its own, and not a piece of the disc or of another source."""
    centre, flux, sources = fitter.centre(blend), fitter.disc_flux(blend), fitter.sources(blend)

    def is_outside(one: Companion, other: Companion) -> bool:
        offset = np.array([one.x - other.x, one.y - other.y])
        return bool(offset @ np.linalg.solve(other.covariance + fitter.sigma**2 * np.eye(2), offset) > 2**2)

    return all(is_outside(*pair) for pair in permutations(sources, 2)) and all(
        _LEAST_FLUX_RATIO < one.flux / flux < _MOST_FLUX_RATIO
        and np.hypot(*centre - [one.x, one.y]) > _LEAST_DISTANCE * fitter.fwhm
        for one in sources
    )


def _gain_for_brightness(fitter: BlendFitter, before: Blend, blend: Blend) -> float:
    """The gain in χ² that a source must make for its brightness, since half of a lumpy disc can pass for one.

    None is asked where the light itself shows two galaxies.
    """
    is_pair = before.of_light - blend.of_light > _PAIR * fitter.signal
    return 0.0 if is_pair else _LEAST_NEW * len(blend.source_starts) * _own_signal(fitter, blend)


def _is_kinematically_distinct(fitter: BlendFitter, before: Blend, blend: Blend) -> bool:
    """Whether the source that `blend` adds has motions that the disc cannot follow."""
    least = max(_least_gain(fitter), _gain_for_brightness(fitter, before, blend))
    gain = before.of_motions - blend.of_motions
    # One that takes only a part of the misfit, and leaves the disc's light less regular, is a piece of a warp.
    is_a_piece = gain < _MOST_OF_MISFIT * _misfit(fitter, before) and blend.of_light > before.of_light
    return gain > least and not is_a_piece and not _is_mirrored(fitter, blend, blend.disc)


def _is_mirrored(fitter: BlendFitter, blend: Blend, disc: np.ndarray) -> bool:
    """Whether `disc` leaves light opposite the last source, in place and in velocity, as it does at the source."""
    source = fitter.sources(blend)[-1]
    wide = replace(source, covariance=source.covariance + fitter.sigma**2 * np.eye(2))  # the centre may be a little off
    x, y, velocity = 2 * fitter.motion(blend)[:3] - [source.x, source.y, source.velocity]
    here, opposite = (
        np.vdot(fitter.seen(one), fitter.data - disc) for one in (wide, replace(wide, x=x, y=y, velocity=velocity))
    )
    return bool(opposite > _MIRRORED * here)


def _is_excess_of_light(fitter: BlendFitter, alone: Blend, blend: Blend) -> bool:
    """Whether the one source of `blend` is bright enough to tilt the disc, if it were in truth a companion."""
    return (
        _EXCESS_FLUX_RATIOS[0] < _flux_ratio(fitter, blend) < _EXCESS_FLUX_RATIOS[1]
        and _disc_light_beneath(fitter, blend) < _MOST_DISC_LIGHT
        and alone.of_light - blend.of_light > _LEAST_DELTA_CHI2
        and not _is_mirrored(fitter, blend, blend.smooth)
    )
