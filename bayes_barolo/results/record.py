"""What every result records about its fit."""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from pathlib import PurePath
from typing import Any

import numpy as np
from astropy.units import Quantity

from ..likelihood.model import Model
from ..priors import describe


def common_fields(
    model: Model, method: str, options: Mapping[str, Any], seed: int, model_cube: np.ndarray
) -> dict[str, Any]:
    guessed = [name for name in ("x0", "y0", "vsys", "inc", "pa", "vdisp", "z0") if name not in model.options.given]
    return {
        "method": method,
        "cube": model.cube,
        "model": model.cube.with_data(model_cube),
        "mask": model.target.mask,
        "options": plain(
            {name: value for name, value in options.items() if name not in ("pool", "checkpoint", "progress")}
        ),
        "seed": int(seed),
        "norm": model.norm,
        "free": list(model.free),
        "guesses": {name: float(model.guess.values[name]) for name in guessed},
    }


def plain(value: Any) -> Any:
    """`value` in the types of JSON. What cannot be rebuilt from that is described."""
    if isinstance(value, Quantity):
        return {"value": np.asarray(value).tolist(), "unit": str(value.unit)}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist() if value.size <= 1000 else f"array of shape {value.shape}"
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | set | frozenset):
        return [plain(item) for item in value]
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, PurePath):
        return str(value)
    if is_dataclass(value):
        return {field.name: plain(getattr(value, field.name)) for field in fields(value)}
    return describe(value) if hasattr(value, "logpdf") else getattr(value, "__name__", type(value).__name__)
