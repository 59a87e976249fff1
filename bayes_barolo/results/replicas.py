"""Fresh noise like a cube's own (as uneven, as correlated, with the same blanks), and models with it added."""

import numpy as np
from scipy import fft

from ..data import Cube
from ..likelihood.model_cubes import gaussian_model_cube
from ..likelihood.observations import kind_of
from ..measurement.noise import Noise
from .fields import PosteriorFields

_DRAWS = 8  # enough to show the spread in a plot


class NoiseLike:
    """Measured near the galaxy in `mask`, on the voxels that are empty. `box` is that part of the cube."""

    def __init__(self, cube: Cube, mask: np.ndarray, noise: Noise | None = None) -> None:
        noise = noise or Noise()
        cutout = kind_of(cube).cut(cube, mask, rms=noise.rms)
        correlation = kind_of(cube).noise_correlation(cube, cutout, noise)
        field, self.box, self.rms = cutout.field, cutout.box, cutout.unit
        self._levels = np.where(np.isfinite(cube.data[self.box]), field.sigma * np.float32(cutout.unit), np.nan)
        channels, ny, nx = field.data.shape
        half, lags = len(correlation.spatial) // 2, correlation.spectral
        self.neighbours = float(correlation.spatial[half, half + 1]) if half else 0.0  # adjacent pixels' correlation
        self._shape = tuple(map(fft.next_fast_len, (channels + 2 * len(lags), ny + 2 * half + 1, nx + 2 * half + 1)))
        across = np.pad(correlation.spatial, [(0, size - 2 * half - 1) for size in self._shape[1:]])
        along = np.pad(np.r_[lags[:0:-1], lags], (0, self._shape[0] - 2 * len(lags) + 1))
        powers = fft.fft(np.roll(along, 1 - len(lags))).real, fft.rfft2(np.roll(across, (-half, -half), (0, 1))).real
        self._colour = np.sqrt(np.maximum(powers[0], 0)[:, None, None] * np.maximum(powers[1], 0)).astype(np.float32)
        self._offset, self._across = correlation.offset, np.sqrt(np.maximum(powers[1], 0))

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """In the cube's unit, with the shape of `box`."""
        noise = fft.irfftn(fft.rfftn(rng.standard_normal(self._shape, np.float32)) * self._colour, self._shape)
        baseline = fft.irfft2(fft.rfft2(rng.standard_normal(self._shape[1:])) * self._across, self._shape[1:])
        noise += np.sqrt(self._offset) * baseline
        return noise[tuple(map(slice, self._levels.shape))] * self._levels


def replicas(posterior: PosteriorFields, rng: np.random.Generator) -> list[np.ndarray]:
    """What the cube might have been, by the posterior. Far from the galaxy they are blank."""
    noise, drawn = NoiseLike(posterior.cube, posterior.mask), []
    for sample in posterior.samples[rng.integers(len(posterior.samples), size=_DRAWS)]:
        model = posterior.model.data
        if posterior._likelihood is not None:
            model = gaussian_model_cube(posterior._likelihood._set_up.tracers[0], sample)
        drawn.append(np.full(model.shape, np.nan, np.float32))
        drawn[-1][noise.box] = model[noise.box] + noise.draw(rng)
    return drawn
