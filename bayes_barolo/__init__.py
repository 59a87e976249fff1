"""3D tilted-ring fits to emission-line cubes.

The names here are the public interface; every submodule but `mass` is private. They load on first use, so that the
command line starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._imports import quick_imports as _quick_imports
from ._version import __version__
from .errors import (
    AssumptionWarning,
    BaroloError,
    BaroloWarning,
    CubeError,
    DiagnosticWarning,
    FitError,
    NoEmissionError,
    OptionError,
    ResultError,
    UnsupportedKeyWarning,
)

if TYPE_CHECKING:
    from . import mass
    from ._fit_signature import fit
    from .data import Cube, GaussianBeam, GaussianSumBeam, ImageBeam, MoffatBeam
    from .flaws.search import find_sources
    from .galaxy.curves import Curve
    from .likelihood.likelihood import Likelihood
    from .model.disc import Disc
    from .model.mock import mock_cube
    from .model.noise import Noise
    from .results.comparison import Comparison, compare
    from .results.flags import Flag
    from .results.loading import load
    from .results.result import Posterior, Result
    from .surveys import survey
    from .textfiles.parameter_files import read_par

_HOMES = {
    "Comparison": "results.comparison",
    "Cube": "data",
    "Curve": "galaxy.curves",
    "Disc": "model.disc",
    "Flag": "results.flags",
    "GaussianBeam": "data",
    "GaussianSumBeam": "data",
    "ImageBeam": "data",
    "Likelihood": "likelihood.likelihood",
    "MoffatBeam": "data",
    "Noise": "model.noise",
    "Posterior": "results.result",
    "Result": "results.result",
    "compare": "results.comparison",
    "find_sources": "flaws.search",
    "fit": "_fit_signature",
    "load": "results.loading",
    "mock_cube": "model.mock",
    "read_par": "textfiles.parameter_files",
    "survey": "surveys",
}

__all__ = [
    "AssumptionWarning",
    "BaroloError",
    "BaroloWarning",
    "Comparison",
    "Cube",
    "CubeError",
    "Curve",
    "DiagnosticWarning",
    "Disc",
    "FitError",
    "Flag",
    "GaussianBeam",
    "GaussianSumBeam",
    "ImageBeam",
    "Likelihood",
    "MoffatBeam",
    "NoEmissionError",
    "Noise",
    "OptionError",
    "Posterior",
    "Result",
    "ResultError",
    "UnsupportedKeyWarning",
    "__version__",
    "compare",
    "find_sources",
    "fit",
    "load",
    "mass",
    "mock_cube",
    "read_par",
    "survey",
]


def __getattr__(name: str) -> Any:
    if name == "mass":
        return import_module(".mass", __name__)
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    with _quick_imports():
        globals()[name] = getattr(import_module(f".{_HOMES[name]}", __name__), name)
    return globals()[name]


def __dir__() -> list[str]:
    return list(__all__)
