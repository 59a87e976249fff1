"""The fixed points at which a disc is integrated: in its plane, and through its layer (heights in units of z0)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from .field import Instrument
from .rings import INC, VDISP, VROT, Z0


@dataclass(frozen=True)
class Annuli:
    """Thin circles of evenly spaced points, in zones. They stay put during a fit, which keeps it smooth."""

    radius: np.ndarray
    area: np.ndarray
    points: np.ndarray
    zone: np.ndarray
    zone_edges: np.ndarray
    heights: np.ndarray
    height_weights: np.ndarray

    @classmethod
    def sample(
        cls,
        zone_edges: np.ndarray,
        table_at: Callable[[np.ndarray], np.ndarray],
        instrument: Instrument,
        layer: str,
        spacing: float = 0.8,
        least_thickness: float = 0.0,
    ) -> "Annuli":
        """Points `spacing` beam sigmas apart, and closer where the velocity of a disc like this one needs it."""
        step = spacing * instrument.resolution
        at_edges = table_at(zone_edges)
        sin_inc = np.sin(np.radians(np.clip(at_edges[INC] + 10, 30, 90)))
        width = np.sqrt((0.7 * at_edges[VDISP]) ** 2 + instrument.lsf_sigma**2 + instrument.channel_width**2 / 8)
        swing = np.abs(at_edges[VROT]) * sin_inc / width  # line widths from the minor to the major axis
        counts = np.maximum(np.diff(zone_edges) / step * 1.25, np.minimum(np.abs(np.diff(swing)) / 1.2, 12))
        counts = np.ceil(counts - 1e-6).astype(int)
        if zone_edges[0] == 0 and len(counts) < 30:
            counts[0] = max(counts[0], 4)  # the curve and the light change fastest here
        zone = np.repeat(np.arange(len(counts)), counts)
        edges = np.interp(np.arange(counts.sum() + 1), np.r_[0, np.cumsum(counts)], zone_edges)
        inner, outer = edges[:-1], edges[1:]
        radius = 2 / 3 * (outer**3 - inner**3) / (outer**2 - inner**2)
        around = 2 * np.pi * np.maximum(radius / step, np.minimum(np.interp(radius, zone_edges, swing), 60) / 1.6)
        thickness = max(float(np.max(at_edges[Z0] * sin_inc)), least_thickness)
        heights, weights = height_nodes(layer, thickness / (1.3 * instrument.resolution))
        points = 2 * np.ceil(np.maximum(around, 12) / 2).astype(np.int64)
        return cls(radius, np.pi * (outer**2 - inner**2), points, zone, zone_edges, heights, weights)

    @property
    def zones(self) -> int:
        return len(self.zone_edges) - 1

    @property
    def zone_radius(self) -> np.ndarray:
        return (self.zone_edges[1:] + self.zone_edges[:-1]) / 2

    def only(self, keep: np.ndarray) -> "Annuli":
        return replace(
            self,
            radius=self.radius[keep],
            area=self.area[keep],
            points=self.points[keep],
            zone=self.zone[keep],
        )

    def zone_means(self, values: np.ndarray) -> np.ndarray:
        """Area-weighted means of one value an annulus."""
        return np.bincount(self.zone, values * self.area) / np.bincount(self.zone, self.area)


def with_skirt(edges: np.ndarray, outermost: float, width: float) -> np.ndarray:
    """`edges`, with zones about `width` wide added inwards to the centre and outwards to `outermost`."""

    def span(start: float, stop: float) -> np.ndarray:
        count = int(np.clip(np.round((stop - start) / width), 1, 8)) if stop - start > 0.01 * width else 0
        return np.linspace(start, stop, count + 1)

    return np.r_[span(0, edges[0])[:-1], edges, span(edges[-1], outermost)[1:]]


# Each layer: its density, and the height at which it is cut.
LAYERS: dict[str, tuple[Callable[[np.ndarray], np.ndarray], float]] = {
    "gaussian": (lambda z: np.exp(-0.5 * z**2), 5.0),
    "sech2": (lambda z: np.cosh(z) ** -2.0, 7.0),
    "exponential": (lambda z: np.exp(-np.abs(z)), 12.0),
    "lorentzian": (lambda z: 1 / (1 + z**2), 20.0),
    "box": (np.ones_like, 1.0),
}
_MOST_NODES = 48  # through the layer: the time of a render goes as their number


@cache
def _tabulated(layer: str) -> tuple[np.ndarray, np.ndarray]:
    density, cut = LAYERS[layer]
    heights = (np.arange(4000) - 1999.5) * cut / 2000
    weights = density(heights)
    return heights, weights / weights.sum()


def random_heights(layer: str, count: int, rng: np.random.Generator) -> np.ndarray:
    heights, weights = _tabulated(layer)
    return np.interp(rng.random(count), np.cumsum(weights) - weights / 2, heights)


def height_nodes(layer: str, thickness: float) -> tuple[np.ndarray, np.ndarray]:
    """Heights and weights that stand for a layer whose z0 is `thickness` sampling steps."""
    heights, weights = _tabulated(layer)
    variance = weights @ heights**2
    if thickness * np.sqrt(variance) < 0.1:
        return np.zeros(1), np.ones(1)
    # Slices of equal cube-root density lose the least variance; the rest is put back by stretching.
    share = np.cbrt(weights)
    span = share.sum() / share.max() * (heights[1] - heights[0])
    count = int(np.clip(np.ceil(thickness * span), 2, _MOST_NODES))
    slices = ((np.cumsum(share) - share / 2) / share.sum() * count).astype(int)
    node_weights = np.bincount(slices, weights)
    nodes = np.bincount(slices, weights * heights) / node_weights
    return nodes * np.sqrt(variance / (node_weights @ nodes**2)), node_weights
