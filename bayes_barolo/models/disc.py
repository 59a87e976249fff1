"""A tilted-ring disc, and its model cubes."""

from typing import Any

import numpy as np

from ..data import Cube
from ..errors import OptionError
from .annuli import LAYERS, Annuli
from .beam import convolve, pixel_kernel
from .clouds import scatter_clouds
from .field import Instrument
from .render import Renderer
from .rings import UNITS, Rings, checked


class Disc:
    """Concentric rings of gas. Each parameter is one value, one value a ring, or a function of radius.

    Give `rings` and `ring_width`, or `radii`. `density` is the face-on surface brightness, in the cube's
    flux unit times km/s.
    """

    def __init__(
        self,
        *,
        x0: Any,
        y0: Any,
        inc: Any,
        pa: Any,
        vrot: Any,
        vdisp: Any,
        vsys: Any = 0.0,
        vrad: Any = 0.0,
        z0: Any = 0.0,
        density: Any = 1.0,
        rings: int | None = None,
        ring_width: Any = None,
        radii: Any = None,
        layer: str = "gaussian",
    ) -> None:
        if radii is not None:
            self._rings = Rings.at(radii)
        elif rings is not None and ring_width is not None:
            self._rings = Rings.even(rings, ring_width)
        else:
            raise OptionError("A Disc needs rings and ring_width, or radii.")
        if layer not in LAYERS:
            raise OptionError(f"layer must be one of {', '.join(LAYERS)}, not {layer!r}.")
        self.layer = layer
        arguments = locals()
        given = {name: arguments.get(name, 0.0) for name in UNITS}
        self._values = {name: checked(name, v(self.radius) if callable(v) else v) for name, v in given.items()}
        self._table(self.radius)  # refuses lists of the wrong length now

    @property
    def radius(self) -> np.ndarray:
        """The rings' central radii."""
        return self._rings.radius

    def at(self, name: str, radii: Any) -> np.ndarray:
        """A parameter's values at any radii."""
        return self._rings.profile(name, self._values[name], np.atleast_1d(np.asarray(radii, dtype=float)))

    def render(self, like: Cube) -> Cube:
        """The smooth model, on the grid and with the beam and line spread of `like`."""
        instrument = Instrument.of(like)
        annuli = Annuli.sample(self._rings.edges, self._table, instrument, self.layer)
        return like.with_data(render_cube(instrument, annuli, self._table(annuli.radius)))

    def render_clouds(
        self, like: Cube, clouds: int = 1_000_000, seed: Any = None, knots: np.ndarray | None = None
    ) -> Cube:
        """The paper's model of random clouds, whose expectation is `render`.

        Each row of `knots` adds a bright clump: radius, azimuth, Gaussian size and share of the light.
        """
        instrument = Instrument.of(like)
        kernel = pixel_kernel(instrument.beam, instrument.grid.sky)
        return like.with_data(convolve(self._clouds(instrument, len(kernel) // 2, clouds, seed, knots), kernel))

    def _clouds(self, instrument: Instrument, margin: int, clouds: int, seed: Any, knots: Any = None) -> np.ndarray:
        """Before the beam."""
        edges = np.linspace(self._rings.edges[0], self._rings.edges[-1], 4001)
        table = self._table((edges[1:] + edges[:-1]) / 2)
        return scatter_clouds(instrument, margin, edges, table, self.layer, clouds, np.random.default_rng(seed), knots)

    def _table(self, radii: np.ndarray) -> np.ndarray:
        return np.array([self.at(name, radii) for name in UNITS])


def render_cube(
    instrument: Instrument, annuli: Annuli, table: np.ndarray, ratios: np.ndarray | None = None
) -> np.ndarray:
    """A parameter table as the instrument sees it: (channel, y, x)."""
    kernel = instrument.kernel()
    grid = instrument.grid.widened(len(kernel) // 2)
    renderer = Renderer(instrument, grid, annuli)
    sharp = renderer.cubes(renderer.model(table, ratios))[0, :, : instrument.channels].T.reshape(-1, grid.ny, grid.nx)
    return convolve(sharp, kernel)
