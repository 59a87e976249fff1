"""One cube's term of ln L, with the discrepancy's fields expanded to first order about a reference model."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from .._threads import Mapper
from ..measurement.operator import Operator
from ..models.companion import Companion
from ..models.galaxy.galaxy import Rows
from ..models.galaxy.light import RadialLight
from ..models.rings import GEOMETRY, VDISP, VSYS
from ..preprocess.moments import Guess
from .discrepancy import NOISE, WIDER, field_bases
from .forward import ForwardModel
from .modes import Templates, find_modes
from .observations.voxels import Voxels
from .projected import project
from .psf import PsfTemplates
from .rendered_model import RenderedModel
from .term import LikelihoodTerm, LineShapeResiduals

LINE_SHAPE_PATTERNS = 16  # of each of two shapes, which gives the noise's scale to 12%
_DIFFERENCES = ([-0.5, 0, 0.5], [1, -2, 1])  # first and second, along a spectrum
_DISTINCT = 1e-3  # of a pattern's power: with less outside the others and the modes, it is mostly rounding
_HELD_LIGHT = np.float32(1 / 8)  # of the light's prior: any wider, and its templates could stand in for the disc
_LIT = 3e-3  # of the brightest cell: fainter ones need no nodes
_CLUMP_STEPS = 4  # of Gauss-Newton, in an update of the clumps
_LIGHT_STEP = 0.05  # of the light's prior width: only what the data insist on is mended after that
_SHIFT = 0.03  # of a line's width, for its derivatives: nearly linear, and far above rounding


@dataclass(frozen=True)
class Expansion:
    forward: ForwardModel
    voxels: Voxels
    guess: Guess
    light: RadialLight
    companions: tuple[Companion, ...]
    threads: Mapper = map

    @property
    def operator(self) -> Operator:
        return self.forward.operator

    @cached_property
    def bases(self) -> dict[str, np.ndarray]:
        """For each field, the (cell, node) matrix that makes it from independent unit Gaussians."""
        operator, values, sigma = self.operator, self.guess.values, self.operator.instrument.resolution
        grid, size = operator.grid, self.guess.enclosing(0.5) / sigma
        sky = np.array(grid.disc_axes(values["x0"], values["y0"], values["pa"]))[:, operator.kept].T / sigma
        rows = {name: np.full((1, 1), values[name]) for name in (*GEOMETRY, "vdisp")}
        rows["density"] = self.guess.density(self.forward.renderer.annuli.radius)[None]
        flux = self.forward.renderer.cubes(self.forward.model(rows))[0].sum(1)
        detected = operator.optics.plane.detected_on(grid)[operator.kept]
        seen = operator.quadratic.diagonal() > 0.05 * np.median(operator.quadratic.diagonal())
        lit, speed = seen & (detected | (flux > _LIT * flux.max())), self.guess.speed
        return field_bases(sky, lit, grid.spacing / sigma, size, values["inc"], speed)

    @cached_property
    def _companion_templates(self) -> np.ndarray:
        """The companions were subtracted from the data. These are the ways in which that may have been wrong."""
        instrument, region = self.voxels.field.instrument, self.voxels.region
        return self.operator.as_cubes(
            [cube[:, region].T for one in self.companions for cube in one.irregularities(instrument)]
        )

    def clump_step(self, term: LikelihoodTerm, rows: Rows, light: np.ndarray, linear: np.ndarray) -> np.ndarray:
        """The step of the clumps' nodes that gives the model `rows` this `light` in each cell.

        `light` is what `term` expects to first order, of the step `linear`. The field is a logarithm, so in bright
        cells that step would miss. Gauss-Newton steps correct it there, and faint cells keep it.
        """
        basis, disc, noise = self.bases["clumps"], term.rendered.discs(rows, 1)[0], term.scales[NOISE]
        flux = disc.sum(1)
        shapes = disc / (flux[:, None] + 1e-30)
        precision = self.operator.quadratic.sum(1).clip(0) * np.sum(shapes * self.operator.along_spectrum(shapes), 1)
        root, prior = np.sqrt(precision) / noise, term.scales["clumpiness"] ** -2
        step = np.zeros(len(linear))
        for _ in range(_CLUMP_STEPS):
            now = flux * np.exp(basis @ step)
            design = basis * (root * now).astype(np.float32)[:, None]
            score = (root * (light - now)) @ design + prior * (linear - step)
            change = np.linalg.solve(design.T @ design + prior * np.eye(len(step)), score)
            step += change / max(np.max(basis @ change), 1)  # no cell brightens by more than e at once
        return step

    def light_step(self, rows: Rows, clumps: np.ndarray) -> np.ndarray:
        """The step of the radial light's terms that best fits the data, under these clumps.

        The renderer blurs a sharp clump a little, so the clumps' own step leaves some light over.
        """
        renderer, widths = self.forward.renderer, self.light.widths
        factors = np.vstack([np.ones(len(renderer.annuli.radius)), self.light.shapes(renderer.annuli.radius)])
        models = self.forward.model(rows).scaled(factors)
        cubes = renderer.cubes(models, renderer.laid_out(self.bases["clumps"] @ clumps))
        terms = cubes[1:].reshape(len(widths), -1)
        gram = terms @ self.operator.weighted(cubes[1:]).reshape(terms.shape).T
        scores = terms @ self.operator.weighted_residual(cubes[0])[0].ravel()
        return np.linalg.solve(gram + np.diag((_LIGHT_STEP * widths) ** -2), scores)

    def term(
        self, rows: Rows, clumps: np.ndarray | None, scales: Mapping[str, float], light: str = "given"
    ) -> LikelihoodTerm:
        """About the model `rows` under `clumps`, with modes for the fields in `scales`.

        The radial `light` is "sampled", "integrated" out or "given".
        """
        forward, operator, bases = self.forward, self.operator, dict(self.bases)
        field = np.zeros(operator.cells) if clumps is None else bases["clumps"] @ clumps
        brightness = forward.renderer.laid_out(field)
        lines = self._line_templates(rows, brightness)[: None if "misfit_velocity" in scales else 1]
        reference, radial = lines[0], lines[:0]
        if light != "given":
            terms = self.light.shapes(forward.renderer.annuli.radius) * self.light.widths[:, None]
            radial = forward.renderer.cubes(forward.model(rows).scaled(terms), brightness)
            # What the profile can do, the field must not: a faint disc under a bright field would hide its motions.
            shapes = radial.sum(2) / (reference.sum(1) + 1e-6 * reference.sum(1).max())
            power = np.maximum(np.sum(reference * operator.weighted(reference[None])[0], axis=1), 0)
            weighted = shapes * power.astype(float) / scales.get(NOISE, 1.0) ** 2
            shared = np.linalg.solve(weighted @ shapes.T + np.eye(len(shapes)), weighted)
            field = field - shapes.T @ (shared @ field)
            for name in ("clumps", "arms"):
                bases[name] = (bases[name] - shapes.T @ (shared @ bases[name])).astype(np.float32)
        integrated = [
            radial * _HELD_LIGHT if light == "integrated" else lines[:0],
            operator.as_cubes(operator.optics.variations(reference)),
        ]
        templates = Templates(lines, np.concatenate([*integrated, self._companion_templates]))
        modes, covariance = find_modes(operator, templates, bases, scales, self.threads)
        of_clumps = modes.amplitudes(operator.weighted((reference * field[:, None].astype(np.float32))[None]))[0]
        residual, chi2 = operator.weighted_residual(reference)
        gas = project(forward.layout.table(rows))
        model = RenderedModel(forward, gas, brightness, reference, residual, modes, PsfTemplates(operator.beam))
        outside = chi2 - model.reference_amplitudes @ model.reference_amplitudes
        return LikelihoodTerm(model, covariance, of_clumps, scales, operator.normalisation - outside / 2)

    def with_psf(self, term: LikelihoodTerm, rows: Rows, sampled: set[str]) -> LikelihoodTerm:
        """`term` with templates for the `sampled` parameters of the PSF. `rows` are its reference's."""
        if not sampled:
            return term
        renderer, annuli = self.forward.renderer, self.forward.renderer.annuli
        zones = self.forward.model(rows).scaled(annuli.zone == np.arange(annuli.zones)[:, None])
        smooth, clumpy = renderer.cubes(zones), renderer.cubes(zones, term.rendered.brightness)
        # Each radial zone is smooth, but as bright as it is with its clumps.
        disc = np.tensordot(clumpy.sum((1, 2)) / (smooth.sum((1, 2)) + 1e-30), smooth, 1)
        return replace(term, model=replace(term.rendered, psf=PsfTemplates.of(self.operator, disc, sampled)))

    def tempered(self, term: LikelihoodTerm) -> LikelihoodTerm:
        """`term` with the noise's scale and the second order that its reference's residual shows."""
        model, line_shapes = term.rendered, self._line_shapes(term.rendered)
        noise, amplitudes = line_shapes.noise_scale, model.reference_amplitudes
        by_chance = len(amplitudes) + 2 * np.sqrt(2 * len(amplitudes))  # two sigmas above the noise's mean
        misfit = max(amplitudes @ amplitudes - by_chance, 0.0)  # F²
        signal = float(np.vdot(model.reference_cube, self.operator.weighted(model.reference_cube[None]))) + 1e-30  # S²
        scales, constant = {**term.scales, NOISE: noise}, term.constant + line_shapes.chi2 / 2
        return replace(
            term,
            scales=scales,
            constant=constant,
            line_shapes=line_shapes,
            signal=signal,
            second_order=misfit**2 / signal,
        )

    def _line_shapes(self, model: RenderedModel) -> LineShapeResiduals:
        """The patterns change the next two moments of the lines, as no field does, and as smoothly as a disc would.

        Whatever a model can do that the fields cannot, the data are taken to be as far off in that.
        """
        lines = model.modes.templates.lines
        basis = np.hstack([self.bases["flows"], self.bases["eddies"]])[:, :LINE_SHAPE_PATTERNS]
        last = lines[min(WIDER, len(lines) - 1)]  # with clumps alone, the line itself
        shapes = [ndimage.correlate1d(last, kernel, mode="nearest") * (lines[0] != 0) for kernel in _DIFFERENCES]
        cubes = np.concatenate([basis.T[:, :, None] * shape for shape in shapes])
        overlaps = model.overlaps(cubes, self.threads)
        size = np.sqrt(np.abs(overlaps.outside.diagonal() + np.sum(overlaps.amplitudes**2, axis=1))) + 1e-30
        powers, axes = np.linalg.eigh(overlaps.outside / np.outer(size, size))
        white = (
            (model.scores(cubes, overlaps) / size) @ axes[:, powers > _DISTINCT] / np.sqrt(powers[powers > _DISTINCT])
        )
        return LineShapeResiduals(len(white), float(white @ white))

    def _line_templates(self, rows: Rows, brightness: np.ndarray) -> np.ndarray:
        """The model's cube, and its derivatives with respect to a shift in km/s, the ln of the width, and a skew."""
        models = self.forward.model(rows).repeated(4)
        instrument = self.operator.instrument
        width = np.sqrt(np.median(models.tables[0, VDISP]) ** 2 + instrument.line_variance)
        models.tables[1:3, VSYS] += _SHIFT * width * np.array([[1], [-1]])
        models.lsf_sigmas[3] = np.sqrt(models.lsf_sigmas[3] ** 2 + 2 * _SHIFT * width**2)
        cube, ahead, behind, wider = self.forward.renderer.cubes(models, brightness)
        faster, wider = (ahead - behind) / (2 * _SHIFT * width), (wider - cube) / _SHIFT
        skewed = np.gradient(wider, axis=1) * max(width / instrument.channel_width, 1)
        return np.array([cube, faster, wider, skewed], np.float32) * (cube != 0)
