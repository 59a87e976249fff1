"""Channels that hold no data, or artefacts in place of it; and a galaxy that the cube does not hold whole."""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from ..._units import SIGMA_PER_MAD
from ..levels import quantiles
from ..masks import DETECTION_CUT
from .inspection import Finding, Inspection, blanking, name_channels, typical

_DEAD = 0.2  # of the usual noise: what scales the noise down this far has scaled the signal too
_WILD = 5.0  # times the usual noise: such a channel weighs under 4%, and is seldom mere noise
_PATTERNED = 2.0  # the same, where the excess is smoother than noise: stripes, ripples or a resolved-out foreground
_MOST_PATTERNED = 0.3  # of the channels; with more, blanking would do more harm than the pattern
_INTERPOLATED = 0.4  # correlation two channels apart: Hanning smoothing gives 1/6, a third of the width 0.6
_BESIDE_GAP = 0.05  # of the signal, in the channels next to a gap: with less, the gap hides only wings
_AT_BAND_END = 0.35  # of the peak of the galaxy's spectrum: a wing is lost below it, a horn above
_AT_FIELD_EDGE = 0.6  # of the peak of its map: the field then ends well inside the half-light radius
_MOST_BLANK = 0.4  # of the line's channels


def find_dead_channels(inspection: Inspection) -> Iterator[Finding]:
    scatter = inspection.scatter
    spread = (scatter.lower + scatter.upper) / 2
    quiet = (spread < _DEAD * scatter.usual) & (scatter.fine < _DEAD)
    # Where most channels are dead they set the usual noise, but no noise is as small as rounding.
    dead = quiet | (spread < 1e-6 * typical(spread, 0.9))  # single precision has seven digits
    if dead.any():
        seen = f"Flagged or dead, with next to no noise: {name_channels(inspection.cube, dead)}."
        yield Finding(seen, "Blanked.", blanking(dead))


def find_wild_channels(inspection: Inspection) -> Iterator[Finding]:
    scatter = inspection.scatter
    # Emission widens a channel's distribution upwards and absorption downwards; artefacts do both.
    # The upper side gets a margin, as a pattern need not be symmetric.
    level = np.nan_to_num(np.min([scatter.lower, scatter.negative, 1.5 * scatter.upper], axis=0) / scatter.usual)
    sampling = SIGMA_PER_MAD * typical(np.abs(np.log(level[level > 0])))
    # Beyond 4.5 sigma of the channels' own scatter, and half as large again as the noise from pixel to pixel.
    patterned = (level > max(_PATTERNED, np.exp(4.5 * sampling))) & (level > 1.5 * scatter.fine)
    # The bowl round a bright galaxy is shallow beside it, and changes slowly from channel to channel. So an
    # artefact stands out from the 15 channels round it, or is over 15% as deep as its channel's peak.
    sudden = level > _PATTERNED * ndimage.median_filter(level, 15, mode="mirror")
    unlike_bowl = sudden | (level * scatter.usual > 0.15 * scatter.peak)
    wild = unlike_bowl & (level > _WILD)
    patterned &= unlike_bowl & ~wild
    if patterned.mean() > _MOST_PATTERNED:
        yield Finding(
            f"Stripes or ripples stand above the noise in {name_channels(inspection.cube, patterned)}.",
            warning="They are weighted as noise, which they are not. Flag the interference and image again.",
        )
    else:
        wild |= patterned
    if wild.any():
        wild |= ndimage.binary_dilation(wild) & (level > 1.5) & (level > 1.3 * scatter.fine)  # a foreground's wings
        yield Finding(
            f"Artefacts of up to {level[wild].max():.0f} times the usual noise, as from divergent imaging, "
            f"interference or a sky line, fill {name_channels(inspection.cube, wild)}.",
            "Blanked.",
            blanking(wild),
        )


