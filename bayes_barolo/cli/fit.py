"""The `fit` command."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from ..errors import BaroloError, CubeError, OptionError, kept_assumptions
from ..pipeline.textfiles.option_table import OPTIONS
from .flags import OVERWRITE, PROGRESS, QUIET, GroupedCommand, as_path, in_flags, option_flags, split_by_cube
from .reporting import output_folder, remove_if_empty, reported, set_verbosity, silenced_by_interrupt, warnings_shown

_SPARC, _REGIONS = "rotmod.dat", "rings.reg"
_PRESSURE = "The correction of --adrift: constant-thickness (default), self-gravitating, dalcanton-stilp or none."


@click.command(cls=GroupedCommand)
@click.argument("cubes", type=as_path, nargs=-1, metavar="[CUBE]...")
@click.option("--out", type=as_path, metavar="DIR", help="Folder for the results.")
@click.option("--par", type=as_path, metavar="FILE", help="A BBarolo parameter file. Flags win over it.")
@click.option("--plots/--no-plots", default=None, help="Draw the figures (default).")
@click.option("--adrift/--no-adrift", default=None, help="Add the circular velocity, corrected for asymmetric drift.")
@click.option("--pressure", metavar="NAME", help=_PRESSURE)
@click.option("--sparc", is_flag=True, help=f"Also write {_SPARC}, in SPARC's columns. It needs a distance.")
@click.option("--regions", is_flag=True, help=f"Also write the rings to {_REGIONS}, for DS9 or CARTA.")
@click.option("--workers", type=int, metavar="N", help="How many cores to use (default: all, up to 4).")
@click.option("--checkpoint", type=as_path, metavar="DIR", help="For emcee and dynesty. Default: OUT/checkpoint.")
@OVERWRITE
@PROGRESS
@QUIET
@option_flags(OPTIONS.values())
@reported
@kept_assumptions()
def fit(
    cubes: tuple[Path, ...],
    out: Path | None,
    par: Path | None,
    plots: bool | None,
    adrift: bool | None,
    pressure: str | None,
    sparc: bool,
    regions: bool,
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
    from ..pipeline.textfiles.parameter_files import read_run
    from ..results.saving import check_destination
    from ..results.staging import refuse_to_replace

    cube: Any = cubes[0] if cubes else None
    if len(cubes) < 2:
        options = reading[0] | options
    if par is not None:
        run = read_run(par, cube, options)
        cube, options = run.cube, run.options
        out = out or run.out or Path("output", cube.name.removesuffix(".gz")).with_suffix("")
        plots = run.plots if plots is None else plots
        adrift = run.adrift if adrift is None else adrift
    assert out is not None
    if pressure is not None:
        from ..models.galaxy.gravity import checked

        if adrift is False and par is None:
            raise OptionError("--pressure is the correction of --adrift, so it cannot go with --no-adrift.")
        pressure, adrift = checked(pressure), True
    set_verbosity(quiet, options)
    check_destination(out, overwrite, plots=plots is not False, tracers=len(cubes) * (len(cubes) > 1))
    refuse_to_replace(out, [_SPARC] * sparc + [_REGIONS] * regions, overwrite)
    if len(cubes) > 1:
        cube = [_read(path, own) for path, own in zip(cubes, reading)]
    with output_folder(out):
        result = _resumable_fit(cube, out, options)
        try:
            result = result.with_circular_velocity(pressure) if adrift else result
        finally:  # a fit that cannot be corrected is still worth having
            result.save(out, overwrite=overwrite)
    if not quiet:
        read, notes = ([note for note in one.notes if note not in warnings_shown()] for one in (result.cube, result))
        click.echo(in_flags(replace(result, cube=replace(result.cube, notes=tuple(read)), notes=notes).summary()))
    if plots is not False:
        result.save_plots(out, overwrite=overwrite)
    if not quiet:
        click.echo(f"Saved in {out}")
    if regions:
        result.save_regions(out / _REGIONS, overwrite)
    if sparc:  # last, since it fails without a distance
        result.save_sparc(out / _SPARC, overwrite)


def _read(path: Path, options: dict[str, Any]) -> Any:
    from ..pipeline.fit import as_cube

    try:
        return as_cube(path, options)
    except BaroloError as error:
        raise CubeError(
            f"{path}: {error} For one cube alone, start a flag's value with its number: 2:VALUE."
        ) from error


def _resumable_fit(cube: Any, out: Path, options: dict[str, Any]) -> Any:
    from ..pipeline.fit import fit

    if options.get("method") not in ("emcee", "dynesty"):
        return fit(cube, **options)
    checkpoint = options.get("checkpoint", out / "checkpoint")
    try:
        with silenced_by_interrupt():
            return fit(cube, **options | {"checkpoint": checkpoint})
    except KeyboardInterrupt as interrupt:
        if any(checkpoint.glob("*.checkpoint")):
            interrupt.add_note("Repeat the command to resume.")
        raise
    finally:
        remove_if_empty(out / "checkpoint")
