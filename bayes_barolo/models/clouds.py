"""The paper's model builder: random clouds. It shares no arithmetic with the smooth renderer."""

from collections.abc import Sequence

import numpy as np

from ..errors import OptionError
from .annuli import random_heights
from .field import Instrument
from .rings import DENSITY

_BATCH = 250_000  # clouds at a time, for memory
SUBCLOUDS = 3  # velocities drawn for each place, which cost less than places do


def scatter_clouds(
    instrument: Instrument,
    margin: int,
    edges: np.ndarray,
    table: np.ndarray,
    layer: str,
    clouds: int,
    rng: np.random.Generator,
    knots: np.ndarray | None,
) -> np.ndarray:
    """Clouds of equal flux in thin annuli between `edges`, binned to pixels that reach `margin` beyond the field."""
    grid = instrument.grid.widened(margin)
    light = table[DENSITY] * np.pi * np.diff(edges**2)
    if clouds < 1 or light.sum() <= 0:
        raise OptionError("A cloud model needs at least one cloud and a positive density.")
    order = slice(None, None, 1 if instrument.edges[-1] > instrument.edges[0] else -1)
    response = instrument.response
    # Smoothing brings in light from beyond the ends of the band.
    channel_edges = np.pad(instrument.edges[order], len(response) // 2, mode="reflect", reflect_type="odd")
    channels = len(channel_edges) - 1
    cube = np.zeros(channels * grid.size, np.float32)
    for start in range(0, clouds, _BATCH):
        radius, azimuth = _positions(edges, light, min(_BATCH, clouds - start), rng, knots)
        annulus = np.clip((radius - edges[0]) / (edges[1] - edges[0]), 0, len(light) - 1).astype(int)
        x0, y0, vsys, _, _, vrot, vdisp, vrad, z0, _ = table[:, annulus]
        angles = np.radians(table[3:5])
        (sin_inc, sin_pa), (cos_inc, cos_pa) = np.sin(angles)[:, annulus], np.cos(angles)[:, annulus]
        cos, sin = np.cos(azimuth), np.sin(azimuth)
        height = z0 * random_heights(layer, len(radius), rng) if z0.any() else 0.0
        major, minor = radius * cos, radius * sin * cos_inc + height * sin_inc
        dx, dy = np.linalg.inv(grid.sky) @ [major * sin_pa + minor * cos_pa, major * cos_pa - minor * sin_pa]
        # A random offset makes the binning fair wherever a cloud falls in its pixel; the kernel takes it out again.
        dx, dy = np.array([dx, dy]) + rng.uniform(-0.5, 0.5, (2, len(radius)))
        column, row = np.rint([(x0 - grid.x) / grid.step + dx, (y0 - grid.y) / grid.step + dy]).astype(int)
        in_field = (column >= 0) & (column < grid.nx) & (row >= 0) & (row < grid.ny)
        mean, sigma = vsys + sin_inc * (vrot * cos + vrad * sin), np.hypot(vdisp, instrument.lsf_sigma)
        for line in instrument.lines:
            centre = line.shift + line.stretch * mean
            velocity = centre + sigma * rng.standard_normal((SUBCLOUDS, len(radius)))
            channel = np.searchsorted(channel_edges, velocity) - 1
            seen = in_field & (channel >= 0) & (channel < channels)
            np.add.at(cube, (channel * grid.size + row * grid.nx + column)[seen], np.float32(line.ratio))
    planes = cube.reshape(-1, grid.ny, grid.nx)
    planes *= (light.sum() / (clouds * SUBCLOUDS * grid.spacing**2) / np.diff(channel_edges))[:, None, None]
    return smooth_channels(planes[order], response)


def smooth_channels(planes: np.ndarray, kernel: Sequence[float]) -> np.ndarray:
    """Planes put through `kernel`, less those at the ends that it overhangs."""
    count = len(planes) - len(kernel) + 1
    smooth = np.float32(kernel[0]) * planes[:count]
    for start, weight in enumerate(kernel[1:], 1):
        smooth += np.float32(weight) * planes[start : start + count]
    return smooth


def _positions(
    edges: np.ndarray, light: np.ndarray, count: int, rng: np.random.Generator, knots: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    knots = np.zeros((0, 4)) if knots is None else np.atleast_2d(knots)
    in_knots = np.rint(knots[:, 3] * count).astype(int)
    smooth = max(count - in_knots.sum(), 0)
    annulus = np.repeat(np.arange(len(light)), rng.multinomial(smooth, light / light.sum()))
    radius = edges[annulus] + rng.random(smooth) * (edges[1] - edges[0])
    centres, sizes = (
        np.repeat(knots[:, 0] * np.exp(1j * np.radians(knots[:, 1])), in_knots),
        np.repeat(knots[:, 2], in_knots),
    )
    clumped = centres + sizes * (rng.standard_normal(len(sizes)) + 1j * rng.standard_normal(len(sizes)))
    return np.r_[radius, np.abs(clumped)], np.r_[rng.random(smooth) * 2 * np.pi, np.angle(clumped)]
