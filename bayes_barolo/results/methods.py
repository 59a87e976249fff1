"""A methods section for a paper, made from the fit itself."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._version import __version__
from ..data import Cube, Seeing
from ..data.visibilities import Visibilities
from ..quantities import QUANTITIES
from . import derived
from .fields import PosteriorFields, ResultFields, each_cube, fitted_quantities, has_intervals, interval, mass_of
from .flux_units import line_of
from .latex import escaped, priors_to_latex
from .naming import grouped, main_columns
from .references import cited_in
from .summary_rows import least_effective, worst_r_hat
from .text import listed, with_interval
from .wording import in_words, line_name, names_in_words, prior_table

_COMPONENTS = {
    "ExponentialDisc": "an exponential disc (Freeman 1970)",
    "Sersic": "a flattened Sérsic spheroid (Noordermeer 2008)",
    "NFW": "an NFW halo (Navarro, Frenk & White 1997)",
    "Burkert": "a cored halo (Burkert 1995)",
    "Isothermal": "a pseudo-isothermal halo",
    "PointMass": "a point mass",
    "Gas": "a disc with the gas's own profile",
    "Tabulated": "a tabulated curve",
}
_RESIDUALS = {"abs": "absolute", "chi2": "squared", "relative": "relative"}
_USUALLY_FREE = ("inc", "pa", "x0", "y0", "vsys", "vdisp")
_DEPARTURES = {
    "thickness": "a finite thickness",
    "dispersion": "a radial gradient in the velocity dispersion",
    "warp": "a warp",
    "bar": "a bar-like bisymmetric flow (Spekkens & Sellwood 2007)",
    "wind": "a broad central wind",
}
_LAYERS = {"gaussian": "Gaussian", "sech2": "sech²", "lorentzian": "Lorentzian"}
_NORMALISATIONS = {
    "local": "The model was scaled to the observed flux in each pixel.",
    "azimuthal": "The model was scaled to the azimuthally averaged flux in each ring.",
    "map": "The model's surface brightness was solved for as a map, before convolution.",
    "none": "The model's surface brightness was not normalised to the data.",
}
_PRESSURES = {
    "constant-thickness": "Vc² = V² − σ² dln(Σσ²)/dlnR, as in a layer of constant thickness with isotropic dispersion",
    "self-gravitating": "Vc² = V² − 2σ² dlnΣ/dlnR, as in a self-gravitating layer (Burkert et al. 2010)",
    "dalcanton-stilp": "Vc² = V² − 0.92σ² dlnΣ/dlnR (Dalcanton & Stilp 2010)",
}


def methods_text(result: ResultFields, latex: bool) -> str:
    sentences = [_model(result), [sentence for one in each_cube(result) for sentence in _data(one, result)]]
    if isinstance(result, PosteriorFields):
        sentences += [_likelihood(result), [*_priors(result), *_sampling(result)]]
    else:
        sentences.append(_simplex(result))
    paragraphs = [" ".join(filter(None, one)) for one in (*sentences, _derived_quantities(result)) if any(one)]
    references = f"References: {'; '.join(cited_in(' '.join(paragraphs)))}."
    paragraphs = [escaped(text) if latex else text for text in (*paragraphs, references)]
    if isinstance(result, PosteriorFields):
        rows = prior_table(result)
        width = max(len(name) for name, _ in rows)
        plain = "\n".join(["Priors", *(f"  {name:<{width}}  {prior}" for name, prior in rows)])
        paragraphs.insert(-1, priors_to_latex(rows, result.cube.name) if latex else plain)
    return "\n\n".join(paragraphs)


def _model(result: ResultFields) -> list[str]:
    cubes, count, rings = each_cube(result), len(result.rings), result.rings
    sentences = [
        f"We modelled {listed([_observed(one.cube) for one in cubes])}{' jointly' * (len(cubes) > 1)} in three "
        f"dimensions with bayes_barolo {rings.meta.get('package_version', __version__)}, which fits a tilted-ring "
        "model to the data after convolving it with the instrument's spatial and spectral response (Di Teodoro & "
        f"Fraternali 2015). The disc has {count} ring{'s' * (count > 1)}, out to a radius of "
        f"{rings.meta['ring_edges'][-1]:.4g} arcsec."
    ]
    if np.any(rings["z0"] > 0):
        layer = result.options.get("layer") or "gaussian"
        sentences.append(f"Its vertical profile is {_LAYERS.get(layer, layer)}.")
    sentences += [_free_parameters(result), _held(result)]
    for name, curve in (result.options.get("curves") or {}).items():
        form = f"the {curve} form" if isinstance(curve, str) else "a function of our own"
        sentences.append(f"The radial profile of {names_in_words([name])} follows {form}.")
    if not isinstance(result, PosteriorFields):
        return sentences
    if result.mass is not None:
        sentences += _mass_model(result, result.mass)
    elif "vcirc_0" in result.names:
        sentences.append("The tracers share one circular velocity, and each has its own velocity dispersion.")
    if result.departures:
        sentences.append(
            f"The model also allows for {listed([_DEPARTURES.get(name, name) for name in result.departures])}, with "
            "priors that let the data shrink any such term to zero."
        )
    return sentences


def _observed(cube: Cube) -> str:
    lines = listed([line_name(line.name) for line in cube.lines if line.name != "line"])
    return f"the {lines or 'line'} emission of {cube.name}" + (f" (z = {cube.redshift:g})" if cube.redshift else "")


def _free_parameters(result: ResultFields) -> str:
    if not isinstance(result, PosteriorFields):
        return f"The free parameters are {names_in_words(result.free)}."
    groups = grouped(result.names)
    per_ring = [name for name in (*QUANTITIES, "vcirc") if isinstance(groups.get(name), list)]
    single = [name for name in result.free if isinstance(groups.get(name), int)]
    parts = [f"{names_in_words(per_ring)} in each ring"] * bool(per_ring)
    parts += [f"single values of {names_in_words(single)}"] * bool(single)
    return f"We fitted {', and '.join(parts)}." * bool(parts)


def _held(result: ResultFields) -> str:
    varied = {*fitted_quantities(result), *grouped(getattr(result, "names", []))}
    values = [
        f"{names_in_words([name])} at {np.nanmedian(result.rings[name]):z.4g} {QUANTITIES[name].unit}"
        if len(np.unique(result.rings[name])) == 1
        else f"{names_in_words([name])} at a given value in each ring"
        for name in (*_USUALLY_FREE, "z0", "vrad")
        if name not in varied and (name in _USUALLY_FREE or np.any(result.rings[name]))
    ]
    guessed = [name for name in _USUALLY_FREE if name not in varied and name in result.guesses]
    origin = f" Of these, {names_in_words(guessed)} came from a preliminary fit of a flat disc." * bool(guessed)
    return f"We held {listed(values)}.{origin}" * bool(values)


def _mass_model(posterior: PosteriorFields, mass: Any) -> list[str]:
    components = []
    for name, (kind, held) in mass.held().items():
        values = listed([f"{in_words(key)} {value}" for key, value in held.items()])
        words = _COMPONENTS.get(kind, kind)
        components.append(words + f" for the {name}" * (name not in words.split()) + f", with {values}" * bool(values))
    related = any(group["kind"] == "Relation" for group in posterior.prior_records["joint"])
    return [
        f"The circular velocity is that of {'; '.join(components[:-1])}{'; and ' * (len(components) > 1)}"
        f"{components[-1]}.",
        "The prior on the halo's concentration follows its mass (Dutton & Macciò 2014)." * related,
    ]


def _data(one: ResultFields, whole: ResultFields) -> list[str]:
    """Of `one` cube of the `whole` fit."""
    cube, step = one.cube, one.rings.meta.get("binning", 1)  # older results do not record it
    sentences = [f"For {cube.name}, {_instrument(one)}" if one is not whole else _capitalised(_instrument(one))]
    if cube.optics_text:
        sentences.append(f"The data are a 2D spectrum, modelled through the slit: {cube.optics_text}.")
    if isinstance(cube, Visibilities):
        sentences.append(
            "We fitted in the uv plane: the likelihood is that of the calibrated visibilities, computed from the "
            "naturally weighted dirty cube and dirty beam, with the weights scaled to the measured scatter."
        )
    if (magnification := getattr(one, "magnification", None)) is not None:
        sentences.append(
            "The model was ray-traced through the lens and compared with the data in the image plane; its "
            f"magnification is {_valued(magnification)}."
        )
    sentences.append("A polynomial continuum was subtracted from each spectrum." * cube.continuum_subtracted)
    # A repair's note may end in advice on options, which is no part of a paper.
    for note in one.rings.meta.get("repairs", []):
        sentences += [part for part in re.split(r"(?<=\.) (?=[A-Za-z(])", note) if "--" not in part]
    sentences.append(f"The data were smoothed and binned by {step} pixels on a side." * (step > 1))
    if count := len(one.companions):
        treated = "marginalised over" if isinstance(one, PosteriorFields) else "masked"
        sentences.append(
            f"We fitted {'a blended companion' if count == 1 else f'each of {count} blended companions'} as a "
            f"rotating disc of its own, and {treated} what its subtraction left."
        )
    return [*sentences, _mask(one, whole), _side(one)]


def _capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def _valued(samples: np.ndarray) -> str:
    return re.sub(r"-(\S+) \+(\S+)$", r"(−\1, +\2)", with_interval(*interval(samples)).replace("+/-", "±"))


def _instrument(one: ResultFields) -> str:
    cube, sampled = one.cube, dict(zip(one.names, one.samples.T)) if isinstance(one, PosteriorFields) else {}
    kind = "PSF" if cube.is_optical else "beam"
    if isinstance(cube.beam, Seeing):
        text = f"we described the seeing of {cube.beam.fwhm:.4g} arcsec by a Moffat profile (Moffat 1969)"
        text += f" with β = {cube.beam.beta:g}" * ("beam_beta" not in sampled)
    else:
        text = f"we adopted the {kind} of the observations ({cube.beam})"
    text += f". The line-spread function has σ = {cube.lsf_sigma:.3g} km/s." if cube.lsf_sigma else "."
    text += " The model includes the spectral smoothing of the data." * (len(cube.spectral_response) > 1)
    symbols = {"beam_fwhm": (f"the {kind}'s FWHM", " arcsec"), "beam_beta": ("β", "")}
    symbols["lsf_sigma"] = "the line spread", " km/s"
    fitted = [
        f"{words}, finding {_valued(sampled[name])}{unit}" for name, (words, unit) in symbols.items() if name in sampled
    ]
    return text + f" We marginalised over {'; and over '.join(fitted)}." * bool(fitted)


def _mask(one: ResultFields, whole: ResultFields) -> str:
    options = {name: whole.options.get(name) for name in ("mask", "snr_cut", "growth_cut", "threshold", "smooth_cut")}
    number = next(number for number, other in enumerate(each_cube(whole)) if other is one)
    if len(each_cube(whole)) > 1:
        options = {name: value[number] if isinstance(value, list) else value for name, value in options.items()}
    growth = options["growth_cut"] or 3
    mask, cut = options["mask"] or "search", options["snr_cut"] and f"{options['snr_cut']:g}σ"
    if options["threshold"] is not None:
        cut = "a fixed brightness"
    if mask == "none":
        return "No mask was applied."
    if mask == "search":
        found = f"We detected the emission at {cut or '5σ or more'}, and grew the mask down to {growth:g}σ."
    elif mask == "smooth":
        found = f"We masked the emission at {options['smooth_cut'] or 3:g}σ in a spatially smoothed cube."
    elif mask == "threshold":
        found = f"We masked the emission at {cut or '3σ'}."
    else:
        found = "We supplied a mask, and emission that it excludes was left out of the fit."
    if isinstance(one, PosteriorFields):
        return f"{found} The mask only locates the galaxy: the fit uses a wider region, with no cut in brightness."
    return found


def _side(one: ResultFields) -> str:
    if (side := one.options.get("side")) == "each":
        return "We fitted both sides together, and then each half of the disc alone, with the geometry held fixed."
    return f"Only the {side} half of the disc was fitted." * (side in ("approaching", "receding"))


def _simplex(result: ResultFields) -> list[str]:
    options = result.options
    power = 2.0 if options.get("weight_power") is None else float(options["weight_power"])
    weight = (
        f", weighted by |{'cos' if power > 0 else 'sin'} θ|^{abs(power):g}, where θ is the angle from the major axis"
    )
    sentences = [
        f"We minimised the {_RESIDUALS[options.get('residual') or 'abs']} residual in each ring with the downhill "
        f"simplex (Nelder & Mead 1965){weight * bool(power)}.",
        _NORMALISATIONS[result.norm],
    ]
    if result.first_stage is not None:
        sentences.append(
            "We then smoothed the geometry over the rings, held it fixed, and fitted the kinematics again, drawing "
            "noisy rings towards their neighbours."
        )
    if has_intervals(result):
        sentences.append(
            f"Errors mark a {options.get('error_rise') or 0.05:.0%} rise of the residual, and are not confidence "
            "intervals."
        )
        low, high = result.rings.meta.get("disc_inc_interval", [0, 0])
        sentences.append(
            "Those of the inclination and the rotation velocity also include the standard error of the whole disc's "
            "inclination." * (not np.array_equal(low, high, equal_nan=True))
        )
    return sentences


def _likelihood(posterior: PosteriorFields) -> list[str]:
    given = bool(posterior.options.get("noise"))
    sentences = [
        "The likelihood is Gaussian, with a covariance that includes the correlation of the noise between pixels and "
        f"between channels, as {'specified by us or else ' * given}measured in emission-free parts of the data."
    ]
    scales = [name for name in posterior.names if name.endswith("noise_scale")]
    if not scales:
        return [*sentences, "Clumps in the surface brightness were marginalised over, but no other misfit was."]
    factors = listed([_valued(posterior.samples[:, posterior.names.index(name)]) for name in scales])
    sentences += [
        "Because no galaxy is a perfect disc, we include a model discrepancy (Kennedy & O'Hagan 2001): Gaussian random "
        "fields that perturb the brightness, velocity and shape of the line across the galaxy. The fields are expanded "
        "to first order about a preliminary best fit, the reference model, and marginalised over analytically.",
        "Their amplitudes are sampled with the other parameters, as are the radial light profile and a factor on the "
        f"noise, for which we find {factors}.",
        "Where the residuals exceed the noise, as in bright galaxies, the part of χ² that the fields do not describe "
        "is tempered, which widens the posterior.",
    ]
    if (share := posterior.statistics.get("nonlinearity", 1)) == 0:
        sentences.append("At this signal-to-noise ratio the disc model too is linearised about the reference.")
    elif share < 1:
        sentences.append(f"The disc model too is partly linearised about it, keeping {share:.0%} of its second order.")
    return sentences


def _priors(posterior: PosteriorFields) -> list[str]:
    smooth = any(group["kind"] == "Mixture" for group in posterior.prior_records["joint"])
    projected = any(record["projected"] for record in posterior.prior_records["parameters"].values())
    return [
        f"The model has {len(posterior.names)} parameters, of which {len(main_columns(posterior))} are of physical "
        "interest; the table lists their priors.",
        "The prior on the rotation is uniform in V sin i, which is what the data measure." * projected,
        "We also place a smoothness prior on the rotation curve: its logarithmic slope follows a Gaussian random walk "
        "in ln R, whose step size is marginalised over." * smooth,
    ]


def _sampling(posterior: PosteriorFields) -> list[str]:
    table, statistics = posterior.diagnostics, posterior.statistics
    sampler = "Hamiltonian Monte Carlo (Duane et al. 1987) in " * ("gradients" in statistics)
    sampler += "emcee (Foreman-Mackey et al. 2013)"
    if posterior.method == "dynesty":
        dynamic = " in its dynamic form (Higson et al. 2019)" * bool(posterior.options.get("dynamic"))
        how = (
            f"We sampled the posterior by nested sampling (Skilling 2004; Skilling 2006){dynamic} with dynesty "
            "(Speagle 2020; Koposov et al. 2026), using multiple bounding ellipsoids (Feroz, Hobson & Bridges 2009). "
            f"The evidence is ln Z = {statistics['log_evidence']:.1f} ± {statistics['log_evidence_error']:.1f}, which "
            "is meaningful only against other models with the same likelihood."
        )
    elif posterior.method == "emcee":
        run = f", with {statistics['walkers']} walkers of {statistics['steps']} steps" if "steps" in statistics else ""
        how = f"We sampled the posterior with {sampler}{run}."
    elif "gradients" in statistics:
        how = f"We sampled the posterior with a short run of {sampler}, started from its Laplace approximation."
    else:
        how = "We approximated the posterior by Laplace's method."
    checks = []
    if "effective_samples" in table.colnames:
        checks.append(f"an effective sample size of at least {least_effective(posterior):.0f}")
    if "r_hat" in table.colnames:
        checks.append(f"a rank-normalised split R-hat of at most {worst_r_hat(posterior):.3f} (Vehtari et al. 2021)")
    limits = names_in_words(list(posterior.upper_limits))
    return [
        how,
        "The run stopped before it had converged." * (not statistics.get("converged", True)),
        "The samples were drawn under other priors, and reweighted to these by importance resampling."
        * bool(statistics.get("reweighted")),
        f"Every physical parameter has {listed(checks)}." * bool(checks),
        f"We quote medians with the 16th and 84th percentiles{limits and f'; for {limits}, a 95% upper limit'}.",
    ]


def _derived_quantities(result: ResultFields) -> list[str]:
    sentences = [_distance(result)]
    if "vcirc" in derived.rings_as_fitted(result).colnames:
        formula = _PRESSURES.get(derived.pressure_of(result))
        sentences.append(
            f"The circular velocity Vc and the rotation velocity V differ by the gas's pressure support: {formula}. "
            "Here σ is the velocity dispersion and Σ the surface brightness."
            if formula
            else "We assume no pressure support, so the circular velocity equals the rotation velocity."
        )
    if result.photometry:
        sentences += _photometry(result)
    return sentences


def _distance(result: ResultFields) -> str:
    if (scale := derived.known_scale(result)) is None:
        return ""
    place = f"an angular-diameter distance of {scale * 206.2648:.4g} Mpc, at which 1 arcsec is {scale:#.3g} kpc"
    if cosmology := result.rings.meta.get("cosmology"):
        return f"We adopt {cosmology}, which gives {place}."
    sampled = (mass := mass_of(result)) is not None and np.ptp(mass.farther) > 0
    return f"We adopt {place}{', and marginalise over its uncertainty' * bool(sampled)}."


def _photometry(result: ResultFields) -> Sequence[str]:
    from_model = isinstance(result.cube, Visibilities) or getattr(result, "magnification", None) is not None
    source = (
        "come from the best-fitting model, scaled to the data in each channel"
        if from_model
        else "were summed from the data in a window that follows the model, and corrected for the flux outside it"
    )
    return [
        f"The global profile and the integrated flux {source}.",
        "W50 and W20 are the profile's widths at 50% and 20% of its peak, not corrected for instrumental broadening.",
        "The face-on surface density was fitted to the flux in elliptical annuli, allowing for the resolution.",
        "The HI mass assumes optically thin emission, and excludes helium." * (line_of(result) == "HI"),
    ]
