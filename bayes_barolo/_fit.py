"""The front door for one galaxy."""

import inspect
import warnings
from collections.abc import Callable
from importlib import import_module
from typing import Any

from threadpoolctl import threadpool_limits

from .data import Cube
from .errors import DiagnosticWarning, OptionError
from .fitting.options import DynestyOptions, EmceeOptions, PosteriorOptions, SimplexOptions
from .likelihood.likelihood import Likelihood
from .likelihood.options import ModelOptions, option_names, refuse_unknown
from .results.from_draws import posterior_result
from .results.from_rings import ring_result
from .results.result import Result

# Each method: its module in `fitting`, the function there, and its options.
METHODS: dict[str, tuple[str, str, Any]] = {
    "simplex": ("simplex", "fit_simplex", SimplexOptions),
    "laplace": ("laplace", "fit_laplace", PosteriorOptions),
    "emcee": ("ensemble", "fit_emcee", EmceeOptions),
    "dynesty": ("nested", "fit_dynesty", DynestyOptions),
}
READ_OPTIONS = tuple(inspect.signature(Cube.read).parameters)[1:]


def fit(cube: Any, method: str = "simplex", **options: Any) -> Result:
    """Fit a tilted-ring model to a `Cube`, or to anything that `Cube.read` takes, with its options.

    `method` is "simplex" (the paper's, which returns a `Result`), or "laplace", "emcee" or "dynesty" (which
    return a `Posterior`). A given value of `x0`, `y0`, `vsys`, `inc`, `pa`, `vrot`, `vdisp`, `vrad`, `z0` or
    `density` is the start of a free parameter and the value of a fixed one; the rest are estimated. `free`
    and `fixed` say which is which. docs/api.md lists every option.
    """
    reading, modelling, running = split_options(method, options)
    module, function, run_options = METHODS[method]
    run = run_options(**running)
    if not isinstance(cube, Cube):
        cube = Cube.read(cube, **reading)
    elif reading:
        raise OptionError(f"{', '.join(reading)} must be given to Cube.read, since this cube has been read already.")
    back_end: Callable[..., Any] = getattr(import_module(f".fitting.{module}", __package__), function)
    # Matrices here are small: BLAS threads would only fight the workers, and make results depend on their number.
    with threadpool_limits(1):
        if method == "simplex":
            result = ring_result(back_end(Likelihood._ring_by_ring(cube, **modelling), run), run, options)
        else:
            likelihood = Likelihood(cube, **modelling)
            result = posterior_result(likelihood._model, method, back_end(likelihood, run), run, options)
    for problem in result.warnings:
        warnings.warn(problem, DiagnosticWarning, stacklevel=2)
    return result


def split_options(method: str, options: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any], dict[str, Any]]:
    """The options for reading, for the model and for the back end. None means the default."""
    refuse_unknown([method], METHODS, "method (--method)")
    groups = (READ_OPTIONS, option_names(ModelOptions), option_names(METHODS[method][2]))
    for name, value in options.items():
        if not any(name in group for group in groups):
            owners = [other for other, (_, _, kind) in METHODS.items() if name in option_names(kind)]
            if not owners:
                refuse_unknown([name], [known for group in groups for known in group], "fit")
            if value is not None:
                raise OptionError(
                    f"{name} (--{name.replace('_', '-')}) is for method {' or '.join(owners)}, not {method}."
                )
    reading, modelling, running = (
        {k: v for k, v in options.items() if k in group and v is not None} for group in groups
    )
    return reading, modelling, running
