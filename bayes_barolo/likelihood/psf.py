"""An uncertain PSF: its parameters, and the templates by which a change of it alters the model.

The templates are those of the smooth disc. The brightness of a clump trades against the PSF's width, so clumps that
were fitted under one PSF would only pull the width towards the value that best undoes their own prior.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..data import Beam, Cube, MoffatBeam, Seeing
from ..measurement.operator import Operator
from ..models.galaxy.galaxy import Rows
from ..models.galaxy.parameters import Parameter
from ..models.galaxy.priors import LogUniform, TruncatedNormal, as_distribution, median
from .options import ModelOptions

FWHM, BETA = "beam_fwhm", "beam_beta"
SEEING_ERROR = 0.1  # of the FWHM: a quoted seeing comes from another time, wavelength or part of the field
SEEING_BETAS = (2.0, 4.77)  # from the strongest wings that are usual to those of turbulence alone
_WIDTH_RANGE = (0.6, 1.4)  # of the nominal FWHM: as far as a parabola follows the response
_WIDTH_STEP, _WING_STEP = 0.15, 0.08  # of x and y, for the derivatives: about the priors' own widths
_POWERS = ((1, 0), (2, 0), (0, 1), (0, 2), (1, 1))  # of x and y, in a quadratic


def with_prior_width(cube: Cube, options: ModelOptions) -> Cube:
    """Under a prior on the width of the PSF or of the line spread, its median replaces the width that was read."""
    if "lsf_sigma" in options.priors:
        cube = replace(cube, lsf_sigma=median(as_distribution(options.priors["lsf_sigma"], "lsf_sigma")))
    if FWHM not in options.priors:
        return cube
    beam = cube.require_beam()
    return replace(cube, beam=beam.scaled(median(as_distribution(options.priors[FWHM], FWHM)) / beam.fwhm))


def psf_parameters(cube: Cube, options: ModelOptions, misfit: bool) -> list[Parameter]:
    """Without `misfit` the instrument is exact, unless the user says otherwise."""
    beam, parameters = cube.require_beam(), []
    is_seeing = misfit and isinstance(beam, Seeing)
    error = options.beam_error or (cube.beam_error if misfit else None)
    if error or is_seeing or FWHM in options.priors:
        error = error or SEEING_ERROR * beam.fwhm
        prior = TruncatedNormal(beam.fwhm, error, *(beam.fwhm * end for end in _WIDTH_RANGE))
        parameters.append(Parameter(FWHM, "arcsec", beam.fwhm, 0.2 * error, prior, nuisance=True))
    if isinstance(beam, MoffatBeam) and (is_seeing or BETA in options.priors):
        parameters.append(Parameter(BETA, "", beam.beta, 0.1, LogUniform(*SEEING_BETAS), nuisance=True))
    return parameters


@dataclass(frozen=True)
class PsfTemplates:
    """Cubes of cells that, seen through the nominal `beam`, are the terms of a quadratic in the PSF's changes.

    Those changes are x, the fractional one of the FWHM, and y, that of 1 / beta.
    """

    beam: Beam
    powers: tuple[tuple[int, int], ...] = ()  # of x and y, in each term
    cubes: np.ndarray = field(default_factory=lambda: np.zeros((0, 0), np.float32))  # (term, voxel)

    @classmethod
    def of(cls, operator: Operator, smooth_disc: np.ndarray, sampled: set[str]) -> "PsfTemplates":
        beam: Any = operator.beam
        dx = _WIDTH_STEP if FWHM in sampled else 0.0
        dy = min(_WING_STEP, 0.5 / beam.beta, (1 - 1 / beam.beta) / 2) if BETA in sampled else 0.0
        powers = tuple((i, j) for i, j in _POWERS if dx**i * dy**j)
        trials = sorted({(dx, 0), (-dx, 0), (0, dy), (0, -dy), (dx, -dy), (-dx, dy)} - {(0, 0)})

        def change(x: float, y: float) -> np.ndarray:
            other = MoffatBeam(beam.fwhm, 1 / (1 / beam.beta + y), beam.axis_ratio, beam.pa) if y else beam
            return (operator.optics.response(other.scaled(1 + x)) - operator.response) @ smooth_disc

        design = np.array([[x**i * y**j for i, j in powers] for x, y in trials])
        terms = np.tensordot(np.linalg.pinv(design), [change(*trial) for trial in trials], 1)
        return cls(beam, powers, operator.as_cubes(list(terms)).reshape(len(powers), -1))

    def coefficients(self, rows: Rows, count: int = 1) -> np.ndarray:
        """(model, term). They are zero for rows that leave the PSF as it is."""
        x = rows[FWHM][:, 0] / self.beam.fwhm - 1 if FWHM in rows else 0.0
        y = 1 / rows[BETA][:, 0] - 1 / getattr(self.beam, "beta", 1) if BETA in rows else 0.0
        coefficients = np.empty((count, len(self.powers)))
        for k, (i, j) in enumerate(self.powers):
            coefficients[:, k] = x**i * y**j
        return coefficients

    def add_to(self, cubes: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        if self.powers:
            cubes += (coefficients.astype(np.float32) @ self.cubes).reshape(cubes.shape)
        return cubes

    def gradient(self, by_cube: np.ndarray) -> np.ndarray:
        """With respect to the coefficients."""
        return by_cube.reshape(len(by_cube), -1) @ self.cubes.T if self.powers else np.zeros((len(by_cube), 0))
