"""One FITS image or array, read slab by slab into (channel, y, x) order."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.io import fits

from ...errors import CubeError
from .headers import Keywords
from .layout import Layout

MAX_AXIS_LENGTH = 1_000_000
MAX_FILE_VOXELS = 10**11  # 400 GB as float32; only the channels round a line need to fit in memory
MAX_LOADED_VOXELS = 2 * 10**9  # 8 GB as float32
_SLAB_VOXELS = 2_000_000  # read at a time, for memory
_DISK_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}


@dataclass
class Image:
    """`pixels` is an array, or an HDU of a file that we opened without scaling and have not read."""

    pixels: Any
    keywords: Keywords

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.pixels.shape)

    @property
    def name(self) -> str:
        return self.keywords.text("EXTNAME").upper()

    def values(self) -> np.ndarray:
        """All the physical values, in the file's order of axes."""
        return self._physical(self._raw((), 0, self.shape[0]))

    def load(
        self,
        layout: Layout,
        channels: slice = slice(None),
        convert: Callable[[np.ndarray], np.ndarray] | None = None,
        dtype: Any = np.float32,
    ) -> np.ndarray:
        """Physical values, passed through `convert` before they are narrowed to `dtype`."""
        start, stop, _ = channels.indices(layout.shape[0])
        shape = (stop - start, *layout.shape[1:])
        check_loaded_size(shape)
        result = np.empty(shape, dtype)
        # Walk the file in its own order, writing through a view of the result in that order.
        wanted = [layout.spectral or 0, layout.y, layout.x]
        axes = sorted(filter(None, wanted), reverse=True)
        target = result.transpose([wanted.index(axis) for axis in sorted(wanted, reverse=True)])
        target = target if layout.spectral else target[..., 0]
        slowest, count = axes[0], len(self.shape)
        outer = tuple(layout.planes[axis] for axis in range(count, slowest, -1))
        inner = tuple(
            slice(start, stop) if axis == layout.spectral else layout.planes.get(axis, slice(None))
            for axis in range(slowest - 1, 0, -1)
        )
        part: Any = (slice(None), *inner)
        offset = start if slowest == layout.spectral else 0
        step = max(1, _SLAB_VOXELS // math.prod(self.shape[len(outer) + 1 :]))
        for first in range(0, len(target), step):
            last = min(first + step, len(target))
            slab = self._physical(self._raw(outer, offset + first, offset + last)[part])
            target[first:last] = convert(slab) if convert else slab
        return result

    def _raw(self, outer: tuple[int, ...], first: int, last: int) -> np.ndarray:
        index: Any = (*outer, slice(first, last))
        if isinstance(self.pixels, np.ndarray):
            return self.pixels[index]
        if isinstance(self.pixels, fits.CompImageHDU):
            return self.pixels.section[index]
        # Not `section`: it rewinds after each read, which unpacks a gzipped file again for every slab.
        dtype = np.dtype(_DISK_TYPES[self.pixels.header["BITPIX"]])
        inner = self.shape[len(outer) + 1 :]
        skipped = int(np.ravel_multi_index((*outer, first, *(0 for _ in inner)), self.shape))
        size = (last - first) * math.prod(inner) * dtype.itemsize
        info = self.pixels.fileinfo()
        info["file"].seek(info["datLoc"] + skipped * dtype.itemsize)
        raw = info["file"].read(size)
        if len(raw) < size:
            raise EOFError
        return np.frombuffer(raw, dtype).reshape(-1, *inner)

    def _physical(self, raw: np.ndarray) -> np.ndarray:
        if raw.dtype.kind not in "biuf":
            raise CubeError(f"A cube must hold real numbers, not {raw.dtype}.")
        scale, zero = self.keywords.number("BSCALE", 1.0), self.keywords.number("BZERO", 0.0)
        blank = self.keywords.number("BLANK", math.nan, lax=True) if raw.dtype.kind in "iu" else math.nan
        if isinstance(self.pixels, np.ndarray):
            # astropy has already scaled whatever it hands out as floats or in a type that FITS lacks.
            if raw.dtype.kind in "fb":
                return raw
            if (raw.dtype.kind == "u") == (raw.dtype.itemsize > 1):
                scale, zero, blank = 1.0, 0.0, blank + zero
        if scale == 1 and zero == 0 and math.isnan(blank):
            return raw
        return np.where(raw == blank, np.nan, raw.astype(float) * scale + zero)


def check_claimed_size(shape: tuple[int, ...]) -> None:
    if math.prod(shape) > MAX_FILE_VOXELS or max(shape, default=0) > MAX_AXIS_LENGTH:
        raise CubeError(
            f"The header claims {' x '.join(map(str, shape[::-1]))} voxels; the limits are "
            f"{MAX_FILE_VOXELS:.0e} in all and {MAX_AXIS_LENGTH} along an axis. "
            "If the header is right, cut out the galaxy first."
        )


def check_loaded_size(shape: tuple[int, ...]) -> None:
    if math.prod(shape) > MAX_LOADED_VOXELS:
        raise CubeError(
            f"{' x '.join(map(str, shape[::-1]))} voxels are above the limit of {MAX_LOADED_VOXELS:.0e} in "
            "memory. Cut out the galaxy first, or keep fewer channels with redshift, line and window "
            "(--redshift, --line, --window)."
        )
