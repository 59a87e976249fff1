"""What spectrographs leave: fringes, a sky that held the galaxy, and the ringing of a Fourier transform."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import ndimage

from ..._units import FWHM_PER_SIGMA, with_unit
from ...data import Cube
from ...data.spectra.line_shapes import SINC_FWHM, as_gaussian_and_kernel, sinc
from ..masks import DETECTION_CUT, GROWTH_CUT
from .inspection import LOOSE_PRIOR, ONE_TRIAL, Coarse, Finding, Inspection, subtracting, typical, weighted_mean

_SURE = 6.0  # sigmas, for a flaw whose period or shape was searched for
_FAINTEST = 0.1  # of a voxel's noise: less does no harm
_LEAST_CYCLES = 2.0  # in the band: a slower wave may be a continuum, or a trough
_STANDS_OUT = 2.5  # times the power at other periods
_EVEN = 0.6  # the least share of the level beside the galaxy that is left far from it; a bowl has less


def _patch(coarse: Coarse) -> float:
    """Voxels that share one value of the noise. Resampling joins two channels; more is a galaxy in the way."""
    return coarse.cell_patch * min(coarse.channel_patch, 2)


def find_fringes(inspection: Inspection) -> Iterator[Finding]:
    """A wave along the spectrum, of one period over the field but of any phase."""
    cube, coarse = inspection.cube, inspection.coarse
    if not cube.is_optical or len(cube.data) < 24:  # fewer leave too few periods to compare
        return
    channels = np.arange(len(cube.data))
    # Crests would pass for lines, so only what outshines the deepest trough of its own spectrum is one.
    line = ndimage.maximum_filter(coarse.smooth > np.maximum(-1.5 * coarse.smooth.min(0), 4), (3, 3, 3))
    weight = (coarse.weight * ~line).reshape(len(channels), -1)
    light = coarse.light.reshape(weight.shape)
    mean, total = weighted_mean(light, weight, 0)
    rates = np.arange(_LEAST_CYCLES, len(channels) / 3, 0.05) / len(channels)  # down to 3 channels a cycle
    waves = np.exp(2j * np.pi * np.outer(rates, channels)).astype(np.complex64)
    powers = np.abs(waves @ (weight * (light - mean))) ** 2 / total
    # Fringes are a share of the continuum, so they lie on the galaxy.
    spectrum = powers[:, coarse.source.any(0).ravel() | ~coarse.source.any()].mean(1)
    best, patches = int(spectrum.argmax()), max(coarse.source.any(0).sum() / coarse.cell_patch, 1)
    others = spectrum[np.abs(rates - rates[best]) * len(channels) > 1.5]  # a peak reaches one cycle to either side
    needed = max(_STANDS_OUT, 1 + _SURE / patches**0.5)
    if best == 0 or not len(others) or spectrum[best] < np.quantile(others, 0.9) * needed:
        return
    wave = np.array([waves[best].real, waves[best].imag])
    basis = np.vstack([wave, np.ones(len(channels))]).astype(float)
    filled = np.nan_to_num(cube.data) / coarse.unit
    for _ in range(2):  # with the wave gone, the line's faint parts show
        free = coarse.pixels(coarse.weight * ~line) * np.isfinite(cube.data)
        normal = np.einsum("ic,jc,cyx->yxij", basis, basis, free, optimize=True) + 1e-9 * np.eye(3)
        terms = np.linalg.solve(normal, np.einsum("ic,cyx->yxi", basis, free * filled)[..., None])[..., 0]
        terms[..., 2] *= cube.continuum_subtracted  # the wave misled the continuum's own fit
        fringes = np.einsum("ic,yxi->cyx", basis, terms).astype(np.float32) * np.float32(coarse.unit)
        rest = Inspection(replace(cube, data=cube.data - fringes)).coarse
        line = rest.line
    height = float(ndimage.gaussian_filter(np.hypot(*np.moveaxis(terms[..., :2], -1, 0)), inspection.beam / 2).max())
    if (size := height / typical(rest.voxel_noise) * coarse.unit / rest.unit) > _FAINTEST:
        yield Finding(
            f"Fringes of up to {with_unit(height * coarse.unit, cube.bunit)} run along the spectra, with a period of "
            f"{cube.channel_width / rates[best]:.0f} km/s.",
            "A wave of that period, fitted beside the line, is subtracted from each spaxel.",
            subtracting(..., fringes),
            shapes=tuple(("fringes", part, LOOSE_PRIOR * size) for part in wave),
        )


def find_self_subtraction(inspection: Inspection) -> Iterator[Finding]:
    """A sky that was measured where the galaxy shines leaves an even negative copy of its line over the field."""
    cube, coarse = inspection.cube, inspection.coarse
    if not cube.is_optical or not coarse.source.any():
        return
    spectrum, line = (coarse.light * coarse.source).sum((1, 2)).clip(0), coarse.smooth > GROWTH_CUT
    wide = ndimage.maximum_filter(coarse.line, 3)
    for _ in range(4):  # the level hides the galaxy's outskirts, so the mask grows as it is filled in
        weight = coarse.weight * ~line
        level, total = weighted_mean(coarse.light, weight, (1, 2))
        filled = coarse.smoothed((coarse.light - np.minimum(level, 0)[:, None, None]) * np.sqrt(coarse.weight))
        line = ndimage.binary_dilation((filled > GROWTH_CUT) & wide, np.ones((1, 3, 3), bool))

    def depth(part: np.ndarray) -> tuple[float, float]:
        """Of the galaxy's own spectrum, and its error."""
        information = max(float(spectrum**2 @ part.sum((1, 2))), 1e-30)
        score = -float(spectrum @ (part * coarse.light).sum((1, 2)))
        return score / information, float(np.sqrt(_patch(coarse) / information))

    distance = ndimage.distance_transform_edt(
        ~(coarse.source & (coarse.smooth > GROWTH_CUT)), (1e3, 1, 1)
    )  # by channel
    lit = (spectrum > 0.3 * spectrum.max())[:, None, None] & (weight > 0)  # the line's core, where the copy is deepest
    if not lit.any():
        return
    beyond = distance > np.median(distance[lit])
    (whole, error), (near, _), (far, _) = depth(weight), depth(weight * ~beyond), depth(weight * beyond)
    deepest = whole * spectrum.max()
    if whole < ONE_TRIAL * error or deepest < _FAINTEST * typical(coarse.voxel_noise) or far < _EVEN * near:
        return
    near_line = ndimage.maximum_filter1d(spectrum > 0, 5)
    # The four channels beyond where the line falls to 5%. A copy of it has ended there, and a stellar trough has not.
    beside = ndimage.maximum_filter1d(spectrum > 0.05 * spectrum.max(), 9) & (spectrum <= 0.05 * spectrum.max())
    if beside.any() and -np.average(level[beside], weights=total[beside]) > _EVEN * deepest:  # a stellar trough
        return
    # The faint outskirts lie near, so the far field is the truer; and it is measured in each channel, since a median
    # sky is no plain share of the galaxy's spectrum.
    level = ndimage.gaussian_filter1d(level * near_line, 0.7) * max(far / whole, 1) * coarse.unit
    yield Finding(
        f"The sky was self-subtracted: a negative line, down to {with_unit(level.min(), cube.bunit)}, "
        "covers the field.",
        "Its level away from the galaxy is added back.",
        subtracting(..., level[:, None, None].astype(np.float32)),
        warning="The galaxy fills the field, so some is left, and vdisp is too low. Subtract a sky from elsewhere."
        * bool(line[spectrum.argmax()].mean() > 0.7),
        # The level is the mean of many pixels, so its error is well under one's noise.
        shapes=(("self-subtraction", spectrum / spectrum.max(), 0.3),),
    )


