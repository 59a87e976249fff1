"""Negative light on or round the galaxy: stellar absorption, absorption against a nucleus, or a bowl."""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage, optimize

from ..._units import SIGMA_PER_MAD
from ...data import Cube, ImageBeam
from ..masks import GROWTH_CUT, bounding_box
from .inspection import (
    LOOSE_PRIOR,
    ONE_TRIAL,
    Finding,
    Inspection,
    blanking,
    count,
    detection_limit,
    subtracting,
    typical,
)

# Stellar Balmer absorption: its Gaussian sigma in km/s, and how far galaxies differ, in the logarithm.
_TROUGH_WIDTH, _WIDTH_SPREAD = 350.0, 0.6
_TROUGH_SHIFT = 60.0  # km/s that the stars' mean velocity may differ from the gas's
_FAINTEST = 0.15  # of a voxel's noise: a shallower trough does no harm
_SIDELOBE = 0.02  # of the beam's peak: a shallower negative lobe cannot make a `_DEEP` hollow
_COMPACT = 4.0  # beam areas: a wider hollow is a bowl, and no background source
_DEEP = 0.1  # of the galaxy's peak: a hollow that matters


def find_trough(inspection: Inspection) -> Iterator[Finding]:
    coarse, cube = inspection.coarse, inspection.cube
    source = coarse.source
    if not source.any() or np.ptp(cube.velocity) < 1.5 * _TROUGH_WIDTH:  # else it is a continuum
        return
    cells = ndimage.maximum_filter(source.any(0), 3)
    light, weight = coarse.light[:, cells], coarse.weight[:, cells]
    lit = np.maximum(light, 0) * source[:, cells]
    centre = float(np.average(cube.velocity, weights=lit.sum(1) + 1e-30))
    patch = coarse.channel_patch * coarse.cell_patch
    # Beyond the line's own channels, since a bowl lies within them.
    beyond = ~coarse.line[:, cells].any(1)
    expected = np.outer(_gaussian(cube.velocity, centre, _TROUGH_WIDTH) * beyond, lit.sum(0))
    if -np.sum(weight * expected * light) <= ONE_TRIAL * np.sqrt(patch * np.sum(weight * expected**2)):
        return

    def profile(values: np.ndarray) -> np.ndarray:
        return _gaussian(
            cube.velocity, centre + _TROUGH_SHIFT * values[0], _TROUGH_WIDTH * np.exp(_WIDTH_SPREAD * values[1])
        )

    def depths(shape: np.ndarray, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        information = np.maximum(shape**2 @ free, 1e-30)
        return -shape @ (free * light) / information, information

    def cost(values: np.ndarray, free: np.ndarray) -> float:
        depth, information = depths(profile(values), free)
        return float(values @ values - np.maximum(depth, 0) ** 2 @ information / patch)

    values, line = np.zeros(2), coarse.line
    for _ in range(4):  # the trough hides the line's wings, so the mask grows as the trough is filled
        free = weight * ~line[:, cells]
        settings = {"xatol": 0.02, "initial_simplex": values + 0.5 * np.eye(3, 2)}  # in the priors' sigmas
        values = optimize.minimize(cost, values, (free,), "Nelder-Mead", options=settings).x
        shape = profile(values)
        depth, information = depths(shape, free)
        filled = coarse.snr.copy()
        # Less one sigma, lest noise make lines.
        sure = np.maximum(depth - np.sqrt(coarse.channel_patch / information), 0)
        filled[:, cells] += np.outer(shape, sure) * np.sqrt(weight)
        line = line | coarse.line_mask(filled)
    rows, columns, depth = _depth_map(inspection, shape, line, cells)
    deepest = float(depth.max()) / coarse.unit / typical(coarse.voxel_noise[cells])
    if deepest < _FAINTEST:
        return
    width = _TROUGH_WIDTH * np.exp(_WIDTH_SPREAD * values[1])
    offset = (cube.velocity - centre - _TROUGH_SHIFT * values[0]) / width
    narrow = bool(width <= 1.5 * _line_width(cube.velocity, lit))  # little of it then shows beside the line
    yield Finding(
        f"Broad absorption, as from stars, lies under the line: {deepest:.1f} times the noise deep, with a sigma of "
        f"{width:.0f} km/s.",
        "A Gaussian trough, fitted beside the line, is filled in.",
        subtracting((slice(None), rows, columns), -np.multiply.outer(shape, depth)),
        "It is hardly broader than the line, so vdisp depends on its shape. Subtract a stellar model first." * narrow,
        shapes=(
            ("absorption", shape, LOOSE_PRIOR * deepest),
            ("absorption width", shape * offset**2, LOOSE_PRIOR * deepest / 3),  # the smaller error of the two
        ),
    )


def _depth_map(
    inspection: Inspection, shape: np.ndarray, line: np.ndarray, cells: np.ndarray
) -> tuple[slice, slice, np.ndarray]:
    """The trough's depth in each pixel of a box, as smooth as the beam makes the stars."""
    coarse = inspection.coarse
    region = coarse.pixels(ndimage.maximum_filter(cells, 2 * int(np.ceil(coarse.beam)) + 1))
    rows, columns = ndimage.find_objects(region.astype(int))[0]
    data = inspection.cube.data[:, rows, columns]
    y, x = (np.arange(part.start, part.stop) // coarse.step for part in (rows, columns))
    free = (coarse.weight * ~line)[:, y[:, None], x] * np.isfinite(data)
    score, information = -np.tensordot(shape, free * np.nan_to_num(data), 1), np.tensordot(shape**2, free, 1)
    depth = np.zeros(information.shape)
    for _ in range(3):  # each round restores some of the peak that smoothing took off
        left, total = (
            ndimage.gaussian_filter(image, 0.6 * inspection.beam)
            for image in (score - depth * information, information)
        )
        depth += left / np.maximum(total, 1e-3 * total.max())
    return rows, columns, depth * region[rows, columns]


def _gaussian(velocity: np.ndarray, centre: float, width: float) -> np.ndarray:
    return np.exp(-0.5 * ((velocity - centre) / width) ** 2)


def _line_width(velocity: np.ndarray, lit: np.ndarray) -> float:
    """The sigma of the line in the brightest cell."""
    spectrum = lit[:, lit.sum(0).argmax()]
    return float(spectrum.sum() * abs(velocity[1] - velocity[0]) / (np.sqrt(2 * np.pi) * spectrum.max()))


def _has_sidelobes(cube: Cube) -> bool:
    """A dirty beam makes negative light, which the model then has too."""
    return isinstance(cube.beam, ImageBeam) and cube.beam.image.min() < -_SIDELOBE


def find_nuclear_absorption(inspection: Inspection) -> Iterator[Finding]:
    coarse = inspection.coarse
    limit = detection_limit(coarse.snr.size)
    if not coarse.source.any() or coarse.smooth.min() > -limit or _has_sidelobes(inspection.cube):
        return
    galaxy = ndimage.binary_fill_holes(coarse.source.any(0))
    below = coarse.smooth[:, galaxy]
    limit *= max(1, typical(-below) * SIGMA_PER_MAD)  # the galaxy's own photon noise, or its imaging errors
    islands, _ = ndimage.label(coarse.smooth < -GROWTH_CUT)
    boxes = ndimage.find_objects(islands)
    absorbed = np.zeros(galaxy.shape, bool)
    for number in np.unique(islands[coarse.smooth < -limit]):
        box = boxes[number - 1]
        depth = np.max(-coarse.light[box] * (islands[box] == number), axis=0)
        compact = (depth > 0.5 * depth.max()).sum() <= _COMPACT * max(1, coarse.beam**2)
        if compact and galaxy[box[1:]].flat[depth.argmax()] and depth.max() > _DEEP * coarse.light[coarse.source].max():
            absorbed[box[1:]] |= depth > 0
    if absorbed.any():
        pixels = coarse.pixels(ndimage.binary_dilation(absorbed))
        yield Finding(
            "The line is absorbed against a compact source in the galaxy.",
            f"The {count(int(pixels.sum()), 'spaxel')} there are blanked.",
            blanking((slice(None), pixels)),
        )


def find_bowl(inspection: Inspection) -> Iterator[Finding]:
    """Missing short spacings, or the sidelobes of a beam that was not cleaned, put a negative ring round the line."""
    coarse = inspection.coarse
    if not coarse.source.any() or _has_sidelobes(inspection.cube):
        return
    # The bowl is taken as the galaxy blurred by a sigma of two beams, and followed out to twice that.
    box = bounding_box(coarse.source, 0, 4 * coarse.beam)
    light, weight, line = coarse.light[box], coarse.weight[box], coarse.line[box]
    halo = ndimage.gaussian_filter(light * coarse.source[box], (0, 2 * coarse.beam, 2 * coarse.beam), mode="constant")
    bright = coarse.smooth[box] > GROWTH_CUT
    beside = weight * halo * ~ndimage.maximum_filter(bright & line, (1, 3, 3))
    information = float(np.vdot(beside, halo))
    scale = -float(np.vdot(beside, light)) / max(information, 1e-30)
    depth = scale * halo.max() / light[coarse.source[box]].max()
    # One sigma more than usual, as that shape is only a guess.
    if depth > _DEEP and scale * np.sqrt(information / coarse.cell_patch / coarse.channel_patch) > ONE_TRIAL + 1:
        yield Finding(
            f"The galaxy lies in a negative bowl, about {depth:.0%} as deep as its peak.",
            warning="It hides faint emission, so vdisp, inc and the outer rings may be off. Clean the cube deeper, "
            "or add short spacings.",
        )
