"""From tracks to the naturally weighted dirty cube and the dirty beam, in two passes over the rows.

The first pass measures the noise and the coverage of the uv plane, which set the weights and the pixels.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._units import FWHM_PER_SIGMA
from ...errors import CubeError, OptionError
from ..fitsfiles.headers import assume
from ..spectra.lines import C
from .channels import Channels
from .doppler import to_lsrk
from .pointings import ARCSEC, View, direction_of
from .scatter import NoiseLevel, Scatter, neighbours
from .tracks import Chunk, optional

BAND_LIMIT = 0.45  # cycles a pixel: longer baselines are left out, so that the images can be interpolated exactly
_PIXELS_A_BEAM = (3.5, 7.0)  # the finest of these holds every baseline that the model's cells can represent
_SIDES = (64, 256, 1024)  # pixels: the least and the most by default, and the most of all
_BEYOND = 24  # pixels by which the dirty beam outreaches the image, since a model's cells may lie outside that
_DOPPLER_STEP = 0.02  # of a channel: rows whose shifts differ by less are regridded together
_RINGS, _SECTORS = 80, 4  # of the uv plane, in which coverage is counted. The rings are half an octave wide.
_UNLIKE = 0.05  # of a channel's weight: if more lies elsewhere than is usual, its dirty beam is another
_MOST_BOOST = 2.0  # on the weight of a part of the uv plane: more would leave its noise far above the rest's
_LINE_WIDTH = 300.0  # km/s: about the half-width within which a channel matters
_AT_ONCE = 8_000_000  # values in one transform, which bounds the memory


class Rows(NamedTuple):
    """Rows of one track that have the same Doppler shift."""

    uvw: np.ndarray  # about the middle of the image, in wavelengths at the middle of the band
    own: Chunk  # in the track's own channels, with its phases referred to the middle of the image
    frequencies: np.ndarray  # of those, in LSRK
    overlaps: sparse.csr_array

    @property
    def parts(self) -> np.ndarray:
        """The part of the uv plane that each lies in."""
        u, v, _ = self.uvw.T
        ring = np.clip(2 * np.log2(np.hypot(u, v) + 1), 0, _RINGS - 1).astype(int)
        return ring * _SECTORS + np.floor(np.arctan2(v, u) / np.pi * _SECTORS).astype(int) % _SECTORS

    def averaged(self, some: np.ndarray | slice = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """The weighted data and the weights in the cube's channels, as (channel, row)."""
        weights = self.own.weights[some]
        weighted = np.ascontiguousarray((self.own.data[some] * weights).T).view(np.float32)
        return (self.overlaps @ weighted).view(np.complex64), self.overlaps @ weights.T


def _rows(view: View, channels: Channels) -> Iterator[Rows]:
    track, part = view.track, channels.part_of(view.track)
    frequencies, widths, direction = track.frequencies[part], track.widths[part], direction_of(track.pointing)
    (start,), step = (
        to_lsrk(track.frame, direction, track.site, np.array([track.start])),
        channels.width / channels.first,
    )
    for chunk in track.chunks(part):
        uvw = chunk.uvw @ view.rotation.T
        if np.hypot(*view.rotation[:2, 2]) > 1e-14:  # beyond rounding, the phase centre is elsewhere
            turns = np.outer(uvw[:, 2] - chunk.uvw[:, 2], frequencies / C)
            phase = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
            chunk.data[:] *= np.cos(phase) + 1j * np.sin(phase)
        shifts = np.rint((to_lsrk(track.frame, direction, track.site, chunk.time) / start - 1) / (_DOPPLER_STEP * step))
        for shift in np.unique(shifts):
            same = slice(None) if np.ptp(shifts) == 0 else shifts == shift
            factor = start * (1 + shift * _DOPPLER_STEP * step)
            # One frequency serves for all channels. That scales the sky about the middle by v / c, which is 0.1%.
            scale = channels.centres.mean() / factor / C
            overlaps = channels.overlaps(frequencies * factor, widths * factor)
            yield Rows(uvw[same] * scale, Chunk(*(one[same] for one in chunk)), frequencies * factor, overlaps)


