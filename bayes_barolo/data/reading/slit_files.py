"""A rectified 2D spectrum, recast as a cube two pixels wide, so that the reader of cubes understands it."""

import re
from typing import Any

import numpy as np
from astropy.io import fits

from ...errors import CubeError, OptionError
from ..fitsfiles.headers import Keywords, quiet
from ..fitsfiles.sources import OpenedFile, is_image, open_source
from ..fitsfiles.units import unit_scale

_SPECTRAL = re.compile("WAVE|AWAV|LAMB|FREQ|VRAD|VOPT|VELO")
_OF_AN_AXIS = re.compile(r"(C(TYPE|UNIT|RVAL|RPIX|DELT|ROTA)\d|(CD|PC|PS|PV)\d_\d+|NAXIS\d?|WCSAXES)[A-Z]?")
_STRUCTURAL = ("SIMPLE", "XTENSION", "BITPIX", "BSCALE", "BZERO", "BLANK", "EXTEND", "PCOUNT", "GCOUNT")
_WAVELENGTHS = "WAVELENGTH"  # the JWST pipeline's extension, in microns


def as_cube_file(source: Any, pixel_size: float | None, options: dict[str, Any]) -> tuple[fits.HDUList, dict, dict]:
    """The cube, the `options` to read it with, and the slit's `name`, `path`, `pixel_size` and `zero` row."""
    options = dict(options)
    with quiet(), open_source(source, options.pop("header", None), options.pop("hdu", None), min_axes=2) as opened:
        keywords, shape = opened.image.keywords, opened.image.shape
        if sum(size > 1 for size in shape) != 2 or min(shape[-2:]) < 2:
            raise CubeError(
                f"A slit is a 2D spectrum, but these data have shape {shape}. Read a cube with Cube.read, or without "
                "--slit-width and its like."
            )
        axis, shape = _spectral_axis(opened), shape[-2:]

        def recast(array: Any) -> np.ndarray:
            if np.squeeze(array).shape != shape:
                raise CubeError(f"The errors or flags have shape {np.shape(array)}, but the spectrum has {shape}.")
            return np.repeat((np.squeeze(array).T if axis == 1 else np.squeeze(array))[..., None], 2, axis=2)

        size, zero = _offsets(keywords, 3 - axis, shape[axis - 1], pixel_size)
        own, hdus = opened.extension(opened.image.name) if opened.image.name else None, fits.HDUList()
        own = own or next((hdu for hdu in opened.hdus if is_image(hdu)), None)
        cards = {k: v for k, v in keywords.items() if not _OF_AN_AXIS.fullmatch(k) and k not in _STRUCTURAL}
        hdus.append(fits.PrimaryHDU(recast(_values(source, own))))
        hdus[0].name = own.name if own is not None else "PRIMARY"
        for hdu in opened.hdus:
            if hdu is not own and is_image(hdu) and hdu.shape == shape and hdu.name != _WAVELENGTHS:
                kept = {key: hdu.header[key] for key in ("ERRTYPE", "HDUCLAS3", "UTYPE") if key in hdu.header}
                hdus.append(fits.ImageHDU(recast(_values(source, hdu)), fits.Header(kept), hdu.name, ver=hdu.ver))
        cards |= _spectral_cards(opened, source, axis, hdus)
        for name in ("variance", "quality"):
            given = options.get(name)
            if isinstance(given, str) and given.endswith((".fits", ".fits.gz")) and ":" not in given[2:]:
                given = _file(given)
            if isinstance(given, np.ndarray):
                options[name] = recast(given)
        facts = {"name": opened.name, "path": opened.path, "pixel_size": size, "zero": zero}
    for number, kind in ((1, "RA---TAN"), (2, "DEC--TAN")):
        cards |= {f"CTYPE{number}": kind, f"CDELT{number}": size / 3600, f"CRVAL{number}": 0.0, f"CRPIX{number}": 1.0}
    return hdus, options | {"header": cards, "hdu": 0}, facts


def _file(path: str) -> np.ndarray:
    try:
        return np.asarray(fits.getdata(path))
    except (OSError, IndexError) as error:
        raise CubeError(f"{path} cannot be read as FITS: {error}") from error