def find_ringing(inspection: Inspection) -> Iterator[Finding]:
    """Negative lobes on both sides of the narrowest lines, which no gas can make."""
    cube, coarse = inspection.cube, inspection.coarse
    fwhm = FWHM_PER_SIGMA * cube.lsf_sigma / cube.channel_width  # in channels, as below
    if not cube.is_optical or len(cube.spectral_response) > 1 or fwhm < 1 or not coarse.source.any():
        return
    # The first negative lobe ends at 1.7 FWHM, and the next positive one at 2.5.
    half, peaks = int(np.ceil(2.6 * fwhm)), np.where(coarse.source, coarse.snr, 0)
    centre = peaks.argmax(0)
    y, x = np.nonzero((peaks.max(0) > DETECTION_CUT) & coarse.present.all(0))
    lags = np.arange(-half, half + 1)
    padded = np.pad(coarse.snr, ((half, half), (0, 0), (0, 0)))
    spectra = padded[centre[y, x, None] + half + lags, y[:, None], x[:, None]]
    spectra -= spectra.mean(1, keepdims=True)
    # Lines of any place and width, as they are and with all that is finer than the sinc cut away.
    phases = np.linspace(0, 3 * np.pi, 400)[:, None, None, None]
    places, widths = np.linspace(-1, 1, 15)[:, None] * max(1, fwhm / 2), np.linspace(0.1, 1.6, 20)[:, None, None] * fwhm
    parts = np.exp(-((widths * phases) ** 2) / 2) * np.cos(phases * (lags - places))
    explained = []
    for passed in (np.inf, np.pi * SINC_FWHM / fwhm):
        lines = np.sum(parts * (phases < passed), axis=0).reshape(-1, len(lags))
        lines -= lines.mean(1, keepdims=True)
        explained.append((spectra @ (lines / np.linalg.norm(lines, axis=1, keepdims=True)).T).max(1) ** 2)
    gain = explained[1] - explained[0]
    if gain.sum() < ONE_TRIAL**2 * _patch(coarse):
        return

    def mend(cube: Cube) -> Cube:
        sigma, kernel, _ = as_gaussian_and_kernel(sinc(FWHM_PER_SIGMA * cube.lsf_sigma), cube.channel_width, True)
        return replace(cube, lsf_sigma=sigma, spectral_response=kernel)

    yield Finding(
        "The lines ring, with negative lobes on both sides, as a Fourier-transform spectrometer's do.",
        f"The line spread is taken as a sinc of the given FWHM, {fwhm * cube.channel_width:.0f} km/s. Give lsf_shape "
        "(--lsf-shape) for another.",
        mend,
    )