@dataclass(frozen=True)
class Census:
    """What the first pass finds of one track. Its weights are `scale` times the file's."""

    view: View
    scale: np.ndarray  # by channel
    coverage: np.ndarray  # (channel, part of the uv plane): the weight there
    moments: np.ndarray  # (3, 3): the weighted mean products of u, v and w
    longest: float  # the greatest |u| or |v|
    own: NoiseLevel | None  # in its own channels
    correlation: np.ndarray  # of the noise in the cube's channels
    broadening: float  # the variance, in channels², that smoothing and regridding add to a line


def _census(view: View, channels: Channels) -> Census | None:
    part = channels.part_of(view.track)
    if part.stop == part.start:
        return None
    own, averaged = Scatter(part.stop - part.start), Scatter(channels.count)
    coverage, moments, longest, spread = np.zeros((channels.count, _RINGS * _SECTORS)), np.zeros((3, 3)), 0.0, 0.0
    for rows in _rows(view, channels):
        count, weights = len(rows.uvw), rows.overlaps @ rows.own.weights.T
        if not weights.any():
            continue
        places = (np.ones(count), rows.parts, np.arange(count + 1))
        coverage += weights @ sparse.csr_array(places, (count, coverage.shape[1]))
        by_row = weights.sum(0, dtype=float)
        moments += rows.uvw.T * by_row @ rows.uvw
        longest = max(longest, float(np.abs(rows.uvw[by_row > 0, :2]).max()))
        to, source = rows.overlaps.nonzero()
        misses = (channels.centres[to] - rows.frequencies[source]) / channels.width
        spread += by_row.sum() * np.average(misses**2, weights=rows.overlaps.data)
        _add_pairs(rows, own, averaged, view.track.label)
    if not (total := coverage.sum()):
        return None
    native, noise = own.noise(), averaged.noise()
    ratio = np.median(view.track.widths[part]) / channels.width
    # The renderer integrates over the cube's channel, which accounts for a twelfth.
    broadening = ratio**2 * ((native.kernel_variance if native else 0) + 1 / 12) + spread / total - 1 / 12
    # Dividing by the primary beam at the middle of the image puts every pointing and dish on one scale of flux.
    scale = view.response**2 / (noise.by_channel if noise else np.ones(channels.count))
    correlation = noise.correlation if noise else np.ones(1)
    return Census(view, scale, coverage * scale[:, None], moments / total, longest, native, correlation, broadening)


def _add_pairs(rows: Rows, own: Scatter, averaged: Scatter, label: str) -> None:
    flipped = rows.uvw[:, 1] < 0  # V(-u, -v) is the conjugate of V(u, v)
    uv = np.where(flipped[:, None], -1, 1) * rows.uvw[:, :2]
    pairs = np.array(neighbours(uv))
    if not pairs.size:
        return

    def folded(data: np.ndarray) -> np.ndarray:
        return np.where(flipped[pairs][..., None], data.conj(), data)

    data = folded(rows.own.data[pairs])
    if np.mean((data[0] == data[1]).all(1) & data[0].any(1) & (uv[pairs[0]] == uv[pairs[1]]).all(1)) > 0.5:
        raise CubeError(
            f"In {label}, each visibility is there twice, perhaps as its conjugate at (-u, -v). The errors would be "
            "too small. Give each once."
        )
    own.add(data, rows.own.weights[pairs])
    weighted, weights = (one.T.reshape(*pairs.shape, -1) for one in rows.averaged(pairs.ravel()))
    averaged.add(folded(weighted / np.where(weights > 0, weights, 1)), weights)


@dataclass(frozen=True)
class Images:
    """North is up and east is left, and the middle of the image is the pixel [side // 2, side // 2]."""

    cube: np.ndarray  # (channel, y, x) in Jy/beam
    beam: np.ndarray  # over twice as wide, with a peak of 1 in its middle
    pixel: float  # arcsec
    sigma: np.ndarray  # the noise of each channel; NaN for a blank one
    correlation: np.ndarray
    broadening: float
    pointings: np.ndarray  # (track, 4): east, north, the primary beam's FWHM, and the share of the weight
    moments: np.ndarray


