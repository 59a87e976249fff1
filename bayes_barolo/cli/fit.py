"""The `fit` command."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from ..data import Cube
from ..errors import BaroloError, CubeError, DiagnosticWarning, OptionError, kept_assumptions
from ..pipeline import fit as _fit
from ..pipeline.textfiles.parameter_files import read_run
from ..results.result import Result
from ..results.saving import check_destination
from .flags import in_flags
from .reporting import output_folder, remove_if_empty, silenced_by_interrupt, warnings_shown


@kept_assumptions()
def run_fit(
    cubes: tuple[Path, ...],
    reading: list[dict[str, Any]],
    out: Path | None,
    par: Path | None,
    options: dict[str, Any],
    *,
    plots: bool | None,
    adrift: bool | None,
    overwrite: bool,
    quiet: bool,
) -> None:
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
    if quiet:
        options.setdefault("progress", False)
    else:
        warnings.simplefilter("ignore", DiagnosticWarning)  # the summary ends with them
    check_destination(out, overwrite, plots=plots is not False, tracers=len(cubes) * (len(cubes) > 1))
    if len(cubes) > 1:
        cube = [_read(path, own) for path, own in zip(cubes, reading)]
    with output_folder(out):
        result = _resumable_fit(cube, out, options)
        try:
            result = result.with_circular_velocity() if adrift else result
        finally:  # a fit that cannot be corrected is still worth having
            result.save(out, overwrite=overwrite)
    if not quiet:
        read, notes = ([note for note in one.notes if note not in warnings_shown()] for one in (result.cube, result))
        click.echo(in_flags(replace(result, cube=replace(result.cube, notes=tuple(read)), notes=notes).summary()))
    if plots is not False:
        result.save_plots(out, overwrite=overwrite)
    if not quiet:
        click.echo(f"Saved in {out}")


def _read(path: Path, options: dict[str, Any]) -> Cube:
    try:
        return _fit.as_cube(path, options)
    except BaroloError as error:
        raise CubeError(
            f"{path}: {error} For one cube alone, start a flag's value with its number: 2:VALUE."
        ) from error


def _resumable_fit(cube: Any, out: Path, options: dict[str, Any]) -> Result:
    if options.get("method") not in ("emcee", "dynesty"):
        if "checkpoint" in options:
            raise OptionError("--checkpoint is for --method emcee or dynesty.")
        return _fit.fit(cube, **options)
    checkpoint = options.get("checkpoint", out / "checkpoint")
    try:
        with silenced_by_interrupt():
            return _fit.fit(cube, **options | {"checkpoint": checkpoint})
    except KeyboardInterrupt as interrupt:
        if any(checkpoint.glob("*.checkpoint")):
            interrupt.add_note("Repeat the command to resume.")
        raise
    finally:
        remove_if_empty(out / "checkpoint")
