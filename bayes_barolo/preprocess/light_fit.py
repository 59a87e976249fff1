"""The likeliest light of a disc whose motions are held. It is linear, so one solve finds it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, ndimage, sparse
from scipy.sparse.linalg import splu

from ..measurement.operator import Operator
from ..models.render import Models, Renderer
from ..models.rings import DENSITY

_BLEND = (1 / 8, 3 / 4, 1 / 8)  # the quadratic spline's shares of a point that lies on a cell, along one axis
_BEST_SNR = 200.0  # of the whole galaxy: a map is fitted as if it were no brighter, since no simple disc is that good
_COVERED = 0.1  # of a cell: where the disc covers less, the map fades out
_LEAST_INFORMATION = 0.01  # (S/N)²: a cell whose flux the map could change by less is left to the disc
_ROUNDS = 4  # of learning the map's strength; later ones change little
_POOLING = 0.5  # beam sigmas, over which that strength is learnt: a clump may be unresolved
_INERTIA = 0.02  # where the data remove less of the prior's variance than this, the strength stays as it is
_WEAKEST = 0.1  # of the smooth disc: no real galaxy is smoother
_STRONGEST = 8.0  # of the light within a beam: light is positive, so the map cannot swing much further
GAIN_BY_CHANCE = 10.0  # in ln Z: a strength that is fitted to pure noise gains some too, and would fit it again


@dataclass(frozen=True)
class HeldDisc:
    """One model, to be rendered with any light. Cubes are (cell, channel)."""

    renderer: Renderer
    model: Models

    def with_amplitudes(self, amplitudes: np.ndarray) -> np.ndarray:
        """A cube for each row of (cube, zone), by which the radial zones' light is multiplied."""
        return self.renderer.cubes(self.model.scaled(amplitudes[:, self.renderer.annuli.zone]))

    @cached_property
    def zones(self) -> np.ndarray:
        return self.with_amplitudes(np.eye(self.renderer.annuli.zones))

    def unit_lines(self) -> np.ndarray:
        """Each cell's spectrum with a sum of 1, were the disc evenly bright."""
        even = self.model.repeated(1)
        even.tables[:, DENSITY] = 1
        (cube,) = self.renderer.cubes(even)
        flux = cube.sum(1, keepdims=True)
        return cube / np.hypot(flux, np.float32(_COVERED * _typical(flux) + 1e-30))


class SmoothLight:
    """An axisymmetric disc: each radial zone's light is multiplied by an amplitude whose prior is 1 ± 1.

    `noise` multiplies the variance of the data.
    """

    def __init__(self, operator: Operator, disc: HeldDisc, noise: float = 1.0) -> None:
        self.operator, self.noise, self._zones = operator, noise, disc.zones
        precision, count = self._overlaps() / noise, len(self._zones)
        precision[np.diag_indices_from(precision)] += 1
        self._factor = _cholesky(precision)
        scores = self._products(operator.weighted_residual(self._zones.sum(0))[0][None])[0] / noise
        self._found = linalg.cho_solve((self._factor, True), scores, check_finite=False)
        self.amplitudes = 1 + self._found[-count:]
        self.cube = self._best_cube()
        residual, chi2 = operator.weighted_residual(self.cube)
        self._residual, self.chi2 = residual / np.float32(noise), chi2 / noise
        # A map is integrated out, or a disc would gain by giving it more room. The few zones need not be.
        volume = np.log(self._factor.diagonal()[:-count]).sum()
        self.log_likelihood = float(-(self.chi2 + self._found @ self._found) / 2 - volume)

    def moved(self, disc: HeldDisc) -> tuple[np.ndarray, float]:
        """The changes in `cube` and in `log_likelihood` when this light is put on a slightly different disc."""
        change = self._on(disc) - self.cube
        return change, float(np.vdot(change, self._residual))

    def fisher(self, changes: np.ndarray) -> np.ndarray:
        """Of some changes to `cube`, less what the light can take up."""
        weighted = self.operator.weighted(changes) / np.float32(self.noise)
        absorbed = linalg.solve_triangular(self._factor, self._products(weighted).T, lower=True, check_finite=False)
        return changes.reshape(len(changes), -1) @ weighted.reshape(len(changes), -1).T - absorbed.T @ absorbed

    def zone_system(self) -> tuple[np.ndarray, np.ndarray]:
        """The zones' overlaps with each other and with the data, less what a map can take up."""
        root = self._factor[-len(self._zones) :, -len(self._zones) :]
        return root @ root.T - np.eye(len(root)), root @ root.T @ self.amplitudes - 1

    def _overlaps(self) -> np.ndarray:
        """Of the light's free parts with each other, under the noise. The zones come last."""
        return self._products(self.operator.weighted(self._zones))

    def _products(self, weighted: np.ndarray) -> np.ndarray:
        """Of some weighted cubes with each of those parts."""
        return (weighted.reshape(len(weighted), -1) @ self._zones.reshape(len(self._zones), -1).T).astype(float)

    def _best_cube(self) -> np.ndarray:
        return np.tensordot(self.amplitudes.astype(np.float32), self._zones, 1)

    def _on(self, disc: HeldDisc) -> np.ndarray:
        return disc.with_amplitudes(self.amplitudes[None])[0]


