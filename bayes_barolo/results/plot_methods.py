"""The plot methods of results. They import matplotlib when called, so that a plain fit starts quickly."""

import gc
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._units import as_float
from ..data.visibilities import Visibilities
from ..errors import OptionError, ResultError
from ..quantities import QUANTITIES
from . import figures, saving
from .fields import PathLike, PosteriorFields, ResultFields
from .line_flux import global_profile, photometry_of
from .staging import write_files
from .surface_density import surface_density

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, SubFigure

    from .plots.canvas import Canvas

_OF_ALL_TRACERS = ("corner", "traces", "mass_model")
_PROFILE_POINTS = 120


def _canvas(path: PathLike | None, fig: Any, ax: Any = None) -> "Canvas":
    from .plots.canvas import Canvas

    return Canvas(path, fig, ax)


def _collect_after(plot: Callable[[Path], object], path: Path) -> None:
    """A figure is so many objects that Python would search all its memory for garbage several times while it grows."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        plot(path)
    finally:
        if was_on:
            gc.collect(0)
            gc.enable()


def _chosen(given: Sequence[str] | str, allowed: Collection[str], option: str) -> list[str]:
    names = given.replace(",", " ").split() if isinstance(given, str) else list(given)
    if not names or not set(names) <= set(allowed):
        raise OptionError(f"{option} must be one or more of {', '.join(allowed)}, not {given!r}.")
    return names


class ResultPlots(ResultFields):
    """The plots of any result."""

    def save_plots(self, folder: PathLike, overwrite: bool = False) -> list[Path]:
        """Write every plot that applies as PNG, and return the paths.

        Parameters
        ----------
        folder : path-like
            It is made if need be.
        overwrite : bool
            Replace files of the same names.
        """
        files = {f"{name}.png": partial(_collect_after, plot) for name, plot in self._plots().items()}
        return write_files(folder, files, overwrite, slow=self.options.get("workers") != 1)

    def _plots(self) -> dict[str, Callable[[Path], object]]:
        names = figures.PLOTS_OF_ANY + figures.PLOTS_OF_FLUX * bool(self.photometry)
        return {name: getattr(self, f"plot_{name}") for name in names}

    def plot_rings(
        self,
        path: PathLike | None = None,
        *,
        names: Sequence[str] | str | None = None,
        fig: "Figure | SubFigure | None" = None,
        ax: "Axes | Sequence[Axes] | None" = None,
        radius_unit: str = "arcsec",
        color: Any = None,
        label: str | None = None,
    ) -> "Figure":
        """The ring parameters against radius, with a panel for each.

        Parameters
        ----------
        names : list of str, optional
            The ring parameters to show, such as "inc". By default those that were fitted, and the main fixed ones.
        fig : matplotlib.figure.Figure or SubFigure, optional
            An empty figure, or an earlier plot of the same parameters to draw over.
        ax : matplotlib.axes.Axes or list of them, optional
            One for each of `names`.
        radius_unit, color, label : optional
            As for `plot_rotation_curve`.
        """
        from .plots.rings import plot_rings, usual_names

        fit = figures.as_fit(self).in_unit(radius_unit)
        names = usual_names(fit) if names is None else _chosen(names, QUANTITIES, "names")
        return plot_rings(fit, names, _canvas(path, fig, ax), color, label)

    def plot_rotation_curve(
        self,
        path: PathLike | None = None,
        *,
        fig: "Figure | SubFigure | None" = None,
        ax: "Axes | Sequence[Axes] | None" = None,
        radius_unit: str = "arcsec",
        color: Any = None,
        label: str | None = None,
    ) -> "Figure":
        """The rotation curve, with the dispersion in a panel below it.

        After a fit with `side="each"` it also shows the approaching and the receding side.

        Parameters
        ----------
        fig : matplotlib.figure.Figure or SubFigure, optional
            An empty figure, or an earlier rotation curve to draw over.
        ax : matplotlib.axes.Axes or list of two, optional
            One axes gets the rotation curve alone. A second gets the dispersion.
        radius_unit : str
            "arcsec", or "kpc" if the fit has a distance or a redshift.
        color : matplotlib colour, optional
            By default the first of the style's colours that no other fit in the panel has.
        label : str, optional
            This fit's name in the legend.
        """
        from .plots.rings import plot_rings

        fit, canvas = figures.as_fit(self).in_unit(radius_unit), _canvas(path, fig, ax)
        names = ["vrot"] if len(canvas.given_axes) == 1 else ["vrot", "vdisp"]
        return plot_rings(fit, names, canvas, color, label, first_stage=False)

    def plot_surface_density(
        self,
        path: PathLike | None = None,
        *,
        conversion: Any = None,
        line: str | None = None,
        fig: "Figure | SubFigure | None" = None,
        ax: "Axes | None" = None,
        radius_unit: str = "arcsec",
        color: Any = None,
        label: str | None = None,
    ) -> "Figure":
        """The face-on surface density against radius, or the surface brightness if the gas mass is not known.

        Parameters
        ----------
        conversion, line : optional
            As for `surface_density`.
        fig, ax, radius_unit, color, label : optional
            As for `plot_rotation_curve`.
        """
        from .plots.profiles import plot_surface_density

        radius = np.linspace(0, photometry_of(self)["radius"][-1], _PROFILE_POINTS)
        draws, fit = surface_density(self, radius, conversion, line=line), figures.as_fit(self)
        shown = fit.in_unit(radius_unit)
        radius = radius if shown is fit else radius * fit.kpc_per_arcsec
        return plot_surface_density(shown, radius, draws, _canvas(path, fig, ax), color, label)

    def plot_global_profile(
        self, path: PathLike | None = None, *, fig: "Figure | SubFigure | None" = None, ax: "Axes | None" = None
    ) -> "Figure":
        """The flux density of the whole galaxy against velocity: the data with their noise, and a smooth disc's."""
        from .plots.profiles import plot_global_profile

        return plot_global_profile(global_profile(self), _canvas(path, fig, ax))

    def plot_channels(self, path: PathLike | None = None, *, fig: "Figure | SubFigure | None" = None) -> "Figure":
        """Channel maps of the data, under the contours of the data and the model."""
        from .plots.maps import plot_channels

        figures.require_suited(self, "channels")
        return plot_channels(figures.as_fit(self), _canvas(path, fig))

    def plot_pv(
        self,
        path: PathLike | None = None,
        *,
        axis: str | None = None,
        pa: Any = None,
        fig: "Figure | SubFigure | None" = None,
        ax: "Axes | Sequence[Axes] | None" = None,
    ) -> "Figure":
        """Position-velocity slices along the major and minor axes, with the projected rotation curve.

        Parameters
        ----------
        axis : str, optional
            "major" or "minor", for that slice alone. By default both, or the major axis if `ax` is one axes.
        pa : float or Quantity, optional
            The position angle of a straight major axis, in degrees. By default the slices follow the position angle
            of each ring, so in a warped disc they bend.
        fig : matplotlib.figure.Figure or SubFigure, optional
            An empty figure.
        ax : matplotlib.axes.Axes or list of two, optional
            One for each slice.
        """
        from .plots.pv import TURNS, plot_pv

        figures.require_suited(self, "pv")
        canvas = _canvas(path, fig, ax)
        names = list(TURNS)[: len(canvas.given_axes) or None] if axis is None else _chosen(axis, TURNS, "axis")
        return plot_pv(figures.as_fit(self), names, None if pa is None else as_float(pa, "deg", "pa"), canvas)

    def plot_moments(self, path: PathLike | None = None, *, fig: "Figure | SubFigure | None" = None) -> "Figure":
        """Moment maps of the data and the model, and their difference."""
        from .plots.maps import plot_moments

        figures.require_suited(self, "moments")
        return plot_moments(figures.as_fit(self), _canvas(path, fig))


