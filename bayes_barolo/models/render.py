"""The smooth renderer: the expectation of the paper's clouds, before the beam."""

import copy
import math
import threading
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from .adjoint import backpropagate
from .annuli import Annuli
from .field import Grid, Instrument
from .profiles import LINE_REACH, erf, spline_at, spline_weights
from .rings import (
    DENSITY,
    FLOW_COS3,
    FLOW_SIN3,
    INC,
    PA,
    VDISP,
    VRAD,
    VROT,
    VSYS,
    WIND_SHARE,
    WIND_SHIFT,
    WIND_VDISP,
    X0,
    Y0,
    Z0,
)
from .simd import LANES, hot_loop, lagged, load, padded, splat, store

# Columns of Spectra.index. FIRST and STOP bound a row's non-zero channels, in whole blocks.
CELL, FIRST, STOP = range(3)
_NO_PATTERN = np.ones((0, 0), np.float32)


@dataclass
class Spectra:
    """A sparse cube: one row for each cell that holds light. Valid until the next render."""

    rows: np.ndarray
    index: np.ndarray
    row_of: np.ndarray  # each cell's row, or -1
    count: int = 0


@dataclass(frozen=True)
class Pattern:
    """A fixed map on the sky that multiplies the disc's light."""

    grid: Grid
    values: np.ndarray


class Models(NamedTuple):
    """Several models, one a row."""

    tables: np.ndarray
    lsf_sigmas: np.ndarray
    ratios: np.ndarray

    def repeated(self, count: int) -> "Models":
        """Copies of a lone model."""
        return Models(*(np.repeat(part, count, axis=0) for part in self))

    def scaled(self, factors: np.ndarray) -> "Models":
        """A lone model with its density multiplied by each row of (model, annulus)."""
        models = self.repeated(len(factors))
        models.tables[:, DENSITY] *= factors
        return models


