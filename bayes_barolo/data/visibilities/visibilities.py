"""An interferometer's visibilities, held as the two images that a likelihood needs of them."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from ..._declaring import refuse_unknown
from ..._units import FWHM_PER_SIGMA
from ...errors import OptionError
from ..cube import Cube
from .clean import clean, convolved
from .files import choose_tracks, list_files, read_tracks
from .pointings import ARCSEC, airy, position
from .reduction import Options, reduce
from .tracks import Pointing, array_track

_BEST_SNR = 300.0  # as for a cube, no model is good to a smaller share of the peak than this


@dataclass(frozen=True, eq=False, repr=False, kw_only=True, init=False)
class Visibilities(Cube):
    """The visibilities of a line, from arrays or, with `Visibilities.read`, from files. `fit` takes it as a cube.

    The rows are reduced at once to the naturally weighted dirty cube and the dirty beam, which hold all that they say
    of the sky in the image. So it is a `Cube` whose `data` are dirty. Its `beam` is the Gaussian that fits the dirty
    beam's main lobe; that sets the resolution and the unit Jy/beam, but models are seen through the dirty beam.

    Parameters
    ----------
    u, v : array_like
        The baselines in metres, of shape (rows,). A source at l to the east and m to the north has the phase
        exp(-2πi (ul + vm) / wavelength). For arrays taken from a measurement set, change the signs of u, v and w.
    frequencies : array_like
        The centre of each channel in Hz. Velocities stay in their frame.
    data : array_like
        Complex, in Jy, of shape (rows, channels). NaN and masked values are flagged.
    weights : array_like, optional
        Of shape (rows, channels) or (rows,), and zero where flagged. Their scale does not matter: it is measured.
    w : array_like, optional
        The third coordinate of each baseline. It matters only for a `centre` far from the phase centre.
    phase_centre : (RA, Dec), optional
        In ICRS, in degrees or sexagesimal. Without it, a joint fit lines the observations up on the galaxy.
    name : str
        Of the galaxy.
    **options
        Those of `read` from `redshift` to `primary_beam`. There is no primary beam unless its FWHM is given.

    Attributes
    ----------
    dirty_beam : ndarray
        On the cube's pixels, with a peak of 1 in its middle.
    noise_correlation : tuple of float
        Between channels that are 0, 1, 2... apart.
    continuum_variance : float
        The error that subtracting the continuum leaves in all the line's channels, over the variance of one.
    pointings : tuple
        For each: arcsec east and north of the image's middle, the primary beam's FWHM, and its share of the weight.
    baseline_moments : ndarray
        The weighted mean products of u, v and w, in wavelengths.
    file_noise : ndarray
        The noise of each channel before any `cutout`. See `channel_noise`.
    on_sky : bool
        Whether its place on the sky is known.
    """

    dirty_beam: np.ndarray
    noise_correlation: tuple[float, ...]
    continuum_variance: float
    pointings: tuple[tuple[float, ...], ...]
    baseline_moments: np.ndarray
    file_noise: np.ndarray
    on_sky: bool = True

    def __init__(
        self,
        *,
        u: Any = None,
        v: Any = None,
        frequencies: Any = None,
        data: Any = None,
        weights: Any = None,
        w: Any = None,
        phase_centre: Any = None,
        name: str = "visibilities",
        **options: Any,
    ) -> None:
        if "dirty_beam" in options:  # a copy, as `dataclasses.replace` and loading make
            values = options | {"data": data, "name": name}
        else:
            refuse_unknown(options, [field.name for field in fields(Options)], "Visibilities")
            if phase_centre is None and options.get("centre") is not None:
                raise OptionError("centre is a position on the sky, so the arrays need their phase_centre too.")
            place = (180.0, 0.0) if phase_centre is None else position(phase_centre, "phase_centre")
            track = array_track(u, v, w, frequencies, data, weights, Pointing(name, 0, *place))
            values = reduce([track], Options(**options)) | {"on_sky": phase_centre is not None}
        values["pointings"] = tuple(map(tuple, values["pointings"]))
        values["dirty_beam"] = np.asarray(values["dirty_beam"], np.float32)
        self.__setstate__({field.name: field.default for field in fields(self)} | values)

    def __repr__(self) -> str:
        channels, ny, nx = self.shape
        return f"<Visibilities {self.name!r}: a dirty cube of {nx} x {ny} pixels, {channels} channels>"

    @classmethod
    def read(  # type: ignore[override]
        cls,
        source: Any,
        *,
        redshift: Any = None,
        line: Any = None,
        rest: Any = None,
        line_ratios: Any = None,
        window: Any = None,
        continuum: Any = "auto",
        channel_width: Any = None,
        centre: Any = None,
        size: Any = None,
        primary_beam: Any = None,
        field: Any = None,
        spw: Any = None,
        column: str | None = None,
    ) -> "Visibilities":
        """Read calibrated visibilities from measurement sets or UVFITS files. Velocities are converted to LSRK.

        Parameters
        ----------
        source : path or list of paths
            Several files are combined. A path may have wildcards.
        redshift, line, rest, line_ratios, window
            As for `Cube.read`. Either `line` or one value of `rest` is needed; a bare number is in Hz.
        continuum : "auto", False or int
            The order of the polynomial that is fitted to the line-free channels and subtracted. By default it is 0,
            or 1 if a slope is detected.
        channel_width : float or Quantity, optional
            In km/s, rounded to a whole number of the file's channels. By default at most 200 channels are made.
        centre : (RA, Dec) or SkyCoord, optional
            The middle of the image, in degrees or sexagesimal. By default the phase centre. A mosaic needs it.
        size : float or Quantity, optional
            The side of the image in arcsec. By default it covers the primary beam, up to 255 pixels.
        primary_beam : float, Quantity or False, optional
            Its FWHM in arcsec, or False for none. By default it follows from the diameter of the dishes.
        field : str, int or list, optional
            Names or numbers. By default the science target.
        spw : int or list, optional
            The spectral windows, counted from 0. By default all that cover the line.
        column : str, optional
            Of a measurement set. By default CORRECTED_DATA if it is there, or else DATA.

        Returns
        -------
        Visibilities

        Raises
        ------
        CubeError
            If a file cannot be read, does not cover the line, or is wholly flagged there.
        """
        options = Options(
            redshift, line, rest, line_ratios, window, continuum, channel_width, centre, size, primary_beam
        )
        paths = list_files(source)
        values = reduce(choose_tracks(read_tracks(paths, column), field, spw), options)
        # The name tells apart the parts of one file in a joint fit.
        chosen = [
            f"{label} {one}"
            for label, one in (("field", field), ("spw", spw))
            if str(one) not in ("None", values["name"])
        ]
        return cls(**values | {"name": " ".join([values["name"] or paths[0].stem, *chosen]), "path": str(paths[0])})

    @classmethod
    def from_arrays(cls, *args: Any, **options: Any) -> "Visibilities":  # type: ignore[override]
        """The same as calling the class."""
        return cls(*args, **options)

    def with_beam(self, beam: Any) -> "Visibilities":
        """Refused, since the baselines fix the beam."""
        raise OptionError("Visibilities have no beam (--beam) to set: their baselines fix it.")

    @property
    def channel_noise(self) -> np.ndarray:
        """The standard deviation of each channel of the dirty cube, in Jy/beam. It is NaN for a blank channel."""
        return self.file_noise[self.first_channel : self.first_channel + len(self.data)]

    @property
    def _noise(self) -> tuple[float, float]:  # type: ignore[override]
        return float(np.nanmedian(self.channel_noise)), (*self.noise_correlation, 0.0)[1]

    @property
    def _least_noise(self) -> np.ndarray:
        """`channel_noise`, raised if the source is brighter than any model is good."""
        peak = float(np.nanmax(np.fmax.reduce(self.data, axis=(1, 2)) / self.channel_noise))
        return self.channel_noise * max(peak / _BEST_SNR, 1.0)

    @property
    def _sharpest(self) -> float:
        """The FWHM, in arcsec, of the Gaussian with the dirty beam's curvature. Long baselines make it the narrower."""
        return float(FWHM_PER_SIGMA / (2 * np.pi * ARCSEC) / np.linalg.det(self.baseline_moments[:2, :2]) ** 0.25)

    @property
    def lsf_origin(self) -> str:
        """Where the line spread comes from, in words."""
        return "the channels' own smoothing is measured from the noise"

    @property
    def _is_placed(self) -> bool:
        return self.on_sky

    @property
    def _optics_identity(self) -> list[Any]:
        return [self.dirty_beam, self.file_noise, self.noise_correlation, self.pointings]

    def _offsets(self, x: Any, y: Any) -> np.ndarray:
        """Arcsec east and north of the middle of the whole image."""
        return np.tensordot(self.sky, np.array(np.broadcast_arrays(x, y)) - self.file_shape[1] // 2, 1)

    def _primary_beams(self, x: Any, y: Any) -> np.ndarray:
        """Each pointing's, along the last axis."""
        east, north = self._offsets(x, y)[..., None]
        pointings = np.array(self.pointings or [(0, 0, np.inf, 1)])
        return airy(np.hypot(east - pointings[:, 0], north - pointings[:, 1]), pointings[:, 2])

    def primary_beam(self, x: Any, y: Any) -> np.ndarray:
        """The factor by which the dirty cube shows the sky at the pixels (x, y). It is 1 in the middle of the image."""
        middle = self.file_shape[1] // 2
        shares = np.array([pointing[3] for pointing in self.pointings] or [1.0])
        return self._primary_beams(x, y) / self._primary_beams(middle, middle) @ shares / shares.sum()

    def restored(self) -> Cube:
        """A quickly CLEANed cube, for looking at the data or for the simplex. It is not corrected for the primary beam.

        Returns
        -------
        Cube
            The CLEAN components through `beam`, plus the residual.
        """
        return self._restored(*clean(self.data, self.dirty_beam, self._least_noise))

    def _restored(self, components: np.ndarray, residual: np.ndarray) -> Cube:
        beam = self.require_beam()
        half = min(int(np.ceil(beam.reach / self.pixel_size)), max(self.shape[1:]))
        y, x = np.mgrid[-half : half + 1, -half : half + 1]
        data = residual + convolved(components, beam(*np.tensordot(self.sky, [x, y], 1)))
        data[np.isnan(self.data)] = np.nan
        return replace(self._as_plain_cube(), data=data)

    def _as_plain_cube(self) -> Cube:
        return Cube(**{field.name: getattr(self, field.name) for field in fields(Cube)})
