"""A result in words."""

from contextlib import suppress
from itertools import groupby

import numpy as np

from ..errors import ResultError
from ..plots.labels import printable
from .flags import Flag
from .naming import grouped
from .result import Posterior, Result
from .text import aligned, cells, labelled, with_interval

_PARAMETERS = ("vrot", "vcirc", "vdisp", "inc", "pa", "x0", "y0", "vsys", "z0", "vrad", "density")


def summarise(result: Result) -> str:
    lines = [printable(f"{result.cube.name}: {result.method} fit, seed {result.seed}")]
    lines += labelled([*_read(result), *_chosen(result)])
    lines += ["", *_rings(result), ""]
    rows = _derived(result)
    if isinstance(result, Posterior):
        rows += _diagnostics(result)
    lines += labelled([*rows, *(("WARNING", warning) for warning in result.warnings)])
    return "\n".join(lines).rstrip()


def _read(result: Result) -> list[tuple[str, str]]:
    cube = result.cube
    channels, ny, nx = cube.shape
    grid = f"{nx} x {ny} pixels of {cube.pixel_size:.4g} arcsec"
    lines = ", ".join(line.name for line in cube.lines if line.name != "line")
    return [
        ("cube", f"{grid}, {channels} channels of {cube.channel_width:.4g} km/s"),
        ("velocity", cube.velocity_convention),
        ("lines", lines),
        ("beam", str(cube.beam)),
        ("lsf_sigma", f"{cube.lsf_sigma:.3g} km/s ({'given' if cube.lsf_given else 'assumed'})"),
        *(("note", note) for note in cube.notes),
    ]


def _chosen(result: Result) -> list[tuple[str, str]]:
    count = len(result.rings)
    reach = result.rings.meta["ring_edges"][-1]
    rows = [
        ("model", f"{count} ring{'s' * (count > 1)} to {reach:.4g} arcsec, {result.norm} normalisation"),
        ("free", ", ".join(result.free)),
        ("guessed", ", ".join(f"{name} {value:.4g}" for name, value in result.guesses.items())),
    ]
    if isinstance(result, Posterior):
        rows += [("" if i else "priors", text) for i, text in enumerate(_priors(result))]
    return rows + [("note", note) for note in result.notes]


def _priors(posterior: Posterior) -> list[str]:
    texts = []
    for stem, columns in grouped(posterior.names).items():
        names = [posterior.names[column] for column in np.ravel(columns)]
        for prior, sharing in groupby(names, posterior.priors.get):
            run = list(sharing)
            label = stem if run == names else run[0] if len(run) == 1 else f"{run[0]} to {run[-1]}"
            texts.append(f"{label}: {prior}")
    return texts


def _rings(result: Result) -> list[str]:
    """A table of what varies with radius, and then what does not."""
    rings = result.rings
    columns = [["radius", "arcsec", *(f"{radius:.4g}" for radius in rings["radius"])]]
    shared, fixed = [], []
    for name in _PARAMETERS:
        if name not in rings.colnames or (name == "density" and name not in result.free):
            continue
        texts, unit = cells(rings, name), str(rings[name].unit).replace(" / ", "/")
        if name == "vrot" or len(set(texts)) > 1:
            columns.append([name, unit, *texts])
        elif name in (*result.free, "vcirc"):
            shared.append(f"{name} {texts[0]} {unit}")
        elif name != "vrad" or rings[name].any():
            fixed.append(f"{name} {texts[0]} {unit}")
    if isinstance(result, Posterior):
        shared += [
            f"{name} {_quantiles(result[name])} {result.units[column]}".strip()
            for name, column in grouped(result.names).items()
            if name not in rings.colnames and isinstance(column, int)
        ]
    columns.append(["flag", "", *map(str, rings["flag"])])
    raised = [flag for flag in Flag if (rings["flag"] & flag).any()]
    flags = ", ".join(f"{flag.value} {str(flag.name).lower().replace('_', ' ')}" for flag in raised)
    rows = [("" if i else "all rings", text) for i, text in enumerate(shared)]
    return [*aligned(columns), "", *labelled([*rows, ("fixed", ", ".join(fixed)), ("flags", flags)])]


def _quantiles(samples: np.ndarray) -> str:
    return with_interval(*np.quantile(samples, [0.5, 0.16, 0.84], method="nearest"))


def _derived(result: Result) -> list[tuple[str, str]]:
    with suppress(ResultError):  # no ring has emission
        radius, ratio = result.default_radius.value, result.v_over_sigma().value
        text = _quantiles(ratio) if ratio.ndim else f"{ratio:.3g}"
        return [("V/sigma", f"{text} (vrot at {radius:.4g} arcsec over the mean vdisp)")]
    return []


def _diagnostics(posterior: Posterior) -> list[tuple[str, str]]:
    table, statistics = posterior.diagnostics, posterior.statistics
    sampling = [f"{len(posterior.samples)} samples"]
    if "walkers" in statistics:
        sampling.append(f"{statistics['walkers']} walkers, {statistics['steps']} steps")
    for column, worst, wording in (
        ("autocorrelation_time", np.max, "autocorrelation time up to {:.0f} steps"),
        ("effective_samples", np.min, "effective sample size at least {:.0f}"),
        ("r_hat", np.max, "R-hat up to {:.3f}"),
    ):
        if column in table.colnames:
            sampling.append(wording.format(worst(table[column])))
    quality = f"reduced chi2 {statistics['reduced_chi2']:.2f}"
    if posterior.log_evidence is not None:
        quality += f"; ln Z {posterior.log_evidence:.2f} +/- {posterior.log_evidence_error:.2f}"
    units = dict(zip(posterior.names, posterior.units))
    limits = [f"{name} < {limit:.3g} {units[name]}".strip() for name, limit in posterior.upper_limits.items()]
    return [
        ("intervals", "medians, with the 16th and 84th percentiles"),
        ("sampling", "; ".join(sampling)),
        ("fit", quality),
        ("95% limits", ", ".join(limits)),
    ]
