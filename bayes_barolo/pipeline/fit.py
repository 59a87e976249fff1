"""The front door for one galaxy."""

import inspect
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from importlib import import_module
from typing import Any

from astropy.io import fits
from threadpoolctl import threadpool_limits

from .._declaring import with_flag
from .._threads import thread_map
from ..data import Cube, Slit
from ..data.visibilities import Visibilities, holds_visibilities
from ..errors import DiagnosticWarning, OptionError, kept_assumptions
from ..fitting.options import RUN_OPTIONS
from ..likelihood.options import ModelOptions
from ..likelihood.ring_set_up import set_up_rings
from ..results.fields import each_cube
from ..results.from_rings import ring_result
from ..results.result import Result
from .options import SLIT_OPTIONS, VISIBILITY_OPTIONS, as_method, split_options, standardised
from .sides import fit_each_side

# Each method's module in `fitting`, and its function there.
METHODS = {
    "simplex": ("simplex", "fit_simplex"),
    "laplace": ("ensemble", "fit_laplace"),
    "emcee": ("ensemble", "fit_emcee"),
    "dynesty": ("nested", "fit_dynesty"),
}


def fit(cube: Any, method: str = "simplex", **options: Any) -> Result:
    """`bb.fit`, whose signature and manual are in `signature`."""
    with kept_assumptions() as assumed:
        result = _fit(cube, as_method(method), standardised(options))
    told = {note for one in (result, *each_cube(result)) for note in (*one.notes, *one.cube.notes)}
    result.notes.extend(note for note in assumed if note not in told)
    for problem in result.warnings:
        warnings.warn(problem, DiagnosticWarning, stacklevel=3)
    return result


def _fit(cube: Any, method: str, options: dict[str, Any]) -> Result:
    reading, modelling, running = split_options(method, options)
    run = RUN_OPTIONS[method](**running)
    several = isinstance(cube, list | tuple) and not isinstance(cube, fits.HDUList)
    if several and not cube:
        raise OptionError("The list of cubes is empty.")
    if several and method == "simplex" and len(cube) > 1:
        raise OptionError("A joint fit needs a posterior. Give method (--method) laplace, emcee or dynesty.")
    cubes = [as_cube(one, reading) for one in (cube if several else [cube])]
    if modelling.get("side") == "each":
        return fit_each_side(partial(_fit, cubes, method), cubes, method, options)
    # Matrices here are small: BLAS threads would only fight the workers, and make results depend on their number.
    with threadpool_limits(1):
        if method == "simplex":
            model = set_up_rings(cubes[0], ModelOptions(**modelling).in_unit_of(cubes[0]))
            return ring_result(_back_end(method)(model, run), run, options)
        return _posterior(cubes, method, modelling, run, options)


def as_cube(cube: Any, reading: dict[str, Any]) -> Cube:
    if holds_visibilities(cube) or (not isinstance(cube, Cube) and VISIBILITY_OPTIONS.keys() & reading):
        known = {*inspect.signature(Visibilities.read).parameters, *VISIBILITY_OPTIONS}
        if others := [name for name in reading if name not in known]:
            raise OptionError(f"{with_flag(others[0])} is for cubes, and cannot be given for visibilities.")
        return Visibilities.read(cube, **{VISIBILITY_OPTIONS.get(name, name): one for name, one in reading.items()})
    if not isinstance(cube, Cube) and SLIT_OPTIONS.keys() & reading:
        of_slit = {SLIT_OPTIONS.get(name, name): value for name, value in reading.items()}
        if of_slit.get("width") == "none":
            of_slit["width"] = None
        return Slit.read(cube, **of_slit)
    if not isinstance(cube, Cube):
        return Cube.read(cube, **reading)
    if reading:
        raise OptionError(f"{', '.join(reading)} must be given to Cube.read, since this cube has been read already.")
    return cube


def _back_end(method: str) -> Callable[..., Any]:
    module, function = METHODS[method]
    return getattr(import_module(f"..fitting.{module}", __package__), function)


def _posterior(cubes: list[Cube], method: str, modelling: dict[str, Any], run: Any, options: dict[str, Any]) -> Result:
    # Imported here, so that a simplex fit starts without them.
    from ..fitting.posterior import sample
    from ..likelihood.set_up import options_by_cube, set_up
    from ..results.from_draws import posterior_result

    count = run.threads if run.pool is None else 1
    with thread_map(count) as threads:
        ready = set_up(cubes, options_by_cube(modelling, len(cubes), "fit"), run.misfit, threads)
    # dynesty's processes may start threads of their own, which is unsafe after a fork beside other threads.
    with thread_map(1 if method == "dynesty" else count) as threads:
        outcome = sample(replace(ready.problem, threads=threads), _back_end(method), run)
        return posterior_result(ready, method, outcome, run, options)