class PosteriorPlots(PosteriorFields, ResultPlots):
    """The further plots of a posterior."""

    def _plots(self) -> dict[str, Callable[[Path], object]]:
        wanted = {"corner": True, "spectra": True, "predictive": True, "traces": self.chains is not None}
        wanted |= {"flux_map": self.flux_map is not None, "mass_model": self.mass is not None}
        wanted |= {"source": self.magnification is not None, "slit": not self.cube._has_maps}
        wanted["visibilities"] = isinstance(self.cube, Visibilities)
        plots = super()._plots() | {name: getattr(self, f"plot_{name}") for name in wanted if wanted[name]}
        plots = {name: plot for name, plot in plots.items() if name not in figures.unsuited(self)}
        others: Sequence[Any] = self.tracers[1:]
        for number, tracer in enumerate(others, start=1):
            own = [(name, plot) for name, plot in tracer._plots().items() if name not in _OF_ALL_TRACERS]
            plots |= {f"{saving.TRACER}{number}/{name}": plot for name, plot in own}
        return plots

    def plot_corner(
        self,
        path: PathLike | None = None,
        *,
        names: Sequence[str] | str | None = None,
        radius: Any = None,
        truths: Mapping[str, Any] | Sequence[float] | None = None,
        fig: "Figure | SubFigure | None" = None,
        figure: "Figure | SubFigure | None" = None,
        label: str | None = None,
        **options: Any,
    ) -> "Figure":
        """The distribution of each quantity, and smooth contours of each pair.

        Parameters
        ----------
        names : list of str, optional
            Parameters, and derived quantities such as "v_over_sigma". "vrot" stands for all of its rings, and "all"
            for every parameter. By default at most eight quantities that a paper would quote.
        radius : float or Quantity, optional
            Where the derived quantities that depend on radius are taken, as for `v_at`.
        truths : dict or list, optional
            Values to mark: by name, or one for each of `names`, or of the parameters before the departures'.
        fig, figure : matplotlib.figure.Figure or SubFigure, optional
            An empty figure, or an earlier corner plot to draw over. The two names mean the same.
        label : str, optional
            This posterior's name in the legend. By default the cube's and the method's.
        **options
            `color`, `levels`, `fill_contours`, `labels` and `truth_color`, as in the `corner` package. With any of
            that package's other options, such as `bins`, it draws its histograms in place of the smooth estimates.
        """
        from .plots import choice
        from .plots.corner import names_in, plot_corner, room_for

        fig = figure if fig is None else fig
        if "ax" in options:
            raise OptionError("A corner plot needs a whole figure. Give fig=..., or a part from fig.subfigures().")
        room = room_for(_canvas(path, fig))
        asked = (names_in(fig) or None) if names is None else names
        shown = choice.default_names(self, room) if asked is None else choice.spelled_out(self, asked)
        samples = choice.as_samples(self, shown, radius, label)
        return plot_corner(samples, choice.true_values(self, samples, truths, names is not None), path, fig, options)

    def plot_traces(
        self,
        path: PathLike | None = None,
        *,
        names: Sequence[str] | str = "all",
        fig: "Figure | SubFigure | None" = None,
    ) -> "Figure":
        """Each parameter against step for emcee, or else against the number of the sample.

        Parameters
        ----------
        names : list of str
            The sampled parameters to show, as for `plot_corner`.
        """
        from .plots import choice
        from .plots.traces import plot_traces

        shown = _chosen(choice.spelled_out(self, names), self.names, "names")
        chains = self.samples[None] if self.chains is None else self.chains
        chains = chains[..., [self.names.index(name) for name in shown]]
        return plot_traces(choice.as_samples(self, shown), chains, self.chains is not None, _canvas(path, fig))

    def plot_spectra(self, path: PathLike | None = None, *, fig: "Figure | SubFigure | None" = None) -> "Figure":
        """Spectra along the major axis, against models drawn from the posterior."""
        from .plots.spectra import plot_spectra

        spectra = self.aperture_offsets, self.aperture_velocity, self.aperture_data, self.aperture_models
        return plot_spectra(figures.as_fit(self), *spectra, _canvas(path, fig))

    def plot_predictive(
        self, path: PathLike | None = None, *, seed: int = 0, fig: "Figure | SubFigure | None" = None
    ) -> "Figure":
        """A posterior predictive check: the data beside draws of the model with noise like the cube's own.

        Position-velocity cuts along both axes, and the galaxy's spectrum. Each draw is the model of one sample.
        A loaded result holds only the best model, so there the draws differ in their noise alone.

        Parameters
        ----------
        seed : int
            For the draws.
        """
        from .plots.spectra import plot_predictive
        from .replicas import replicas

        figures.require_suited(self, "predictive")
        return plot_predictive(figures.as_fit(self), replicas(self, np.random.default_rng(seed)), _canvas(path, fig))

    def plot_flux_map(self, path: PathLike | None = None, *, fig: "Figure | SubFigure | None" = None) -> "Figure":
        """The recovered flux before the beam, beside the observed flux. It needs `norm="map"`."""
        from .plots.maps import plot_flux_map

        figures.require_suited(self, "flux_map")
        if self.flux_map is None:
            raise ResultError(
                f"A fit with the {self.norm} normalisation has no flux map. Give norm='map' (--norm map)."
            )
        return plot_flux_map(figures.as_fit(self), self.flux_map, _canvas(path, fig))

    def plot_source(self, path: PathLike | None = None, *, fig: "Figure | SubFigure | None" = None) -> "Figure":
        """The images with the critical curves, beside the source with the caustics and the beam that it is seen by."""
        from .plots.source import plot_source

        if self.magnification is None:
            raise ResultError("This fit has no source plane. Give it a lens (--lens).")
        return plot_source(figures.as_fit(self), _canvas(path, fig))

    def plot_slit(self, path: PathLike | None = None, *, fig: "Figure | SubFigure | None" = None) -> "Figure":
        """A slit's spectrum, the model and the residual. In a joint fit, each of `tracers` plots its own."""
        from .plots.spectra import plot_slit

        if self.cube._has_maps:
            raise ResultError(f"{self.cube.name} is a cube, not a slit. Use plot_pv.")
        return plot_slit(figures.as_fit(self), _canvas(path, fig))

    def plot_visibilities(self, path: PathLike | None = None, *, fig: "Figure | SubFigure | None" = None) -> "Figure":
        """The dirty data, model and residual, and the visibilities against the length of the baseline."""
        from .plots.visibilities import plot_visibilities

        if not isinstance(self.cube, Visibilities):
            raise ResultError(f"{self.cube.name} was not fitted as visibilities. Read them with Visibilities.read.")
        return plot_visibilities(figures.as_fit(self), _canvas(path, fig))

    def plot_mass_model(
        self,
        path: PathLike | None = None,
        *,
        rings: ResultFields | None = None,
        fig: "Figure | SubFigure | None" = None,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """The circular velocity of each component and of all, with 68% bands. It needs a fit with `mass`.

        Parameters
        ----------
        rings : Result, optional
            A fit with free rings, whose circular velocities are drawn as points. They are corrected for pressure
            by this model's formula.
        """
        from .plots.mass_model import plot_mass_model

        if rings is not None and not isinstance(rings, ResultFields):
            raise OptionError(f"rings must be the result of another fit, not {type(rings).__name__}.")
        return plot_mass_model(self, rings, _canvas(path, fig, ax))