def find_interpolation(inspection: Inspection) -> Iterator[Finding]:
    spectra = inspection.sample.reshape(len(inspection.sample), -1)
    spectra = spectra[:, :: 1 + spectra.size // 100_000].T
    if spectra.shape[1] < 24:  # three times the longest lag, at which no interpolation leaves any correlation
        return
    peak = quantiles(spectra, 1.0)[0]
    spectra = spectra[peak <= typical(peak, 0.6)]  # away from the galaxy
    near, apart, far = (np.abs(spectra[:, lag:] - spectra[:, :-lag]) for lag in (1, 2, 8))
    if not typical(far):
        return
    response = np.asarray(inspection.cube.spectral_response)
    modelled = response[2:] @ response[:-2] / (response @ response)
    correlation = 1 - (typical(apart) / typical(far)) ** 2
    # Copying every channel makes half of the steps zero. Rounded data have zeros at any lag, so those are allowed for.
    repeated = (near == 0).sum() > (0.2 * np.isfinite(near).sum() + 3 * (far == 0).sum())
    if repeated or (
        correlation > _INTERPOLATED + modelled and inspection.cube.channel_correlation > 0.5 and _about_zero(spectra)
    ):
        yield Finding(
            "The channels seem interpolated, or smoothed, from wider ones: "
            + ("many repeat their neighbour." if repeated else f"noise two apart correlates by {correlation:.2f}."),
            warning="vdisp then rests on a spectral response that is only estimated. Fit the cube at its original "
            "channels, or give the whole response as lsf_sigma (--lsf-sigma).",
        )


def _about_zero(spectra: np.ndarray) -> bool:
    """Whether these are noise. The line of a galaxy that fills the field is smooth too."""
    return bool((spectra < 0).sum() > 0.42 * np.isfinite(spectra).sum())  # half, less a level of 0.2 sigma


def find_cut_line(inspection: Inspection) -> Iterator[Finding]:
    coarse, cube = inspection.coarse, inspection.cube
    if not coarse.source.any() or coarse.snr[coarse.source].max() < 6:  # a fainter line's ends are lost in noise
        return
    light = coarse.light * coarse.source
    spectrum = np.sum(light * np.sqrt(coarse.weight.max(0)), axis=(1, 2))
    cells = coarse.source.any(0)
    held = coarse.present[:, cells].mean(1) > 0.5
    gaps = ~coarse.present & coarse.present.any(0) & coarse.present.any((1, 2))[:, None, None]
    beside_gap = coarse.source & ndimage.maximum_filter(gaps, (3, 1, 1))
    if coarse.snr[beside_gap].sum() > _BESIDE_GAP * coarse.snr[coarse.source].sum():
        yield Finding(
            "A gap of blank voxels, as between two detectors, takes part of the line.",
            warning="The fit rests on the rest, so vsys, vrot and inc may be off. Check the model against the data, "
            "prefer a posterior (--method laplace), and give what is known (--fixed, --prior).",
        )
        held = coarse.present.any((1, 2))
    if not held.any():
        return
    ends = [end for end in np.unique(np.flatnonzero(held)[[0, -1]]) if spectrum[end] > _AT_BAND_END * spectrum.max()]
    if ends:
        places = " and ".join(f"{cube.velocity[end]:.0f}" for end in ends)
        yield Finding(
            f"The brightest source's line is cut by the end of the band, at {places} km/s.",
            warning="vsys and vrot then rest on part of the disc. Use a cube with more channels (or a wider window, "
            "--window), or fix vsys (--vsys, --fixed vsys) and fit the whole side alone (--side).",
        )
    lit = np.flatnonzero(coarse.line[:, cells].any(1) & (coarse.snr[:, cells].max(1) > DETECTION_CUT))
    lost = ~held & (np.arange(len(held)) > lit[0]) & (np.arange(len(held)) < lit[-1])
    if lost.sum() > _MOST_BLANK * (np.ptp(lit) + 1) and len(cube.lines) == 1:
        yield Finding(
            f"Much of the brightest source's line is blank: {name_channels(cube, lost)}.",
            warning="The fit rests on the rest. Check the model against the data, and fix what is known (--fixed).",
        )
    image = np.sum(coarse.snr * coarse.source, axis=0)
    inside = ndimage.binary_fill_holes(coarse.present.any(0))
    if image[inside & ~ndimage.binary_erosion(inside)].max() > _AT_FIELD_EDGE * image.max():
        yield Finding(
            "The brightest source is cut by the edge of the field.",
            warning="Its centre and inclination then rest on part of the disc. Use a larger field, or give and fix "
            "x0, y0 and inc (--fixed).",
        )