def make_images(views: list[View], channels: Channels, size: float | None, notes: list[str]) -> Images:
    optional("finufft", "Imaging visibilities")
    found = [census for view in views if (census := _census(view, channels))]
    if not found:
        raise CubeError(
            "Every visibility round the line is flagged, or has no weight. Check the flags and the weights, and "
            "field (--vis-field) and spw (--vis-spw)."
        )
    _note_weights(found, notes)
    coverage = np.sum([one.coverage for one in found], axis=0)
    factors = _equalising(coverage, channels, notes)
    shares = np.array([np.vdot(one.coverage, factors) for one in found]) / np.vdot(coverage, factors)
    moments = np.tensordot(shares, [one.moments for one in found], 1)
    pixel, rings = _pixel(found, moments)
    side = _side(found, (coverage * factors).sum(0), pixel, size)
    before, factors[:, rings * _SECTORS :] = np.vdot(coverage, factors), 0
    if (lost := 1 - np.vdot(coverage, factors) / before) > 1e-3:
        notes.append(f"The longest baselines, with {lost:.1%} of the weight, are beyond the pixels and are left out.")
    cube, beam = _transform(found, channels, factors, pixel, side)
    weights = np.sum(coverage * factors, axis=1)
    weights[weights == 0] = np.nan
    cube /= weights[:, None, None].astype(np.float32)
    sigma = np.sqrt(np.sum(coverage * factors**2, axis=1)) / weights
    lags = max(len(one.correlation) for one in found)
    correlation = shares @ [np.pad(one.correlation, (0, lags - len(one.correlation))) for one in found]
    pointings = np.array([[*one.view.offset, one.view.fwhm, share] for one, share in zip(found, shares)])
    broadening = float(shares @ [one.broadening for one in found])
    return Images(cube, beam, pixel, sigma, correlation, broadening, pointings, moments)


def _note_weights(found: list[Census], notes: list[str]) -> None:
    measured = [one.own for one in found if one.own]
    if len(measured) < len(found):
        label = next(one.view.track.label for one in found if not one.own)
        assume(notes, f"In {label}, there is too little noise to measure, so the weights are taken as 1 / variance.")
    if measured:
        spans = (
            " to ".join(dict.fromkeys(f"{value:.3g}" for value in (min(values), max(values))))
            for values in ([one.variance for one in measured], [np.r_[one.correlation, 0][1] for one in measured])
        )
        notes.append(
            "The weights are divided by {}, to match the scatter of the visibilities. The noise of neighbouring "
            "channels has a correlation of {}.".format(*spans)
        )


def _equalising(coverage: np.ndarray, channels: Channels, notes: list[str]) -> np.ndarray:
    """(channel, part of the uv plane): factors on the weights that give every channel the same dirty beam.

    That beam is the one that most of the weight near the line has. A channel that cannot be given it gets zeros.
    """
    totals, parts = coverage.sum(1), coverage.any(0)
    held = np.flatnonzero(totals > 0)
    shapes, speed = coverage[np.ix_(held, parts)] / totals[held, None], channels.velocity(channels.centres[held])
    can_match = np.array([np.maximum(shape - _MOST_BOOST * shapes, 0).sum(1) < _UNLIKE for shape in shapes])
    alike = np.array([np.abs(shape - shapes).sum(1) / 2 < _UNLIKE for shape in shapes])
    worth = totals[held] / (1 + (speed / _LINE_WIDTH) ** 2)
    best = np.argmax((can_match + alike.astype(float)) @ worth)
    wanted = np.average(shapes, axis=0, weights=worth * alike[best])
    factors = np.zeros(coverage.shape, np.float32)
    factors[np.ix_(held, parts)] = wanted / np.maximum(shapes, wanted / _MOST_BOOST + 1e-300) * can_match[best, :, None]
    if len(odd := speed[~can_match[best]]):
        assume(
            notes,
            f"{len(odd)} of {len(held)} channels, from {odd.min():.0f} to {odd.max():.0f} km/s, are blanked: flags or "
            "gaps leave them without some of the baselines, and so with another dirty beam. If the line is among "
            "them, read each file or spw (--vis-spw) by itself, and fit them jointly.",
        )
    return factors


