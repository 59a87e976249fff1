"""A 2D spectrum from a long slit, a shutter or a grism."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from ..errors import OptionError
from .beams import read_stamp
from .cube import Cube
from .fitsfiles.headers import assume
from .limits import as_angle, as_number, as_position, as_width, within
from .reading.fields import Aperture, ReadOptions, read_fields
from .reading.slit_files import as_cube_file
from .reading.slit_geometry import SlitGeometry

_UNSAID: Any = object()
_SAME_PA = 5.0  # degrees: more than the aperture's angle varies over a field
_LONGEST_NOD = 600.0  # arcsec, the length of the longest slits
_MOST_NODS = 20


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Slit(Cube):
    """A rectified 2D spectrum. Make one with `Slit.read` or `Slit.from_arrays`.

    It is a `Cube` one pixel wide: y runs along the slit towards `pa`, and x across it towards `pa` + 90 degrees, with
    x = 0 in its middle.

    Attributes
    ----------
    width, pa, drift, offset, nods, image_beam
        As given to `read`.
    zero : float
        The row from which `offsets` are counted.
    on_sky : bool
        Whether its place on the sky is known.
    image, image_sky : ndarray or None
        The picture of the galaxy, and the matrix from its pixels to east and north in arcsec.
    """

    width: float | None
    pa: float
    drift: float
    offset: float
    nods: tuple[float, ...]
    zero: float
    on_sky: bool
    image: np.ndarray | None
    image_sky: np.ndarray | None
    image_beam: float
    rows_reversed: bool = False  # against the file's, in which the offset falls
    _unmeasurable: ClassVar[tuple[str, ...]] = ("inc", "pa", "x0")
    _has_maps: ClassVar[bool] = False

    def __repr__(self) -> str:
        return f"<Slit {self.name!r}: {self.shape[1]} rows, {self.shape[0]} channels>"

    @classmethod
    def read(  # type: ignore[override]
        cls,
        source: Any,
        *,
        width: Any = _UNSAID,
        pa: Any = None,
        drift: Any = None,
        offset: Any = 0.0,
        nods: Sequence[float] = (),
        centre: tuple[float, float] | None = None,
        pixel_size: Any = None,
        image: Any = None,
        image_pixel_size: float | None = None,
        image_beam: Any = 0.0,
        beam: Any = None,
        **options: Any,
    ) -> "Slit":
        """Read a rectified spectrum from FITS, either way round, such as the JWST pipeline's s2d files.

        NIRSpec's files give `width` and `pa` themselves, and those of NIRCam's row grism give `width` and `drift`.

        Parameters
        ----------
        source : path, HDU, HDUList or ndarray
            An array needs `header`.
        width : float or None
            In arcsec. None means no slit: a grism.
        pa : float
            The direction in which the offset along the slit grows, in degrees from north through east.
        drift : float, optional
            Light at u arcsec across the slit, towards `pa` + 90 degrees, lands `drift` times u km/s away. By default
            0, for a line spread that includes it. A grism needs it. With a drift, the slit's own part is taken out of
            a `resolving_power`, but `lsf_sigma` and `lsf_fwhm` are used as they are.
        offset : float
            The u of the galaxy's centre, in arcsec.
        nods : list of float
            Where the negative traces of nodding lie, in arcsec along the slit from the galaxy. They share its flux.
        centre : (float, float), optional
            RA and Dec in degrees of the slit's middle at offset zero. Without it, a joint fit lines the observations
            up on the galaxy.
        pixel_size : float, optional
            Arcsec a row, if the header is silent or wrong. The header's direction along the slit is kept.
        image : path, HDU or ndarray, optional
            A picture of the galaxy, centred on it and free of background, from which its light is taken.
        image_pixel_size : float, optional
            In arcsec, for an image without coordinates, which must have north up and east left.
        image_beam : float
            The FWHM of the image's PSF, in arcsec.
        beam : float, tuple, str or Beam, optional
            The PSF, as for `Cube.read`.
        **options
            Any other option of `Cube.read`, such as `lsf_sigma`, `redshift`, `line` or `variance`.

        Returns
        -------
        Slit
        """
        if unknown := options.keys() - {field.name for field in dataclasses.fields(ReadOptions)}:
            raise OptionError(f"Slit.read has no option {', '.join(sorted(unknown))}.")
        size = None if pixel_size is None else as_width(pixel_size, "pixel_size (--slit-pixel)")
        file = as_cube_file(source, size, options)
        stated, notes = file.geometry, list[str]()
        width, pa = _width_or_stated(width, stated, notes), _pa_or_stated(pa, stated, notes)
        optics = _optics(width, pa, drift, offset, nods)
        fields = read_fields(
            file.hdus, ReadOptions(**file.options, beam=beam), Aperture(optics["width"], optics["drift"])
        )
        if width is None and drift is None and stated.dispersion:
            optics["drift"] = stated.dispersion * _velocity_per_micron(fields)
            notes.append(f"The drift, {optics['drift']:.4g} km/s per arcsec, is that of the file's grism.")
        fields |= {"name": file.name, "path": file.path, "notes": (*fields["notes"], *notes)}
        fields |= {"file_axes": (file.spectral_axis, 3 - file.spectral_axis, 3), "rows_reversed": stated.falls}
        step = (stated.row_size or 0.0) * (-1 if stated.falls else 1)
        frame = _frame(fields, optics["pa"], step, stated.zero, centre)
        return cls(**fields | optics | _light(image, image_pixel_size, image_beam) | frame)._checked()

    @classmethod
    def from_arrays(  # type: ignore[override]
        cls,
        data: Any,
        *,
        width: Any = _UNSAID,
        pa: Any = None,
        drift: Any = None,
        offset: Any = 0.0,
        nods: Sequence[float] = (),
        centre: tuple[float, float] | None = None,
        image: Any = None,
        image_pixel_size: float | None = None,
        image_beam: Any = 0.0,
        error: Any = None,
        **options: Any,
    ) -> "Slit":
        """A spectrum without a header. Offsets are counted from its middle row.

        Parameters
        ----------
        data, error : array_like
            (row, channel), and the standard deviation of each value.
        width, pa, drift, offset, nods, centre, image, image_pixel_size, image_beam
            As for `read`.
        **options
            Those of `Cube.from_arrays`: `velocity`, `pixel_size`, `beam`, `lsf_sigma`, `name` and `bunit`.

        Returns
        -------
        Slit
        """
        if np.ndim(data) != 2:
            raise OptionError(f"A slit's data must be (row, channel), not {np.shape(data)}. For a cube, use Cube.")
        error = np.atleast_2d(error).T[..., None] if np.ndim(error) else error
        cube = Cube.from_arrays(np.transpose(data)[..., None], error=error, **{"bunit": ""} | options)
        optics = _optics(width, pa, drift, offset, nods) | _light(image, image_pixel_size, image_beam)
        frame = _frame(cube._fields, optics["pa"], cube.pixel_size, (len(data) - 1) / 2, centre)
        return cls(**cube._fields | optics | frame)._checked()

    def _checked(self) -> Self:
        """Refuses optics that are out of all proportion to the spectrum, as after a slip in their units."""
        row, length = self.pixel_size, self.pixel_size * self.file_shape[1]
        size = f"The spectrum is {length:.3g} arcsec long, in rows of {row:.3g}."
        if self.width is None and not self.drift:
            raise OptionError("A grism (width None) needs its drift (--slit-drift), in km/s for each arcsec.")
        if self.width is not None:  # the factors are round, and beyond any real slit
            within(self.width, "arcsec", "width (--slit-width)", row / 20, 3 * length, size)
        farthest = length + (self.width or 0) / 2
        within(self.offset, "arcsec", "offset (--slit-offset)", -farthest, farthest, size)
        fastest = float(np.ptp(self.edges)) / row
        reason = "Any more would move light across the whole spectrum within one pixel."
        within(self.drift, "km/(s arcsec)", "drift (--slit-drift)", -fastest, fastest, reason)
        if len(self.nods) > _MOST_NODS or any(abs(nod) < row / 2 for nod in self.nods):
            raise OptionError(
                f"nods (--slit-nods) are the places of up to {_MOST_NODS} negative traces, in arcsec from the galaxy, "
                "so none can be 0."
            )
        return self

    @property
    def spectrum(self) -> np.ndarray:
        """The data as (row, channel)."""
        return self.data[..., 0].T

    @property
    def offsets(self) -> np.ndarray:
        """Arcsec along the slit, of each row."""
        return (np.arange(self.shape[1]) + self.origin[1] - self.zero) * self.pixel_size

    @property
    def _is_placed(self) -> bool:
        return self.on_sky

    @property
    def optics_text(self) -> str:
        """The slit in words."""
        parts = ["none (a grism)" if self.width is None else f"{self.width:.3g} arcsec wide"]
        parts += [f"pa {self.pa:.4g}", f"drift {self.drift:.4g} km/s per arcsec"]
        parts += [f"galaxy {self.offset:.3g} arcsec across it"] * bool(self.offset)
        parts += [f"negative traces at {', '.join(f'{nod:.3g}' for nod in self.nods)} arcsec"] * bool(self.nods)
        return ", ".join(parts + ["light from an image"] * (self.image is not None))

    @property
    def _optics_identity(self) -> list[Any]:
        return [self.optics_text, self.image, self.image_beam]


def _width_or_stated(width: Any, stated: SlitGeometry, notes: list[str]) -> Any:
    if width is not _UNSAID or not (stated.width or stated.is_grism):
        return width
    if stated.width:
        notes.append(f"The slit's width, {stated.width:g} arcsec, is that of the file's aperture.")
    return stated.width


def _pa_or_stated(pa: Any, stated: SlitGeometry, notes: list[str]) -> Any:
    if stated.pa is None:
        return pa
    if pa is None:
        notes.append(f"The slit's pa, {stated.pa:.1f} degrees, is from the header.")
        return stated.pa
    given = as_angle(pa, "pa (--slit-pa)")
    if abs((given - stated.pa + 180) % 360 - 180) > _SAME_PA:
        assume(
            notes,
            f"The given pa (--slit-pa) of {given:g} degrees is used, but by the header the rows run towards "
            f"{stated.pa:.1f}. Leave it out to use the header's.",
        )
    return given


def _velocity_per_micron(fields: dict[str, Any]) -> float:
    """On an axis that is even in wavelength."""
    return float(np.diff(fields["edges"]).mean() / (1e6 * fields["wcs_keywords"]["CDELT3"]))


def _optics(width: Any, pa: Any, drift: Any, offset: Any, nods: Any) -> dict[str, Any]:
    if width is _UNSAID:
        raise OptionError("A slit needs its width (--slit-width) in arcsec, or None for a grism.")
    if pa is None:
        raise OptionError("A slit needs its pa (--slit-pa): the direction in which the offset along it grows.")
    nods = () if nods is None else nods if isinstance(nods, list | tuple) else np.atleast_1d(nods)
    return {
        "width": None if width is None else as_width(width, "width (--slit-width)"),
        "pa": as_angle(pa, "pa (--slit-pa)"),
        "drift": 0.0 if drift is None else as_number(drift, "km/(s arcsec)", "drift (--slit-drift)"),
        "offset": 0.0 if offset is None else as_number(offset, "arcsec", "offset (--slit-offset)"),
        "nods": tuple(within(nod, "arcsec", "nods (--slit-nods)", -_LONGEST_NOD, _LONGEST_NOD) for nod in nods),
    }


def _light(image: Any, pixel_size: float | None, beam: Any) -> dict[str, Any]:
    beam = 0.0 if beam is None else as_number(beam, "arcsec", "image_beam (--slit-image-beam)")
    if image is None:
        if beam or pixel_size is not None:
            raise OptionError("image_beam (--slit-image-beam) and image_pixel_size need an image (--slit-image).")
        return {"image": None, "image_sky": None, "image_beam": 0.0}
    if isinstance(image, np.ndarray) and pixel_size is None:
        raise OptionError("An image that is an array needs image_pixel_size, in arcsec.")
    picture, sky = read_stamp(image, pixel_size)
    if not np.nansum(picture) > 0:
        raise OptionError("The image (--slit-image) holds no light. Subtract only its background.")
    within(beam, "arcsec", "image_beam (--slit-image-beam)", 0, np.abs(sky).max() * max(picture.shape))
    return {"image": np.nan_to_num(picture), "image_sky": sky, "image_beam": beam}


def _frame(fields: dict[str, Any], pa: float, step: float, zero: float, centre: Any) -> dict[str, Any]:
    """One column of the data, with rows that rise towards `pa`, and its place on the sky."""
    centre = None if centre is None else as_position(centre, "the slit's centre (--slit-centre)")
    rows = fields["data"].shape[1]
    order, zero = (1, zero) if step > 0 else (-1, rows - 1 - zero)
    frame = {name: fields[name][:, ::order, :1].copy() for name in ("data", "error") if fields[name] is not None}
    sin, cos = np.sin(np.radians(pa)), np.cos(np.radians(pa))
    turn, keywords = np.array([[cos, sin], [-sin, cos]]), dict(fields["wcs_keywords"])
    for i, (value, pixel) in enumerate(zip((180.0, 0.0) if centre is None else centre, (0.0, zero)), start=1):
        keywords |= {f"CRVAL{i}": float(value), f"CRPIX{i}": float(pixel) + 1, f"CDELT{i}": abs(step) / 3600}
        keywords |= {f"PC{i}_{j}": float(turn[i - 1, j - 1]) for j in (1, 2)}
    frame |= {"sky": turn * abs(step), "wcs_keywords": keywords, "zero": float(zero), "on_sky": centre is not None}
    return frame | {"file_shape": (fields["file_shape"][0], rows, 1)}
