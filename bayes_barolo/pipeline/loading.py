"""Opening whatever was saved."""

from ..results import loading
from ..results.fields import PathLike
from ..results.result import Result
from .population import Population, holds_population, load_population


def load(folder: PathLike) -> Result | Population:
    """Open a saved result or population. The original cubes are not needed.

    Parameters
    ----------
    folder : path-like
        One that `save` or the command line wrote, in this release or an earlier one.

    Returns
    -------
    Result, Posterior or Population

    Raises
    ------
    ResultError
        If a file is missing or has changed, or the format is newer than this release.
    """
    return load_population(folder) if holds_population(folder) else loading.load(folder)
