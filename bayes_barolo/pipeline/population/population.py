"""What is found of a population. Methods import what draws when called."""

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.table import Table

from ..._units import as_float
from ..._version import __version__
from ...errors import OptionError
from ...results.fields import PathLike
from ...results.text import printable, rounded
from . import storage
from .hierarchy import DEGREES_OF_FREEDOM

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WIDTH = 110


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Population:
    """The posterior of a sample's relation. Make one with `fit_population` or `load`.

    `pop["mean"]`, `pop["scatter"]` and `pop["slope"]` give samples. The mean is at x = 0. With `log`, they and the
    galaxies' values are in log10.

    Attributes
    ----------
    names : list of str
        "mean", "slope" if there is an `x`, and "scatter".
    samples : ndarray
        (sample, parameter), equally weighted.
    galaxies : astropy.table.Table
        One row a galaxy. `alone` is the median of its own posterior and `value` that under the population, each with
        a 68% interval. `carrying_samples` and `variance` say how well its samples give its ln L. `influence` is how
        many sigmas the answer moves without it; a large one is underestimated.
    galaxy_samples : ndarray
        (sample, galaxy): each galaxy's posterior under the population, drawn jointly with `samples`.
    label, unit, x_label : str
        The quantity's name and unit, and the name of `x`.
    log, heavy_tails : bool
        As given. With `heavy_tails`, the scatter is the scale of Student's t.
    seed : int
        The same seed gives the same result.
    statistics : dict
        The Monte-Carlo variance of the total ln L, and the effective number of `samples`.
    notes, warnings : list of str
        What was assumed, and why the result may be wrong.
    """

    names: list[str]
    samples: np.ndarray
    galaxies: Table
    galaxy_samples: np.ndarray
    label: str
    unit: str
    x_label: str
    log: bool
    heavy_tails: bool
    seed: int
    statistics: dict[str, float]
    notes: list[str]
    warnings: list[str]

    def __repr__(self) -> str:
        return f"<Population of {len(self.galaxies)} galaxies: {self._title}>"

    def __str__(self) -> str:
        return self.summary()

    def __contains__(self, name: object) -> bool:
        return name in self.names

    def __getitem__(self, name: str) -> np.ndarray:
        """The samples of "mean", "slope" or "scatter"."""
        if name not in self.names:
            advice = "A slope needs x (--x)." if name == "slope" else f"Choose from {', '.join(self.names)}."
            raise OptionError(f"This population has no {name!r}. {advice}")
        return self.samples[:, self.names.index(name)].copy()

    def galaxy(self, which: str | int) -> np.ndarray:
        """One galaxy's samples under the population, in log10 with `log`.

        Parameters
        ----------
        which : str or int
            Its name, or its row in `galaxies`, counted from 0.
        """
        names = list(self.galaxies["name"])
        if which not in names and which not in range(len(names)):
            raise OptionError(f"There is no galaxy {which!r}. Give a name or a row of the table `galaxies`.")
        return self.galaxy_samples[:, names.index(which) if isinstance(which, str) else which].copy()

    def share_above(self, threshold: Any) -> np.ndarray:
        """Samples of the share of these galaxies whose true value is over a threshold.

        Parameters
        ----------
        threshold : float or Quantity
            A value of the quantity itself, not its log10.
        """
        level = as_float(threshold, self.unit, "threshold")
        return np.mean((10**self.galaxy_samples if self.log else self.galaxy_samples) > level, axis=1)

    def summary(self) -> str:
        """The medians and 68% intervals, what was assumed, and how far to trust them."""
        shape = f"Student's t scatter ({DEGREES_OF_FREEDOM} degrees)" if self.heavy_tails else "Gaussian scatter"
        line = f"mean + slope * {self.x_label}" if "slope" in self else "mean"
        lines = [f"{len(self.galaxies)} galaxies: {self._title} = {line}, with {shape}", ""]
        for name, unit in zip(self.names, self._units):
            low, middle, high = np.quantile(self[name], [0.16, 0.5, 0.84])
            value, down, up = rounded(middle, low, high)
            lines.append(f"  {name:<8}{value:>9} -{down} +{up} {unit}".rstrip())
        if np.quantile(self["scatter"], 0.01) < 0.1 * np.median(self["scatter"]):
            lines.append(f"  The scatter may be zero: it is under {np.quantile(self['scatter'], 0.95):.3g} (95%).")
        lines += ["", f"The Monte-Carlo variance of ln L is {self.statistics['log_likelihood_variance']:.2f}."]
        for text in (*self.notes, *(f"Warning: {warning}" for warning in self.warnings)):
            lines += textwrap.wrap(text, _WIDTH, subsequent_indent="  ", break_on_hyphens=False)
        return "\n".join(map(printable, lines))

    def save(self, folder: PathLike, overwrite: bool = False) -> Path:
        """Write everything in open formats, for `load`, and return the folder.

        Parameters
        ----------
        folder : path-like
            It is made if need be.
        overwrite : bool
            Replace an earlier population.
        """
        folder = Path(folder).expanduser()
        storage.write(vars(self), self.summary(), folder, overwrite)
        return folder

    def to_arviz(self) -> Any:
        """The samples in the installed ArviZ's own container.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            The group `posterior` holds one chain of the parameters, and of each galaxy's `value`.
        """
        import arviz
        import xarray as xr

        variables: dict[str, Any] = {name: (("chain", "draw"), self[name][None]) for name in self.names}
        variables["value"] = (("chain", "draw", "galaxy"), self.galaxy_samples[None].copy())
        coordinates = {"chain": [0], "draw": np.arange(len(self.samples)), "galaxy": list(self.galaxies["name"])}
        about = {"inference_library": "bayes_barolo", "inference_library_version": __version__, "quantity": self._title}
        groups: dict[str, Any] = {"posterior": xr.Dataset(variables, coordinates, about)}
        return arviz.InferenceData(**groups) if arviz.__version__.startswith("0.") else xr.DataTree.from_dict(groups)

    def plot_relation(self, path: PathLike | None = None) -> "Figure":
        """The galaxies, alone and under the population, against `x` or else their rank, with the relation.

        Parameters
        ----------
        path : path-like, optional
            Also write the figure here. The suffix sets the format.
        """
        from ...results.plots.population import plot_relation

        found = {name: self[name] for name in self.names}
        return plot_relation(self.galaxies, found, self.label, self.unit, self.log, self.x_label, path)

    def plot_corner(
        self, path: PathLike | None = None, *, truths: Mapping[str, float] | None = None, **options: Any
    ) -> "Figure":
        """The parameters in pairs, drawn by the `corner` package.

        Parameters
        ----------
        path : path-like, optional
            Also write the figure here. The suffix sets the format.
        truths : dict, optional
            Values to mark, by name.
        **options
            For `corner.corner`, such as `color`, `bins` or `levels`.
        """
        from ...results.plots.corner import plot_corner
        from ...results.plots.subjects import Samples

        truths = {} if truths is None else truths
        if not isinstance(truths, Mapping) or set(truths) - set(self.names):
            raise OptionError(f"truths must be a dict of some of {', '.join(self.names)}.")
        samples = Samples(self._title, self.names, self._units, self.samples, [None] * len(self.names))
        marks = np.array([truths.get(name, np.nan) for name in self.names], dtype=float)
        return plot_corner(samples, marks, path, options.pop("fig", None), {"bins": 24} | options)

    @property
    def _title(self) -> str:
        name = f"{self.label} in {self.unit}" if self.unit else self.label
        return f"log10({name})" if self.log else name

    @property
    def _units(self) -> list[str]:
        return ["" if name == "slope" else "dex" if self.log else self.unit for name in self.names]


def load_population(folder: PathLike) -> Population:
    """Open a population that `Population.save` or the command line wrote.

    Parameters
    ----------
    folder : path-like
        The galaxies' own results are not needed.

    Raises
    ------
    ResultError
        If a file is missing or has changed, or the format is newer than this release.
    """
    return Population(**storage.read(Path(folder).expanduser()))