class Renderer:
    """Renders parameter tables onto the cells of `grid`. Safe to share between threads."""

    def __init__(
        self,
        instrument: Instrument,
        grid: Grid,
        annuli: Annuli,
        kept: np.ndarray | None = None,
        by_turns: bool = False,
    ) -> None:
        """Only cells in `kept` are rendered, numbered in order.

        With `by_turns`, neighbouring points take turns above and below the plane however thick the layer is.
        """
        self.instrument, self.grid, self.annuli = instrument, grid, annuli
        kept = np.ones((grid.ny, grid.nx), bool) if kept is None else kept
        self.cells = int(kept.sum())
        self._numbers = np.pad(np.where(kept, np.cumsum(kept).reshape(kept.shape) - 1, -1), 2, constant_values=-1)
        self._numbers = self._numbers.astype(np.int32)
        self._flux = annuli.area / annuli.points / grid.spacing**2
        self._layer = np.array([annuli.heights, annuli.height_weights])
        if len(annuli.heights) == 2 or (by_turns and len(annuli.heights) % 2 == 0):
            self._layer = self._layer[:, len(annuli.heights) // 2 :] * [[1], [2]]
        self._frame = np.r_[grid.x, grid.y, grid.step, np.linalg.inv(grid.sky).ravel()]
        self.ratios = np.array([line.ratio for line in instrument.lines])
        self._shifts = np.array([(line.shift, line.stretch) for line in instrument.lines])
        self._response = np.array(instrument.response, np.float32)

        # Work from the first edge in the direction of the axis, so float32 suffices and either order does.
        direction = np.sign(instrument.edges[-1] - instrument.edges[0])
        upper = direction * (instrument.edges[1:] - instrument.edges[0])
        width = instrument.channel_width
        uneven = np.abs(upper - width * np.arange(1, len(upper) + 1)).max()
        slack = uneven + len(self._response) // 2 * width  # a line may reach this much further
        self._axis = np.array([instrument.edges[0], direction, width, slack])
        extra = padded(len(upper)) - len(upper)
        self._upper = np.pad(upper, (0, extra), mode="edge").astype(np.float32)
        self._per_width = np.pad(0.5 / np.diff(upper, prepend=0), (0, extra)).astype(np.float32)
        self._local = threading.local()

    def of_annuli(self, keep: np.ndarray) -> "Renderer":
        """The same renderer for some of the annuli."""
        part = copy.copy(self)
        part.annuli, part._flux = self.annuli.only(keep), self._flux[keep]
        return part

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_local": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _local=threading.local())

    def render(
        self,
        table: np.ndarray,
        ratios: np.ndarray | None = None,
        pattern: Pattern | None = None,
    ) -> Spectra:
        """`table` has one row a parameter and one column an annulus."""
        spectra = self._spectra()
        brightness, placing = _NO_PATTERN, self._axis
        if pattern is not None:
            own, other = self.grid, pattern.grid
            brightness = pattern.values
            placing = np.array([(own.x - other.x) / other.step, (own.y - other.y) / other.step, own.step / other.step])
        while True:
            spectra.count = _render(
                table,
                *self._setting,
                float(self.instrument.lsf_sigma),
                self.ratios if ratios is None else ratios,
                brightness,
                placing,
                spectra.rows,
                spectra.index,
                spectra.row_of,
                spectra.count,
            )
            if spectra.count >= 0:
                if len(self._response) > 1:
                    _smooth_channels(spectra.rows, spectra.index, spectra.count, self._response, self._per_width)
                return spectra
            spectra = self._allocate(2 * len(spectra.rows))

    def model(self, table: np.ndarray, ratios: np.ndarray | None = None) -> Models:
        """A lone model, with the instrument's own line spread."""
        ratios = self.ratios if ratios is None else ratios
        return Models(table[None], np.full(1, self.instrument.lsf_sigma, float), np.array([ratios], float))

    def cubes(self, models: Models, brightness: np.ndarray | None = None) -> np.ndarray:
        """(model, cell, channel). `brightness` is from `laid_out`."""
        cubes = np.zeros((len(models.tables), self.cells, len(self._upper)), np.float32)
        light, spectra = _NO_PATTERN if brightness is None else brightness, self._spectra()
        while True:  # in one compiled call, as threads that return to Python often only take turns
            room = spectra.rows, spectra.index, spectra.row_of
            spectra.count = _fill_cubes(cubes, *models, self._setting, self._response, light, room, spectra.count)
            if spectra.count >= 0:
                return cubes
            spectra = self._allocate(2 * len(spectra.rows))

    def gradient(self, models: Models, brightness: np.ndarray, by_cube: np.ndarray) -> Models:
        """The derivatives of `(by_cube * cubes).sum()` against all that `models` holds."""
        extended = np.empty((len(by_cube), self.cells + 1, by_cube.shape[2]), np.float32)
        extended[:, -1] = 0
        if len(self._response) > 1:
            np.matmul(by_cube, self._unsmoothing, out=extended[:, :-1])
        else:
            extended[:, :-1] = by_cube
        gradient = Models(*(np.zeros(part.shape) for part in models))
        backpropagate(tuple(models), self._setting, brightness, extended, tuple(gradient))
        return gradient

    @cached_property
    def _unsmoothing(self) -> np.ndarray:
        """The transpose of `_smooth_channels`."""
        return ndimage.convolve1d(np.diag(np.sign(self._per_width)), self._response, axis=1, mode="constant")

    def laid_out(self, log_brightness: np.ndarray) -> np.ndarray:
        """From a value for each cell, the map by which the disc's light is multiplied."""
        return np.exp(np.append(log_brightness, 0)).astype(np.float32)[self._numbers]

    @property
    def _setting(self) -> tuple[np.ndarray, ...]:
        disc = self.annuli.radius, self._flux, self.annuli.points, self._layer
        return *disc, self._frame, self._numbers, self._axis, self._upper, self._shifts, self._per_width

    def _spectra(self) -> Spectra:
        return getattr(self._local, "spectra", None) or self._allocate(
            min(self.cells, 3 * self.annuli.points.sum()) + 9
        )

    def _allocate(self, rows: int) -> Spectra:
        self._local.spectra = Spectra(
            np.zeros((rows + 1, len(self._upper)), np.float32),
            np.zeros((rows + 1, 3), np.int32),
            np.full(self.cells, -1, np.int32),
        )
        return self._local.spectra


@hot_loop
def _fill_cubes(
    cubes: np.ndarray,
    tables: np.ndarray,
    lsf_sigmas: np.ndarray,
    ratios: np.ndarray,
    setting: Any,
    response: np.ndarray,
    brightness: np.ndarray,
    room: Any,
    count: int,
) -> int:
    rows, index, _ = room
    for k in range(len(cubes)):
        count = _render(tables[k], *setting, lsf_sigmas[k], ratios[k], brightness, np.zeros(0), *room, count)
        if count < 0:
            break
        if len(response) > 1:
            _smooth_channels(rows, index, count, response, setting[-1])
        for row in range(count):
            for c in range(index[row, FIRST], index[row, STOP], LANES):
                store(cubes[k], index[row, CELL] * rows.shape[1] + c, load(rows, row * rows.shape[1] + c))
    return count


@hot_loop
def _interpolated(brightness: np.ndarray, x: float, y: float) -> float:
    x = min(max(x, 0.0), brightness.shape[1] - 1.001)
    y = min(max(y, 0.0), brightness.shape[0] - 1.001)
    i, j = int(x), int(y)
    below = brightness[j, i] + (x - i) * (brightness[j, i + 1] - brightness[j, i])
    above = brightness[j + 1, i] + (x - i) * (brightness[j + 1, i + 1] - brightness[j + 1, i])
    return below + (y - j) * (above - below)


@hot_loop
def _render(
    table: np.ndarray,
    radius: np.ndarray,
    flux: np.ndarray,
    points: np.ndarray,
    layer: np.ndarray,
    frame: np.ndarray,
    numbers: np.ndarray,
    axis: np.ndarray,
    upper: np.ndarray,
    shifts: np.ndarray,
    per_width: np.ndarray,
    lsf_sigma: float,
    ratios: np.ndarray,
    brightness: np.ndarray,
    placing: np.ndarray,
    rows: np.ndarray,
    index: np.ndarray,
    row_of: np.ndarray,
    stale: int,
) -> int:
    """Returns the number of rows filled, or -1 if there are too few."""
    length = rows.shape[1]
    for row in range(stale):
        row_of[index[row, CELL]] = -1
        for c in range(index[row, FIRST], index[row, STOP], LANES):
            store(rows, row * length + c, splat(0.0))
    profile = np.empty(length, np.float32)
    per_block = 1.0 / (axis[2] * LANES)
    x_stop, y_stop = numbers.shape[1] - 3.5, numbers.shape[0] - 3.5
    count = 0
    departs = len(table) > WIND_SHARE
    for part in range(2 * len(radius)):  # each annulus's disc, then its wind
        a, wind = part // 2, part % 2
        in_wind = table[WIND_SHARE, a] if departs else 0.0
        light = flux[a] * table[DENSITY, a] * (in_wind if wind else 1 - in_wind)
        if light == 0:
            continue
        inc, pa = table[INC, a] * (math.pi / 180), table[PA, a] * (math.pi / 180)
        sin_inc, sin_pa, cos_pa = math.sin(inc), math.sin(pa), math.cos(pa)
        major_x, major_y = frame[3] * sin_pa + frame[4] * cos_pa, frame[5] * sin_pa + frame[6] * cos_pa
        minor_x, minor_y = frame[3] * cos_pa - frame[4] * sin_pa, frame[5] * cos_pa - frame[6] * sin_pa
        x_centre, y_centre = (table[X0, a] - frame[0]) / frame[2], (table[Y0, a] - frame[1]) / frame[2]
        squashed, thickness = radius[a] * math.cos(inc), table[Z0, a] * sin_inc
        mean, vdisp, nodes = table[VSYS, a], table[VDISP, a], layer.shape[1]
        cos3, sin3 = (table[FLOW_COS3, a], table[FLOW_SIN3, a]) if departs else (0.0, 0.0)
        if wind:  # round on the sky, and it does not rotate
            mean, vdisp = mean + table[WIND_SHIFT, a], table[WIND_VDISP, a]
            squashed, thickness, sin_inc = radius[a], 0.0, 0.0
        if thickness == 0:
            nodes, light = 1, light / layer[1, 0]
        sigma = max(math.sqrt(vdisp**2 + lsf_sigma**2), 0.01 * axis[2])
        sharpness, reach = splat(1 / (sigma * math.sqrt(2.0))), LINE_REACH * sigma + axis[3]
        margin = 1.5 + abs(thickness) * layer[0, -1] * math.hypot(minor_x, minor_y)
        turn = 2 * math.pi / points[a]
        cos_turn, sin_turn = math.cos(turn), math.sin(turn)
        cos, sin = math.cos(turn * 0.5 * (a % 2)), math.sin(turn * 0.5 * (a % 2))
        for point in range(points[a]):
            cos, sin = cos * cos_turn - sin * sin_turn, sin * cos_turn + cos * sin_turn
            along, outwards = table[VROT, a] + cos3 * (4 * cos * cos - 3), table[VRAD, a] + sin3 * (3 - 4 * sin * sin)
            velocity = mean + sin_inc * (along * cos + outwards * sin)
            x_plane = x_centre + radius[a] * cos * major_x + squashed * sin * minor_x
            y_plane = y_centre + radius[a] * cos * major_y + squashed * sin * minor_y
            if not (-margin < x_plane < x_stop + margin and -margin < y_plane < y_stop + margin):
                continue  # most of a disc misses a slit
            for line in range(len(shifts)):
                centre = (shifts[line, 0] + shifts[line, 1] * velocity - axis[0]) * axis[1]
                if not (centre + reach > 0 and (centre - reach) * per_block * LANES < length):
                    continue
                first = max(int((centre - reach) * per_block), 0) * LANES
                stop = min((int((centre + reach) * per_block) + 1) * LANES, length)
                before = splat(-1.0) if centre > reach else erf(splat(-centre) * sharpness)
                for c in range(first, stop, LANES):
                    below = erf((load(upper, c) - splat(centre)) * sharpness)
                    store(profile, c, (below - lagged(before, below)) * load(per_width, c))
                    before = below
                for node in range(nodes):
                    above = thickness * layer[0, node] * (1 - 2 * (point & 1))
                    x, y = x_plane + above * minor_x, y_plane + above * minor_y
                    if not (-1.5 < x < x_stop and -1.5 < y < y_stop):
                        continue
                    if count + 9 > len(rows):
                        return -1
                    weight = light * ratios[line] * layer[1, node]
                    i, j = int(x + 2.5), int(y + 2.5)
                    along_x, along_y = spline_weights(x + 2 - i), spline_weights(y + 2 - j)
                    if brightness.size and placing.size:
                        weight *= _interpolated(brightness, placing[0] + placing[2] * x, placing[1] + placing[2] * y)
                    elif brightness.size:  # it lies on the cells themselves
                        weight *= spline_at(brightness, x, y)[0]
                    for dj in range(3):
                        for di in range(3):
                            cell = numbers[np.uintp(j + dj - 1), np.uintp(i + di - 1)]
                            if cell < 0:
                                continue
                            found = row_of[np.uintp(cell)]
                            if found < 0:
                                index[count, CELL], index[count, FIRST], index[count, STOP] = cell, first, stop
                                row_of[cell] = found = count
                                count += 1
                            slot = np.uintp(found)
                            index[slot, FIRST] = min(index[slot, FIRST], first)
                            index[slot, STOP] = max(index[slot, STOP], stop)
                            share = splat(weight * along_x[di] * along_y[dj])
                            c = first
                            while c < stop:
                                at = found * length + c
                                store(rows, at, load(rows, at) + share * load(profile, c))
                                c += LANES
    return count


@hot_loop
def _smooth_channels(
    rows: np.ndarray, index: np.ndarray, count: int, response: np.ndarray, per_width: np.ndarray
) -> None:
    """Puts each row through `response`. Past the last channel `per_width` is zero, and so the rows stay."""
    length, half = rows.shape[1], len(response) // 2
    margin = half + 1
    copy, real = np.zeros(length + 2 * margin, np.float32), np.sign(per_width)
    for row in range(count):
        first, stop = index[row, FIRST], index[row, STOP]
        for c in range(first, stop, LANES):
            store(copy, margin + c, load(rows, row * length + c))
        for c in range(first, stop, LANES):
            summed = splat(0.0)
            for k in range(len(response)):
                summed = summed + splat(response[k]) * load(copy, margin + c + k - half)
            store(rows, row * length + c, summed * load(real, c))
        for c in range(first, stop, LANES):
            store(copy, margin + c, splat(0.0))
