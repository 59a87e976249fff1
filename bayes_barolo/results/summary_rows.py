"""What a summary says. `summary.py` lays it out."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from enum import IntEnum
from itertools import groupby
from typing import NamedTuple

import numpy as np
from astropy.table import Table

from ..data import Seeing
from ..data.visibilities import Visibilities
from ..errors import ResultError
from ..quantities import QUANTITIES
from . import derived, named
from .fields import LEVELS, Flag, PosteriorFields, ResultFields, fitted_quantities, has_intervals
from .flux_units import passes_for_hi
from .naming import grouped, main_columns
from .text import cells, in_one_turn, is_angle, scientific, sexagesimal, with_interval

# These two only decide what is shown first where room is short.
_ROUTINE_NOTE = re.compile(r"Noise:|Flux map:|Intervals mark|\w+ was fixed to|Channels \d|vrot_approaching")
_NOTHING_SEEN = re.compile(r"^No |cannot tell|chance could")
_QUOTED = (
    *("ra", "dec", "v_over_sigma", "flux", "w50", "w20"),
    *("gas_mass", "hi_radius", "magnification", "dark_matter_fraction"),
)
_BRIGHTEST = 1e-6  # erg/s/cm² in a line: far more than any galaxy that fits in a cube
_SPEEDS = ("vrot", "vrot_approaching", "vrot_receding", "vrot_sini", "vcirc")


class Rank(IntEnum):
    """In the order in which rows get room in a short summary."""

    ALWAYS = 0
    IMPORTANT = 1
    ROUTINE = 2
    FULL_ONLY = 3


class SummaryRow(NamedTuple):
    label: str
    text: str
    rank: Rank = Rank.ALWAYS


def alerts(result: ResultFields) -> list[SummaryRow]:
    """The verdict and the warnings."""
    rows = []
    if isinstance(result, PosteriorFields) and result.verdict is not None:
        told = any(result.verdict_reason in warning for warning in result.warnings)
        rows.append(SummaryRow("verdict", f"{result.verdict}. {result.verdict_reason * (not told)}"))
        others = [f"{name} {size:+z.1f}" for name, size in result.verdict_evidence.items() if name != "disc"]
        rows += [SummaryRow("", f"ln Z less the disc's: {', '.join(others)}", Rank.FULL_ONLY)] * bool(others)
    return rows + [SummaryRow("WARNING", warning) for warning in result.warnings]


def meaning_of_errors(result: ResultFields) -> str:
    if isinstance(result, PosteriorFields):
        return "posterior medians with 68% intervals"
    return "best values" + "; the rings' errors are not confidence intervals" * has_intervals(result)


def ring_columns_in_words(result: ResultFields) -> list[list[str]]:
    """Of what varies with radius: a heading, a unit and a cell for each ring."""
    rings = derived.rings_as_fitted(result)
    columns = [["radius", "arcsec", *(f"{radius:.4g}" for radius in rings["radius"])]]
    if (scale := derived.known_scale(result)) is not None:
        columns.append(["radius", "kpc", *(f"{radius * scale:.3g}" for radius in rings["radius"])])
    columns += [[name, unit, *texts] for name, unit, texts in _ring_cells(result, rings) if _varies(name, texts)]
    return columns + [["flag", "", *map(str, rings["flag"])]] * bool(rings["flag"].any())


def _ring_cells(result: ResultFields, rings: Table) -> Iterable[tuple[str, str, list[str]]]:
    for name in dict.fromkeys((*_SPEEDS, *QUANTITIES)):
        if name in rings.colnames and (name != "density" or name in result.free):
            texts = cells(rings, name)
            if name == "vdisp":
                limits = zip(texts, derived.dispersion_limits(result))
                texts = [f"< {limit:.3g}" if limit > 0 and text != "-" else text for text, limit in limits]
            yield name, named.unit_text(rings[name].unit), texts


def _varies(name: str, texts: list[str]) -> bool:
    return name in _SPEEDS or len(set(texts)) > 1


def _constants(result: ResultFields, fitted: bool) -> list[str]:
    return [
        f"{name} {texts[0]} {unit}"
        for name, unit, texts in _ring_cells(result, result.rings)
        if not _varies(name, texts) and (name in fitted_quantities(result)) == fitted
        if fitted or name != "vrad" or result.rings[name].any()
    ]


def flag_key(flags: np.ndarray) -> str:
    raised = [flag for flag in Flag if (flags & flag).any()]
    return ", ".join(f"{flag.value} {str(flag.name).lower().replace('_', ' ')}" for flag in raised)


def findings(result: ResultFields) -> list[SummaryRow]:
    """The results that are not in the table of rings."""
    found, whole = named.estimates(result, _QUOTED), _constants(result, fitted=True)
    rows = [SummaryRow("flags", flag_key(result.rings["flag"]))]
    if isinstance(result, PosteriorFields):
        single = [result.names[i] for i in main_columns(result) if i in grouped(result.names).values()]
        own = [name for name in single if name not in result.rings.colnames and not name.startswith("tracer")]
        whole += [_parameter(result, name) for name in own]
    rows += [SummaryRow("all rings", ", ".join(whole)), *_centre(found), *_ratio(result, found), *_light(result, found)]
    rows += [
        SummaryRow(
            "companion",
            f"{row['flux_share']:.0%} of the flux, {row['offset']:.3g} arcsec away at {row['velocity']:+.0f} km/s; "
            "not counted in the disc",
        )
        for row in result.companions
    ]
    if "vcirc" in derived.rings_as_fitted(result).colnames:
        rows.append(SummaryRow("vcirc", f"vrot corrected for pressure: {derived.pressure_of(result)}"))
    if isinstance(result, PosteriorFields):
        rows += [*_reference(result), *_masses(result, found), *_departures(result), *_further_cubes(result)]
        rows += _diagnostics(result)
    return rows


def _parameter(posterior: PosteriorFields, name: str, unit: bool = True) -> str:
    column = posterior.names.index(name)
    values = np.quantile(posterior.samples[:, column], LEVELS, method="nearest").tolist()
    text = with_interval(*in_one_turn(name, values, posterior.units[column]))
    return f"{name} {text} {posterior.units[column]}".strip() if unit else text


def _valued(one: named.NamedQuantity) -> str:
    return f"{scientific(*one.interval)} {one.unit}".strip()


def _centre(found: dict[str, named.NamedQuantity]) -> list[SummaryRow]:
    if "ra" not in found:
        return []
    (ra, *ra_ends), (dec, *dec_ends) = found["ra"].interval, found["dec"].interval
    error = 1800 * np.nan_to_num(max(np.ptp(ra_ends) * np.cos(np.radians(dec)), np.ptp(dec_ends)))
    text = f"RA {sexagesimal(ra / 15, 3)}, Dec {'+-'[dec < 0]}{sexagesimal(abs(dec), 2)} (ICRS)"
    return [SummaryRow("centre", text + f", +/- {error:.2g} arcsec" * bool(error > 1e-6))]


def _ratio(result: ResultFields, found: dict[str, named.NamedQuantity]) -> list[SummaryRow]:
    if "v_over_sigma" not in found:
        return []
    ratio = found["v_over_sigma"]
    text = with_interval(*ratio.interval) if len(ratio.samples) > 1 else f"{ratio.samples[0]:.3g}"
    if "vdisp" in getattr(result, "upper_limits", ()):
        text = f"over {np.quantile(ratio.samples, 0.05):.2g} at 95%, as vdisp is an upper limit"
    return [SummaryRow("V/sigma", f"{text} (vrot at {derived.default_radius(result):.4g} arcsec over the mean vdisp)")]


def _light(result: ResultFields, found: dict[str, named.NamedQuantity]) -> list[SummaryRow]:
    def listed(**words: str) -> str:
        return ", ".join(f"{word} {_valued(found[name])}" for name, word in words.items() if name in found)

    absurd = "flux" in found and found["flux"].unit == "erg/(s cm2)" and found["flux"].interval[0] > _BRIGHTEST
    remark = ". Check BUNIT: no galaxy is so bright" * absurd
    remark += ". The flux is in the cube's unit, times km/s" * ("flux" in found and result.cube.unit.is_unity())
    gas = listed(gas_mass="mass", hi_radius="radius at 1 Msun/pc2")
    rows = [
        SummaryRow("line", listed(flux="flux", w50="W50", w20="W20") + remark),
        SummaryRow("HI", gas and gas + " (if the line is HI)" * passes_for_hi(result)),
    ]
    if "magnification" in found:
        text = f"magnification {_valued(found['magnification'])}; the flux, radii and angles are the source's own"
        rows.append(SummaryRow("lens", text))
    return rows


def _reference(posterior: PosteriorFields) -> list[SummaryRow]:
    changing = [name for name, _, texts in _ring_cells(posterior, posterior.rings) if _varies(name, texts)]
    values = ", ".join(_parameter(posterior, name) for name in changing if name in posterior.names)
    if not values or posterior.reference_radius is None:
        return []
    return [SummaryRow("reference", f"at {posterior.reference_radius:.4g} arcsec: {values}", Rank.ROUTINE)]


def _masses(posterior: PosteriorFields, found: dict[str, named.NamedQuantity]) -> list[SummaryRow]:
    if (mass := posterior.mass) is None or not mass.dark or "dark_matter_fraction" not in found:
        return []
    radius = float(np.median(mass.effective_radius))
    text = f"{_valued(found['dark_matter_fraction'])} of Vc^2 at Re, {radius * mass.kpc_per_arcsec:.3g} kpc."
    with suppress(ResultError):  # no ring has emission
        text += f" {derived.extrapolation(posterior, radius)}"
    return [SummaryRow("dark", text)]


def _departures(posterior: PosteriorFields) -> list[SummaryRow]:
    return [
        SummaryRow(name, text, Rank.ROUTINE if _NOTHING_SEEN.search(text) else Rank.IMPORTANT)
        for name, text in posterior.departures.items()
    ]


def _further_cubes(joint: PosteriorFields) -> list[SummaryRow]:
    rows = []
    for number, tracer in enumerate(joint.tracers[1:], start=1):
        found = named.estimates(tracer, ["v_at", "mean_vdisp", "flux"])
        values = ", ".join(f"{name} {_valued(one)}" for name, one in found.items())
        rows.append(SummaryRow(f"tracer{number}", f"{tracer.cube.name}, fitted jointly: {values}"))
    return rows


def least_effective(posterior: PosteriorFields) -> float:
    """The effective sample size of the physical parameters."""
    sizes = np.asarray(posterior.diagnostics["effective_samples"])
    return float(min((sizes[i] for i in main_columns(posterior) if i < len(sizes)), default=sizes.min()))


def _diagnostics(posterior: PosteriorFields) -> list[SummaryRow]:
    table, statistics = posterior.diagnostics, posterior.statistics
    quality, sampling = [f"reduced chi2 {statistics['reduced_chi2']:.2f}"], [f"{len(posterior.samples)} samples"]
    if "log_evidence" in statistics:
        quality.append(f"ln Z {statistics['log_evidence']:.2f} +/- {statistics['log_evidence_error']:.2f}")
    if "effective_samples" in table.colnames:
        quality.append(f"at least {least_effective(posterior):.0f} effective samples of each physical parameter")
    if "r_hat" in table.colnames:
        quality.append(f"R-hat up to {worst_r_hat(posterior):.3f}")
    if "walkers" in statistics:
        sampling.append(f"{statistics['walkers']} walkers, {statistics['steps']} steps")
    if "autocorrelation_time" in table.colnames:
        sampling.append(f"autocorrelation time up to {max(table['autocorrelation_time']):.0f} steps")
    units = dict(zip(posterior.names, posterior.units))
    limits = [f"{name} < {limit:.3g} {units[name]}".strip() for name, limit in posterior.upper_limits.items()]
    return [
        SummaryRow("95% limits", ", ".join(limits)),
        SummaryRow("fit", "; ".join(quality)),
        SummaryRow("sampling", "; ".join(sampling), Rank.ROUTINE),
    ]


def worst_r_hat(posterior: PosteriorFields) -> float:
    """Of the physical parameters."""
    values = np.asarray(posterior.diagnostics["r_hat"])
    return float(max((values[i] for i in main_columns(posterior) if i < len(values)), default=values.max()))


def assumptions(result: ResultFields) -> list[SummaryRow]:
    cube, count = result.cube, len(result.rings)
    channels, ny, nx = cube.shape
    dirty = isinstance(cube, Visibilities)
    grid = f"{nx} x {ny} pixels of {cube.pixel_size:.4g} arcsec, {channels} channels of {cube.channel_width:.4g} km/s"
    lines = ", ".join(line.name for line in cube.lines if line.name != "line")
    model = [f"{count} ring{'s' * (count > 1)} to {result.rings.meta['ring_edges'][-1]:.4g} arcsec"]
    model += [f"the {side} side only" for side in ("approaching", "receding") if result.options.get("side") == side]
    model += [f"{result.norm} normalisation", f"free: {', '.join(result.free)}"]
    guesses = (f"{name} {in_one_turn(name, [value])[0]:z.4g}" for name, value in result.guesses.items())
    spread = f"lsf_sigma {cube.lsf_sigma:.3g} km/s ({cube.lsf_origin})"
    rows = [
        SummaryRow("dirty cube" if dirty else "cube", "; ".join(filter(None, [grid, lines]))),
        SummaryRow("slit", cube.optics_text),
        SummaryRow("velocity", f"{cube.velocity_convention}; {spread}"),
        SummaryRow("clean beam" if dirty else "beam", _beam(result)),
        SummaryRow("model", "; ".join(model)),
        SummaryRow("fixed", ", ".join(_constants(result, fitted=False))),
    ]
    if isinstance(result, PosteriorFields):
        rows += [SummaryRow("allowed for", ", ".join(result.departures), Rank.IMPORTANT)]
        rows += [SummaryRow("mass", "; ".join(result.mass.describe()) if result.mass else "")]
    rows.append(SummaryRow("guessed", ", ".join(guesses), Rank.ROUTINE))
    return rows + [
        SummaryRow("note", note, Rank.ROUTINE if _ROUTINE_NOTE.match(note) else Rank.IMPORTANT)
        for note in (*result.notes, *cube.notes)
    ]


def _beam(result: ResultFields) -> str:
    beam, fitted = result.cube.beam, []
    if isinstance(result, PosteriorFields):
        for name, words in (("beam_fwhm", "width (FWHM {} arcsec)"), ("beam_beta", "wings (beta {})")):
            fitted += [words.format(_parameter(result, name, unit=False))] if name in result.names else []
    how = f"marginalised over its {' and its '.join(fitted)}" if fitted else "taken as exact"
    if not isinstance(beam, Seeing):
        return f"{beam}; {how}"
    shape = "" if isinstance(result, PosteriorFields) and "beam_beta" in result.names else f" with beta {beam.beta:g}"
    return f"a quoted seeing of {beam.fwhm:.4g} arcsec: a Moffat profile{shape}, {how}"


def priors(result: ResultFields) -> list[SummaryRow]:
    if not isinstance(result, PosteriorFields):
        return []
    return [
        SummaryRow("", f"{names}: {prior}", Rank.FULL_ONLY) for names, prior in priors_in_words(result, result.names)
    ]


def priors_in_words(result: PosteriorFields, shown: Sequence[str]) -> list[tuple[str, str]]:
    """Each run of parameters that have the same prior, and that prior with its unit."""
    runs = []
    for stem, columns in grouped(shown).items():
        names = [shown[column] for column in np.ravel(columns)]
        for prior, sharing in groupby(names, result.priors.get):
            run = list(sharing)
            label = stem if run == names else run[0] if len(run) == 1 else f"{run[0]} to {run[-1]}"
            words = _round_the_circle(str(prior)) if is_angle(stem) else str(prior)
            unit = result.units[result.names.index(run[0])]
            words = re.sub(r"(?<=\d)(?=$| in )", f" {unit}" * bool(unit), words, count=1)  # after its last number
            runs.append((label, words))
    return runs


def _round_the_circle(prior: str) -> str:
    ends = re.fullmatch(r"uniform from (\S+) to (\S+)", prior)
    return "uniform in angle" if ends and round(float(ends[2]) - float(ends[1])) == 360 else prior
