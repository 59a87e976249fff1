"""The data cube, with everything that a fit needs to know about it."""

import hashlib
import os
import warnings
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, ClassVar

import astropy.units as u
import numpy as np
from astropy.io import fits

from .._units import SPEED_OF_LIGHT, as_array, with_unit
from ..errors import BaroloWarning, CubeError, OptionError
from . import storage
from .beams import Beam
from .fitsfiles import celestial
from .fitsfiles.units import flux_unit
from .limits import as_number, as_width
from .reading.describing import as_table, describe_header, grid_rows
from .reading.fields import NO_BEAM, ReadOptions, read_fields
from .reading.header_beam import given_beam, plausible_beam
from .reading.line_spread import check_line_spread
from .reading.spectral_axis import IncompleteAxisError
from .spectra.lines import Line
from .spectra.noise import measure_noise


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Cube:
    """An immutable emission-line cube. Make one with `Cube.read` or `Cube.from_arrays`.

    Attributes
    ----------
    data : ndarray
        float32 (channel, y, x), in the file's flux unit. NaN is not data.
    error : ndarray or None
        The standard deviation of each voxel, as the file gives it.
    velocity, edges : ndarray
        The centres and edges of the channels in km/s, rising or falling.
    sky : ndarray
        (east, north) in arcsec is ``sky @ (dx, dy)`` in pixels.
    beam : Beam or None
        None until one is known.
    lsf_sigma : float
        The Gaussian line spread in km/s.
    lsf_error, beam_error : float or None
        The uncertainties of `lsf_sigma` and of the beam's FWHM, where they come from the instrument's tables.
    spectral_response : tuple of float
        The kernel across channels that the data have been through: (0.25, 0.5, 0.25) after Hanning
        smoothing. Models go through it too.
    origin : tuple of int
        The file's (x, y) of ``data[:, 0, 0]``.
    notes : tuple of str
        What was assumed or done in reading.
    """

    data: np.ndarray
    error: np.ndarray | None
    velocity: np.ndarray
    edges: np.ndarray
    sky: np.ndarray
    beam: Beam | None
    lsf_sigma: float
    wcs_keywords: dict[str, Any]  # standard FITS keywords for `data` as it stands
    file_shape: tuple[int, int, int]  # (channel, y, x) before any cut
    file_axes: tuple[int, int, int] = (3, 2, 1)  # the FITS axes that these were
    origin: tuple[int, int] = (0, 0)
    first_channel: int = 0  # of data[0] in the file
    channel_step: int = 1  # the file's channels in each of these
    lsf_given: bool = True
    lsf_error: float | None = None
    beam_error: float | None = None
    has_seeing: bool = False  # a spectrograph on the ground saw it, so a bare FWHM is a quoted seeing
    spectral_response: tuple[float, ...] = (1.0,)
    lines: tuple[Line, ...] = (Line("line"),)
    _unmeasurable: ClassVar[tuple[str, ...]] = ()  # what this kind of observation cannot show of a disc
    _has_maps: ClassVar[bool] = True  # whether each channel is a picture of the sky
    fixed_ratios: frozenset[str] = field(default_factory=frozenset)
    redshift: float | None = None
    velocity_convention: str = "radio"
    continuum_subtracted: bool = False
    continuum_kept: bool = False  # the user said not to subtract any
    bunit: str = ""
    name: str = "cube"
    path: str | None = None
    notes: tuple[str, ...] = ()
    beam_problem: str = NO_BEAM  # why `beam` is None

    def __post_init__(self) -> None:
        for array in (self.data, self.error, self.velocity, self.edges, self.sky):
            if array is not None:
                array.flags.writeable = False

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self.__post_init__()

    def __repr__(self) -> str:
        nchan, ny, nx = self.shape
        return f"<Cube {self.name!r}: {nx} x {ny} pixels, {nchan} channels>"

    @classmethod
    def read(
        cls,
        source: Any,
        *,
        header: Any = None,
        hdu: int | str | tuple[str, int] | None = None,
        beam: Any = None,
        lsf_sigma: Any = None,
        lsf_fwhm: Any = None,
        resolving_power: Any = None,
        redshift: Any = None,
        line: Any = None,
        rest: Any = None,
        line_ratios: Any = None,
        medium: str | None = None,
        spectral_unit: Any = None,
        variance: Any = None,
        quality: Any = None,
        continuum: Any = "auto",
        window: Any = None,
        lsf_shape: Any = None,
    ) -> "Cube":
        """Read a cube from FITS. The manual's page on input files has the details.

        Parameters
        ----------
        source : path, HDU, HDUList, SpectralCube or ndarray
            An array needs `header`.
        header : Header, dict or WCS, optional
            Describes an array, or overrides keywords of a file.
        hdu : int, str or (str, int), optional
            The extension with the data: its number, its name, or its name and version.
        beam : float, tuple, str, path or Beam, optional
            A FWHM in arcsec, (major, minor, pa), a string such as "moffat:0.7,2.5", or an image of the PSF. Wins over
            the header's, and over the instrument's own PSF. For a spectrograph on the ground, a bare FWHM is a
            `Seeing`. Every other form is exact.
        lsf_sigma, lsf_fwhm, resolving_power : float or Quantity, optional
            The whole line spread beyond a channel's own width, in km/s; at most one. Without any, it is that
            of the header's instrument and setting; the smoothing of a radio cube is read from its noise.
        redshift : float, optional
            Makes velocities those of the galaxy's rest frame.
        line : str or list of str, optional
            One name or several ("Halpha,NII"); the first is the reference.
        rest : float, Quantity, str or list, optional
            Any rest wavelength or frequency, or several, instead of `line`. A number is in the axis's unit.
        line_ratios : dict or list, optional
            Fixed fluxes against the reference, as ``{"NII": 0.3}``; or one flux for each value of `rest`.
        medium : {"air", "vacuum"}, optional
            Of the wavelengths, if the header is silent or wrong.
        spectral_unit : str or Unit, optional
            Of the spectral axis, likewise.
        variance, quality : str, int, path, ndarray or False, optional
            An extension, a file or an array; False for none. By default they are found by name, and every array
            of quality flags counts. `quality` may be a list.
        continuum : "auto", False or int
            The order of a polynomial to subtract from each spectrum.
        window : float or Quantity, optional
            The half-width in km/s to keep round the lines.
        lsf_shape : {"gaussian", "sinc"}, function, (array, array) or path, optional
            The line spread's shape: one by name, with the FWHM given above; or its height against km/s from the
            line's centre, as a function, two arrays or a text table.

        Returns
        -------
        Cube

        Raises
        ------
        CubeError
            If the file cannot be read, or lacks something that must be supplied.

        Warns
        -----
        AssumptionWarning
            For each assumption that changes the result if it is wrong.
        """
        options = ReadOptions(**{name: value for name, value in locals().items() if name not in ("cls", "source")})
        try:
            return cls(**read_fields(source, options))
        except CubeError as error:
            if not str(error).startswith("A cube is needed"):
                raise
            raise CubeError(f"{error} Read a 2D spectrum with Slit.read (--slit-width and --slit-pa).") from error

    @classmethod
    def from_arrays(
        cls,
        data: Any,
        *,
        velocity: Any,
        pixel_size: Any,
        beam: Any,
        lsf_sigma: Any = 0.0,
        error: Any = None,
        name: str = "mock",
        bunit: str = "Jy/beam",
    ) -> "Cube":
        """A cube without a header, with north up and east left.

        Parameters
        ----------
        data : array_like
            (channel, y, x); NaN is not data.
        velocity : array_like
            The centre of each channel in km/s.
        pixel_size : float
            In arcsec.
        beam : float, tuple, str, Beam or None
            As for `read`, but a bare FWHM is an exact Gaussian. For a seeing, give a `Seeing`.
        lsf_sigma : float
            The whole line spread in km/s.
        error : array_like, optional
            The standard deviation of each voxel; it is broadcast to `data`.
        name, bunit : str
            The name of the galaxy, and the flux unit if `data` have none of their own.

        Returns
        -------
        Cube
        """
        unit, data = getattr(data, "unit", None), _as_voxels(data)
        velocity = as_array(velocity, "km/s", "velocity")
        if data.ndim != 3 or velocity.shape != data.shape[:1] or len(data) < 2:
            raise OptionError(
                f"data must be (channel, y, x), with one velocity a channel, not {data.shape} with {velocity.size}."
            )
        steps = np.diff(velocity)
        if not ((steps > 0).all() or (steps < 0).all()):
            raise OptionError("velocity must rise or fall from each channel to the next.")
        if np.abs(velocity).max() > SPEED_OF_LIGHT:
            raise OptionError(f"velocity reaches {np.abs(velocity).max():g}, which is faster than light. Give km/s.")
        lsf_sigma = as_number(lsf_sigma, "km/s", "lsf_sigma")
        if lsf_sigma < 0:
            raise OptionError("lsf_sigma cannot be negative.")
        if not isinstance(name, str) or not isinstance(bunit, str | u.UnitBase):
            raise OptionError(f"name and bunit must be text, not {name!r} and {bunit!r}.")
        error = None if error is None else _as_errors(error, unit or flux_unit(str(bunit)), data.shape)
        size = as_width(pixel_size, "pixel_size")
        nchan, ny, nx = data.shape
        edges = np.concatenate([velocity[:1] - steps[0] / 2, velocity + np.append(steps, steps[-1]) / 2])
        check_line_spread(lsf_sigma, edges)
        keywords = {
            "CTYPE1": "RA---TAN", "CUNIT1": "deg", "CRVAL1": 180.0, "CRPIX1": (nx + 1) / 2,
            "CTYPE2": "DEC--TAN", "CUNIT2": "deg", "CRVAL2": 0.0, "CRPIX2": (ny + 1) / 2,
            "CTYPE3": "VRAD", "CUNIT3": "m/s", "CRVAL3": 1e3 * float(velocity[0]), "CRPIX3": 1.0,
            "CDELT1": -size / 3600, "CDELT2": size / 3600, "CDELT3": 1e3 * float(steps.mean()),
            "RADESYS": "ICRS",
        }  # fmt: skip
        return cls(
            data=data,
            error=error,
            velocity=velocity,
            edges=edges,
            sky=np.diag([-size, size]),
            beam=None if beam is None else plausible_beam(beam, size, data.shape),
            lsf_sigma=lsf_sigma,
            wcs_keywords=keywords,
            file_shape=(nchan, ny, nx),
            name=name,
            bunit=str(unit or bunit),
        )

    @classmethod
    def from_hdulist(cls, hdul: fits.HDUList) -> "Cube":
        """The cube that `to_hdulist` stored."""
        stored = storage.stored_fields(hdul)
        kinds: tuple[Any, ...] = (Cube, *Cube.__subclasses__())  # a Slit comes back as one
        return next((kind for kind in kinds if stored.keys() <= {one.name for one in fields(kind)}), cls)(**stored)

    @property
    def shape(self) -> tuple[int, ...]:
        """Channels, rows and columns."""
        return self.data.shape

    @property
    def _is_placed(self) -> bool:
        """Whether its place on the sky is known."""
        return True

    @property
    def optics_text(self) -> str:
        """What the light passes through besides the beam, in words: for a cube, nothing."""
        return ""

    @property
    def _optics_identity(self) -> list[Any]:
        """All that tells those optics from others."""
        return []

    @property
    def is_optical(self) -> bool:
        """Whether the axis is a spectrograph's, in wavelength, and not an interferometer's."""
        return bool(self.wcs_keywords["CTYPE3"].startswith(("WAVE", "AWAV")))

    @property
    def lsf_origin(self) -> str:
        """Where `lsf_sigma` comes from, in words."""
        if self.lsf_error:
            return f"± {self.lsf_error:.2g}, the instrument's"
        return "given" if self.lsf_given else "assumed"

    @property
    def channel_width(self) -> float:
        """The mean width of a channel in km/s."""
        return float(abs(self.edges[-1] - self.edges[0]) / len(self.velocity))

    @cached_property
    def pixel_size(self) -> float:
        """The side in arcsec of a square with the area of a pixel."""
        (a, b), (c, d) = self.sky
        return float(np.sqrt(abs(a * d - b * c)))

    @property
    def _fields(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def _noise(self) -> tuple[float, float]:
        return measure_noise(self.data)

    @property
    def rms(self) -> float:
        """Robust noise of one voxel; 0 for a noiseless model."""
        return self._noise[0]

    @property
    def channel_correlation(self) -> float:
        """Correlation of the noise between neighbouring channels."""
        return self._noise[1]

    @property
    def unit(self) -> u.UnitBase:
        """The flux unit; dimensionless if `bunit` does not parse."""
        return flux_unit(self.bunit)

    @cached_property
    def checksum(self) -> str:
        """SHA-256 of the data."""
        digest = hashlib.sha256()
        for plane in self.data:  # NaN has many bit patterns, and zero has two
            digest.update(np.where(np.isnan(plane), np.float32("nan"), plane + np.float32(0)).astype("<f4").data)
        return digest.hexdigest()

    def require_beam(self) -> Beam:
        """The beam, or a `CubeError` that says how to supply one."""
        if self.beam is None:
            raise CubeError(f"{self.beam_problem} Give beam (--beam FWHM or MAJ,MIN,PA, in arcsec and degrees).")
        return self.beam

    def missing(self) -> list[str]:
        """What must still be supplied before a fit."""
        return ["beam (--beam)"] if self.beam is None else []

    def describe(self) -> str:
        """What was understood, assumed and is missing."""
        rows = grid_rows(self.shape, self.sky, self.wcs_keywords)
        span = f"{self.velocity[0]:.1f} to {self.velocity[-1]:.1f} km/s in steps of {self.channel_width:.4g}"
        rows.append(("velocity", f"{span}; {self.velocity_convention}"))
        if self.lines[0].name != "line":
            others = [f"{line.name} at {line.shift:+.0f} km/s" for line in self.lines[1:]]
            rows.append(("lines", ", ".join([self.lines[0].name, *others])))
        spread = f"sigma {self.lsf_sigma:.3g} km/s ({self.lsf_origin})"
        if len(self.spectral_response) > 9:
            spread += f"; and a kernel of {len(self.spectral_response)} channels"
        elif len(self.spectral_response) > 1:
            spread += f"; channels smoothed by {', '.join(f'{weight:.2g}' for weight in self.spectral_response)}"
        rows += [
            ("beam", str(self.beam or self.beam_problem)),
            ("line spread", spread),
            ("noise", with_unit(self.rms, self.bunit) if self.rms else "none"),
        ]
        return as_table(self.name, rows, self.notes, self.missing())

    def with_beam(self, beam: Any) -> "Cube":
        """A copy with another beam. The data are not smoothed.

        Parameters
        ----------
        beam : float, tuple, str or Beam
            As for `read`.
        """
        notes = [note for note in self.notes if not note.startswith("The PSF is the instrument's")]
        beam = given_beam(beam, self.pixel_size, self.file_shape, notes, self.has_seeing)
        return replace(self, beam=beam, beam_error=None, notes=tuple(notes))

    def with_data(self, array: Any) -> "Cube":
        """A copy with other values, and the same axes, beam, errors and line spread.

        Parameters
        ----------
        array : array_like
            Of the cube's shape.
        """
        data = _as_voxels(array)
        if data.shape != self.shape:
            raise OptionError(f"The new data have shape {data.shape}, but the cube has {self.shape}.")
        return replace(self, data=data)

    def cutout(self, channels: slice = slice(None), ys: slice = slice(None), xs: slice = slice(None)) -> "Cube":
        """A part of the cube. Positions in it are still those of the file.

        Parameters
        ----------
        channels, ys, xs : slice
            Into `data`, without a step.
        """
        ranges = [range(*part.indices(length)) for part, length in zip((channels, ys, xs), self.shape)]
        if any(part.step != 1 or not part for part in ranges):
            raise OptionError("A cutout needs slices that are not empty and have no step.")
        k, y, x = (part.start for part in ranges)
        keywords = dict(self.wcs_keywords)
        for key, start in (("CRPIX1", x), ("CRPIX2", y), ("CRPIX3", k)):
            keywords[key] -= start
        return replace(
            self,
            data=self.data[channels, ys, xs].copy(),
            error=None if self.error is None else self.error[channels, ys, xs].copy(),
            velocity=self.velocity[channels].copy(),
            edges=self.edges[k : ranges[0].stop + 1].copy(),
            sky=self._sky_of_part(keywords, (len(ranges[1]), len(ranges[2]))),
            wcs_keywords=keywords,
            origin=(self.origin[0] + x, self.origin[1] + y),
            first_channel=self.first_channel + k * self.channel_step,
        )

    def _sky_of_part(self, keywords: dict[str, Any], shape: tuple[int, int]) -> np.ndarray:
        # North turns across a wide field, or near a pole; elsewhere a part must match the whole exactly.
        # The limits, 1e-3 and 2e-3 radians, are about 0.1 degrees, which no position angle is measured to.
        latitude = keywords["CRVAL1" if keywords["CTYPE1"].startswith("DEC") else "CRVAL2"]
        radius = np.radians(self.pixel_size * max(self.shape[1:]) / 7200)
        if celestial.frame_name(keywords) == "RA" and radius * (1 + abs(np.tan(np.radians(latitude)))) < 1e-3:
            return self.sky
        local = celestial.sky_matrix(keywords, shape)
        return local if np.abs(local - self.sky).max() > 2e-3 * self.pixel_size else self.sky

    def sky_to_pixel(self, lon: Any, lat: Any) -> tuple[Any, Any]:
        """The file's 0-based (x, y) at a position on the sky.

        Parameters
        ----------
        lon, lat : float, Quantity or str
            In the file's own frame: degrees, or sexagesimal as "12:23:06.2".
        """
        lon = celestial.parse_angle(lon, celestial.frame_name(self.wcs_keywords) == "RA", "The longitude")
        lat = celestial.parse_angle(lat, False, "The latitude")
        x, y = celestial.sky_to_pixel(self.wcs_keywords, lon, lat)
        if not np.isfinite(x + y).all():
            raise OptionError(f"The position ({lon}, {lat}) degrees is nowhere near the cube.")
        return x + self.origin[0], y + self.origin[1]

    def pixel_to_sky(self, x: Any, y: Any) -> tuple[Any, Any]:
        """Longitude and latitude in degrees, in the file's frame, of the file's 0-based pixels."""
        return celestial.pixel_to_sky(self.wcs_keywords, np.subtract(x, self.origin[0]), np.subtract(y, self.origin[1]))

    def cube_hdu(self, array: Any) -> fits.PrimaryHDU:
        """An array of the cube's shape, with its coordinates, beam and flux unit."""
        return storage.make_hdu(self._fields, array, self.shape, self.bunit)

    def image_hdu(self, array2d: Any, bunit: Any = "") -> fits.PrimaryHDU:
        """A map on the cube's sky grid."""
        return storage.make_hdu(self._fields, array2d, self.shape[1:], bunit)

    def to_hdulist(self) -> fits.HDUList:
        """The whole cube, without loss, for `from_hdulist`."""
        return storage.to_hdulist(self._fields)

    def write(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Save the data and errors as an ordinary FITS file.

        Parameters
        ----------
        path : path
            The file to write.
        overwrite : bool
            Whether to replace one that exists.
        """
        storage.write(self._fields, path, overwrite)


def describe_file(source: Any, **read_options: Any) -> str:
    """Describe a file, also one that cannot be read as a `Cube` until more is supplied."""
    with warnings.catch_warnings(action="ignore", category=BaroloWarning):  # each is among the notes
        try:
            return Cube.read(source, **read_options).describe()
        except IncompleteAxisError as error:
            return describe_header(source, ReadOptions(**read_options), error)


def _as_errors(error: Any, unit: u.UnitBase, shape: tuple[int, ...]) -> np.ndarray:
    if isinstance(error, u.Quantity):
        if not error.unit.is_equivalent(unit):
            raise OptionError(f"error is in {error.unit}, but the data are in {unit}.")
        error = error.to_value(unit)
    errors = _as_voxels(error)
    if np.asarray(error).dtype == bool or (errors < 0).any() or not (errors > 0).any():
        raise OptionError("error must hold standard deviations, which are positive numbers.")
    try:
        return np.broadcast_to(errors, shape).copy()
    except ValueError as problem:
        raise OptionError(f"error has shape {errors.shape}, but data have {shape}.") from problem


def _as_voxels(array: Any) -> np.ndarray:
    try:
        if np.iscomplexobj(array):
            raise TypeError("these are complex")
        voxels = np.array(getattr(array, "value", array), dtype=np.float32, order="C")
    except (TypeError, ValueError) as error:
        raise OptionError(f"The data must be an array of numbers ({error}).") from error
    voxels[np.isinf(voxels)] = np.nan
    if isinstance(array, np.ma.MaskedArray):
        voxels[np.ma.getmaskarray(array)] = np.nan
    return voxels
