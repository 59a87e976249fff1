"""Posterior samples in ArviZ's layout."""

from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._version import __version__
from .fields import PosteriorFields
from .naming import grouped, ring_columns
from .text import is_angle, near

LIBRARY = {"inference_library": "bayes_barolo", "inference_library_version": __version__}


class Group(NamedTuple):
    """The arguments of an `xarray.Dataset`. Each array is given as its dimensions, values and attributes."""

    variables: dict[str, Any]
    coordinates: dict[str, Any]
    attributes: dict[str, Any]


def to_arviz(groups: dict[str, Group]) -> Any:
    import arviz
    import xarray as xr

    # Not through from_dict, whose arguments mean different things before and after ArviZ 1.
    datasets: dict[str, Any] = {name: xr.Dataset(*group) for name, group in groups.items()}
    return arviz.InferenceData(**datasets) if _is_arviz_0() else xr.DataTree.from_dict(datasets)


def _is_arviz_0() -> bool:
    return version("arviz").startswith("0.")


def write_netcdf(posterior: PosteriorFields, path: Path) -> None:
    """Not through xarray, whose import takes most of a second."""
    import h5netcdf

    with h5netcdf.File(path, "w") as file:
        for title, (variables, coordinates, attributes) in groups_of(posterior).items():
            group, arrays = file.create_group(title), coordinates | variables
            group.attrs.update(attributes)
            group.dimensions = {
                axis: size for axes, values, _ in arrays.values() for axis, size in zip(axes, values.shape)
            }
            for name, (axes, values, own) in arrays.items():
                group.create_variable(name, axes, data=values).attrs.update(own)
            if "radius" in coordinates:  # or it would be read as a parameter
                group.attrs["coordinates"] = "radius"


def groups_of(posterior: PosteriorFields) -> dict[str, Group]:
    """In results of formats 1 and 2 the samples were widened after the chains had run, so both are given."""
    joined = _dataset(posterior, posterior.samples[None], "the samples, as one chain")
    if posterior.chains is None:
        return {"posterior": joined, "posterior_with_misfit": joined}
    chains = posterior.chains.copy()
    for i, (name, unit) in enumerate(zip(posterior.names, posterior.units)):
        if is_angle(name, unit):
            chains[..., i] = near(chains[..., i], np.median(posterior.samples[:, i]))
    walked = _dataset(posterior, chains, "the walkers' chains")
    return {"posterior": walked, "posterior_with_misfit": joined}


def _dataset(posterior: PosteriorFields, samples: np.ndarray, description: str) -> Group:
    """Variables are (chain, draw) or (chain, draw, ring)."""
    variables, rings = {}, ring_columns(posterior)
    for name, columns in grouped(posterior.names).items():
        values, unit = samples[..., columns].copy(), posterior.units[np.ravel(columns)[0]]
        third = "ring" if np.ravel(columns)[0] in rings else f"{name}_index"
        variables[name] = (("chain", "draw", third)[: values.ndim], values, {"units": unit})
    sizes = {"chain": samples.shape[0], "draw": samples.shape[1], "ring": len(posterior.rings)}
    used = {axis for axes, *_ in variables.values() for axis in axes}
    coordinates: dict[str, Any] = {axis: ((axis,), np.arange(sizes[axis]), {}) for axis in sizes if axis in used}
    if "ring" in used:
        # ArviZ 1 cannot summarise a variable that has a second coordinate along one of its dimensions.
        along = "ring" if _is_arviz_0() else "radius"
        coordinates["radius"] = ((along,), np.array(posterior.rings["radius"]), {"units": "arcsec"})
    attributes = {
        **LIBRARY,
        "method": posterior.method,
        "description": description,
        **{key: size for key, size in posterior.statistics.items() if key in ("log_evidence", "log_evidence_error")},
    }
    return Group(variables, coordinates, attributes)
