"""The paper's residual F, ring by ring."""

from dataclasses import replace

import numpy as np

from ..detect.masks import bounding_box
from ..detect.scene import Scene
from ..model.annuli import Annuli
from ..model.normalisation import Normalisation
from ..model.render import Pattern, Renderer, Spectra
from ..model.rings import DENSITY, INC, PA, VROT, X0, Y0, Rings
from ..model.simd import padded
from .options import RESIDUALS, ModelOptions
from .ring_kernels import distance, smear

_MOVING_REACH = 0.5  # beam FWHM on each side of a ring


class RingCore:
    """The model core as F uses it. `window` marks the voxels that hold the galaxy, wings included."""

    def __init__(
        self,
        scene: Scene,
        mask: np.ndarray,
        window: np.ndarray,
        rings: Rings,
        annuli: Annuli,
        options: ModelOptions,
        norm: type[Normalisation],
        ratios: np.ndarray,
    ) -> None:
        box = bounding_box(window, 4, 1)
        binning = max(1, int(scene.field.instrument.beam_pixels / 5))
        near = replace(scene.field, mask=mask).cut(*box)
        self.field = near.coarser(binning)
        self.window = replace(near, mask=window[box]).coarser(binning).mask & self.field.valid
        area, length = scene.noise_patch
        # The variance of a sum over many voxels, and over many channels of one pixel, for each voxel in it.
        self.patch = area * length / binning**2
        self.line_patch = length * area / (area + 4 * np.pi * self.field.instrument.blur**2)
        self.rings, self.annuli, self.options, self.ratios = rings, annuli, options, ratios
        self.pixel_scale = norm.pixel_scale
        self.pattern: Pattern | None = None

        instrument = self.field.instrument
        kernel = instrument.kernel()
        offsets = np.abs(np.arange(len(kernel)) - len(kernel) // 2)
        self.half_widths = np.where(np.abs(kernel) > 5e-4 * kernel.max(), offsets, -1).max(1)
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

    def render(self, table: np.ndarray) -> Spectra:
        return self.renderer.render(table, ratios=self.ratios, pattern=self.pattern)

    def pixel_weights(self, ring: int, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each lit pixel: how far it lies in the ring, and that times the paper's |cos θ|^m."""
        instrument = self.field.instrument
        x, y = self.lit_pixels
        east, north = instrument.grid.file_sky @ [x - values[X0], y - values[Y0]]
        sin, cos = np.sin(np.radians(values[PA])), np.cos(np.radians(values[PA]))
        inner, outer = self.rings.edges[ring : ring + 2]
        # However edge-on the ring, the beam gives it this much breadth.
        squash = max(np.cos(np.radians(values[INC])), min(0.5 * instrument.fwhm / outer, 1))
        major = east * sin + north * cos
        radius = np.hypot(major, (east * cos - north * sin) / squash)
        outer += 0.3 * instrument.fwhm * (ring == len(self.rings) - 1)
        soft = instrument.grid.spacing
        inside = np.clip((outer - radius) / soft + 0.5, 0, 1)
        if inner > 0:
            inside -= np.clip((inner - radius) / soft + 0.5, 0, 1)
        if self.options.side != "both":
            inside *= major >= 0 if self.options.side == "receding" else major <= 0
        return inside, inside * (np.hypot(major, soft / 4) / np.hypot(radius, soft / 4)) ** self.options.weight_power


class RingResidual:
    """F of one ring as a function of its own values, with the rest of the disc's light held as it is.

    The pixels and their weights are fixed too, or a ring could lower F by moving off the emission.
    """

    def __init__(self, core: RingCore, ring: int, values: np.ndarray, table: np.ndarray, disc: Spectra) -> None:
        self._core, self.ring, self.values = core, ring, values
        self._table = np.ascontiguousarray(table[:, core.moving[ring]])
        self._renderer = core.renderer.of_annuli(core.moving[ring])
        self._radii = self._renderer.annuli.radius
        self._response = np.ones(self._table.shape)
        self._response[VROT] = np.minimum(self._radii / core.rings.edges[1] * 2, 1)  # rotation starts from zero
        self._response[DENSITY] = self._table[DENSITY] / values[DENSITY] if values[DENSITY] > 0 else 1
        inside, weights = core.pixel_weights(ring, values)
        chosen = weights > 0.02
        self.pixels = int(chosen.sum())
        self._data_flux: np.ndarray
        self.brightness = 1.0  # the data's flux over the model's
        if self.pixels:
            self._choose_pixels(core.lit[0][chosen], core.lit[1][chosen], inside[chosen], weights[chosen])
            whole, flux = self._smeared(disc, np.zeros_like(self._data))
            self._others = whole - self._smeared(self._render(self._table), np.zeros_like(whole))[0]
            self.brightness = float(self._inside @ self._data_flux / max(self._inside @ flux, 1e-30))
            self._data_flux = self._steady_flux(flux * max(self.brightness, 0))

    def _steady_flux(self, smooth: np.ndarray) -> np.ndarray:
        """The moment map to scale to: the data's, or the ring's smooth one where the data's is mostly noise.

        Scaling to noise rewards broad lines, and would double the dispersion of a faint ring.
        """
        noise = np.sqrt(np.sum(self._window / np.maximum(self._precision, 1e-3) ** 2, axis=1) * self._core.line_patch)
        signal = np.maximum(smooth, self._data_flux - 2 * noise)
        trust = signal**4 / (signal**4 + (3 * noise) ** 4 + 1e-30)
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
