"""The paper's residual F, ring by ring."""

from dataclasses import replace

import numpy as np

from ..models.annuli import Annuli
from ..models.normalisation import Normalisation
from ..models.render import Pattern, Renderer, Spectra
from ..models.rings import DENSITY, INC, PA, VROT, X0, Y0, Z0, Rings
from ..models.simd import padded
from ..preprocess.cutout import Cutout
from ..preprocess.masks import bounding_box
from .options import RESIDUALS, ModelOptions
from .residual_kernels import distance, smear

_MOVING_REACH = 0.5  # beam FWHM on each side of a ring: the gas within it gives most of the ring's light
_PIXELS_A_BEAM, _FEWEST_PIXELS_A_BEAM = 5, 2.8  # the data are binned down to the first; a large galaxy to the second
_LARGE = 10_000  # pixels: beyond this a ring's fit takes seconds
_FAINTEST_BEAM = 5e-4  # of its peak: the kernel is cut there
_LEAST_WEIGHT = 0.02  # of a pixel that counts in a ring: lesser ones cost as much, and move nothing
_STEADY_SNR = 3.0  # below it, a pixel's flux gives way to the ring's smooth one
_DERIVATIVE_STEP = 0.1  # steps, for derivatives: linear, and far above rounding


class RingCore:
    """The model core as F uses it. `window` marks the voxels that hold the galaxy, wings included."""

    def __init__(
        self,
        cutout: Cutout,
        mask: np.ndarray,
        window: np.ndarray,
        rings: Rings,
        annuli: Annuli,
        options: ModelOptions,
        norm: Normalisation,
        ratios: np.ndarray,
    ) -> None:
        box = bounding_box(window, 4, 1)
        beam, for_size = cutout.field.instrument.beam_pixels, np.ceil(np.sqrt(window.any(0).sum() / _LARGE))
        binning = max(1, int(beam / _PIXELS_A_BEAM), int(min(beam / _FEWEST_PIXELS_A_BEAM, for_size)))
        near = replace(cutout.field, mask=mask).cut(*box)
        self.field = near.coarser(binning)
        self.window = replace(near, mask=window[box]).coarser(binning).mask & self.field.valid
        area, length = cutout.noise_patch
        # The variance of a sum over many voxels, and over many channels of one pixel, for each voxel in it.
        self.patch = area * length / binning**2
        self.line_patch = length * area / (area + 4 * np.pi * self.field.instrument.blur**2)
        depth = mask.sum() / mask.any(0).sum()
        self.lump = self.field.instrument.beam_pixels**2 * depth / 2  # voxels that share one value of a misfit
        self.rings, self.annuli, self.options, self.ratios = rings, annuli, options, ratios
        self.pixel_scale = norm.pixel_scale
        self.pattern: Pattern | None = None

        instrument = self.field.instrument
        kernel = instrument.kernel()
        offsets = np.abs(np.arange(len(kernel)) - len(kernel) // 2)
        self.half_widths = np.where(np.abs(kernel) > _FAINTEST_BEAM * kernel.max(), offsets, -1).max(1)
        self.kernel = (kernel / kernel[offsets <= self.half_widths[:, None]].sum()).astype(np.float32)
        self.grid = instrument.grid.widened(len(kernel) // 2)
        self.renderer = Renderer(instrument, self.grid, annuli)
        self.lit = np.nonzero(self.window.any(0))
        self.lit_pixels = [axis[self.lit] for axis in instrument.grid.pixels()]
        # The gas that the beam mixes into a ring's pixels moves with the ring. Were it held still, the ring
        # would have to make up for it, and neighbouring rings would zigzag.
        reach = _MOVING_REACH * instrument.fwhm
        inner, outer = np.r_[0, rings.edges[1:-1] - reach], np.r_[rings.edges[1:-1] + reach, np.inf]
        self.moving = (annuli.radius >= inner[:, None]) & (annuli.radius <= outer[:, None])

    def render(self, table: np.ndarray, annuli: np.ndarray) -> Spectra:
        part = np.ascontiguousarray(table[:, annuli])
        return self.renderer.of_annuli(annuli).render(part, ratios=self.ratios, pattern=self.pattern)

    def pixel_weights(self, ring: int, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each lit pixel: how far it lies in the ring, and that times the paper's |cos θ|^m, or |sin θ|^-m."""
        instrument = self.field.instrument
        x, y = self.lit_pixels
        east, north = instrument.grid.file_sky @ [x - values[X0], y - values[Y0]]
        sin, cos = np.sin(np.radians(values[PA])), np.cos(np.radians(values[PA]))
        inner, outer = self.rings.edges[ring : ring + 2]
        # However edge-on the ring, the beam gives it this much breadth.
        squash = max(np.cos(np.radians(values[INC])), min(0.5 * instrument.fwhm / outer, 1))
        major = east * sin + north * cos
        minor = (east * cos - north * sin) / squash
        radius = np.hypot(major, minor)
        outer += 0.3 * instrument.fwhm * (ring == len(self.rings) - 1)
        soft = instrument.grid.spacing
        inside = np.clip((outer - radius) / soft + 0.5, 0, 1)
        if inner > 0:
            inside -= np.clip((inner - radius) / soft + 0.5, 0, 1)
        if self.options.side != "both":
            inside *= major >= 0 if self.options.side == "receding" else major <= 0
        power = self.options.weight_power
        favoured = np.hypot(major if power >= 0 else minor, soft / 4) / np.hypot(radius, soft / 4)
        return inside, inside * favoured ** abs(power)

    def reaching(self, table: np.ndarray, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Which annuli of `table` may shed light on these pixels, which lie about a ring with these `values`."""
        grid = self.field.instrument.grid

        def radius_in_ring(east: np.ndarray, north: np.ndarray) -> np.ndarray:
            return np.hypot(east * sin + north * cos, (east * cos - north * sin) / squash)

        sin, cos = np.sin(np.radians(values[PA])), np.cos(np.radians(values[PA]))
        squash = max(np.cos(np.radians(values[INC])), 0.05)
        x, y = grid.x + columns * grid.step, grid.y + rows * grid.step
        of_pixels = radius_in_ring(*grid.file_sky @ [x - values[X0], y - values[Y0]])
        azimuth, pa = np.linspace(0, 2 * np.pi, 120, endpoint=False)[:, None], np.radians(table[PA])
        major = self.annuli.radius * np.cos(azimuth)
        minor = self.annuli.radius * np.sin(azimuth) * np.cos(np.radians(table[INC]))
        east, north = grid.file_sky @ [table[X0] - values[X0], table[Y0] - values[Y0]]
        of_annuli = radius_in_ring(
            east + major * np.sin(pa) + minor * np.cos(pa), north + major * np.cos(pa) - minor * np.sin(pa)
        )
        height = np.abs(self.annuli.heights).max() * table[Z0]
        margin = ((self.half_widths.max() + 2) * grid.spacing + height) / squash
        return (of_annuli.max(0) + margin > of_pixels.min()) & (of_annuli.min(0) - margin < of_pixels.max())


class RingResidual:
    """F of one ring as a function of its own values, with the rest of the disc's light held as it is.

    The pixels and their weights are fixed too, or a ring could lower F by moving off the emission.
    """

    def __init__(self, core: RingCore, ring: int, values: np.ndarray, table: np.ndarray) -> None:
        self._core, self.ring, self.values = core, ring, values
        self._table = np.ascontiguousarray(table[:, core.moving[ring]])
        self._renderer = core.renderer.of_annuli(core.moving[ring])
        self._radii = self._renderer.annuli.radius
        self._response = np.ones(self._table.shape)
        self._response[VROT] = np.minimum(self._radii / core.rings.edges[1] * 2, 1)  # rotation starts from zero
        self._response[DENSITY] = self._table[DENSITY] / values[DENSITY] if values[DENSITY] > 0 else 1
        inside, weights = core.pixel_weights(ring, values)
        chosen = weights > _LEAST_WEIGHT
        self.pixels = int(chosen.sum())
        self._data_flux: np.ndarray
        self.brightness = 1.0  # the data's flux over the model's
        if self.pixels:
            rows, columns = core.lit[0][chosen], core.lit[1][chosen]
            self._choose_pixels(rows, columns, inside[chosen], weights[chosen])
            others = core.reaching(table, rows, columns, values) & ~core.moving[ring]
            self._others = self._smeared(core.render(table, others), np.zeros_like(self._data))[0]
            flux = self._model(values)[1]
            self.brightness = float(self._inside @ self._data_flux / max(self._inside @ flux, 1e-30))
            self._data_flux = self._steady_flux(flux * max(self.brightness, 0))

    def _steady_flux(self, smooth: np.ndarray) -> np.ndarray:
        """The moment map to scale to: the data's, or the ring's smooth one where the data's is mostly noise.

        Scaling to noise rewards broad lines, and would double the dispersion of a faint ring.
        """
        noise = np.sqrt(np.sum(self._window / np.maximum(self._precision, 1e-3) ** 2, axis=1) * self._core.line_patch)
        signal = np.maximum(smooth, self._data_flux - 2 * noise)
        trust = signal**4 / (signal**4 + (_STEADY_SNR * noise) ** 4 + 1e-30)
        return trust * self._data_flux + (1 - trust) * smooth

    def signal_to_noise(self) -> float:
        """Of the light that comes from this ring alone."""
        if not self.pixels:
            return 0.0
        core, table = self._core, self._table.copy()
        inner, outer = core.rings.edges[self.ring : self.ring + 2]
        table[DENSITY] *= (self._radii >= inner) & (self._radii < outer)
        light = self._smeared(self._render(table), np.zeros_like(self._data))[0] * self._precision
        return float(np.sqrt(np.vdot(light, light) / core.patch) * np.clip(self.brightness, 0, 3))

    def noise(self, values: np.ndarray, directions: np.ndarray) -> tuple[np.ndarray, float]:
        """The standard errors of a fit that ended at `values`, along the columns of `directions`, in their units.

        Also the factor by which they grow if the misfit counts as noise: lumps, as wide as a beam and a line.
        """

        def scaled(trial: np.ndarray) -> np.ndarray:
            model, flux = self._model(trial)
            model *= self._core.pixel_scale(self._data_flux, flux, self._inside)[:, None].astype(np.float32)
            return model

        here = scaled(values)
        jacobian = np.array(
            [(scaled(values + one) - scaled(values - one)).ravel() for one in _DERIVATIVE_STEP * directions.T]
        )
        jacobian /= 2 * _DERIVATIVE_STEP
        weighted = jacobian * (self._weights * self._precision).ravel()
        curvature = (weighted @ jacobian.T).astype(float)
        jacobian *= self._weights.ravel()
        inverse = np.linalg.inv(curvature + 1e-6 * np.eye(len(curvature)))
        variance = np.einsum("ij,jk,ki->i", inverse, jacobian @ jacobian.T + 1e-6 * np.eye(len(curvature)), inverse)
        left, sensitivity = (self._data - here) * self._precision, np.square(jacobian).sum(0).reshape(here.shape)
        misfit = max(np.sum(sensitivity * left**2) / (sensitivity.sum() + 1e-30) - 1, 0)
        errors = np.sqrt(np.abs(variance) * self._core.patch * np.pi / 2)  # a median's, which is what |M - D| finds
        return errors, float(np.sqrt(1 + misfit * self._core.lump / self._core.patch))

    def __call__(self, values: np.ndarray) -> float:
        model, flux = self._model(values)
        scale = self._core.pixel_scale(self._data_flux, flux, self._inside)
        summed, spilt = distance(model, scale, self._data, self._weights, self._blank, self._kind)
        penalty = (1 + spilt / self._compared) ** self._core.options.blank_penalty
        return (summed - self._outside) / self._compared * penalty

    def _choose_pixels(self, rows: np.ndarray, columns: np.ndarray, inside: np.ndarray, weights: np.ndarray) -> None:
        core, field = self._core, self._core.field
        extra = ((0, 0), (0, padded(field.instrument.channels) - field.instrument.channels))

        def spectra(cube: np.ndarray) -> np.ndarray:
            return np.ascontiguousarray(np.pad(cube[:, rows, columns].T.astype(np.float32), extra))

        self._data, self._window, valid = spectra(field.data), spectra(core.window), spectra(field.valid)
        self._precision = valid / np.maximum(spectra(field.sigma), np.float32(1e-3))
        self._weights = self._precision * weights[:, None].astype(np.float32)
        self._blank = valid * (1 - spectra(field.mask))
        self._inside, self._data_flux = inside, np.sum(self._data * self._window, axis=1, dtype=float)
        self._compared = float(self._window.sum())
        self._kind = RESIDUALS.index(core.options.residual)
        # Outside the window a voxel counts only by what the model adds to its residual.
        outside = self._weights * (1 - self._window)
        self._outside = distance(self._data, np.zeros(len(rows)), self._data, outside, self._blank, self._kind)[0]

        top, left = rows.min(), columns.min()
        present = np.zeros((rows.max() - top + 1, columns.max() - left + 2), np.int32)
        present[rows - top, columns - left + 1] = 1
        self._before = np.cumsum(present, dtype=np.int32).reshape(present.shape)
        self._columns = (columns - left).astype(np.int32)
        self._corner = (int(left) + len(core.kernel) // 2, int(top) + len(core.kernel) // 2)

    def _model(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        table = self._table + self._response * (values - self.values)[:, None]
        return self._smeared(self._render(table), self._others.copy())

    def _render(self, table: np.ndarray) -> Spectra:
        return self._renderer.render(table, ratios=self._core.ratios, pattern=self._core.pattern)

    def _smeared(self, light: Spectra, model: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        core, flux = self._core, np.empty(len(model))
        smear(
            light.rows,
            light.index[: light.count],
            core.grid.nx,
            self._corner,
            core.kernel,
            core.half_widths,
            self._before,
            self._columns,
            self._window,
            model,
            flux,
        )
        return model, flux
