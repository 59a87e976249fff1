"""How the noise varies from channel to channel and over the sky."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

# No model is good to better than this fraction of the peak, and float32 is not either.
BEST_PEAK_SNR = 300.0


@dataclass(frozen=True)
class Levels:
    """The noise of a voxel is unit x channel x pixel, times the file's own relative error if it has one."""

    unit: float
    channel: np.ndarray
    pixel: np.ndarray
    error: np.ndarray | None

    def relative(self) -> np.ndarray:
        """The noise over `unit`, in an array that broadcasts to the cube."""
        flat = (self.pixel == 1).all()
        level = self.channel[:, None, None] * (np.ones((1, 1), np.float32) if flat else self.pixel)
        return level if self.error is None else level * self.error


def measure_levels(
    data: np.ndarray,
    error: np.ndarray | None,
    rms: float,
    beam_pixels: float,
    empty: np.ndarray | None = None,
) -> Levels:
    """From the `empty` voxels or, before any are known, from the negative ones, which emission hardly touches."""
    valid = np.isfinite(data)
    if error is not None:
        usable = valid & (error > 0) & np.isfinite(error)
        rms = float(np.median(error[usable])) if usable.any() else rms
        error = np.where(usable, error / np.float32(rms), np.float32(1)) if usable.any() else None
    channel, pixel = np.ones(len(data), np.float32), np.ones(data.shape[1:], np.float32)
    use = valid & (data < 0 if empty is None else empty)
    if rms <= 0 or use.sum() < 100:
        return Levels(rms, channel, pixel, error)
    size = np.abs(np.where(use, data, 0) / np.float32(rms))
    if error is not None:
        size /= error
    if not size.any():
        return Levels(0.0, channel, pixel, error)

    halves = np.array_split(np.arange(data.shape[1]), 2)
    rows = [slice(half[0], half[-1] + 1) if len(half) else slice(0) for half in halves]
    channel = _trusted([(size[:, part].sum((1, 2)), use[:, part].sum((1, 2))) for part in rows], empty is None)
    size /= channel[:, None, None]
    parts = (slice(len(data) // 2), slice(len(data) // 2, None))
    sums = [(size[part].sum(0), use[part].sum(0, dtype=np.float32)) for part in parts]
    for smoothing in (max(1.0, beam_pixels / 2), 0.0):  # gradients first, then single bad spaxels
        pooled = [
            (ndimage.gaussian_filter(a / pixel, smoothing), ndimage.gaussian_filter(n, smoothing)) for a, n in sums
        ]
        pixel = pixel * _trusted(pooled, empty is None)
    size /= pixel

    sample = size[:: max(1, size.size // 20_000_000)][use[:: max(1, size.size // 20_000_000)]]
    scale = float(np.median(sample[:: max(1, len(sample) // 200_000)])) / 0.6745
    if empty is not None:
        scale = float(np.sqrt(np.mean(np.square(np.minimum(sample, 5 * scale)), dtype=float)))
    elif error is None:
        scale = max(scale, 0.8)  # emission everywhere thins out the negative side
    return Levels(rms * scale, channel, pixel, error)


def _trusted(halves: list[tuple[np.ndarray, np.ndarray]], only_raise: bool) -> np.ndarray:
    """Levels relative to the median, kept only as far as two independent halves of the data agree on them."""
    (sum_a, count_a), (sum_b, count_b) = halves
    both = (count_a >= 3) & (count_b >= 3) & (sum_a > 0) & (sum_b > 0)
    if both.sum() < 5:
        return np.ones(sum_a.shape, np.float32)
    count = np.maximum(count_a + count_b, 1e-3)
    level = np.log(np.maximum(sum_a + sum_b, 1e-6) / count)
    level = np.where(count >= 5, level - np.median(level[both]), 0)
    gap = np.log(sum_a[both] / count_a[both] * count_b[both] / sum_b[both])
    gap = (gap - np.median(gap)) / np.sqrt(1 / count_a[both] + 1 / count_b[both])
    sampling = max((1.4826 * np.median(np.abs(gap))) ** 2, 1e-6) / count
    usual = np.median(sampling[both])
    real = (1.4826 * np.median(np.abs(level[both]))) ** 2 - usual
    share = real / (real + sampling) if real > 1.5 * usual else np.zeros_like(level)
    level = np.where(level > np.maximum(4 * np.sqrt(sampling), 0.2), level, share * level)
    return np.exp(np.maximum(level, 0 if only_raise else -1.5)).astype(np.float32)
