"""Variance and quality cubes, found by their usual names or given."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..errors import CubeError, OptionError
from .headers import assume
from .images import Image
from .layout import Layout
from .sources import (
    ERROR_NAMES,
    INVERSE_VARIANCE_NAMES,
    QUALITY_NAMES,
    VARIANCE_NAMES,
    Source,
    is_image,
    list_extensions,
    open_source,
    split_name,
)

# The power that turns each kind into a standard deviation.
_POWERS = {"variance": 0.5, "error": 1.0, "ivar": -0.5, "inverse error": -1.0}
_STATED_KINDS = {
    "MSE": "variance", "RMSE": "error", "INVMSE": "ivar", "INVRMSE": "inverse error",  # ESO's ERRTYPE
    "VARIANCEUNCERTAINTY": "variance", "STDDEVUNCERTAINTY": "error", "INVERSEVARIANCE": "ivar",  # UTYPE
}  # fmt: skip


def _is_off(choice: Any) -> bool:
    return choice is False or (isinstance(choice, str) and choice.lower() in ("none", "false", "off"))


@contextmanager
def _companion(source: Source, choice: Any, names: tuple[str, ...], option: str) -> Iterator[Image | None]:
    """The image that `choice` names, or the extension with one of `names` that belongs to the data."""
    shape = source.image.shape
    if _is_off(choice):
        yield None
    elif choice is None or choice is True:
        target, own_role = split_name(source.image.name)
        version = source.image.keywords.get("EXTVER", 1)
        fitting = [hdu for hdu in source.hdus if is_image(hdu) and tuple(hdu.shape) == shape]
        fitting.sort(key=lambda hdu: hdu.ver == version)
        by_name = {split_name(hdu.name): hdu for hdu in fitting}
        found = [by_name[target, name] for name in names if (target, name) in by_name and name != own_role]
        yield source.image_of(found[0]) if found else None
    elif isinstance(choice, str | int) and is_image(hdu := source.extension(choice)):
        yield _matching(source.image_of(hdu), shape, option)
    elif isinstance(choice, int) or (isinstance(choice, str) and not os.path.isfile(choice)):
        raise OptionError(
            f"{option} {choice!r} is neither a file nor an extension. Images: {list_extensions(source.hdus)}."
        )
    else:
        with open_source(choice, header={}, min_axes=2) as other:
            yield _matching(other.image, shape, option)


def _matching(image: Image, shape: tuple[int, ...], option: str) -> Image:
    if isinstance(image.pixels, np.ndarray) and image.pixels.squeeze().shape == tuple(n for n in shape if n > 1):
        image.pixels = image.pixels.reshape(shape)
    if image.shape != shape:
        raise CubeError(f"{option} has shape {image.shape}, but the data have {shape}.")
    return image


def _kind(image: Image) -> str:
    for key in ("ERRTYPE", "HDUCLAS3", "UTYPE"):
        if stated := _STATED_KINDS.get(image.keywords.text(key).upper()):
            return stated
    role = split_name(image.name)[1]
    return "error" if role in ERROR_NAMES else "ivar" if role in INVERSE_VARIANCE_NAMES else "variance"


def read_error(
    source: Source, choice: Any, layout: Layout, channels: slice, data: np.ndarray, notes: list[str]
) -> np.ndarray | None:
    """The standard deviation of each voxel. Data without a usable one are blanked, in place."""
    option, kind = "variance (--variance)", None
    if isinstance(choice, str) and choice.partition(":")[0].lower() in _POWERS and ":" in choice:
        kind, _, choice = choice.partition(":")
    with _companion(source, choice, VARIANCE_NAMES + ERROR_NAMES + INVERSE_VARIANCE_NAMES, option) as image:
        if image is None:
            return None
        kind = (kind or _kind(image)).lower()
        power = _POWERS[kind]
        # In float64: the variance of a flux near 1e-20 is below float32's range.
        error = image.load(layout, channels, lambda slab: np.where(slab > 0, slab.astype(float), np.nan) ** power)
    label = f"extension {image.name}" if image.name else "the given cube"
    if not any((np.isfinite(plane) & (plane > 0) & np.isfinite(flux)).any() for plane, flux in zip(error, data)):
        if choice is not None:
            raise CubeError(f"{option} holds no positive value where there are data.")
        assume(notes, f"The errors in {label} are all zero or blank, and are not used.")
        return None
    for plane, flux in zip(error, data):
        bad = ~(np.isfinite(plane) & (plane > 0) & np.isfinite(flux))
        plane[bad] = flux[bad] = np.nan
    meaning = {"error": "standard deviation", "ivar": "inverse variance"}.get(kind, kind)
    notes.append(f"Errors are from {label}, read as the {meaning}.")
    return error


def apply_quality(
    source: Source, choice: Any, layout: Layout, channels: slice, data: np.ndarray, notes: list[str]
) -> None:
    """Blank the flagged voxels, in place."""
    with _companion(source, choice, QUALITY_NAMES, "quality (--quality)") as image:
        if image is None:
            return
        good_is_one = "MASKONE" in (image.keywords.text(key).upper() for key in ("QUALTYPE", "HDUCLAS3"))
        is_jwst = source.image.keywords.text("TELESCOP").upper() == "JWST" and image.name == "DQ"

        def is_bad(flags: np.ndarray) -> np.ndarray:
            if is_jwst:  # only DO_NOT_USE; its other bits are for information
                return flags % 2 != 0
            return flags == 0 if good_is_one else flags != 0

        bad = image.load(layout, channels, is_bad, bool)
    label = f"extension {image.name}" if image.name else "the given quality cube"
    valid = np.isfinite(data)
    share = np.count_nonzero(bad & valid) / np.count_nonzero(valid)
    if share == 1 or (choice is None and share > 0.5):
        raise CubeError(
            f"Read as quality flags, {label} rejects {share:.0%} of the data; it may mark the good voxels. "
            "Give quality=False (--quality none) to ignore it, or its name to use it."
        )
    data[bad] = np.nan
    message = f"Flags in {label} blank {share:.1%} of the data."
    if choice is None and share and image.name == "MASK" and source.extension("IVAR") is None:
        # Outside MaNGA's layout, a MASK may as well outline the galaxy.
        assume(notes, message + " Give quality=False (--quality none) if it marks the source instead.")
    elif share:
        notes.append(message)
