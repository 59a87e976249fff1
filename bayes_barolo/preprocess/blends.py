"""A quick fit of one disc together with any compact sources that are blended with it.

The misfit has two parts. That of the motions is what is left when the disc is scaled to the data in each pixel. That of
the light is how far those scales lie from a smooth disc's. It counts for much less, because real discs are clumpy.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage, optimize

from .._clusters import in_second_cluster
from .._units import FWHM_PER_SIGMA
from ..models.companion import Companion, gaussian_lines
from .moments import moment_guess
from .reduced import ReducedField

_DISC_SIZE, _SOURCE_SIZE = 13, 11  # how many parameters each has
_DECONVOLUTIONS = 8  # Richardson-Lucy steps: enough to tell the disc's lines where their light comes from
_MOST_STEPS = 10  # of a fit: it need only tell a good description from a bad one
_MOST_PEAKS = 5
_LIGHT = 0.05  # the weight of the light's misfit: real discs have about twenty times more of it than of the other
_FURTHEST = 4.0  # sigmas of a prior: further out the exponentials could overflow
_STEP = 1e-3  # for finite differences


@dataclass(frozen=True)
class Blend:
    """The parameters are in units of their weak priors, about `disc_start` and `source_starts`."""

    disc_start: np.ndarray  # x0, y0, vsys, V sin i, pa and inc in radians, turnover, vdisp, half-light radius
    source_starts: tuple[Companion, ...]
    parameters: np.ndarray
    of_motions: float  # χ², with the priors'
    of_light: float
    smooth: np.ndarray  # the disc without clumps
    disc: np.ndarray  # as it is seen

    @property
    def chi2(self) -> float:
        return self.of_motions + _LIGHT * self.of_light

    def without_sources(self) -> "Blend":
        return replace(self, source_starts=(), parameters=self.parameters[:_DISC_SIZE])


class _Scaled(NamedTuple):
    overall: float  # the disc's scale
    by_pixel: np.ndarray
    of_motions: np.ndarray  # the misses
    of_light: np.ndarray
    freedom: float  # how much of the noise's χ² the sources' scales take up


def _scaled_to_fit(parts: np.ndarray, data: np.ndarray) -> _Scaled:
    """Each of (disc and sources, pixel, channel) is scaled in each pixel, under a prior that it is smooth."""
    gram, rest = np.einsum("kpc,lpc->pkl", parts, parts), data - parts[1:].sum(0)
    overall = np.vdot(parts[0], rest) / (gram[:, 0, 0].sum() + 1e-30)
    rest, powers, one = rest - overall * parts[0], np.einsum("pkk->pk", gram), np.eye(len(parts))
    # A source's faint wings must not grow into a second disc all over the field.
    priors = _LIGHT * powers + np.r_[1e-20, np.ones(len(parts) - 1)]
    changes = np.linalg.solve(gram + priors[:, None] * one, np.einsum("kpc,pc->pk", parts, rest)[..., None])[..., 0]
    left, freedom = rest - np.einsum("pk,kpc->pc", changes, parts), np.sum(1 - 1 / (1 + powers[:, 1:] / priors[:, 1:]))
    return _Scaled(overall, overall + changes[:, 0], left, changes * np.sqrt(priors), freedom)


class BlendFitter:
    """Tables are (pixel, channel), over the region of a `ReducedField`."""

    def __init__(self, reduced: ReducedField) -> None:
        self.reduced, self.instrument = reduced, reduced.small.instrument
        small, covariance = reduced.small, reduced.covariance
        self.data, self.places = (
            small.data[:, reduced.region].T,
            np.array(self.instrument.grid.pixels())[:, reduced.region],
        )
        self.weights = covariance.whiten(small.valid[:, reduced.region].T * np.sqrt(covariance.precision.diagonal()))
        self.noise_chi2 = float(np.sum((self.weights * small.sigma[:, reduced.region].T * reduced.rms) ** 2))
        self.signal = max(float(np.sum((self.weights * self.data) ** 2)) - self.noise_chi2, 1.0)  # (S/N)²
        self.sigma = self.instrument.resolution / self.instrument.grid.spacing * self.instrument.grid.step  # in pixels
        self.fwhm = self.sigma * FWHM_PER_SIGMA
        rows, columns = np.nonzero(reduced.region)
        kernel = np.pad(self.instrument.kernel(), max(reduced.region.shape)).astype(np.float32)
        self._beam = kernel[rows[:, None] - rows + len(kernel) // 2, columns[:, None] - columns + len(kernel) // 2]
        self._blur = np.maximum(self._beam, 0)  # for ratios, which a negative sidelobe could make infinite

    def start(self, sources: tuple[Companion, ...]) -> Blend:
        """The disc starts from the moments of what the `sources` leave."""
        small, rest = self.reduced.small, self.reduced.small.data.copy()
        rest[:, self.reduced.region] = self._without(sources).T
        own = small.mask & (rest > 0.8 * small.data)
        guess = moment_guess(replace(small, data=rest, mask=own if (rest[own] > 0).any() else small.mask), {})
        values = guess.values
        angles = np.radians([values["pa"], min(values["inc"], 70)])
        disc = np.r_[values["x0"], values["y0"], values["vsys"], guess.speed, angles, guess.turnover, values["vdisp"]]
        zeros, nothing = np.zeros(_DISC_SIZE + _SOURCE_SIZE * len(sources)), 0 * self.data
        return Blend(np.r_[disc, guess.enclosing(0.5)], sources, zeros, np.inf, np.inf, nothing, nothing)

    def sources(self, blend: Blend) -> list[Companion]:
        parts = blend.parameters[_DISC_SIZE:].reshape(-1, _SOURCE_SIZE)
        return [self._source(start, part) for start, part in zip(blend.source_starts, parts)]

    def seen(self, source: Companion) -> np.ndarray:
        return self._beam @ source.sharp(self.instrument, *self.places).astype(np.float32)

    def fit(self, blend: Blend) -> Blend:
        """The light that weights the disc's lines within a beam is held at what the starting sources leave."""
        light, data = self._deconvolved(self._without(self.sources(blend))), self.data * self.weights
        blurred, parts = self._blur @ light, [slice(0, _DISC_SIZE)]
        parts += [slice(k, k + _SOURCE_SIZE) for k in range(_DISC_SIZE, len(blend.parameters), _SOURCE_SIZE)]

        def component(k: int, values: np.ndarray) -> np.ndarray:
            values = np.clip(values, -_FURTHEST, _FURTHEST)
            if k:
                return self.seen(self._source(blend.source_starts[k - 1], values)) * self.weights
            velocity, vdisp, smooth = self._disc(blend.disc_start, values)
            lines = gaussian_lines(self.instrument, velocity, vdisp[:, None])
            evened = (self._blur @ smooth) / blurred
            return self._beam @ (light[:, None] * lines).astype(np.float32) * self.weights * evened[:, None]

        def components(parameters: np.ndarray) -> list[np.ndarray]:
            return [component(k, parameters[part]) for k, part in enumerate(parts)]

        def misses(weighted: list[np.ndarray], parameters: np.ndarray) -> np.ndarray:
            scaled = _scaled_to_fit(np.array(weighted), data)
            return np.concatenate([scaled.of_motions.ravel(), scaled.of_light.ravel(), parameters])

        def jacobian(parameters: np.ndarray) -> np.ndarray:
            weighted, columns = components(parameters), []
            for k, part in enumerate(parts):
                for moved in parameters + _STEP * np.eye(len(parameters))[part]:
                    columns.append(misses([*weighted[:k], component(k, moved[part]), *weighted[k + 1 :]], moved))
            return (np.array(columns) - misses(weighted, parameters)).T / _STEP

        stopping = {"method": "lm", "x_scale": 1, "ftol": 2e-3, "max_nfev": _MOST_STEPS}
        best = optimize.least_squares(lambda x: misses(components(x), x), blend.parameters, jacobian, **stopping).x
        scaled = _scaled_to_fit(np.array(weighted := components(best)), data)
        disc = weighted[0] / np.where(self.weights > 0, self.weights, np.inf)
        return replace(
            blend,
            parameters=np.clip(best, -_FURTHEST, _FURTHEST),
            of_motions=float(np.sum(scaled.of_motions**2) + best @ best + scaled.freedom),
            of_light=float(np.sum(scaled.of_light**2) / _LIGHT),
            smooth=scaled.overall * disc,
            disc=np.maximum(scaled.by_pixel, 0)[:, None] * disc,
        )

    def centre(self, blend: Blend) -> np.ndarray:
        """The (x, y) of the disc's light."""
        return np.average(self.places, axis=1, weights=blend.disc.sum(1) + 1e-30)

    def disc_flux(self, blend: Blend) -> float:
        return self._flux(blend.disc)

    def source_like(self, table: np.ndarray) -> Companion:
        """With the flux and the first and second moments of this light, less those of the instrument."""
        instrument, pixels = self.instrument, len(self.data)
        points = np.vstack([np.repeat(self.places, instrument.channels, axis=1), np.tile(instrument.velocity, pixels)])
        light = np.maximum(table, 0).ravel() + 1e-30
        moments = np.cov(points, aweights=light, bias=True)
        spreads, axes = np.linalg.eigh(moments[:2, :2])
        covariance = axes * np.maximum(spreads - self.sigma**2, self.sigma**2 / 4) @ axes.T
        gradient = np.linalg.solve(covariance, moments[:2, 2])
        variance = moments[2, 2] - instrument.line_variance - gradient @ moments[:2, 2]
        dispersion = np.sqrt(np.clip(variance, instrument.line_variance / 4, None))
        x, y, velocity = np.average(points, axis=1, weights=light)
        return Companion(self._flux(table), x, y, velocity, covariance, dispersion, 1.5 * gradient)

    def halves(self) -> list[Companion]:
        """The detected light in two clusters on the sky, as sources. The fainter comes first."""
        light = np.maximum(self.data, 0) * self.reduced.small.mask[:, self.reduced.region].T
        second = in_second_cluster(self.places.T, light.sum(1) + 1e-30)
        return sorted((self.source_like(light * part[:, None]) for part in (second, ~second)), key=lambda one: one.flux)

    def motion(self, blend: Blend) -> np.ndarray:
        """The disc's x0, y0, vsys, V sin i and pa."""
        return self._motion(blend.disc_start, blend.parameters)

    def velocity_offset(self, blend: Blend) -> float:
        """Of the last source from the disc at the same place, in sigmas of the disc's line."""
        source = self.sources(blend)[-1]
        velocity, vdisp, _ = self._disc(blend.disc_start, blend.parameters)
        light = source.sharp(self.instrument, *self.places).sum(1) + 1e-30
        offset, width = np.average([velocity - source.velocity, vdisp], axis=1, weights=light)
        return float(abs(offset) / np.sqrt(width**2 + self.instrument.line_variance))

    def without_sources(self, blend: Blend) -> np.ndarray:
        return self._without(self.sources(blend))

    def significance(self, table: np.ndarray) -> np.ndarray:
        """(channel, y, x), in sigmas, after smoothing to about the beam and the instrument's line."""
        cube, line = np.zeros(self.reduced.small.data.shape), self.instrument.line_variance**0.5
        cube[:, self.reduced.region] = (table * self.weights).T
        across = 0.6 * self.sigma / self.instrument.grid.step
        sigmas = np.array([0.7 * max(line / self.instrument.channel_width, 1), across, across])
        cells = np.prod(np.maximum(2 * np.sqrt(np.pi) * sigmas, 1))
        return ndimage.gaussian_filter(cube, sigmas, mode="constant") * np.sqrt(cells)

    def peaks(self, table: np.ndarray) -> list[Companion]:
        """A small source at each clear maximum, the highest first."""
        heights, grid = self.significance(table), self.instrument.grid
        tops = (heights == ndimage.maximum_filter(heights, 3)) & (heights > heights.max() / 5) & self.reduced.small.mask
        return [
            self.source_at(grid.x + i * grid.step, grid.y + j * grid.step, self.instrument.velocity[k], table)
            for k, j, i in np.argwhere(tops)[np.argsort(-heights[tops])][:_MOST_PEAKS]
        ]

    def source_at(self, x: float, y: float, velocity: float, table: np.ndarray) -> Companion:
        """Barely resolved, and as bright as `table` is there."""
        size, width = 0.7 * self.sigma, np.sqrt(self.instrument.line_variance)
        unit = Companion(1.0, x, y, velocity, size**2 * np.eye(2), width, np.zeros(2))
        seen = self.seen(unit)
        return replace(unit, flux=max(float(np.vdot(seen, table) / (np.vdot(seen, seen) + 1e-30)), 1e-3))

    def _flux(self, table: np.ndarray) -> float:
        """Of the reference line, in the unit of a `Companion`'s."""
        lines, instrument = self.instrument.lines, self.instrument
        ratios = sum(line.ratio for line in lines if abs(line.shift) < np.ptp(instrument.edges))
        return float(table.sum() * instrument.channel_width * instrument.grid.step**2 / ratios) + 1e-30

    def _without(self, sources: Sequence[Companion]) -> np.ndarray:
        return self.data - sum(map(self.seen, sources), np.zeros(self.data.shape))

    def _deconvolved(self, table: np.ndarray) -> np.ndarray:
        line = self.reduced.small.mask[:, self.reduced.region].T
        image = np.maximum(np.sum(table, axis=1, where=line), 0).astype(np.float32)
        image += 0.01 * image.max() + 1e-6
        light, beam = image.copy(), self._blur
        for _ in range(_DECONVOLUTIONS):
            light *= (image / (beam @ light)) @ beam / beam.sum(0)
        return light

    def _motion(self, start: np.ndarray, values: np.ndarray) -> np.ndarray:
        width = np.sqrt(self.instrument.line_variance + start[3] ** 2 / 4)
        return start[:5] + values[:5] * [2 * self.sigma, 2 * self.sigma, width, width, 0.7]

    def _disc(self, start: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, ...]:
        """In each pixel: its velocity, its dispersion and its smooth light, which is a Sérsic profile.

        The rotation may rise or fall outside its core, the disc may twist, and the lines may widen inwards.
        """
        x0, y0, vsys, speed, pa = self._motion(start, values)
        cos_inc = 1 / (1 + (1 / np.cos(start[5]) - 1) * np.exp(0.5 * values[5]))
        turnover, vdisp = start[6:8] * np.exp(0.7 * values[6:8])
        half_light, index = np.array([start[8], 0.8]) * np.exp([0.4, 0.3] * values[11:13])
        slope, twist, widening = values[8:11] * [0.15, 0.2, 0.3]
        grid, offsets = self.instrument.grid, (self.places[0] - x0, self.places[1] - y0)
        distance = np.hypot(*grid.along_disc(*offsets, 0.0)) / (3 * start[6])  # about 1 half way to the edge
        major, minor = grid.along_disc(*offsets, np.degrees(pa + twist * (distance - 1)))
        radius = np.hypot(major, minor / cos_inc) + 1e-9
        core = np.hypot(turnover, grid.spacing / 4)  # a steeper rise would fall between the pixels
        curve = speed * np.arctan(radius / core) / 1.25 * (np.hypot(radius, core) / (3 * start[6])) ** slope
        vdisp = vdisp * np.exp(widening * 3 * np.exp(-2 * distance))
        depth = (2 * index - 1 / 3) * (np.hypot(radius, grid.spacing / 2) / half_light) ** (1 / index)
        smooth = np.exp(-np.minimum(depth - depth.min(), 15)).astype(np.float32)
        return vsys + curve * major / radius, vdisp, smooth

    def _source(self, start: Companion, values: np.ndarray) -> Companion:
        width = np.sqrt(start.dispersion**2 + self.instrument.line_variance)
        size = np.sqrt(np.trace(start.covariance) / 2)
        change = np.array([[np.exp(0.4 * values[4]), 0], [0.3 * values[5], np.exp(0.4 * values[6])]])
        root = np.linalg.cholesky(start.covariance) @ change
        return Companion(
            start.flux * np.exp(values[0]),
            start.x + self.sigma * values[1],
            start.y + self.sigma * values[2],
            start.velocity + width * values[3],
            root @ root.T,
            start.dispersion * np.exp(0.4 * values[7]),
            start.gradient + width / size * 0.5 * values[8:10],
            start.turnover * np.exp(0.5 * values[10]),
            start.is_clump,
        )
