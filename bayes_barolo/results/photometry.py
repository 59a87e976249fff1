"""The reference line's global profile and radial brightness, with their errors, measured as a fit ends.

Both are sums over pixels in the cube's own unit, which `line_flux` and `surface_density` turn into physical ones.
docs/results.md explains the method. A result's `photometry` holds:

edges                          of the channels, in km/s
profile, profile_covariance    the measured profile
model_profile                  that of the smooth disc; or, where the pixels do not show the galaxy, of the best model
radius, inc                    the nodes of the next two, in arcsec and degrees
log_brightness                 (inc, radius): ln of the face-on flux per arcsec², if the disc has that inclination
log_brightness_covariance      (radius, radius)
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, ndimage, special

from .._units import FWHM_PER_SIGMA
from ..data import Beam, MoffatBeam
from ..data.spectra.lines import line_ratios
from ..likelihood.observations import Observation
from ..likelihood.tracer import Tracer
from ..measurement.noise import Correlation
from ..models.annuli import Annuli
from ..models.beam import pixel_kernel
from ..models.disc import render_cube
from ..models.rings import DENSITY, GEOMETRY, UNITS
from ..preprocess.cutout import Cutout
from ..preprocess.masks import bounding_box, generous, smoothed_snr
from .fields import SIMPLEX_DRAWS, PosteriorFields, ResultFields
from .radial_profile import RadialProfile, blurred, ring_values

_DOUBT = 0.5  # the relative error of light that the model adds where nothing was summed
_CLEAR = 4.0  # sigmas in the smoothed residual, which noise seldom reaches
_LINE_WINGS = 4.0  # sigmas beyond the fastest rotation, within which a line is taken to lie if the cube holds others
_FLUX_DRAWS = 100  # of the posterior, for each of which a cube is rendered
_INCLINATIONS = (0.5, 0.025, 0.16, 0.84, 0.975)  # quantiles


@dataclass(frozen=True)
class Sums:
    """All the lines together, in the cube's unit. The map is of the reference line's channels, times km/s."""

    edges: np.ndarray
    profile: np.ndarray
    model_profile: np.ndarray
    covariance: np.ndarray
    unmeasured: np.ndarray  # the part of the profile that is the model's alone
    disc: RadialProfile
    annular: np.ndarray  # the map's sums in the disc's annuli
    annular_covariance: np.ndarray
    kernels: list[np.ndarray]  # the map's beam; and then each that its uncertainty allows, at one sigma


def of_image(result: ResultFields, observation: Observation, correlation: Correlation) -> dict[str, np.ndarray]:
    """From the data in a window, and a smooth model in the voxels that are outside it or blank."""
    if not _has_geometry(result).any():
        return {}
    cutout, beams = _with_clumps(observation), _beams(result)
    model, captured = _smooth_model(result, observation, beams[0])
    if not (window := _window(cutout, model, correlation)).any():
        return {}
    box = bounding_box(window | (model > 1e-4 * model.max()), 0, cutout.field.instrument.beam_pixels)
    field, window, model = cutout.field.cut(*box), window[box], model[box]
    instrument, lags = field.instrument, np.r_[correlation.spectral, np.zeros(len(model))][: len(model)]
    along = linalg.toeplitz(lags) + correlation.offset
    profile = np.where(window, field.data, model).sum((1, 2), dtype=float)
    # The map goes a beam further out, to show where the disc ends.
    size = 2 * round(instrument.beam_pixels) + 1
    wider = ndimage.maximum_filter(window, (1, size, size)) & field.valid
    own = np.abs(np.diff(instrument.edges)) * _reference_channels(result, instrument.velocity)
    noise = (wider * field.sigma * own[:, None, None]).astype(np.float32)
    map_noise = np.sqrt(np.sum(noise * np.tensordot(along.astype(np.float32), noise, 1), axis=0).clip(0))
    disc = RadialProfile(instrument.grid, wider.any(0), result.rings[_has_geometry(result)], instrument.fwhm)
    unit = cutout.unit / captured
    sums = Sums(
        edges=instrument.edges,
        profile=profile * unit,
        model_profile=model.sum((1, 2), dtype=float) * unit,
        covariance=along * _overlaps(window * field.sigma, correlation.spatial) * unit**2,
        unmeasured=(model.sum((1, 2), dtype=float) - captured * model.sum((1, 2), where=window)) * unit,
        disc=disc,
        annular=np.tensordot(disc.annuli, np.tensordot(own, np.where(wider, field.data, model), 1), 2) * cutout.unit,
        annular_covariance=_overlaps(disc.annuli * map_noise, correlation.spatial) * cutout.unit**2,
        kernels=[pixel_kernel(beam, instrument.grid.sky) for beam in beams],
    )
    return _measured(result, sums)


def _with_clumps(observation: Observation) -> Cutout:
    """A clump that was fitted apart from the disc is still part of its light."""
    field = observation.cutout.field
    clumps = sum(one.seen(field.instrument) * field.valid for one in observation.companions if one.is_clump)
    return replace(observation.cutout, field=replace(field, data=field.data + clumps))


def _smooth_model(result: ResultFields, observation: Observation, beam: Beam) -> tuple[np.ndarray, float]:
    """The rings' disc without clumps, in units of the noise, and the share of its light that is in the cutout.

    The fit's own model will not do: its brightness follows the noise, and it may end where the rings do.
    """
    field, guess, rings = observation.cutout.field, observation.guess, result.rings[_has_geometry(result)]
    instrument = replace(field.instrument, beam=beam)

    def table(radii: np.ndarray) -> np.ndarray:
        rows = {name: ring_values(rings, name, radii) for name in UNITS}
        rows["vrot"] *= np.minimum(radii / max(rings["radius"][0], 1e-9), 1)
        return np.array([*(rows | {"density": guess.density(radii) / guess.density(radii).max()}).values()])

    outermost = max(guess.reach, observation.rings.edges[-1])
    annuli = Annuli.sample(np.linspace(0, outermost, 9), table, instrument, "gaussian", spacing=1.2)
    ratios, values = _line_ratios(result, 0.5), table(annuli.radius)
    model = render_cube(instrument, annuli, values, ratios=ratios)
    # Light that the beam or the disc puts beyond the pixels. A line that is outside the band has none.
    places = np.median(rings["vsys"]) + np.array([line.shift for line in instrument.lines])
    in_band = (places > instrument.edges.min()) & (places < instrument.edges.max())
    whole = values[DENSITY] @ annuli.area / instrument.grid.spacing**2 * max(ratios @ in_band, 1)
    captured = model.sum((1, 2), dtype=float) @ np.abs(np.diff(instrument.edges)) / whole
    weights = model * field.valid / field.sigma**2
    return model * np.float32(np.vdot(weights, field.data) / np.vdot(weights, model)), min(float(captured), 1.0)


def of_model(result: ResultFields, tracer: Tracer, best: np.ndarray, samples: np.ndarray) -> dict[str, np.ndarray]:
    """Where the pixels do not show the galaxy as it is: from the best model's own light, with its clumps.

    Each channel of that is scaled to fit the data, which gives the profile its noise.
    """
    operator, instrument = tracer.operator, tracer.operator.instrument
    if not result.cube._has_maps or not _has_geometry(result).any():
        return {}
    light, count = tracer.intrinsic(best), instrument.channels
    alone = np.eye(light.shape[1], dtype=np.float32)[:count]
    gram = np.array([np.sum(light * operator.weighted((light * one)[None])[0], axis=0)[:count] for one in alone])
    scatter = np.linalg.inv(gram + np.eye(count))  # each factor has a prior of 1 ± 1
    factors = 1 + scatter @ np.sum(light * operator.weighted_residual(light)[0], axis=0)[:count]
    scale = tracer.observation.cutout.unit * operator.grid.step**2
    own = np.abs(np.diff(instrument.edges)) * _reference_channels(result, instrument.velocity)
    maps = np.zeros((tracer.annuli.zones + 1, *operator.kept.shape))
    maps[:, operator.kept] = np.array([light, *tracer._zones(best)])[..., :count] @ own * scale
    rings = result.rings[_has_geometry(result)]
    disc = RadialProfile(operator.grid, operator.kept, rings, instrument.fwhm)
    annular, *by_zone = np.tensordot(maps, disc.annuli, ((1, 2), (1, 2)))
    gram = tracer.zone_fit(best)[1]
    annular_covariance = np.transpose(by_zone) @ np.linalg.solve(gram + np.eye(len(gram)), by_zone)
    profile = light[:, :count].sum(0, dtype=float) * scale
    # How the light is spread is uncertain too, and with it the total. A lens's magnification brings its own error.
    some, magnification = slice(None, None, -(-len(samples) // _FLUX_DRAWS)), getattr(result, "magnification", None)
    totals = tracer.cell_fluxes(samples[some]).sum(1) * (1 if magnification is None else magnification[some])
    spread = max(np.var(totals / totals.mean()), annular_covariance.sum() / annular.sum() ** 2)
    covariance = (scatter + spread) * np.outer(profile, profile)
    kernels = [np.ones((1, 1))]
    sums = Sums(
        instrument.edges,
        profile * factors,
        profile,
        covariance,
        0 * profile,
        disc,
        annular,
        annular_covariance,
        kernels,
    )
    return _measured(result, sums)


def _has_geometry(result: ResultFields) -> np.ndarray:
    return np.all([np.isfinite(result.rings[name]) for name in (*GEOMETRY, "vrot", "vdisp")], axis=0)


def _window(cutout: Cutout, model: np.ndarray, correlation: Correlation) -> np.ndarray:
    """As much of the model as lowers the flux's error, and any clear emission that the model lacks.

    The detection's mask will not do: it takes in the peaks of the noise, which add a tenth to a faint flux.
    """
    field, window = cutout.field, np.zeros(model.shape, bool)
    if not (lit := field.valid & (model > 0)).any():
        return window
    patch = max(correlation.spatial.sum(), 1) * max(2 * correlation.spectral.sum() - 1, 1)
    variance = np.broadcast_to(field.sigma, model.shape)[lit] ** 2 * patch
    order = np.argsort(worth := model[lit] / variance)
    errors = (_DOUBT * np.cumsum(model[lit][order], dtype=float)) ** 2 - np.cumsum(variance[order], dtype=float)
    window[lit] = worth > worth[order[errors.argmin()]]
    left = np.where(field.valid, (field.data - model) / field.sigma, np.float32(0))
    if (missed := smoothed_snr(left, field.instrument.beam_pixels / FWHM_PER_SIGMA, 1.5) > _CLEAR).any():
        window |= generous(missed, field.instrument) & cutout.window
    return window & field.valid


def _overlaps(planes: np.ndarray, correlation: np.ndarray) -> np.ndarray:
    """The covariance of the sums of one field of unit noise, weighted by each plane."""
    peak = float(np.abs(planes).max()) or 1.0  # a unit of 1e-20 would underflow
    planes = planes / np.float32(peak)
    products = planes.reshape(len(planes), -1) @ blurred(planes, correlation).reshape(len(planes), -1).T
    return (products + products.T).astype(float) / 2 * peak**2


def _parameters(result: ResultFields) -> dict[str, np.ndarray]:
    return dict(zip(result.names, result.samples.T)) if isinstance(result, PosteriorFields) else {}


def _beams(result: ResultFields) -> list[Beam]:
    """The fitted beam, and then the same with each of its parameters a sigma higher."""
    beam, sampled = result.cube.require_beam(), _parameters(result)
    if "beam_fwhm" not in sampled:
        return [beam]

    def fitted(higher: str) -> Beam:
        values = {name: np.quantile(one, 0.84 if name == higher else 0.5) for name, one in sampled.items()}
        shape = MoffatBeam(beam.fwhm, values["beam_beta"]) if "beam_beta" in values else beam
        return shape.scaled(float(values["beam_fwhm"]) / beam.fwhm)

    return [fitted(name) for name in ("", "beam_fwhm", "beam_beta") if not name or name in sampled]


def _reference_channels(result: ResultFields, velocity: np.ndarray) -> np.ndarray:
    if len(result.cube.lines) == 1:
        return np.ones(len(velocity), bool)
    rings, cube = result.rings[_has_geometry(result)], result.cube
    speed = np.max(np.hypot(rings["vrot"], rings["vrad"]) * np.sin(np.radians(rings["inc"])))
    sigma = np.hypot(np.median(rings["vdisp"]), np.hypot(cube.lsf_sigma, cube.channel_width / 2))
    return np.abs(velocity - np.median(rings["vsys"])) < speed + _LINE_WINGS * sigma


def _line_ratios(result: ResultFields, quantile: float) -> np.ndarray:
    known = result.guesses | {name: np.quantile(values, quantile) for name, values in _parameters(result).items()}
    names = {line.group: f"ratio_{line.group}" for line in result.cube.lines}
    return line_ratios(result.cube.lines, {group: known[name] for group, name in names.items() if name in known})


def _deblending(result: ResultFields, velocity: np.ndarray, quantile: float) -> np.ndarray:
    """The matrix from the profile of all the lines to the reference's, with each ratio at this quantile."""
    lines, kept = result.cube.lines, _reference_channels(result, velocity)
    own, step = velocity[kept], np.abs(np.gradient(velocity))[kept]
    blend = np.zeros((len(own),) * 2)
    for line, ratio in zip(lines, _line_ratios(result, quantile)):
        distance = np.abs((own[:, None] - line.shift) / line.stretch - own) / step
        blend += ratio / line.stretch * np.maximum(1 - distance, 0)
    return np.linalg.solve(blend, np.eye(len(velocity))[kept])