class FluxMap:
    """The prior of a free map before the beam: a flux in each cell, of 0 ± `strength`. That is learnt from the data,
    since clumps are anything but evenly spread.

    A cell's spectrum is a blend of the gas around it, by the renderer's spline. Scaling that would give a clump too
    broad a line, so the map scales the spectrum at the cell's own point, and `blend` mixes those again.
    """

    def __init__(self, operator: Operator, disc: HeldDisc) -> None:
        signal = operator.covariance.chi2(operator.data) - operator.covariance.expected_chi2
        # A map this free would explain any misfit by wild fine structure, so misfit must count as noise.
        self.operator, self.noise = operator, max(signal / _BEST_SNR**2, 1.0)
        along = [sparse.diags_array(_BLEND, offsets=[-1, 0, 1], shape=(n, n)) for n in operator.kept.shape]
        kept = np.flatnonzero(operator.kept)
        self.blend = sparse.kron(*along, "csr")[kept][:, kept].astype(np.float32)
        self.unblend = splu(self.blend.tocsc()).solve
        self.couplings = self.blend @ (self.blend @ operator.couplings).T  # between points
        self.strength, self.has_clumps = np.zeros(operator.cells), False
        self.clump_share = 0.0  # of the light, in the map and not the disc
        self.learn(disc)

    def learn(self, disc: HeldDisc) -> None:
        """Fits `strength`, going on from where it is."""
        smooth = self._pooled(disc.zones.sum((0, 2)), _POOLING)

        def light_under(strength: np.ndarray) -> ClumpyLight:
            self.strength = strength
            return ClumpyLight(self, disc)

        # At first it is half the light, and more than that where the disc is faint.
        strength = self.strength if self.strength.any() else np.sqrt(smooth * (smooth + _typical(smooth))) / 2
        for _ in range(_ROUNDS):
            # MacKay's update: the power found, over the share of the prior's variance that the data removed.
            light = light_under(strength)
            power, measured = (self._pooled(values, _POOLING) for values in (light.clumps**2, light.measured))
            present = np.maximum(self._pooled(light.cube.sum(1), 1.0), 0)
            strength = np.sqrt((power + _INERTIA * strength**2) / (measured + _INERTIA))
            strength = np.minimum(strength, smooth + _STRONGEST * present)
            # A galaxy with clumps has lesser structure between them too.
            self.clump_share = float(np.abs(light.clumps).sum() / disc.zones.sum())
            strength = np.maximum(strength, max(_WEAKEST, self.clump_share) * smooth)
        weak, learnt = (light_under(trial).log_likelihood for trial in (_WEAKEST * smooth, strength))
        self.has_clumps = learnt - weak > GAIN_BY_CHANCE
        self.strength = strength if self.has_clumps else _WEAKEST * smooth

    def _pooled(self, values: np.ndarray, length: float) -> np.ndarray:
        """Each cell's mean over a Gaussian of `length` beam sigmas."""
        kept, sigma = self.operator.kept, length * self.operator.instrument.resolution / self.operator.grid.spacing
        planes = np.zeros((2, *kept.shape))
        planes[:, kept] = values, np.ones(len(values))
        summed, weight = ndimage.gaussian_filter(planes, (0, sigma, sigma), mode="constant")[:, kept]
        return summed / weight


