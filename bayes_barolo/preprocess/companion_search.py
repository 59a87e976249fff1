"""Which compact sources a galaxy's data need beside its disc. docs/companions.md explains the tests."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice, permutations

import numpy as np

from ..errors import OptionError
from ..models.companion import Companion
from .blends import Blend, BlendFitter

_MOST = 3  # sources that a search adds
_MOST_STARTS = 4  # for each of them
_CONTRAST = 1.5  # of the data over the smooth disc, where a source is tried
_LOPSIDED = 0.1  # of the (S/N)²: a smooth disc misses less of the light of most galaxies
_PAIR = 0.15  # of the same: no clump of a real disc mends so much of that
_SUSPICIOUS = 4.5  # sigmas, of the strongest smoothed residual: noise seldom reaches that, so no source need be tried
_MOST_GAIN = 10.0  # in χ², over that peak's square: a compact source covers no more beams and line widths than this
_LEAST_GAIN = 60.0  # in χ², for eleven parameters and a free choice of place: about five sigmas
# A real disc leaves some residual too, of which any further source takes up a part. A companion does better:
_LEAST_SIGNAL = 0.003  # of the (S/N)² of the whole,
_MOST_OF_MISFIT, _OUTRIGHT = 0.7, 0.05  # and either most of the disc's own misfit, or this much of that (S/N)²
_NOISE_ERROR = 0.05  # of the noise's own χ², which is measured on few voxels
_FAINTEST = 0.05  # of the disc's flux: a fainter source hardly sways the fit
_BRIGHTEST = 1.2  # of the same: a brighter one is the galaxy itself
_OUTLYING = (0.1, 0.4)  # the same two, if its light alone shows it: a brighter one may be half of a lumpy disc
_NEAREST = 1.0  # beams from the middle of the disc's light: nearer, it may be a bar, a wind or a nucleus
_LEAST_NEW = 0.05  # of its own (S/N)², times its rank: with less gain, the disc could make nearly all of its light
_MOST_DISC_LIGHT = 0.6  # the most light that the smooth disc may have in such a clump's voxels, over the clump's own
_CO_ROTATING = 1.5  # sigmas of the line: a source this near to the disc's velocity at its place moves with the disc
_MIRRORED = 0.3  # of its light again on the opposite side: a warp, a bar or a ring leaves that, and a companion none


def search(fitter: BlendFitter, with_clumps: bool) -> Blend:
    """Sources are added one at a time. `with_clumps`, a lone disc may gain one that moves with it."""
    alone = blend = fitter.fit(fitter.start(()))
    first = None
    while len(blend.source_starts) < _MOST and (more := _with_another(fitter, blend, with_clumps and blend is alone)):
        if blend is alone:  # the disc alone may do better from where the source has let it go
            alone = blend = min(alone, fitter.fit(alone), fitter.fit(more.without_sources()), key=lambda one: one.chi2)
            first = more
        if not _moves_apart(fitter, blend, more):
            break
        blend = more
    if blend is not alone and alone.of_motions - blend.of_motions > _decisive_gain(fitter, alone):
        return blend
    if not (first and _is_outlying(fitter, alone, first)):
        return alone
    if fitter.velocity_offset(first) > _CO_ROTATING:
        return first
    return replace(first, source_starts=(replace(first.source_starts[0], is_clump=True),)) if with_clumps else alone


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
        weights, rest = np.exp(-((distance / fitter.sigma) ** 2) / 2), fitter.without_sources(blend)
        peaks = {fitter.instrument.velocity[np.argmax(weights @ one)] for one in (rest - blend.disc, rest)}
        starts = [fitter.source_at(x, y, speed, rest) for speed in velocity or sorted(peaks)]
        trials = [fitter.fit(fitter.start((*fitter.sources(blend), start))) for start in starts]
        blend = min(trials, key=lambda one: one.chi2)
    return blend


# Trying a source


def _least_gain(fitter: BlendFitter) -> float:
    return max(_LEAST_GAIN, _LEAST_SIGNAL * fitter.signal)


def _misfit(fitter: BlendFitter, blend: Blend) -> float:
    """The χ² of the motions that is surely not noise."""
    return blend.of_motions - (1 + _NOISE_ERROR) * fitter.noise_chi2


def _decisive_gain(fitter: BlendFitter, blend: Blend) -> float:
    """What all the sources together must gain."""
    return max(_least_gain(fitter), min(_MOST_OF_MISFIT * _misfit(fitter, blend), _OUTRIGHT * fitter.signal))


def _is_lopsided(fitter: BlendFitter, blend: Blend) -> bool:
    """If so, the disc may have bent to take a companion in, or span a pair."""
    of_noise = fitter.noise_chi2 / fitter.instrument.channels
    return blend.of_light - of_noise > max(_LOPSIDED * fitter.signal, _LEAST_GAIN)


def _with_another(fitter: BlendFitter, blend: Blend, with_clumps: bool) -> Blend | None:
    """The best fit with one more source, from several starts, in which every source stands apart from the disc."""
    known, trials = tuple(fitter.sources(blend)), []
    starts = list(islice(_starts(fitter, blend, with_clumps), _MOST_STARTS))
    for start in starts + (fitter.halves()[:1] if not known and _is_lopsided(fitter, blend) else []):
        trial = fitter.fit(fitter.start((*known, start)))
        if _flux_ratio(fitter, trial) > 1:  # the brighter is the galaxy itself
            trial = fitter.fit(fitter.start((*known, fitter.source_like(trial.disc))))
        trials += [trial] * _stands_apart(fitter, trial)
    trials.sort(key=lambda one: one.chi2 + 2 * _flux_ratio(fitter, one) * _gain_for_brightness(fitter, blend, one))
    return next((one for one in map(fitter.fit, trials) if _stands_apart(fitter, one)), None)


def _starts(fitter: BlendFitter, blend: Blend, with_clumps: bool) -> Iterator[Companion]:
    """The places that are worth a fit, the likeliest first. A regular galaxy has none."""
    rest, candidates = fitter.without_sources(blend), []
    peak = np.abs(fitter.significance(rest - blend.disc)).max()
    needed = _decisive_gain(fitter, blend)
    if moves_oddly := peak > _SUSPICIOUS and _MOST_GAIN * peak**2 > needed:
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
        if is_new and np.hypot(*centre - place[:2]) > _NEAREST * fitter.fwhm / 2:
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


def _stands_apart(fitter: BlendFitter, blend: Blend) -> bool:
    """Whether each source is one of its own, and not a piece of the disc or of another source."""
    centre, flux, sources = fitter.centre(blend), fitter.disc_flux(blend), fitter.sources(blend)

    def is_outside(one: Companion, other: Companion) -> bool:
        offset = np.array([one.x - other.x, one.y - other.y])
        return bool(offset @ np.linalg.solve(other.covariance + fitter.sigma**2 * np.eye(2), offset) > 2**2)

    return all(is_outside(*pair) for pair in permutations(sources, 2)) and all(
        _FAINTEST < one.flux / flux < _BRIGHTEST and np.hypot(*centre - [one.x, one.y]) > _NEAREST * fitter.fwhm
        for one in sources
    )


def _gain_for_brightness(fitter: BlendFitter, before: Blend, blend: Blend) -> float:
    """The gain in χ² that a source must make for its brightness, since half of a lumpy disc can pass for one.

    None is asked where the light itself shows two galaxies.
    """
    is_pair = before.of_light - blend.of_light > _PAIR * fitter.signal
    return 0.0 if is_pair else _LEAST_NEW * len(blend.source_starts) * _own_signal(fitter, blend)


def _moves_apart(fitter: BlendFitter, before: Blend, blend: Blend) -> bool:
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


def _is_outlying(fitter: BlendFitter, alone: Blend, blend: Blend) -> bool:
    """Whether the one source of `blend` is bright enough to tilt the disc, if it were in truth a companion."""
    return (
        _OUTLYING[0] < _flux_ratio(fitter, blend) < _OUTLYING[1]
        and _disc_light_beneath(fitter, blend) < _MOST_DISC_LIGHT
        and alone.of_light - blend.of_light > _LEAST_GAIN
        and not _is_mirrored(fitter, blend, blend.smooth)
    )
