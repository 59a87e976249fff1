"""What is found of a population, and its folder of open files. docs/populations.md describes the format."""

import json
import os
import textwrap
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.table import Table

from ..._units import as_float
from ..._version import __version__
from ...errors import OptionError, ResultError
from ...results.fields import PathLike, interval
from ...results.figures import Samples
from ...results.fits_files import read_arrays, write_arrays
from ...results.manifest import MANIFEST
from ...results.staging import move, read_table, refuse_to_replace, staging, write_file
from ...results.text import legible, rounded
from .hierarchy import DEGREES_OF_FREEDOM

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, SubFigure

_WIDTH = 110
RECORD, PLOTS = "population.json", ("relation.png", "population_corner.png")
FORMAT, FORMAT_VERSION = "bayes_barolo population", 1
_TABLE, _ARRAYS, _SUMMARY = "galaxies.ecsv", "population_arrays.fits", "population.txt"
_FILES = (_TABLE, _ARRAYS, _SUMMARY, RECORD)  # the record comes last, since it marks a finished save
_IN_ARRAYS = ("samples", "galaxy_samples")
_IN_RECORD = ("names", "label", "unit", "x_label", "log", "heavy_tails", "seed", "statistics", "notes", "warnings")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Population:
    """The posterior of a sample's relation. Make one with `fit_population` or `load`.

    `pop["mean"]`, `pop["scatter"]` and `pop["slope"]` give samples. The mean is at x = 0. With `log`, they and the
    galaxies' values are in log10.
    Each `plot_` method returns its figure. Given a `path`, it also writes it there, in the format of the suffix.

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
    left_out : dict
        The galaxies that do not count, by name, each with the reason.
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
    left_out: dict[str, str] = field(default_factory=dict)

    def __repr__(self) -> str:
        return f"<Population of {len(self.galaxies)} galaxies: {self._title}>"

    def __str__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return f"<pre>{escape(self.summary())}</pre>"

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
        lines = [f"{len(self.galaxies)} galaxies: {legible(f'{self._title} = {line}')}, with {shape}", ""]
        for name, unit in zip(self.names, self._units):
            value, down, up = rounded(*interval(self[name]))
            lines.append(f"  {name:<8}{value:>9} -{down} +{up} {unit}".rstrip())
        if np.quantile(self["scatter"], 0.01) < 0.1 * np.median(self["scatter"]):
            lines.append(f"  The scatter may be zero: it is under {np.quantile(self['scatter'], 0.95):.3g} (95%).")
        lines += ["", f"The Monte-Carlo variance of ln L is {self.statistics['log_likelihood_variance']:.2f}."]
        for text in (*self.notes, *(f"Warning: {warning}" for warning in self.warnings)):
            lines += textwrap.wrap(legible(text), _WIDTH, subsequent_indent="  ", break_on_hyphens=False)
        lines += [legible(f"Left out: {name}, as {reason}.") for name, reason in self.left_out.items()]
        return "\n".join(lines)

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
        check_destination(folder, overwrite)
        with staging(folder) as scratch:
            write_file(self.galaxies, scratch / _TABLE)
            write_arrays({name: getattr(self, name) for name in _IN_ARRAYS}, scratch / _ARRAYS)
            write_file(self.summary(), scratch / _SUMMARY)
            record = {"format": FORMAT, "format_version": FORMAT_VERSION, "package_version": __version__}
            record |= {name: getattr(self, name) for name in (*_IN_RECORD, "left_out")} | {"crc32": _checksums(scratch)}
            write_file(json.dumps(record, indent=1), scratch / RECORD)
            (folder / RECORD).unlink(missing_ok=True)
            for name in _FILES:
                move(name, scratch, folder)
        return folder

    def to_arviz(self) -> Any:
        """The samples in the installed ArviZ's own container.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            The group `posterior` holds one chain of the parameters, and of each galaxy's `value`.
        """
        from ...results.inference_data import LIBRARY, Group, to_arviz

        variables: dict[str, Any] = {name: (("chain", "draw"), self[name][None]) for name in self.names}
        variables["value"] = (("chain", "draw", "galaxy"), self.galaxy_samples[None].copy())
        coordinates = {"chain": [0], "draw": np.arange(len(self.samples)), "galaxy": list(self.galaxies["name"])}
        return to_arviz({"posterior": Group(variables, coordinates, LIBRARY | {"quantity": self._title})})

    def plot_relation(self, path: PathLike | None = None, *, ax: "Axes | None" = None) -> "Figure":
        """The galaxies, alone and under the population, against `x` or else their rank, with the relation.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.
        """
        from ...results.plots.population import plot_relation

        found = {name: self[name] for name in self.names}
        return plot_relation(self.galaxies, found, self.label, self.unit, self.log, self.x_label, path, ax)

    def plot_corner(
        self,
        path: PathLike | None = None,
        *,
        truths: Mapping[str, float] | None = None,
        fig: "Figure | SubFigure | None" = None,
        **options: Any,
    ) -> "Figure":
        """The distribution of each parameter, and smooth contours of each pair.

        If x = 0 lies outside the sample, the mean there only mirrors the slope. It is then shown at the median `x`.

        Parameters
        ----------
        truths : dict, optional
            Values to mark, by name. The mean is that at x = 0; to be moved, it needs the slope too.
        fig : matplotlib.figure.Figure, optional
            An empty figure to draw in.
        **options
            As for `Posterior.plot_corner`.
        """
        from ...results.plots.corner import plot_corner

        truths = {} if truths is None else truths
        if not isinstance(truths, Mapping) or set(truths) - set(self.names):
            raise OptionError(f"truths must be a dict of some of {', '.join(self.names)}.")
        names, values = list(self.names), self.samples.copy()
        marks = np.array([truths.get(name, np.nan) for name in names], dtype=float)
        if "slope" in self:
            x = self.galaxies["x"]
            pivot = 0.0 if x.min() <= 0 <= x.max() else float(f"{np.median(x):.3g}")
            names[0] = f"mean(x={pivot:g})"
            if pivot:
                values[:, 0], marks[0] = values[:, 0] + pivot * values[:, 1], marks[0] + pivot * marks[1]
        samples = Samples(self._title, names, self._units, values, [None] * len(names))
        return plot_corner(samples, marks, path, fig, options)

    @property
    def _title(self) -> str:
        name = f"{self.label} in {self.unit}" if self.unit else self.label
        return f"log10({name})" if self.log else name

    @property
    def _units(self) -> list[str]:
        return ["" if name == "slope" else "dex" if self.log else self.unit for name in self.names]


def holds_population(folder: PathLike) -> bool:
    """Whether `Population.save` wrote this folder."""
    return os.path.isfile(Path(folder).expanduser() / RECORD)


def check_destination(folder: Path, overwrite: bool, plots: bool = False) -> None:
    if os.path.exists(folder / MANIFEST):
        raise ResultError(f"{folder} holds one galaxy's result. Choose another folder (--out).")
    refuse_to_replace(folder, _FILES + PLOTS * plots, overwrite)


def load_population(folder: PathLike) -> Population:
    folder = Path(folder).expanduser()
    if not holds_population(folder):
        raise ResultError(f"{folder} is not a saved population: it has no {RECORD}. Give the folder of one (--out).")
    try:
        record = json.loads((folder / RECORD).read_text(encoding="utf-8"))
        if record["format"] == FORMAT and record["format_version"] > FORMAT_VERSION:
            raise ResultError(
                f"{folder} has format version {record['format_version']}, and bayes_barolo {__version__} reads "
                f"populations up to {FORMAT_VERSION}. Upgrade bayes_barolo to load it."
            )
        if record["format"] != FORMAT or record["crc32"] != _checksums(folder):
            raise ValueError("its files have changed")
        fields: dict[str, Any] = {name: record[name] for name in _IN_RECORD} | read_arrays(folder / _ARRAYS)
        return Population(**fields, left_out=record.get("left_out", {}), galaxies=read_table(folder / _TABLE))
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise ResultError(f"{folder} is damaged ({error}). Restore it, or fit again (--overwrite).") from error


def _checksums(folder: Path) -> dict[str, int]:
    return {name: zlib.crc32((folder / name).read_bytes()) for name in (_TABLE, _ARRAYS)}
