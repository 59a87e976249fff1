"""One cube's terms of ln L, with the discrepancy linearised about a given model."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from .._threads import Mapper
from ..measurement.operator import Operator
from ..models.galaxy.galaxy import Rows
from ..models.galaxy.light import RadialLight
from ..models.rings import GEOMETRY, VDISP, VSYS
from ..preprocess.moments import Guess
from .blending import as_seen
from .discrepancy import NOISE, WIDER, Templates, field_bases, find_modes
from .observations.voxels import Voxels
from .term import ForwardModel, LikelihoodTerm

NOISE_PROBES = 16  # of each of two shapes, which gives the noise's scale to 12%
_DIFFERENCES = ([-0.5, 0, 0.5], [1, -2, 1])  # first and second, along a spectrum
_DISTINCT = 1e-3  # of a probe's power: with less outside the others and the modes, it is mostly rounding
_HELD_LIGHT = np.float32(1 / 8)  # of the light's prior: any wider, and its templates could stand in for the disc
_LIT = 3e-3  # of the brightest cell: fainter ones need no nodes
_SHIFT = 0.03  # of a line's width, for its derivatives: nearly linear, and far above rounding


@dataclass(frozen=True)
class Linearisation:
    forward: ForwardModel
    voxels: Voxels
    guess: Guess
    light: RadialLight
    threads: Mapper = map

    @property
    def operator(self) -> Operator:
        return self.forward.operator

    @cached_property
    def bases(self) -> dict[str, np.ndarray]:
        operator, values, sigma = self.operator, self.guess.values, self.operator.instrument.resolution
        grid, size = operator.grid, self.guess.enclosing(0.5) / sigma
        sky = np.array(grid.disc_axes(values["x0"], values["y0"], values["pa"]))[:, operator.kept].T / sigma
        rows = {name: np.full((1, 1), values[name]) for name in (*GEOMETRY, "vdisp")}
        rows["density"] = self.guess.density(self.forward.renderer.annuli.radius)[None]
        flux = self.forward.renderer.cubes(self.forward.models(rows, 1))[0].sum(1)
        detected = operator.optics.plane.detected_on(grid)[operator.kept]
        seen = operator.quadratic.diagonal() > 0.05 * np.median(operator.quadratic.diagonal())
        lit, speed = seen & (detected | (flux > _LIT * flux.max())), self.guess.speed
        return field_bases(sky, lit, grid.spacing / sigma, size, values["inc"], speed)

    @cached_property
    def _knot_reader(self) -> np.ndarray:
        basis = self.bases["knots"].astype(float)
        return np.linalg.solve(basis.T @ basis + 1e-3 * np.eye(basis.shape[1]), basis.T)

    def knot_step(self, change: np.ndarray) -> np.ndarray:
        """The templates are linear in the brightness, and the field is its logarithm: the nodes' step for `change`."""
        change = self.bases["knots"] @ change
        return self._knot_reader @ np.where(change > 0, np.log1p(np.abs(change)), np.maximum(change, -1))

    def term(
        self, rows: Rows, knots: np.ndarray | None, scales: Mapping[str, float], light: str = "given"
    ) -> LikelihoodTerm:
        """With modes for the fields in `scales`. The radial `light` is "sampled", "integrated" out or "given"."""
        forward, operator, bases = self.forward, self.forward.operator, dict(self.bases)
        field = np.zeros(self.operator.cells) if knots is None else bases["knots"] @ knots
        brightness = forward.renderer.laid_out(field)
        lines = self._lines(rows, brightness)[: None if "misfit_velocity" in scales else 1]
        reference, radial = lines[0], lines[:0]
        if light != "given":
            terms = self.light.terms(forward.renderer.annuli.radius) * self.light.widths[:, None]
            radial = forward.renderer.cubes(forward.models(rows, 1).scaled(terms), brightness)
            # What the profile can do, the field must not: a faint disc under a bright field would hide its motions.
            shapes = radial.sum(2) / (reference.sum(1) + 1e-6 * reference.sum(1).max())
            power = np.maximum(np.sum(reference * operator.weighted(reference[None])[0], axis=1), 0)
            weighted = shapes * power.astype(float) / scales.get(NOISE, 1.0) ** 2
            shared = np.linalg.solve(weighted @ shapes.T + np.eye(len(shapes)), weighted)
            field = field - shapes.T @ (shared @ field)
            for name in ("knots", "arms"):
                bases[name] = (bases[name] - shapes.T @ (shared @ bases[name])).astype(np.float32)
        integrated = [radial * _HELD_LIGHT if light == "integrated" else lines[:0], self.operator.variations(reference)]
        templates = Templates(lines, np.concatenate(integrated))
        modes = find_modes(operator, templates, bases, scales, self.threads)
        offset = modes.amplitudes(operator.weighted((reference * field[:, None].astype(np.float32))[None]))[0]
        seen = as_seen(forward.rendered(rows))
        return LikelihoodTerm(
            forward, seen, brightness, reference, *self.operator.weighted_residual(reference), modes, offset, scales
        )

    def with_noise_scale(self, term: LikelihoodTerm) -> LikelihoodTerm:
        """`term` with its probes, and the noise's scale that they show.

        The probes change the next two moments of the lines, as no field does, and as smoothly as a disc's own
        parameters would. Whatever a model can do that the fields cannot, the data are taken to be as far off in that.
        """
        modes, basis = term.modes, np.hstack([self.bases["flows"], self.bases["eddies"]])[:, :NOISE_PROBES]
        last = modes.templates.lines[min(WIDER, len(modes.templates.lines) - 1)]  # with knots alone, the line itself
        shapes = [
            ndimage.correlate1d(last, kernel, mode="nearest") * (term.reference_cube != 0) for kernel in _DIFFERENCES
        ]
        cubes = np.concatenate([basis.T[:, :, None] * shape for shape in shapes])
        whole, shared = term.overlaps(cubes, self.threads)
        found, size = term.found, np.sqrt(np.abs(whole.diagonal())) + 1e-30
        scores = cubes.reshape(len(cubes), -1) @ term.residual.ravel() - shared @ found
        powers, axes = np.linalg.eigh((whole - shared @ shared.T) / np.outer(size, size))
        white = (scores / size) @ axes[:, powers > _DISTINCT] / np.sqrt(powers[powers > _DISTINCT])
        scales = {**term.scales, NOISE: float(np.sqrt(max(white @ white / max(len(white), 1), 1.0)))}
        elsewhere = float(term.chi2 - found @ found - white @ white)
        by_chance = scales[NOISE] ** 2 * (len(found) + 2 * np.sqrt(2 * len(found)))  # two sigmas above the noise's mean
        misfit = max(found @ found - by_chance, 0.0)
        signal = float(np.vdot(term.reference_cube, self.forward.operator.weighted(term.reference_cube[None]))) + 1e-30
        return replace(
            term, scales=scales, probes=len(white), chi2_elsewhere=elsewhere, second_order=misfit**2 / signal
        )

    def _lines(self, rows: Rows, brightness: np.ndarray) -> np.ndarray:
        """The model's cube, and its derivatives against a shift in km/s and against the ln of the line's width."""
        models = self.forward.models(rows, 1).repeated(4)
        instrument = self.operator.instrument
        width = np.sqrt(np.median(models.tables[0, VDISP]) ** 2 + instrument.line_variance)
        models.tables[1:3, VSYS] += _SHIFT * width * np.array([[1], [-1]])
        models.lsf_sigmas[3] = np.sqrt(models.lsf_sigmas[3] ** 2 + 2 * _SHIFT * width**2)
        cube, ahead, behind, wider = self.forward.renderer.cubes(models, brightness)
        faster, wider = (ahead - behind) / (2 * _SHIFT * width), (wider - cube) / _SHIFT
        skewed = np.gradient(wider, axis=1) * max(width / instrument.channel_width, 1)
        return np.array([cube, faster, wider, skewed], np.float32) * (cube != 0)
