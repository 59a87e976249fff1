"""The first guess of the disc that a 2D spectrum shows."""

from dataclasses import replace

import numpy as np
from scipy import ndimage, optimize

from .._units import FWHM_PER_SIGMA
from ..data import GaussianBeam, Slit
from ..data.spectra.lines import line_ratios
from ..errors import OptionError
from ..measurement.lensing import PlaneInstrument, disc_of_cells
from ..measurement.slits import SlitOptics
from ..models.annuli import Annuli
from ..models.field import Field, Grid
from .levels import negative_scatter
from .masks import bounding_box, with_companion_lines
from .moments import Guess, usual_ratios
from .traces import cut_slit

_REACH = 4.5  # scale lengths, which hold 94% of an exponential disc's light
_BACKWARDS = 25.0  # in χ², or 5 sigma, by which the opposite sense of rotation must be better for pa to be refused
_EXPLAINED = 0.5  # of each part's signal, which one disc with clumps must explain for the parts to be one galaxy
_FAINT = 0.02  # of an image's peak: where it is fainter, the disc stays smooth


def outline_plane(field: Field, guess: Guess) -> Field:
    """The galaxy's own plane, which a slit does not show: only the guessed disc's outline, at the PSF's resolution."""
    seen, values = field.instrument, guess.values
    beam = GaussianBeam(seen.beam.fwhm)
    instrument = PlaneInstrument(seen.grid, seen.edges, beam, seen.lsf_sigma, seen.lines, response=seen.response)
    grid, _ = disc_of_cells(instrument, values["x0"], values["y0"], guess.reach, 900)  # cells enough for an outline
    major, minor = grid.disc_axes(values["x0"], values["y0"], values["pa"])
    # An edge-on disc has a thickness, so its axis ratio is held to a round 0.3 here, and 0.2 for an image.
    outline = (np.hypot(major, minor / max(np.cos(np.radians(values["inc"])), 0.3)) < guess.reach)[None]
    ones = np.ones((1, 1, 1), np.float32)
    data, mask = (np.broadcast_to(one, (seen.channels, grid.ny, grid.nx)) for one in (0 * ones, outline))
    return Field(replace(instrument, grid=grid), data, mask, ones, mask)


def slit_optics(
    slit: Slit, field: Field, region: np.ndarray, plane: Field, guess: Guess, outermost: float
) -> SlitOptics:
    optics = SlitOptics(slit, field, region, plane, guess.values["x0"], guess.values["y0"], outermost)
    optics.pattern = image_pattern(slit, guess, optics.grid)
    return optics


def image_pattern(slit: Slit, guess: Guess, cells: Grid) -> np.ndarray:
    """At each cell, the image's light over that of the guessed disc seen through the image's PSF."""
    if slit.image is None or slit.image_sky is None:
        return np.ones(cells.size, np.float32)
    (ny, nx), values = slit.image.shape, guess.values
    pixels, middle = Grid(0, 0, 1, nx, ny, slit.image_sky), (np.array([nx, ny]) - 1) / 2
    major, minor = pixels.disc_axes(*middle, values["pa"])  # type: ignore[call-arg]
    radius = np.hypot(major, minor / max(np.cos(np.radians(values["inc"])), 0.2))
    own, cell = slit.image_beam / FWHM_PER_SIGMA / pixels.spacing, cells.spacing / 2 / pixels.spacing
    disc = ndimage.gaussian_filter(guess.density(radius) * (radius < guess.reach), np.hypot(own, cell), mode="constant")
    image = ndimage.gaussian_filter(slit.image, cell, mode="constant")
    near = radius < guess.reach + 2 * pixels.spacing
    disc *= image[near].sum() / disc[near].sum()
    # Under two sigma of its noise too, the image says nothing of the light.
    floor = max(_FAINT * disc.max(), 2 * float(np.nan_to_num(negative_scatter(image.ravel()))))
    offsets = np.reshape(cells.pixels(), (2, -1)) - [[values["x0"]], [values["y0"]]]
    at = np.linalg.solve(slit.image_sky, slit.sky @ offsets) + middle[:, None]
    ratio = (np.maximum(image, 0) + floor) / (disc + floor)
    return ndimage.map_coordinates(ratio, at[::-1], np.float32, order=1, cval=1.0)


def slit_guess(slit: Slit, field: Field, held: dict[str, float], layer: str) -> Guess:
    """An exponential disc, fitted with its `inc`, `pa` and place across the slit as in `held`."""
    instrument = field.instrument
    field = field.cut(*bounding_box(with_companion_lines(field.mask, instrument), 6, 1e6))  # the wings; every row
    guess = _rough(slit, field, held)
    plain = replace(slit, image=None)
    trials = [_fitted(plain, field, replace(guess, speed=sign * guess.speed), held, layer) for sign in (1, -1)]
    if trials[1][0].speed < 0 and trials[1][1] < trials[0][1] - _BACKWARDS:
        raise OptionError(
            f"The galaxy in {slit.name} turns the other way: pa is that of the receding side, so try "
            f"{(held['pa'] + 180) % 360:.0f} (--pa). Or check the slit's own pa (--slit-pa) and the sign of its drift."
        )
    guess = _fitted(plain, field, trials[0][0], held, layer)[0]  # now on cells that suit its size
    if slit.image is not None:
        guess = _fitted(slit, field, guess, held, layer)[0]
    if slit.width is not None and abs(slit.offset) - slit.width / 2 > guess.reach:
        raise OptionError(
            f"With an offset (--slit-offset) of {slit.offset:g} arcsec, the slit would miss a galaxy that reaches only "
            f"{guess.reach:.2g} arcsec, as this one seems to. The offset is that of the galaxy's centre across the "
            "slit, not along it, and is in arcsec."
        )
    return guess


