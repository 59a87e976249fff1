"""Continuum left in the cube, or taken out twice: light that is the same at both ends of the band."""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from ..._units import SIGMA_PER_MAD, with_unit
from .inspection import Coarse, Finding, Inspection, count, detection_limit, subtracting, typical, weighted_mean

_FEWEST_FREE = 6  # channels to measure a continuum from: three at each end, for a level and a slope
_LEAST_FREE_SHARE = 0.22  # of the band: the last few channels of any line's wings look flat
_FAINTEST, _FAINTEST_BESIDE_LINE = 0.3, 0.02  # of a voxel's noise and of the line's peak: less does no harm
_DOUBTFUL = 0.1  # of the line's peak: a level worth a warning, where it cannot be told from the line
_MOST_TILT = 0.3  # from the middle of the band to its end: more is a line that reaches that end
_MOST_DROOP = 0.3  # of its level, from the inner line-free channels to the outer: more is the wing of a broad line


def find_continuum(inspection: Inspection) -> Iterator[Finding]:
    cube = inspection.cube
    if cube.continuum_subtracted or cube.continuum_kept or len(cube.data) < 2 * _FEWEST_FREE:
        return
    coarse = inspection.coarse
    limit = detection_limit(coarse.snr[0].size)
    baseline = _through_ends(coarse, limit)
    if baseline is None:
        return
    level, spectrum, darker_end = baseline
    for _ in range(3):  # the level and the line's mask each improve the other
        line = coarse.line_mask((coarse.light - level * spectrum) * np.sqrt(coarse.weight))
        line &= ~(darker_end & (np.sum(coarse.present & ~line, axis=0) < _FEWEST_FREE))
        weight = coarse.weight * ~line
        total = np.maximum((weight * spectrum**2).sum(0), 1e-30)
        level = (weight * spectrum * coarse.light).sum(0) / total
    snr = level * np.sqrt(total / coarse.channel_patch) * ((weight > 0).sum(0) >= _FEWEST_FREE)
    least = np.maximum(_FAINTEST * coarse.voxel_noise, _FAINTEST_BESIDE_LINE * (coarse.light - level).max(0))

    region, sloped, doubtful = np.zeros(snr.shape, bool), False, False
    for sign in (1, -1):
        # Small baseline errors of both signs all over the field are noise, and ln L measures them as such.
        # So the limit rises with the other sign's spread, if a quarter of the cells have it; but not past 3 times a
        # voxel's noise. A strong cell is followed down to 2 sigma.
        other = -sign * snr > 0
        spread = typical(np.abs(snr[other])) * SIGMA_PER_MAD if other.mean() > 0.25 else 1.0
        strong = (sign * snr > limit * max(spread, 1)) | (
            (sign * snr > limit) & (np.abs(level) > 3 * coarse.voxel_noise)
        )
        islands, _ = ndimage.label(sign * snr > 2)
        for number in np.unique(islands[strong & (np.abs(level) > least)]):
            cells = islands == number
            flat, slopes = _is_flat(coarse, cells, weight[:, cells], level[cells])
            if flat:
                region, sloped = region | cells, sloped or slopes
            else:
                doubtful |= bool(level[cells].max() > _DOUBTFUL * coarse.light[:, cells].max())
    if doubtful:
        yield Finding(
            "Light reaches both ends of the band, and may be continuum or a very broad line.",
            warning="It is left in. If it is continuum, subtract it first or use a cube with more channels.",
        )
    if not region.any():
        return
    peak = float(level[region][np.abs(level[region]).argmax()]) * coarse.unit
    region = ndimage.maximum_filter(region, 2 * int(np.ceil(coarse.beam)) + 1)
    rows, columns = np.nonzero(coarse.pixels(region))
    place = np.linspace(-1, 1, len(cube.data))
    basis = np.polynomial.polynomial.polyvander(place, int(sloped))
    fitted = _fit(basis, cube.data[:, rows, columns], weight[:, rows // coarse.step, columns // coarse.step])
    fault = "is left in the cube" if peak > 0 else "was over-subtracted"
    under_line = bool((line.any(0) & region).any())
    yield Finding(
        f"Continuum {fault}: up to {with_unit(peak, cube.bunit)}.",
        f"A {'straight line' if sloped else 'constant'} through the line-free channels is subtracted from "
        f"{count(len(rows), 'spaxel')}.",
        subtracting((slice(None), rows, columns), fitted, continuum_subtracted=under_line),
        shapes=(("continuum slope", place, 1.0),) if sloped and under_line else (),
    )


def _through_ends(coarse: Coarse, limit: float) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """A first guess of the continuum, as a map times a spectrum, and a mask of each cell's darker end of the band.

    None if no cell is lit at both ends.
    """
    used = np.flatnonzero(coarse.present.any((1, 2)))
    quarter = max(2, len(used) // 4)
    (_, first), (_, last) = (_mean(coarse, part) for part in (used[:quarter], used[-quarter:]))
    # Only a quick sieve. A continuum at the limit has half of that S/N in each quarter of the band.
    both = (first * last > 0) & (np.minimum(np.abs(first), np.abs(last)) > limit / 2.5)
    lit = both & (np.abs(first + last) > 1.1 * limit)
    if not lit.any():
        return None
    ends = (used[: quarter // 2], used[-(quarter // 2) :])
    first, last = (_mean(coarse, part)[0] for part in ends)
    tilt = float(np.vdot((last - first)[lit], (last + first)[lit]) / max(np.sum((last + first)[lit] ** 2), 1e-30))
    tilt *= abs(tilt) < _MOST_TILT
    # The ends' middles lie at 7/8, near 1/1.1.
    spectrum = 1 + tilt * np.linspace(-1.1, 1.1, len(coarse.light), dtype=np.float32)
    first, last = first / (1 - tilt), last / (1 + tilt)
    darker_end = np.zeros(coarse.light.shape, bool)
    darker_end[ends[0]], darker_end[ends[1]] = first <= last, first > last
    # The lower end, since the line may reach the other; but their mean as far as noise parts them.
    noise = np.sqrt(coarse.channel_patch / np.maximum(coarse.weight[ends[0]].sum(0), 1e-30))
    level = np.minimum((first + last) / 2, np.minimum(first, last) + 1.5 * noise)
    return level, spectrum[:, None, None], darker_end


def _mean(coarse: Coarse, channels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's mean over these channels, and its signal to noise."""
    mean, total = weighted_mean(coarse.light[channels], coarse.weight[channels], 0)
    return mean, mean * np.sqrt(total / min(coarse.channel_patch, len(channels)))


def _is_flat(coarse: Coarse, cells: np.ndarray, weight: np.ndarray, level: np.ndarray) -> tuple[bool, bool]:
    """Whether these cells keep their level out to the ends of the band; and whether it slopes."""
    light, patch = coarse.light[:, cells], min(len(level), coarse.cell_patch)

    def spectrum(weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The share of the level in each channel, and its weight."""
        trust = np.maximum(weight @ level**2, 1e-30)
        return (weight * light) @ level / trust, trust / patch / coarse.channel_patch

    # All the cells together show a faint broad line that none shows alone.
    share, trust = spectrum(coarse.weight[:, cells])
    span = max(2, len(share) // 8)
    total = np.maximum(np.convolve(trust, np.ones(span), "same"), 1e-30)
    smooth = np.convolve(share * trust, np.ones(span), "same") / total
    held = np.flatnonzero(trust > 1e-20)
    # Above the lower end of the band, which counts as at least half of the level, by more than 2 sigma.
    line = smooth > (1 + _MOST_DROOP) * max(smooth[held[[0, -1]]].min(), 0.5) + 2 / np.sqrt(total)
    share, trust = spectrum(weight)
    place = np.linspace(-1, 1, len(light))
    free = (trust > 0.3 * trust.max()) & ~(line & (level.sum() > 0))  # not where most cells are masked
    if free.sum() < max(_FEWEST_FREE, _LEAST_FREE_SHARE * len(held)):
        return False, False

    def difference(part: np.ndarray) -> tuple[float, float]:
        weights = [trust * free * side for side in (part, ~part)]
        totals = np.maximum([one.sum() for one in weights], 1e-30)
        step = weights[0] @ share / totals[0] - weights[1] @ share / totals[1]
        return float(step), float(np.sqrt((1 / totals).sum()))

    middle = np.average(place, weights=~free + 1e-6)
    distance = np.abs(place - middle)
    droop, error = difference(distance <= np.median(distance[free]))
    # With most of the band free, flatness need only be likely; with less, it must be shown. So the benefit of the
    # doubt runs from -1 sigma with a quarter free to +2 with 60%, if that is 18 channels or more.
    benefit = error * np.interp(min(free.mean(), free.sum() / 30), (0.25, 0.6), (-1, 2))
    flat = droop < _MOST_DROOP * min(1, 2 * free.mean()) + min(benefit, 0.2)
    tilt, error = difference(place < middle)
    return bool(flat), bool(abs(tilt) > 3.5 * error)  # chance passes once in 2000


def _fit(basis: np.ndarray, spectra: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Weighted least squares for each (channel, pixel) spectrum."""
    weight = np.where(np.isfinite(spectra), weight, 0).astype(float)
    weight /= np.maximum(weight.sum(0), 1e-300)
    normal = np.einsum("ci,cj,cp->pij", basis, basis, weight) + 1e-9 * np.eye(basis.shape[1])
    if (
        basis.shape[1] > 1
    ):  # a slope needs an anchor at each end: the whole band has a variance of 1/3, and half of it 1/12
        normal[:, 1, 1] += 1e3 * (normal[:, 1, 1] - normal[:, 0, 1] ** 2 < 0.15)
    terms = np.linalg.solve(normal, ((weight * np.nan_to_num(spectra)).T @ basis)[..., None])[..., 0]
    return (basis @ terms.T).astype(np.float32)
