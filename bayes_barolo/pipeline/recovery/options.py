"""The options of an earlier fit, made fit to be given again."""

import os
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._declaring import with_flag
from ...data import Cube
from ...errors import OptionError
from ...fitting.options import RUN_OPTIONS
from ...likelihood.joint import with_unmeasurable_held
from ...likelihood.observations import kind_of
from ...likelihood.options import OF_A_CUBE, ModelOptions, with_fixed_values
from ...likelihood.set_up import options_by_cube
from ...mass import Model
from ...measurement.noise import Noise
from ...models.galaxy.priors import describe, described
from ...preprocess.options import MASKS
from ...results.record import rebuilt
from ...results.result import Result
from ..options import DECLARED, FILE_OPTIONS, as_method, split_options, standardised, without_unused

LAYOUT = ("rings", "ring_width", "radii")
_OF_THE_RUN = ("seed", "workers", "progress", "pool", "checkpoint")
_OF_THE_TRUTH = ("lens",)  # the mocks are made with it, so no method may leave it out


class _NotRecordedError(Exception):
    """The record only describes this value."""


def refit_options(result: Result, given: Mapping[str, Any]) -> dict[str, Any]:
    """Those of `result`, under the `given` ones, and with its rings. The mask is left to `own_masks`."""
    given = with_fixed_values(given)
    method = as_method(result.method if given.get("method") is None else given["method"])
    # A mock is a Cube already, and holds one galaxy.
    dropped = {*FILE_OPTIONS, *_OF_THE_RUN, *LAYOUT, "mask", "source", *given}
    dropped |= {name for name, one in DECLARED.items() if method not in one.methods and name not in _OF_THE_TRUTH}
    likelihood = getattr(result, "_likelihood", None)
    live = [tracer.options for tracer in likelihood._set_up.tracers] if likelihood else []
    options = {} if given.keys() & LAYOUT else {"radii": np.array(result.rings["radius"])}
    for name, recorded in result.options.items():
        if name not in dropped and recorded is not None:
            try:
                options[name] = _value(name, recorded, live)
            except _NotRecordedError:
                flag = {"priors": "priors (--prior)", "curves": "curves (--curve)", "noise": "noise"}.get(name)
                raise OptionError(
                    f"This result holds only a description of its {name}, which the refits need. "
                    f"Give {flag or with_flag(name)} again, as the fit had it."
                ) from None
    return {**options, **given, "method": method}


def inherited_where_used(options: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """`options`, less those of the earlier fit that the refits have no use for. The mocks use any `noise`."""
    kept = without_unused(options["method"], options)[0]
    return kept | {name: options[name] for name in (*given, *_OF_THE_TRUTH) if name in options and name != "noise"}


def own_masks(result: Result, count: int) -> list[Any]:
    """For each cube, the name of the way that its mask was found; or None if the user supplied one."""
    recorded = result.options.get("mask")
    each = recorded if count > 1 and isinstance(recorded, list) and len(recorded) == count else [recorded] * count
    return ["search" if one is None else one if isinstance(one, str) and one in MASKS else None for one in each]


def checked(options: Mapping[str, Any], cubes: list[Cube]) -> dict[str, Any]:
    """A mistake that would fail every trial is refused before any is tried."""
    method = as_method(options["method"])
    options = standardised({name: value for name, value in options.items() if name != "method"})
    if "pool" in options:
        raise OptionError("The trials take no pool. Give workers (--workers) or scheduler (--scheduler).")
    if options.get("side") == "each":  # a mock's halves are alike, and only the fit to both is tested
        options["side"] = "both"
    reading, modelling, running = split_options(method, options)
    if reading:
        raise OptionError(f"{with_flag(next(iter(reading)))} is for reading a file, and this cube has been read.")
    if method == "simplex" and (len(cubes) > 1 or not kind_of(cubes[0]).is_direct or "lens" in options):
        raise OptionError(
            "A joint fit, a slit, a lens or visibilities need method (--method) laplace, emcee or dynesty."
        )
    for one in options_by_cube(modelling, len(cubes), "fit"):
        with_unmeasurable_held(cubes, one)
    if "lens" in options:
        options["lens"] = options["lens"]._placed(cubes[0])
    RUN_OPTIONS[method](**running)
    if isinstance(options.get("mass"), str | os.PathLike):  # a cluster's workers have their own working folders
        options["mass"] = Model.read(options["mass"])
    return options | {"method": method}


def _value(name: str, recorded: Any, live: list[ModelOptions]) -> Any:
    if name == "priors":
        return {key: _prior(key, text, live) for key, text in recorded.items()}
    if live and hasattr(live[0], name):
        return [getattr(one, name) for one in live] if len(live) > 1 and name in OF_A_CUBE else getattr(live[0], name)
    if name == "lens" or (name == "mass" and not os.path.isfile(recorded)):
        raise _NotRecordedError
    if name == "curves" and not all(isinstance(curve, str) for curve in recorded.values()):
        raise _NotRecordedError
    if name == "noise":
        return [_noise(one) for one in recorded] if isinstance(recorded, list) else _noise(recorded)
    if name in ("axis_ratio", "distance") and isinstance(recorded, str) and "(" in recorded:
        return _distribution(recorded)
    return _rebuilt(recorded)


def _prior(key: str, text: Any, live: list[ModelOptions]) -> Any:
    own = re.sub(r"^tracer\d+_", "", key)
    for options in live:  # each cube of a joint fit has its own view of the priors
        prior = options.priors.get(own, options.priors.get(own.replace("vcirc", "vrot")))
        if prior is not None and ((len(live) == 1 and not isinstance(text, str)) or describe(prior) == text):
            return prior
    return _distribution(text)


def _distribution(text: Any) -> Any:
    if isinstance(text, str) and re.match(r"\s*\w+\s*:", text):  # as a flag gives it
        return text
    if not isinstance(text, str) or (distribution := described(text)) is None:
        raise _NotRecordedError
    return distribution


def _noise(recorded: Any) -> Noise | None:
    if recorded is None:
        return None
    parts: dict[str, Any] = {k: np.array(v) if isinstance(v, list) else v for k, v in _rebuilt(recorded).items()}
    return Noise(**parts)


def _rebuilt(recorded: Any) -> Any:
    if "array of shape" in str(recorded):
        raise _NotRecordedError
    return rebuilt(recorded)
