"""A galaxy as one observation sees it."""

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
    model: ObservationModel
    reference_scales: dict[str, np.ndarray]  # draws of the sizes of the discrepancy that the reference model leaves

    @property
    def operator(self) -> Operator:
        return self.model.term.forward.operator

    @property
    def annuli(self) -> Annuli:
        return self.model.term.forward.renderer.annuli

    def own(self, vectors: np.ndarray) -> np.ndarray:
        """The galaxy's part of the likelihood's vectors."""
        return vectors[..., self.model.places]

    def rows(self, vector: np.ndarray) -> Rows:
        return self.model.rows(vector[None])

    def cell_fluxes(self, vectors: np.ndarray) -> np.ndarray:
        """Each one's disc under the reference's knots. `intrinsic` would add what stands for doubt of the optics."""
        instrument, cubes = self.operator.instrument, self.model.term.cubes(self.model.rows(vectors), len(vectors))
        return cubes[..., : instrument.channels] @ np.abs(np.diff(instrument.edges))

    def smooth(self, vector: np.ndarray) -> np.ndarray:
        return self._zones(vector).sum(0)

    def intrinsic(self, vector: np.ndarray) -> np.ndarray:
        """With the brightness that best fits. The lines stay the disc's own, so the residuals show its misfit."""
        if not self.norm.has_map:
            return np.tensordot(self.zone_fit(vector)[0].astype(np.float32), self._zones(vector), 1)
        term, rows = self.model.term, self.rows(vector)
        return with_fluxes(term.cubes(rows, 1)[0], term.likeliest(rows)[1])

    def zone_fit(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What each radial zone's light is best multiplied by, under priors of 1 ± 1, and the zones' overlaps."""
        zones, term = self._zones(vector), self.model.term
        flat, weighted = zones.reshape(len(zones), -1), term.forward.operator.weighted(zones)
        gram = flat.astype(float) @ weighted.reshape(flat.shape).T.astype(float)
        pull = flat @ term.forward.operator.weighted_residual(zones.sum(0))[0].ravel()
        return 1 + self.norm.solves_brightness * np.linalg.solve(gram + np.eye(len(gram)), pull), gram

    def _zones(self, vector: np.ndarray) -> np.ndarray:
        forward, rows = self.model.term.forward, self.rows(vector)
        annuli = forward.renderer.annuli
        cubes = forward.renderer.cubes(forward.models(rows, 1).scaled(annuli.zone == np.arange(annuli.zones)[:, None]))
        return forward.operator.with_beam(cubes, forward.beam_changes(rows, annuli.zones))