def _measured(result: ResultFields, sums: Sums) -> dict[str, np.ndarray]:
    velocity = (sums.edges[1:] + sums.edges[:-1]) / 2
    if len(kept := np.flatnonzero(_reference_channels(result, velocity))) < 2 or not sums.annular.sum() > 0:
        return {}
    radial = _deconvolved(result, sums)
    own, other = (_deblending(result, velocity, quantile) for quantile in (0.5, 0.84))
    profile, widths = own @ sums.profile, np.abs(np.diff(sums.edges))[kept]
    doubts = _DOUBT * own @ sums.unmeasured, other @ sums.profile - profile
    if (share := (profile @ widths) / (sums.profile[kept] @ widths)) > 0:
        radial["log_brightness"] += np.log(share)  # the map holds the lines that are blended with this one
    # Residuals that are larger than the noise show that the noise was underestimated, or is not all of the error.
    excess = max(getattr(result, "statistics", {}).get("reduced_chi2", 1.0), 1.0)
    return radial | {
        "edges": sums.edges[kept[0] : kept[-1] + 2].copy(),
        "profile": profile,
        "model_profile": own @ sums.model_profile,
        "profile_covariance": excess * own @ sums.covariance @ own.T + np.transpose(doubts) @ doubts,
    }


def _deconvolved(result: ResultFields, sums: Sums) -> dict[str, np.ndarray]:
    disc, unit = sums.disc, sums.annular.sum()
    data, covariance, margin = sums.annular / unit, sums.annular_covariance / unit**2, len(sums.kernels[0]) // 2 + 1
    apertures, *others = (blurred(disc.annuli, kernel[::-1, ::-1], margin) for kernel in sums.kernels)
    shares = disc.shares(apertures)
    logs = disc.solve(response := shares.mean(2), data, covariance + np.diag(0.05 * data) ** 2)[0]
    covariance = covariance + disc.clump_covariance(shares, logs)
    for other in others:
        change = (disc.shares(other).mean(2) - response) @ disc.fluxes(logs)
        covariance += np.outer(change, change)
    logs, log_covariance = disc.solve(response, data, covariance, logs)
    incs = np.unique(np.quantile(mean_inclination(result), _INCLINATIONS))
    tilts = incs - np.median(mean_inclination(result))
    tilted = [
        disc.solve(disc.shares(apertures, tilt).mean(2), data, covariance, logs)[0] if tilt else logs
        for tilt in tilts.round(6)
    ]
    brightness = {"log_brightness": np.array(tilted) + np.log(unit), "log_brightness_covariance": log_covariance}
    return {"radius": disc.nodes, "inc": incs} | brightness


def mean_inclination(result: ResultFields) -> np.ndarray:
    """Over the rings: for each sample, or for draws that span the simplex's interval. If fixed, it is one value."""
    if isinstance(result, PosteriorFields) and "inc" in result.ring_samples:
        return np.mean(result.ring_samples["inc"], axis=1)
    known = _has_geometry(result)
    middle = np.mean(result.rings["inc"][known])
    low, high = np.array(result.rings.meta.get("disc_inc_interval", [result.rings["inc"]] * 2))[:, known].mean(1)
    if not high > low:
        return np.array([middle])
    sigmas = special.ndtri((np.arange(SIMPLEX_DRAWS) + 0.5) / SIMPLEX_DRAWS)
    return np.clip(middle + sigmas * np.where(sigmas < 0, middle - low, high - middle), 0, 90)
