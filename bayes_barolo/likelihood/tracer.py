"""A galaxy as one observation sees it."""

import hashlib
from dataclasses import dataclass

import numpy as np

from ..measurement.operator import Operator
from ..models.annuli import Annuli
from ..models.galaxy.galaxy import Galaxy, Rows
from ..models.normalisation import Normalisation
from .observations import Observation
from .observations.voxels import Voxels
from .options import ModelOptions
from .problem import ObservationModel
from .rendered_model import RenderedModel

_DARK = np.float32(1e-4)  # of the brightest cell: a fainter one has no spectrum to scale


def with_fluxes(cubes: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Cubes of cells with their own spectra, but the flux that `other` has in each cell."""
    flux = cubes.sum(-1, keepdims=True)
    return cubes * (1 + (other.sum(-1, keepdims=True) - flux) / (flux + _DARK * flux.max()))


@dataclass(frozen=True)
class Tracer:
    """All that is settled for one cube before a back end runs. Cubes are of cells, in units of the noise."""

    observation: Observation
    options: ModelOptions
    free: tuple[str, ...]
    norm: Normalisation
    voxels: Voxels
    galaxy: Galaxy
    model: ObservationModel  # it renders cubes, even where the posterior's own model is linear
    reference_scales: dict[str, np.ndarray]  # draws of the sizes of the discrepancy that the reference model leaves

    @property
    def rendered(self) -> RenderedModel:
        return self.model.term.rendered

    @property
    def operator(self) -> Operator:
        return self.rendered.forward.operator

    @property
    def annuli(self) -> Annuli:
        return self.rendered.forward.renderer.annuli

    @property
    def identity(self) -> str:
        """The same for two fits only if they share one likelihood: the same voxels, noise and reference."""
        reference = self.rendered.reference_cube.tobytes() + repr(self.model.term.covariance.names).encode()
        return f"{self.voxels.identity}:{hashlib.sha256(reference).hexdigest()[:16]}"

    def own(self, vectors: np.ndarray) -> np.ndarray:
        """The galaxy's part of the likelihood's vectors."""
        return vectors[..., self.model.places]

    def rows(self, vector: np.ndarray) -> Rows:
        return self.model.rows(vector[None])

    def cell_fluxes(self, vectors: np.ndarray) -> np.ndarray:
        """Each one's disc under the reference's clumps. `intrinsic` would add what stands for doubt of the optics."""
        instrument, cubes = self.operator.instrument, self.rendered.discs(self.model.rows(vectors), len(vectors))
        return cubes[..., : instrument.channels] @ np.abs(np.diff(instrument.edges))

    def smooth(self, vector: np.ndarray) -> np.ndarray:
        return self._zones(vector).sum(0)

    def intrinsic(self, vector: np.ndarray) -> np.ndarray:
        """With the brightness that best fits. The lines stay the disc's own, so the residuals show its misfit."""
        if not self.norm.has_map:
            return np.tensordot(self.zone_fit(vector)[0].astype(np.float32), self._zones(vector), 1)
        rows = self.rows(vector)
        with_fields = self.model.term.conditional_mean(rows)[1] - self.psf_change(vector)
        return with_fluxes(self.rendered.discs(rows, 1)[0], with_fields)

    def psf_change(self, vector: np.ndarray) -> np.ndarray:
        """What to add to a cube of cells, for it to look through the nominal PSF as it does through the vector's."""
        psf, nothing = self.rendered.psf, np.zeros_like(self.rendered.reference_cube)[None]
        return psf.add_to(nothing, psf.coefficients(self.rows(vector)))[0]

    def apparent(self, vector: np.ndarray) -> np.ndarray:
        """The model to hold against the data, through the nominal PSF."""
        return self.intrinsic(vector) + self.psf_change(vector)

    def zone_fit(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What each radial zone's light is best multiplied by, under priors of 1 ± 1, and the zones' overlaps."""
        zones = self._zones(vector)
        flat, weighted = zones.reshape(len(zones), -1), self.operator.weighted(zones)
        gram = flat.astype(float) @ weighted.reshape(flat.shape).T.astype(float)
        scores = flat @ self.operator.weighted_residual(zones.sum(0) + self.psf_change(vector))[0].ravel()
        return 1 + self.norm.solves_brightness * np.linalg.solve(gram + np.eye(len(gram)), scores), gram

    def _zones(self, vector: np.ndarray) -> np.ndarray:
        forward, annuli = self.rendered.forward, self.annuli
        model = forward.model(self.rows(vector))
        return forward.renderer.cubes(model.scaled(annuli.zone == np.arange(annuli.zones)[:, None]))
