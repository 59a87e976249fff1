"""Posterior samples in ArviZ's layout."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from .._version import __version__
from .naming import grouped

if TYPE_CHECKING:
    from .result import Posterior


def posterior_dataset(posterior: "Posterior") -> xr.Dataset:
    """Variables are (chain, draw) or (chain, draw, ring). Each of emcee's walkers is a chain."""
    chains = 1 if posterior.chains is None else len(posterior.chains)
    samples = posterior.samples.reshape(chains, -1, len(posterior.names))
    variables = {}
    for name, columns in grouped(posterior.names).items():
        values, unit = samples[..., columns].copy(), posterior.units[np.ravel(columns)[0]]
        # The coefficients of a user's curve may be numbered too, without being rings.
        third = "ring" if np.size(columns) == len(posterior.rings) else f"{name}_index"
        variables[name] = (("chain", "draw", third)[: values.ndim], values, {"units": unit})
    coordinates = {
        "chain": np.arange(chains),
        "draw": np.arange(samples.shape[1]),
        "ring": np.arange(len(posterior.rings)),
        "radius": ("ring", np.array(posterior.rings["radius"]), {"units": "arcsec"}),
    }
    attributes = {
        "inference_library": "bayes_barolo",
        "inference_library_version": __version__,
        "method": posterior.method,
    }
    if posterior.log_evidence is not None:
        attributes |= {key: posterior.statistics[key] for key in ("log_evidence", "log_evidence_error")}
    dataset = xr.Dataset(variables, coordinates, attributes)
    by_ring = any("ring" in variable.dims for variable in dataset.data_vars.values())
    return dataset if by_ring else dataset.drop_dims("ring")


def to_arviz(posterior: "Posterior") -> Any:
    import arviz

    # Not through from_dict, whose arguments mean different things before and after ArviZ 1.
    dataset = posterior_dataset(posterior)
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(posterior=dataset)
    return xr.DataTree.from_dict({"posterior": dataset})
