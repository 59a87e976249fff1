"""Quick imports: they take longer than a small fit."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from types import ModuleType
from typing import Any


@contextmanager
def quick_imports(own_process: bool = False) -> Iterator[None]:
    """Imports make a great many objects that never die, and searching them for cycles is slow.

    In our `own_process` they are never searched again. In a user's, that would also keep the user's objects alive.
    """
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if own_process:
            gc.freeze()
        if was_enabled:
            gc.enable()


class _StatsOnDemand(ModuleType):
    @staticmethod
    def gaussian_kde(*arguments: Any, **options: Any) -> Any:
        return import_module("scipy.stats").gaussian_kde(*arguments, **options)


def import_emcee() -> Any:
    """Nearly all of emcee's import is scipy.stats, for one move. That move is left to import it when it is used."""
    if sys.modules.keys().isdisjoint({"emcee", "scipy.stats"}):
        sys.modules["scipy.stats"] = _StatsOnDemand("scipy.stats")
        try:
            return import_module("emcee")
        except (ImportError, AttributeError):  # this version wants more of it
            pass
        finally:
            del sys.modules["scipy.stats"]
    return import_module("emcee")
