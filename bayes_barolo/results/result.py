"""The results of a fit. Methods import their workers when called, so that a plain fit starts quickly."""

import os
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.table import Table
from astropy.units import Quantity

from ..data import Cube
from . import derived, distances, naming

if TYPE_CHECKING:
    from collections.abc import Mapping, Sequence
    from typing import Self

    from matplotlib.figure import Figure

PathLike = str | os.PathLike[str]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """A fitted disc. Make one with `fit` or `load`.

    Each plot returns its figure, and also writes it if given a path. Derived quantities are single values
    here, and one value a sample in a `Posterior`. Their `radius` is in arcsec, or is a quantity, which may
    be a length such as kpc; it defaults to `default_radius`.
    """

    method: str
    rings: Table
    cube: Cube
    model: Cube
    mask: np.ndarray
    options: dict[str, Any]  # as given, in a form that JSON can hold
    seed: int
    norm: str
    free: list[str]
    guesses: dict[str, float]  # starting values that were estimated, not given
    notes: list[str]  # what was chosen or assumed
    warnings: list[str]  # why the result may be wrong
    first_stage: Table | None = None  # of a two-stage simplex fit

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {self.cube.name!r}: {self.method}, {len(self.rings)} rings>"

    def __str__(self) -> str:
        return self.summary()

    def summary(self) -> str:
        """What was read, guessed and assumed, the rings, and how far to trust them."""
        from .summary import summarise

        return summarise(self)

    @property
    def residual(self) -> Cube:
        """The data less the model."""
        return replace(self.cube, data=self.cube.data - self.model.data)

    def save(self, folder: PathLike, overwrite: bool = False) -> Path:
        """Write everything to `folder` in open formats, for `load`. Call `save_plots` afterwards."""
        from .storage import save

        return save(self, folder, overwrite)

    def save_plots(self, folder: PathLike, overwrite: bool = False) -> list[Path]:
        """Write every plot that applies as PNG, and return the paths."""
        from .gallery import save_plots

        return save_plots(self, folder, overwrite)

    def plot_rings(self, path: PathLike | None = None) -> "Figure":
        """The ring parameters against radius."""
        from ..plots.rings import plot_rings

        return plot_rings(self, path)

    def plot_rotation_curve(self, path: PathLike | None = None) -> "Figure":
        """The rotation curve and the dispersion."""
        from ..plots.rings import plot_rotation_curve

        return plot_rotation_curve(self, path)

    def plot_channels(self, path: PathLike | None = None) -> "Figure":
        """Channel maps of the data, under the model's contours."""
        from ..plots.channels import plot_channels

        return plot_channels(self, path)

    def plot_pv(self, path: PathLike | None = None) -> "Figure":
        """Position-velocity slices along the major and minor axes."""
        from ..plots.pv import plot_pv

        return plot_pv(self, path)

    def plot_moments(self, path: PathLike | None = None) -> "Figure":
        """Moment maps of the data and the model, and their difference."""
        from ..plots.moments import plot_moments

        return plot_moments(self, path)

    @property
    def default_radius(self) -> Quantity:
        """The centre of the outermost ring that the data constrain."""
        return Quantity(derived.default_radius(self), "arcsec")

    def radius_kpc(self, distance: Any = None, cosmology: Any = None) -> Quantity:
        """The rings' radii, at `distance` (Mpc), or else at the redshift (Planck18 by default)."""
        return self.rings["radius"].quantity * distances.kpc_per_arcsec(self, distance, cosmology)

    def v_at(self, radius: Any = None, distance: Any = None, cosmology: Any = None) -> Quantity:
        """The rotation velocity."""
        return derived.rotation(self, derived.in_arcsec(self, radius, distance, cosmology))

    def mean_vdisp(self) -> Quantity:
        """The intrinsic dispersion, averaged over the rings that hold emission."""
        return derived.mean_dispersion(self)

    def v_over_sigma(self, radius: Any = None, distance: Any = None, cosmology: Any = None) -> Quantity:
        """`v_at(radius)` over `mean_vdisp()`."""
        return derived.v_over_sigma(self, derived.in_arcsec(self, radius, distance, cosmology))

    def circular_velocity(self, radius: Any = None, distance: Any = None, cosmology: Any = None) -> Quantity:
        """The rotation velocity corrected for asymmetric drift."""
        return derived.circular_velocity(self, derived.in_arcsec(self, radius, distance, cosmology))

    def dynamical_mass(self, radius: Any = None, distance: Any = None, cosmology: Any = None) -> Quantity:
        """The mass within `radius` if it is spherical: Vc² R / G."""
        radii = derived.in_arcsec(self, radius, distance, cosmology)
        return derived.dynamical_mass(self, radii, distances.kpc_per_arcsec(self, distance, cosmology))

    def with_circular_velocity(self) -> "Self":
        """The same result, with `vcirc` and its interval in the ring table."""
        return replace(self, rings=derived.rings_with_circular_velocity(self))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Posterior(Result):
    """A result with posterior samples, which include the allowance for model misfit."""

    names: list[str]
    units: list[str]
    priors: dict[str, str]
    samples: np.ndarray  # (sample, parameter)
    chains: np.ndarray | None  # emcee's own (walker, step, parameter); flattened, it lines up with `samples`
    diagnostics: Table  # one row a parameter
    statistics: dict[str, Any]  # goodness of fit, misfit, and the sampler's own figures
    upper_limits: dict[str, float] = field(default_factory=dict)  # 95%, for parameters consistent with zero
    data_id: str  # equal for runs that saw the same voxels with the same noise
    profile_radius: np.ndarray  # arcsec, from zero to the last ring's outer edge
    profiles: dict[str, np.ndarray]  # vrot, vdisp, inc and density, as (sample, radius)
    flux_map: np.ndarray | None  # (y, x) before the beam, in the cube's unit times km/s, with norm="map"
    # Mean spectra in apertures along the major axis, at `aperture_offsets` arcsec.
    aperture_offsets: np.ndarray
    aperture_velocity: np.ndarray
    aperture_data: np.ndarray  # (aperture, channel)
    aperture_models: np.ndarray  # (posterior draw, aperture, channel)
    ring_samples: dict[str, np.ndarray] = field(default_factory=dict)  # (sample, ring)
    verdict: str | None = None
    verdict_evidence: dict[str, float] = field(default_factory=dict)  # ln Z, less the disc's
    verdict_reason: str = ""
    departures: dict[str, str] = field(default_factory=dict)  # what the data show of each
    reference_radius: float | None = None  # arcsec, at which a single vdisp, inc and pa hold
    base_parameters: int | None = None  # how many of `names` come before the departures'
    mass: Any = None
    tracers: tuple["Posterior", ...] = ()

    def __getitem__(self, name: str) -> np.ndarray:
        """One parameter's samples. One that is free ring by ring, such as "vrot", gives (sample, ring)."""
        if name in self.ring_samples and name not in naming.grouped(self.names):
            return self.ring_samples[name].copy()
        return self.samples[:, naming.columns_of(self.names, name)].copy()

    def __contains__(self, name: object) -> bool:
        return name in self.names or name in naming.grouped(self.names) or name in self.ring_samples

    @property
    def log_evidence(self) -> float | None:
        """ln Z, from dynesty only."""
        return self.statistics.get("log_evidence")

    @property
    def log_evidence_error(self) -> float | None:
        return self.statistics.get("log_evidence_error")

    def to_arviz(self) -> Any:
        """The samples in the installed ArviZ's own container."""
        from .inference_data import to_arviz

        return to_arviz(self)

    def plot_corner(
        self,
        path: PathLike | None = None,
        *,
        names: "Sequence[str] | str | None" = None,
        truths: "Mapping[str, Any] | Sequence[float] | None" = None,
    ) -> "Figure":
        """The parameters in pairs. `names` picks some; "vrot" stands for all of its rings."""
        from ..plots.corner import plot_corner

        columns = naming.chosen_columns(self.names, names)
        return plot_corner(self, columns, naming.true_values(self, columns, truths), path)

    def plot_traces(self, path: PathLike | None = None) -> "Figure":
        """Each parameter against step for emcee, or else against the number of the sample."""
        from ..plots.traces import plot_traces

        return plot_traces(self, path)

    def plot_spectra(self, path: PathLike | None = None) -> "Figure":
        """Spectra along the major axis, against models drawn from the posterior."""
        from ..plots.spectra import plot_spectra

        return plot_spectra(self, path)

    def plot_flux_map(self, path: PathLike | None = None) -> "Figure":
        """The recovered flux before the beam, beside the observed flux. It needs norm="map"."""
        from ..plots.moments import plot_flux_map

        return plot_flux_map(self, path)
