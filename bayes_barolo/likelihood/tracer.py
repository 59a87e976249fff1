"""A galaxy as one observation sees it."""

from dataclasses import dataclass

import numpy as np

from ..models.annuli import Annuli
from ..models.galaxy.galaxy import Galaxy, Rows
from ..models.normalisation import Normalisation
from ..models.operator import Operator
from .detection import Detection
from .observation import Observation
from .options import ModelOptions
from .problem import ObservationModel


@dataclass(frozen=True)
class Tracer:
    """All that is settled for one cube before a back end runs. Cubes are of cells, in units of the noise."""

    detection: Detection
    options: ModelOptions
    free: tuple[str, ...]
    norm: Normalisation
    observation: Observation
    galaxy: Galaxy
    model: ObservationModel
    reference_scales: dict[str, np.ndarray]  # draws of the sizes of the discrepancy that the reference model leaves

    @property
    def operator(self) -> Operator:
        return self.model.term.forward.weighting.operator

    @property
    def annuli(self) -> Annuli:
        return self.model.term.forward.renderer.annuli

    def own(self, vectors: np.ndarray) -> np.ndarray:
        """The galaxy's part of the likelihood's vectors."""
        return vectors[..., self.model.places]

    def rows(self, vector: np.ndarray) -> Rows:
        return self.model.rows(vector[None])

    def smooth(self, vector: np.ndarray) -> np.ndarray:
        return self._zones(vector).sum(0)

    def intrinsic(self, vector: np.ndarray) -> np.ndarray:
        """With the brightness that best fits. The lines stay the disc's own, so the residuals show its misfit."""
        if not self.norm.has_map:
            return np.tensordot(self.zone_fit(vector)[0].astype(np.float32), self._zones(vector), 1)
        term, rows = self.model.term, self.rows(vector)
        plain = term.cubes(rows, 1)[0]
        flux, wanted = plain.sum(1), term.likeliest(rows)[1].sum(1)
        return plain * (1 + (wanted - flux) / (flux + np.float32(1e-4) * flux.max()))[:, None]

    def zone_fit(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What each radial zone's light is best multiplied by, under priors of 1 ± 1, and the zones' overlaps."""
        zones, term = self._zones(vector), self.model.term
        flat, weighted = zones.reshape(len(zones), -1), term.forward.weighting(zones)
        gram = flat.astype(float) @ weighted.reshape(flat.shape).T.astype(float)
        pull = flat @ term.forward.weighting.operator.weighted_residual(zones.sum(0))[0].ravel()
        return 1 + self.norm.solves_brightness * np.linalg.solve(gram + np.eye(len(gram)), pull), gram

    def _zones(self, vector: np.ndarray) -> np.ndarray:
        forward, rows = self.model.term.forward, self.rows(vector)
        annuli = forward.renderer.annuli
        cubes = forward.renderer.cubes(forward.models(rows, 1).scaled(annuli.zone == np.arange(annuli.zones)[:, None]))
        return forward.weighting.with_beam(cubes, forward.beam_changes(rows, annuli.zones))
