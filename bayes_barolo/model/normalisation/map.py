"""A free map of intrinsic flux, before the beam, integrated out exactly.

The flux at each lattice point is that of an axisymmetric disc plus a Gaussian random field. The field's
strength varies over the sky and is learnt from the data, because knots are anything but evenly spread.
"""

import numpy as np
from scipy import linalg, sparse

from ..operator import Forms, Operator
from ..render import Spectra
from .base import Normalisation, Prediction, conditional, marginal

_CORRELATION_LENGTH = 0.35  # of the field, in beam sigmas
_POOLING_LENGTH = 0.5  # over which its strength is learnt, in beam sigmas
_ROUNDS = 4
_INERTIA = 0.02  # where the data remove less of the prior's variance than this, the strength stays as it is
_WEAKEST = 0.1  # of the smooth disc
_STRONGEST = 8.0  # of the light within a beam: light is positive, so the field cannot swing much further
_LEAST_INFORMATION = 0.02  # modes with a lower (S/N)² are left out
_GAIN_FROM_KNOTS = 10.0  # in ln Z
_MOST_MODES = 250


class FluxMap(Normalisation):
    name = "map"
    has_map = True
    point_spacing = 0.55
    few_cells = 600

    def __init__(self, operator: Operator, zones: int) -> None:
        super().__init__(operator, zones)
        self.modes = np.zeros((operator.cells, 0), np.float32)
        self._faint = np.float32(1e-12)
        self.knot_share = 0.0  # of the light, in the field and not the disc
        self._strength: np.ndarray | None = None
        # A cell's spectrum is a blend of the gas around it. Scaling that would give a knot too broad a line,
        # so the blend is undone first, and put back by the beam.
        self._blend = _spline_blend(operator.kept)
        self._unblend = np.linalg.inv(self._blend.toarray()).astype(np.float32)
        self._unblend[np.abs(self._unblend) < 1e-9] = 0
        self._remembered: tuple[Forms | None, np.ndarray, np.ndarray] = (None, self._unblend, self._unblend)
        # Rounding grows with the square of the S/N, and would make ln L of a bright galaxy jitter.
        bright = operator.total_chi2 - operator.covariance.expected_chi2 > 2e5
        self._type = np.float64 if bright else np.float32

    @staticmethod
    def suits(beams: float, inc: float) -> bool:
        """Whether the map is the default for a galaxy of this area and inclination."""
        return beams <= 70 and inc <= 78

    def describe(self) -> str:
        """The summary's note on the map."""
        grid = self.operator.grid
        return f"Flux map: {self.operator.cells} cells of {grid.spacing:.3g} arcsec, in {self.modes.shape[1]} modes."

    def log_likelihood(self, spectra: Spectra, forms: Forms, clumpiness: float = 1.0) -> float:
        points, basis = self._basis(spectra)
        system = _projected(*self._point_system(points, forms), basis)
        return self.operator.constant + marginal(*system, *self._prior(clumpiness, basis))

    def predict(self, spectra: Spectra, forms: Forms, clumpiness: float = 1.0) -> Prediction:
        points, basis = self._basis(spectra)
        system = _projected(*self._point_system(points, forms), basis)
        amplitudes, root = conditional(*system, *self._prior(clumpiness, basis))
        intrinsic, maps = self._lit(points, basis, amplitudes), spectra.zone_maps(self.zones)
        return Prediction(
            intrinsic,
            self._observed(intrinsic, forms),
            basis @ amplitudes @ maps / np.maximum(maps.sum(0), 1e-30),
            lambda other: self._lit(*self._basis(other), amplitudes),
            lambda weighted: root @ (np.einsum("pc,pc->p", points, self._blend @ weighted) @ basis),
        )

    def system(self, spectra: Spectra, forms: Forms) -> tuple[np.ndarray, np.ndarray]:
        """The zones' overlaps with each other and with the data, less what the field can take up."""
        points, basis = self._basis(spectra)
        gram, overlap = _projected(*self._point_system(points, forms), basis)
        disc, field = slice(self.zones), slice(self.zones, None)
        taken = np.linalg.solve(gram[field, field] + np.eye(self.modes.shape[1]), gram[field, disc]).T
        return gram[disc, disc] - taken @ gram[field, disc], overlap[disc] - taken @ overlap[field]

    def learn(self, spectra: Spectra) -> None:
        """Fit the field's strength to the data, for the kinematics of `spectra`, and choose its modes."""
        operator, forms = self.operator, self.operator.nominal
        flux = spectra.zone_maps(self.zones).sum(1).astype(float)
        self._faint = np.float32(2e-4 * np.average(flux, weights=flux))
        x, y = np.tensordot(operator.grid.file_sky, [axis[operator.kept] for axis in operator.grid.pixels()], 1)
        squared = ((x[:, None] - x) ** 2 + (y[:, None] - y) ** 2) / operator.instrument.resolution**2
        pooling, beam_wide = _averaging(squared / _POOLING_LENGTH**2), _averaging(squared)
        pattern, smooth = _unit_field(squared, flux > 0), pooling @ flux
        strength = self._strength
        if strength is None:
            strength = 0.5 * np.sqrt(smooth * (smooth + np.average(smooth, weights=smooth)))
        system = self._point_system(self._basis(spectra)[0], forms)
        for _ in range(_ROUNDS):
            self.modes = (pattern * strength[:, None]).astype(np.float32)
            basis = self._basis(spectra)[1]
            amplitudes, root = conditional(*_projected(*system, basis), *self._prior(1.0, basis))
            # MacKay's update: the power found, over the share of the prior's variance that the data removed.
            found = (self.modes @ amplitudes[self.zones :]) ** 2
            measured = np.sum(pattern**2, axis=1) - np.sum((pattern @ root[:, self.zones :].T) ** 2, axis=1)
            variance = (pooling @ found + _INERTIA * strength**2) / (pooling @ np.maximum(measured, 0) + _INERTIA)
            present = np.maximum(beam_wide @ (flux * (basis @ amplitudes)), 0)
            strength = np.minimum(np.sqrt(variance), smooth + _STRONGEST * present)
            # A galaxy with knots has lesser structure between them too.
            self.knot_share = float(np.abs(self.modes @ amplitudes[self.zones :]).sum() / flux.sum())
            strength = np.maximum(strength, max(_WEAKEST, self.knot_share) * smooth)
        self._strength = strength
        # A strength fitted to pure noise still gains some evidence, and would fit that noise again.
        evidence = []
        for trial in (strength, _WEAKEST * smooth):
            self.modes = (pattern * trial[:, None]).astype(np.float32)
            basis = self._basis(spectra)[1]
            evidence.append(marginal(*_projected(*system, basis), *self._prior(1.0, basis)))
        if evidence[0] - evidence[1] > _GAIN_FROM_KNOTS:
            self.modes = (pattern * strength[:, None]).astype(np.float32)
        else:
            self.knot_share = 0.0
        information, directions = np.linalg.eigh(_projected(*system, self._basis(spectra)[1][:, self.zones :])[0])
        count = int(np.clip(np.sum(information > _LEAST_INFORMATION), 1, _MOST_MODES))
        self.modes = (self.modes @ directions[:, -count:]).astype(np.float32)

    def noise_excess(self, spectra: Spectra) -> float:
        """The reduced χ² where the galaxy is bright, as a power of two; 1 unless it is clearly more."""
        covariance, model = self.operator.covariance, self.predict(spectra, self.operator.nominal).model
        bright, white = model >= 0.2 * model.max(), covariance.whiten(self.operator.data - model)
        expected = max(bright.mean() * covariance.expected_chi2, 1.0)
        reduced = np.sum((white @ covariance.precision * white)[bright]) / expected
        return 2.0 ** round(np.log2(reduced)) if reduced > 1.5 + 6 / np.sqrt(expected) else 1.0

    def _prior(self, clumpiness: float, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        of_zone = np.arange(basis.shape[1]) < self.zones
        return of_zone * 1.0, np.where(of_zone, 1.0, clumpiness)

    def _basis(self, spectra: Spectra) -> tuple[np.ndarray, np.ndarray]:
        """The spectrum at each lattice point, and what each amplitude multiplies it by."""
        maps = spectra.zone_maps(self.zones)
        flux = maps.sum(1, keepdims=True)
        shares = (maps + np.float32(1e-12 / self.zones)) / (flux + np.float32(1e-12))
        points = self._unblend @ spectra.by_cell()
        # The field is in units of flux, whatever the disc: else shrinking the disc would be rewarded for
        # silencing it. It fades only where a point has no light of its own to speak of.
        own = points.sum(1, keepdims=True)
        per_flux = own / (own**2 + (0.2 * flux) ** 2 + self._faint**2)
        return points, np.concatenate([shares, self.modes * per_flux], axis=1)

    def _lit(self, points: np.ndarray, basis: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
        return self._blend @ (points * (basis @ amplitudes).astype(np.float32)[:, None])

    def _point_system(self, points: np.ndarray, forms: Forms) -> tuple[np.ndarray, np.ndarray]:
        """With noise that separates, two points overlap as their beams do, times as their spectra do."""
        known, quadratic, linear = self._remembered
        if known is not forms:
            blend = self._blend.astype(float)
            quadratic, linear = (blend @ (blend @ forms.quadratic).T).astype(self._type), blend @ forms.linear
            self._remembered = (forms, np.ascontiguousarray(quadratic), linear)
        points = points.astype(self._type, copy=False)
        gram = self.operator.along_spectrum(points) @ points.T
        gram *= quadratic
        return gram, np.einsum("pc,pc->p", points.astype(float), linear)


def _projected(gram: np.ndarray, overlap: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    basis = basis.astype(gram.dtype, copy=False)
    return (basis.T @ (gram @ basis)).astype(float), overlap @ basis


def _spline_blend(kept: np.ndarray) -> sparse.csr_array:
    """How the renderer shares a point that lies on a cell among that cell and its neighbours."""
    up, across = (
        sparse.diags_array([0.125, 0.75, 0.125], offsets=[-1, 0, 1], shape=(size, size)) for size in kept.shape
    )
    cells = np.flatnonzero(kept)
    return sparse.csr_array(sparse.kron(up, across), dtype=np.float32)[cells][:, cells]


def _averaging(squared: np.ndarray) -> np.ndarray:
    weights = np.exp(-0.5 * np.minimum(squared, 200))
    return weights / weights.sum(1, keepdims=True)


def _unit_field(squared: np.ndarray, lit: np.ndarray) -> np.ndarray:
    """A matrix that turns independent unit amplitudes into a smooth field of unit variance on the lit cells."""
    length = _CORRELATION_LENGTH
    while True:
        covariance = np.exp(-0.5 * np.minimum(squared[np.ix_(lit, lit)] / length**2, 80))
        factor, order, rank, _ = linalg.lapack.dpstrf(covariance, tol=0.05, lower=1)
        if rank <= 2 * _MOST_MODES:
            break
        length *= 1.1 * np.sqrt(rank / (2 * _MOST_MODES))
    pattern = np.zeros((len(lit), rank))
    pattern[np.flatnonzero(lit)[order - 1]] = np.tril(factor)[:, :rank]
    return np.where(np.abs(pattern) > 1e-7, pattern, 0)
