"""A small copy of the data round one galaxy, for quick fits."""

from dataclasses import replace

import numpy as np

from ..data.spectra.noise import negative_sigma
from ..measurement.noise import Correlation, Covariance
from ..models.field import Field
from .levels import SPIKE, patch_area
from .masks import bounding_box, clear_of_gaps, hull, with_companion_lines

_QUICK_PIXELS, _QUICK_CHANNELS = 600, 24  # about the size that the data are reduced to: more is slower, less is blurred
MARGIN = 0.6  # beams round the emission, and in a zone's width: the beam is a third of its peak there
_FEWEST_PIXELS = 9  # 3 x 3: fewer show no shape


class ReducedField:
    """`small` is the field's `box`, binned. Its `region` and `channels` count, with one value a correlated patch."""

    def __init__(self, field: Field, fineness: float = 1.0) -> None:
        """`fineness` multiplies the number of pixels that are left along each side."""
        beam = field.instrument.beam_pixels
        lines = with_companion_lines(field.mask, field.instrument)
        self.box = bounding_box(lines, 4, 2 * beam)  # room for the wings, and some bare noise
        line_channels = int(field.mask.any((1, 2)).sum())
        near = field.cut(*self.box)
        area = hull(near.footprint, MARGIN * beam).sum()
        # Nearly three pixels are left across a beam; fewer if the galaxy is over a third larger than `_QUICK_PIXELS`.
        self._binning = max(
            1, int(beam / 2.8 / fineness), int(np.ceil(np.sqrt(area / _QUICK_PIXELS) / fineness - 0.15))
        )
        self._merged = max(1, line_channels // _QUICK_CHANNELS)
        self.small = self.binned(near)
        margin = max(1, MARGIN * self.small.instrument.beam_pixels)
        self.region = hull(self.small.footprint, margin) & self.small.valid.any(0)
        if self.region.sum() < _FEWEST_PIXELS:  # too many blanks to smooth over
            self.small = self.binned(replace(near, valid=np.ones_like(near.valid)))
            self.region = hull(self.small.footprint, margin)
        held_channels = self.small.valid[:, self.region].mean(1) > 0.3  # an emptier one is mostly guesswork
        region, channels = clear_of_gaps(self.small, self.small.valid, self.region, held_channels)
        enough = region.sum() >= _FEWEST_PIXELS and channels.sum() >= 3
        self.region = region if enough else self.region
        self.channels: np.ndarray = channels if enough else held_channels
        self.covariance = self._covariance()

    def binned(self, field: Field) -> Field:
        small = field.fewer_channels(self._merged).coarser(self._binning)
        return small if small.mask.any() else replace(small, mask=small.data >= small.data.max())

    def _covariance(self) -> Covariance:
        small = self.small
        sigma = np.broadcast_to(small.sigma, small.data.shape)
        noise = np.where(small.valid & ~small.mask, np.clip(small.data / sigma, -SPIKE, SPIKE), 0)
        # Averaging lowers white noise most. A level under half of that comes from a model, or from too few values.
        self.rms = max(negative_sigma(noise, 21, otherwise=1.0), 0.5 / self._binning / np.sqrt(self._merged))
        beside = np.sum(noise[:, :, 1:] * noise[:, :, :-1]) / (np.sum(noise**2) + 1e-9)
        level = self.rms * np.sqrt(patch_area(beside, 0.9))  # one value for each correlated patch
        sigma = sigma[:, self.region]
        channel = np.where(self.channels, np.median(sigma, axis=1), np.inf)
        pixel = np.median(sigma / np.median(sigma, axis=1)[:, None], axis=0) * level
        return Covariance(Correlation(np.ones((1, 1)), np.ones(1)), self.region, pixel, channel)
