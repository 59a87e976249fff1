"""The commands and their arguments."""

from pathlib import Path
from typing import Any

import click

from .._version import __version__
from ..pipeline.textfiles.option_table import LENS_PARTS, OPTIONS, READING
from .flags import GroupedCommand, as_path, given_options, in_flags, option_flags, read_flags, split_by_cube
from .population import population
from .recovery import forecast, recover
from .reporting import reported

_overwrite = click.option("--overwrite", is_flag=True, help="Replace earlier results in the folder.")
_quiet = click.option("--quiet", "-q", is_flag=True, help="Print only warnings and errors.")
_progress = click.option("--progress/--no-progress", default=None, help="Show progress (default: on a terminal).")


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="bayes-barolo")
def commands() -> None:
    """3D tilted-ring fits to emission-line cubes, with posteriors."""


@commands.command()
@click.option("--out", type=as_path, metavar="DIR", help="Default: barolo-demo, numbered if that is in use.")
@_overwrite
@reported
def demo(out: Path | None, overwrite: bool) -> None:
    """Fit a built-in mock galaxy by simplex and by emcee."""
    from .demo import run_demo

    run_demo(out, overwrite)


@commands.command(cls=GroupedCommand)
@click.argument("cube", type=as_path)
@option_flags(READING)
@reported
def info(cube: Path, **flags: Any) -> None:
    """Show how a cube is read, what must still be supplied, and its flaws."""
    options = given_options(flags)
    from .info import describe

    click.echo(in_flags(describe(cube, options)))


@commands.command(cls=GroupedCommand)
@click.argument("cubes", type=as_path, nargs=-1, metavar="[CUBE]...")
@click.option("--out", type=as_path, metavar="DIR", help="Folder for the results.")
@click.option("--par", type=as_path, metavar="FILE", help="A BBarolo parameter file. Flags win over it.")
@click.option("--plots/--no-plots", default=None, help="Draw the figures (default).")
@click.option("--adrift/--no-adrift", default=None, help="Add the circular velocity, corrected for asymmetric drift.")
@click.option("--workers", type=int, metavar="N", help="Threads (default: one a core, up to 4).")
@click.option("--checkpoint", type=as_path, metavar="DIR", help="For emcee and dynesty. Default: OUT/checkpoint.")
@_overwrite
@_progress
@_quiet
@option_flags(OPTIONS.values())
@reported
def fit(
    cubes: tuple[Path, ...],
    out: Path | None,
    par: Path | None,
    plots: bool | None,
    adrift: bool | None,
    overwrite: bool,
    quiet: bool,
    **flags: Any,
) -> None:
    """Fit one galaxy.

    A given value is the start of a free parameter and the value of a fixed one. The rest are estimated.
    To resume an emcee or dynesty run that was stopped, repeat the command.

    Several cubes or 2D spectra of one galaxy are fitted jointly, by a posterior method. A flag for reading, --mask or
    --noise-rms applies to all of them, unless its value starts with a file's number:
    --line 1:Halpha --line 2:CO3-2 --slit-width 1:0.7 --slit-pa 1:35.
    """
    if par is None and (not cubes or out is None):
        raise click.UsageError("Give CUBE and --out DIR, or a parameter file with --par FILE.")
    if par is not None and len(cubes) > 1:
        raise click.UsageError("A parameter file (--par) is for one cube.")
    reading, options = split_by_cube(flags, len(cubes) or 1)
    from .fit import run_fit

    run_fit(cubes, reading, out, par, options, plots=plots, adrift=adrift, overwrite=overwrite, quiet=quiet)


@commands.command()
@click.argument("folders", type=as_path, nargs=-1, metavar="DIR DIR...")
@click.option("--out", type=as_path, metavar="DIR", help="Also save the table and the figure here.")
@_overwrite
@reported
def compare(folders: tuple[Path, ...], out: Path | None, overwrite: bool) -> None:
    """Set saved fits side by side, ring by ring.

    For two posteriors of the same data, it also gives the evidence ratio.
    """
    if len(folders) < 2:
        raise click.UsageError("Give at least two folders that fit wrote.")
    from ..results.comparison import compare as compare_results
    from .reporting import output_folder

    comparison = compare_results(*folders)
    click.echo(in_flags(str(comparison)))
    if out is not None:
        with output_folder(out):
            comparison.save(out, overwrite=overwrite)
        click.echo(f"Saved in {out}")


@commands.command(cls=GroupedCommand)
@click.argument("targets", type=as_path, nargs=-1, required=True, metavar="CUBE... | CATALOGUE")
@click.option("--out", type=as_path, metavar="DIR", required=True, help="Folder for the results.")
@click.option("--workers", type=int, metavar="N", help="Local processes (default: one a core).")
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster instead.")
@click.option("--plots/--no-plots", default=False, help="Draw every galaxy's full set of figures.")
@click.option("--thumbnails/--no-thumbnails", default=True, help="Draw thumbnails for the page (default).")
@click.option("--overwrite", is_flag=True, help="Fit every galaxy again, and replace its results.")
@_progress
@_quiet
@option_flags(OPTIONS.values())
@reported
def survey(targets: tuple[Path, ...], out: Path, quiet: bool, **flags: Any) -> None:
    """Fit many galaxies.

    Give several cubes with a galaxy in each; or a catalogue (CSV, ECSV, FITS) with a column `cube` and others
    named like the flags below; or one cube, to fit every source in it. A rerun skips what is done.
    """
    from .survey import run_survey

    lens = {name: flags.pop(name) for name in ("lens", *LENS_PARTS)}  # a catalogue may give the rest of it
    run_survey(targets, out, given_options(flags) | read_flags(lens), quiet)


for command in (recover, forecast, population):
    commands.add_command(command)