def _values(source: Any, hdu: Any) -> np.ndarray:
    """A file is opened unscaled."""
    if hdu is None:
        return np.asarray(source)
    scale, zero = hdu.header.get("BSCALE", 1), hdu.header.get("BZERO", 0)
    unscaled = getattr(hdu, "_do_not_scale_image_data", False) and (scale, zero) != (1, 0)
    return hdu.data * float(scale) + zero if unscaled else np.array(hdu.data)


def _spectral_axis(opened: OpenedFile) -> int:
    keywords = opened.image.keywords
    found = [
        axis
        for axis in (1, 2)
        if _SPECTRAL.match(keywords.text(f"CTYPE{axis}").upper())
        or any(unit_scale(keywords.text(f"CUNIT{axis}"), unit) for unit in ("m", "Hz", "m/s"))
    ]
    if len(found) == 1:
        return found[0]
    if keywords.number("DISPAXIS", 0) in (1, 2):
        return int(keywords.number("DISPAXIS", 0))
    raise CubeError(
        "The header does not say which axis is the spectrum's. Set DISPAXIS to 1 or 2 in header (--header)."
    )


def _step(keywords: Keywords, axis: int) -> float:
    row = keywords.matrix_row(axis, [axis])
    return row[0] if row else 0.0


def _offsets(keywords: Keywords, axis: int, rows: int, pixel_size: float | None) -> tuple[float, float]:
    """Arcsec a row, negative if the offset falls; and the row at which it is zero."""
    step = _step(keywords, axis) * (unit_scale(keywords.text(f"CUNIT{axis}"), "arcsec") or 0.0)
    if pixel_size is None and step and keywords.text(f"CUNIT{axis}").lower() != "deg":
        value = keywords.number(f"CRVAL{axis}", 0.0) / _step(keywords, axis)
        return step, keywords.number(f"CRPIX{axis}", 0.0) - 1 - value
    size = pixel_size or abs(step) or np.sqrt(keywords.number("PIXAR_A2", 0.0))
    if not size:
        raise OptionError("The header gives no scale along the slit. Give pixel_size (--slit-pixel), in arcsec.")
    return float(size), (rows - 1) / 2


def _spectral_cards(opened: OpenedFile, source: Any, axis: int, hdus: fits.HDUList) -> dict[str, Any]:
    """Those of axis 3. A table that they refer to is added to `hdus`."""
    keywords, table = opened.image.keywords, opened.extension(_WAVELENGTHS)
    if is_image(table) and table.shape == opened.image.shape:
        planes = np.where(_values(source, table) > 0, _values(source, table), np.nan).astype(float)
        values = np.nanmedian(planes, axis=axis - 1)
        if np.nanmax(np.nanstd(planes, axis=axis - 1)) > 0.1 * np.nanmedian(np.abs(np.diff(values))):
            raise CubeError("The wavelength changes along the slit. Give the rectified spectrum: the s2d file.")
        known = np.flatnonzero(np.isfinite(values))
        line = np.polyval(np.polyfit(known, values[known], 1), np.arange(len(values)))
        values = line + np.interp(np.arange(len(values)), known, (values - line)[known])
        hdus.append(fits.BinTableHDU.from_columns([fits.Column("WAVE", "D", array=values)], name="WCS-TAB"))
        return {"CTYPE3": "WAVE-TAB", "CUNIT3": table.header.get("BUNIT") or "um", "PS3_0": "WCS-TAB", "PS3_1": "WAVE"}
    hdus.extend(hdu.copy() for hdu in opened.hdus if isinstance(hdu, fits.BinTableHDU) and f"PS{axis}_0" in keywords)
    names = {f"{key}{axis}": f"{key}3" for key in ("CTYPE", "CUNIT", "CRVAL", "CRPIX")}
    names |= {f"PS{axis}_{k}": f"PS3_{k}" for k in range(3)}
    cards = {new: keywords[old] for old, new in names.items() if old in keywords}
    return cards | ({"CDELT3": step} if (step := _step(keywords, axis)) else {})
