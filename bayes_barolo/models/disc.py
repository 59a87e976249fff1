"""A tilted-ring disc, its model cubes, and mock observations of it."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import fft

from .._units import as_float
from ..data import HANNING, Cube
from ..errors import OptionError
from .annuli import LAYERS, Annuli
from .beam import convolve, pixel_kernel
from .clouds import scatter_clouds, smooth_channels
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


def mock_cube(
    disc: Disc,
    shape: tuple[int, int, int],
    *,
    pixel_size: Any,
    channel_width: Any,
    beam: Any,
    lsf_sigma: Any = 0.0,
    central_velocity: Any = None,
    peak_snr: float | None = None,
    rms: float | None = None,
    noise: str = "white",
    hanning: bool = False,
    clouds: int | None = 1_000_000,
    knots: np.ndarray | None = None,
    seed: Any = None,
) -> Cube:
    """Observe a disc, with north up and east left.

    Parameters
    ----------
    disc : Disc
        The galaxy.
    shape : tuple of int
        Channels, rows and columns.
    pixel_size, channel_width : float or Quantity
        In arcsec and km/s.
    beam : float, tuple, str or Beam
        As for `Cube.read`.
    lsf_sigma : float or Quantity
        The Gaussian line spread in km/s.
    central_velocity : float or Quantity, optional
        Of the middle of the band; by default the disc's `vsys`.
    peak_snr, rms : float, optional
        The noise of a voxel is the brightest noiseless voxel over `peak_snr`, or else `rms`, or else none.
    noise : {"white", "beam"}
        Its correlation between pixels.
    hanning : bool
        Hanning-smooth both the signal and the noise. The cube's `spectral_response` then says so.
    clouds : int or None
        How many random clouds make the disc; None uses the smooth renderer.
    knots : ndarray, optional
        Bright clumps, as for `Disc.render_clouds`.
    seed : int or Generator, optional
        For the clouds and the noise.

    Returns
    -------
    Cube
    """
    if noise not in ("white", "beam"):
        raise OptionError(f"noise must be 'white' or 'beam', not {noise!r}.")
    if knots is not None and clouds is None:
        raise OptionError("knots need the cloud builder: give a number of clouds.")
    middle = (
        disc.at("vsys", 0)[0] if central_velocity is None else as_float(central_velocity, "km/s", "central_velocity")
    )
    velocity = middle + (np.arange(shape[0]) - (shape[0] - 1) / 2) * as_float(channel_width, "km/s", "channel_width")
    blank = Cube.from_arrays(
        np.zeros(shape, np.float32), velocity=velocity, pixel_size=pixel_size, beam=beam, lsf_sigma=lsf_sigma
    )
    if hanning:
        blank = replace(blank, spectral_response=HANNING)
    rng = np.random.default_rng(seed)
    model = disc.render(blank) if clouds is None else disc.render_clouds(blank, clouds, rng, knots)
    level = rms if peak_snr is None else float(model.data.max()) / peak_snr
    if not level:
        return model
    return model.with_data(model.data + np.float32(level) * _unit_noise(model, noise == "beam", rng))


def _unit_noise(cube: Cube, as_beam: bool, rng: np.random.Generator) -> np.ndarray:
    channels, ny, nx = cube.data.shape
    beam = cube.require_beam()
    margin = int(np.ceil(beam.reach / cube.pixel_size)) if as_beam else 0
    shape = (ny + margin, nx + margin)
    kernel = np.divide(cube.spectral_response, np.linalg.norm(cube.spectral_response))
    noise = smooth_channels(rng.standard_normal((channels + len(kernel) - 1, *shape), dtype=np.float32), list(kernel))
    if as_beam:
        y, x = np.meshgrid(*(fft.fftfreq(size, 1 / size) for size in shape), indexing="ij")
        correlation = beam(*np.tensordot(cube.sky, [x, y], 1))
        amplitude = np.sqrt(np.maximum(fft.rfft2(correlation / correlation[0, 0]).real, 0)).astype(np.float32)
        for plane in noise:
            plane[:] = fft.irfft2(fft.rfft2(plane) * amplitude, shape)
    return noise[:, :ny, :nx]