def _pixel(found: list[Census], moments: np.ndarray) -> tuple[float, int]:
    """Its size in arcsec, and how many rings of the uv plane it can hold."""
    fwhm = FWHM_PER_SIGMA / (2 * np.pi * np.sqrt(np.linalg.eigvalsh(moments[:2, :2])[-1])) / ARCSEC
    needed = BAND_LIMIT / max(one.longest for one in found) / ARCSEC
    pixel = float(np.clip(needed, fwhm / _PIXELS_A_BEAM[1], fwhm / _PIXELS_A_BEAM[0]))
    digit = 10 ** np.floor(np.log10(pixel) - 1)
    pixel = float(f"{np.floor(pixel / digit) * digit:.2g}")
    return pixel, _RINGS if pixel <= needed else int(2 * np.log2(BAND_LIMIT / pixel / ARCSEC))


def _side(found: list[Census], coverage: np.ndarray, pixel: float, size: float | None) -> int:
    """Of the image, in pixels. It is odd, so that the phase centre is the middle, on which a lens is centred."""
    if size is not None:
        if not _SIDES[0] / 2 <= size / pixel <= _SIDES[2]:
            raise OptionError(
                f"size (--vis-size) must be between {_SIDES[0] / 2 * pixel:.3g} and {_SIDES[2] * pixel:.4g} arcsec for "
                f"these baselines, not {size:g}. To move the image, give centre (--vis-centre)."
            )
        return 2 * round(size / pixel / 2) - 1
    size = 1.5 * min(one.view.fwhm for one in found)  # out to where the primary beam is 0.2
    if np.isinf(size):  # twice the largest scale that is recovered, by the shortest 5% of the baselines
        rings = coverage.reshape(_RINGS, _SECTORS).sum(1).cumsum()
        size = 2 / 2 ** (np.interp(0.05 * rings[-1], rings, np.arange(1, _RINGS + 1)) / 2) / ARCSEC
    return 2 * round(np.clip(size / pixel, *_SIDES[:2]) / 2) - 1


def _transform(
    found: list[Census], channels: Channels, factors: np.ndarray, pixel: float, side: int
) -> tuple[np.ndarray, np.ndarray]:
    """The weighted sum of the fringes in each channel, and the dirty beam."""
    finufft, wide = optional("finufft", "Imaging visibilities"), 2 * (side + _BEYOND) + 1
    cube, beam = np.zeros((channels.count, side, side), np.float32), np.zeros((wide, wide))
    # One thread: OpenMP's do not survive the fork that starts a survey's workers.
    of_cube = finufft.Plan(1, (side, side), eps=1e-5, isign=1, nthreads=1, upsampfac=2.0)
    of_beam = finufft.Plan(1, (wide, wide), eps=1e-8, isign=1, nthreads=1, upsampfac=2.0)
    for batch in _batches(found, channels, factors, pixel):
        angles, weighted, weights = zip(*batch)
        up, across = np.concatenate(angles, axis=1)
        of_beam.setpts(up, across)
        beam += of_beam.execute(np.concatenate(weights, dtype=complex)).real
        of_cube.setpts(up, across)
        for k in np.flatnonzero(factors.any(1)):
            cube[k] += of_cube.execute(np.concatenate([one[k] for one in weighted], dtype=complex)).real
    return cube, (beam / beam[wide // 2, wide // 2]).astype(np.float32)


def _batches(
    found: list[Census], channels: Channels, factors: np.ndarray, pixel: float
) -> Iterator[list[tuple[np.ndarray, ...]]]:
    """Of some rows at a time: the phase steps a pixel along y and x, the weighted data, and each row's weight."""
    batch: list[tuple[np.ndarray, ...]] = []
    for census in found:
        scales = (census.scale[:, None] * factors).astype(np.float32)
        for rows in _rows(census.view, channels):
            (weighted, weights), scale = rows.averaged(), scales[:, rows.parts]
            weighted *= scale / np.float32(census.view.response)
            angles = 2 * np.pi * pixel * ARCSEC * np.array([rows.uvw[:, 1], -rows.uvw[:, 0]])
            batch.append((angles, weighted, np.einsum("cr,cr->r", scale, weights)))
            if sum(one[1].size for one in batch) > _AT_ONCE:
                yield batch
                batch = []
    if batch:
        yield batch