def is_one_disc(
    slit: Slit, held: dict[str, float], layer: str, main: np.ndarray, added: np.ndarray, others: np.ndarray
) -> bool:
    """Whether the emission in two masks lies on one rotation curve. Each row's brightness is free, for the clumps."""
    cutout = cut_slit(slit, main | added, others if others.any() else None)
    box = bounding_box(with_companion_lines(cutout.field.mask, cutout.field.instrument), 6, 1e6)
    field, plain = cutout.field.cut(*box), replace(slit, image=None)
    guess = _rough(slit, field, held)
    trials = [_fitted(plain, field, replace(guess, speed=sign * guess.speed), held, layer) for sign in (1, -1)]
    model, data = min(trials, key=lambda trial: trial[1])[2], (field.data / field.sigma)[..., 0].T
    for part in (main, added):
        inside = (part[cutout.box][box] & field.valid)[..., 0].T
        overlap, power = np.sum(inside * model * data, 1), np.sum(inside * model**2, 1)
        explained = np.sum(np.maximum(overlap, 0) ** 2 / (power + 1e-300) - (power > 0))
        if explained < _EXPLAINED * np.sum(data[inside] ** 2 - 1):
            return False
    return True


def _rough(slit: Slit, field: Field, held: dict[str, float]) -> Guess:
    instrument = field.instrument
    light, rows = np.where(field.mask, np.maximum(field.data, 0), 0)[..., 0], instrument.grid.pixels()[1][:, 0]
    y0, middle = np.average(rows, weights=light.sum(0)), np.average(instrument.velocity, weights=light.sum(1))
    spread = np.sqrt(np.average((instrument.velocity - middle) ** 2, weights=light.sum(1)) + instrument.line_variance)
    # The shares from here on are round, for a usual disc. They are only where the fit starts.
    size = np.sqrt(np.average((rows - y0) ** 2, weights=light.sum(0)) + 1) * slit.pixel_size / 1.5
    values = {"x0": slit.offset / slit.pixel_size, "y0": y0, "vsys": middle - slit.drift * slit.offset}
    values |= {"vdisp": spread / 3, "vrad": 0.0} | held
    radii = np.array([0, 3 * _REACH * size])
    return Guess(values, 1.3 * spread, size / 2, _REACH * size, radii, -radii / size, usual_ratios(instrument.lines))


def _fitted(
    slit: Slit, field: Field, start: Guess, held: dict[str, float], layer: str
) -> tuple[Guess, float, np.ndarray]:
    """The best disc that turns as `start` does, its χ², and the shape of its S/N as (row, channel)."""
    fwhm, width = field.instrument.beam.fwhm, field.instrument.channel_width
    outermost, everywhere = max(start.reach, fwhm), np.ones(field.data.shape[1:], bool)
    optics = slit_optics(slit, field, everywhere, outline_plane(field, start), start, outermost)
    # Six zones, with points 0.7 beam sigmas apart: round choices, for a disc of so few parameters.
    annuli = Annuli.sample(np.linspace(0, outermost, 7), start.table, optics.instrument, layer, 0.7)
    renderer, response = optics.renderer(annuli), optics.response()
    weight = (field.valid / field.sigma)[..., 0].T
    data, ratios = field.data[..., 0].T * weight, line_ratios(field.instrument.lines, start.ratios)
    size = -start.profile_radius[1] / np.diff(start.log_density)[0]
    steps = {"y0": fwhm / slit.pixel_size, "vsys": 2 * width}
    steps = {name: step for name, step in steps.items() if name not in held}

    def disc(x: np.ndarray) -> Guess:
        values = {name: start.values[name] + step * value for (name, step), value in zip(steps.items(), x[4:])}
        values["vdisp"] = start.values["vdisp"] * np.exp(x[0])
        # With an image, the light is the image's whatever the disc's own size.
        density = -start.profile_radius / (size * np.exp(x[3] * (slit.image is None)))
        speed, turnover = start.speed * np.exp(x[1]), start.turnover * np.exp(x[2])
        return replace(start, values=start.values | values, speed=speed, turnover=turnover, log_density=density)

    def seen(guess: Guess) -> tuple[np.ndarray, float]:
        optics.pattern = image_pattern(slit, guess, optics.grid)
        models = renderer.model(guess.table(annuli.radius), ratios)
        model = (response @ renderer.cubes(models)[0, :, : data.shape[1]]) * weight
        return model.astype(float), max(float(np.vdot(model, data) / (np.vdot(model, model) + 1e-30)), 1e-10)

    def residual(x: np.ndarray) -> np.ndarray:
        model, amplitude = seen(disc(x))
        # Weak priors about the start, for what a slit hardly shows: a factor of 2 in vdisp, 1.4 in the turnover, and e
        # in the speed and the size.
        return np.r_[(data - amplitude * model).ravel(), x * np.r_[1.5, 1, 3, np.ones(len(x) - 3)]]

    def jacobian(x: np.ndarray) -> np.ndarray:  # by steps far above single precision's rounding
        return (np.array([residual(x + 0.01 * step) for step in np.eye(len(x))]) - residual(x)).T / 0.01

    found = optimize.least_squares(residual, np.zeros(4 + len(steps)), jacobian, (-4, 4), ftol=1e-3, max_nfev=25)
    guess = disc(found.x)
    reach = max(-_REACH * guess.profile_radius[1] / guess.log_density[1], fwhm / 2)
    model, amplitude = seen(guess)
    return replace(guess, log_density=guess.log_density + np.log(amplitude)).reaching(reach), 2 * found.cost, model
