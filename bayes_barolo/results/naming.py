"""Finding parameters by name, where `vrot` stands for `vrot_0`, `vrot_1`..."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._units import as_array
from ..errors import OptionError

if TYPE_CHECKING:
    from .result import Posterior


def grouped(names: Sequence[str]) -> dict[str, int | list[int]]:
    """Each parameter's column, or its columns ring by ring."""
    groups: dict[str, Any] = {}
    for column, name in enumerate(names):
        stem, _, ring = name.rpartition("_")
        if stem not in names and ring == str(len(groups.get(stem, []))):
            groups.setdefault(stem, []).append(column)
        else:
            groups[name] = column
    return groups


def columns_of(names: Sequence[str], name: str) -> int | list[int]:
    if name in names:
        return names.index(name)
    groups = grouped(names)
    if name not in groups:
        raise OptionError(f"{name!r} was not sampled. Choose from {', '.join(groups)}.")
    return groups[name]


def chosen_columns(names: Sequence[str], chosen: Sequence[str] | str | None) -> list[int]:
    if chosen is None:
        return list(range(len(names)))
    chosen = chosen.replace(",", " ").split() if isinstance(chosen, str) else chosen
    if not len(chosen):
        raise OptionError(f"names is empty. Choose from {', '.join(grouped(names))}.")
    return list(dict.fromkeys(int(i) for name in chosen for i in np.ravel(columns_of(names, name))))


def true_values(posterior: "Posterior", columns: list[int], truths: Any) -> np.ndarray:
    """The truth for each of `columns`, or NaN. Truths of parameters that were not sampled are passed over."""
    if truths is not None and not isinstance(truths, Mapping):
        if len(truths) != len(columns):
            raise OptionError(f"truths has {len(truths)} values for {len(columns)} parameters. Give a dict.")
        truths = {posterior.names[column]: truth for column, truth in zip(columns, truths)}
    values = np.full(len(posterior.names), np.nan)
    for name, truth in (truths or {}).items():
        if truth is None or (name in posterior.rings.colnames and name not in posterior):
            continue
        where = np.ravel(columns_of(posterior.names, name))
        truth = as_array(truth, posterior.units[where[0]], f"truths[{name!r}]")
        if truth.size not in (1, len(where)):
            raise OptionError(f"truths[{name!r}] has {truth.size} values, but needs {len(where)}.")
        if name.partition("_")[0] == "pa" and posterior.units[where[0]] == "deg":
            truth = truth + 360 * np.round((np.median(posterior.samples[:, where], axis=0) - truth) / 360)
        values[where] = truth
    return values[columns]