class ClumpyLight(SmoothLight):
    """The same disc plus a flux map, whose light has the disc's own spectrum at each point."""

    def __init__(self, flux_map: FluxMap, disc: HeldDisc) -> None:
        self._map, self._lines = flux_map, flux_map.unblend(disc.unit_lines())
        self._weighted_lines = flux_map.operator.along_spectrum(self._lines)
        power = np.sum(self._weighted_lines * self._lines, axis=1) * flux_map.couplings.diagonal()
        self._free = np.flatnonzero(power * flux_map.strength**2 > _LEAST_INFORMATION * flux_map.noise)
        self._strength = flux_map.strength[self._free]
        self._couplings = flux_map.couplings[np.ix_(self._free, self._free)] * np.outer(self._strength, self._strength)
        super().__init__(flux_map.operator, disc, flux_map.noise)

    @cached_property
    def clumps(self) -> np.ndarray:
        """Each cell's flux beyond the smooth disc's."""
        return self._at_cells(self._found[: len(self._free)] * self._strength)

    @property
    def measured(self) -> np.ndarray:
        """The share of the map's prior variance at each cell that the data remove."""
        return self._at_cells(np.maximum(1 - self._covariance.diagonal(), 0))  # the couplings are approximate

    def moved(self, disc: HeldDisc) -> tuple[np.ndarray, float]:
        lines = self._map.unblend(disc.unit_lines())
        change = self._on(disc) + self._clumps_with(lines) - self.cube
        growth = np.vdot((lines - self._lines)[self._free], self._volume_slopes)
        return change, float(np.vdot(change, self._residual) - growth)

    @cached_property
    def _covariance(self) -> np.ndarray:
        """Of the free cells' fluxes, in units of their strengths."""
        count = len(self._free)
        return linalg.cho_solve((self._factor[:count, :count], True), np.eye(count), check_finite=False)

    @cached_property
    def _volume_slopes(self) -> np.ndarray:
        """Against the free cells' lines."""
        return (self._covariance * self._couplings / self.noise) @ self._weighted_lines[self._free]

    def _overlaps(self) -> np.ndarray:
        with_zones = super()._overlaps()
        among = self._couplings * (self._weighted_lines[self._free] @ self._lines[self._free].T)
        return np.vstack([np.hstack([among, with_zones[:, : len(among)].T]), with_zones])

    def _products(self, weighted: np.ndarray) -> np.ndarray:
        by_cell = np.array([np.sum((self._map.blend @ one) * self._lines, axis=1)[self._free] for one in weighted])
        return np.hstack([by_cell * self._strength, super()._products(weighted)])

    def _best_cube(self) -> np.ndarray:
        return super()._best_cube() + self._clumps_with(self._lines)

    def _clumps_with(self, lines: np.ndarray) -> np.ndarray:
        return self._map.blend @ (lines * self.clumps[:, None])

    def _at_cells(self, values: np.ndarray) -> np.ndarray:
        whole = np.zeros(len(self._lines), np.float32)
        whole[self._free] = values
        return whole


def _typical(flux: np.ndarray) -> float:
    """The flux of the cells in which the light lies."""
    return float(np.average(flux, weights=flux + 1e-30))


def _cholesky(precision: np.ndarray) -> np.ndarray:
    """Rounding can leave a bright galaxy's overlaps indefinite, which the least of these ridges mends."""
    for ridge in (0.0, 1e-5, 1e-3):
        try:
            return linalg.cholesky(precision + np.diag(ridge * precision.diagonal()), lower=True, check_finite=False)
        except linalg.LinAlgError:
            continue
    return np.diag(np.sqrt(np.abs(precision.diagonal())))
