"""The renderer run backwards: from a gradient with respect to a cube to that with respect to the parameter table."""

import math
from typing import Any

import numpy as np

from .profiles import LINE_REACH, erf, erf_slope, spline_at, spline_weights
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
from .simd import LANES, hot_loop, lagged, load, splat, store, total


@hot_loop
def backpropagate(models: Any, setting: Any, brightness: np.ndarray, by_cube: np.ndarray, gradient: Any) -> None:
    """Fills `gradient`, which is shaped as `models`. `by_cube` is (model, cell, channel), and ends in a dark cell."""
    for k in range(len(by_cube)):
        gradient[1][k] = _backpropagate(
            models[0][k], *setting, models[1][k], models[2][k], brightness, by_cube[k], gradient[0][k], gradient[2][k]
        )


@hot_loop
def _backpropagate(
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
    by_cube: np.ndarray,
    by_table: np.ndarray,
    by_ratio: np.ndarray,
) -> float:
    """Visits the points as `render._render` does. Returns the gradient with respect to `lsf_sigma`."""
    length, dark = by_cube.shape[1], len(by_cube) - 1
    profile, moved, widened = np.empty(length, np.float32), np.empty(length, np.float32), np.empty(length, np.float32)
    starts = np.empty(9, np.intp)
    per_block, by_lsf = 1.0 / (axis[2] * LANES), 0.0
    x_stop, y_stop = numbers.shape[1] - 3.5, numbers.shape[0] - 3.5
    departs = len(table) > WIND_SHARE
    # A wind that holds no light at all still has a gradient with respect to its share.
    calm = departs and table[WIND_SHARE].max() == 0 and table[WIND_VDISP].max() > 0
    for part in range(2 * len(radius)):
        a, wind = part // 2, part % 2
        in_wind = table[WIND_SHARE, a] if departs else 0.0
        if wind and in_wind == 0 and not calm:
            continue
        share = in_wind if wind else 1 - in_wind
        inc, pa = table[INC, a] * (math.pi / 180), table[PA, a] * (math.pi / 180)
        sin_inc, cos_inc, sin_pa, cos_pa = math.sin(inc), math.cos(inc), math.sin(pa), math.cos(pa)
        major_x, major_y = frame[3] * sin_pa + frame[4] * cos_pa, frame[5] * sin_pa + frame[6] * cos_pa
        minor_x, minor_y = frame[3] * cos_pa - frame[4] * sin_pa, frame[5] * cos_pa - frame[6] * sin_pa
        x_centre, y_centre = (table[X0, a] - frame[0]) / frame[2], (table[Y0, a] - frame[1]) / frame[2]
        squashed, thickness = radius[a] * cos_inc, table[Z0, a] * sin_inc
        mean, vdisp, nodes, per_point = table[VSYS, a], table[VDISP, a], layer.shape[1], flux[a]
        cos3, sin3 = (table[FLOW_COS3, a], table[FLOW_SIN3, a]) if departs else (0.0, 0.0)
        if wind:
            mean, vdisp = mean + table[WIND_SHIFT, a], table[WIND_VDISP, a]
            squashed, thickness, sin_inc = radius[a], 0.0, 0.0
        if thickness == 0:
            nodes, per_point = 1, per_point / layer[1, 0]
        sigma = max(math.sqrt(vdisp**2 + lsf_sigma**2), 0.01 * axis[2])
        per_sigma, reach = 1 / (sigma * math.sqrt(2.0)), LINE_REACH * sigma + axis[3]
        sharpness = splat(per_sigma)
        margin = 1.5 + abs(thickness) * layer[0, -1] * math.hypot(minor_x, minor_y)
        turn = 2 * math.pi / points[a]
        cos_turn, sin_turn = math.cos(turn), math.sin(turn)
        cos, sin = math.cos(turn * 0.5 * (a % 2)), math.sin(turn * 0.5 * (a % 2))
        light = per_point * table[DENSITY, a] * share
        d_light = d_x = d_y = d_pa = d_squashed = d_thickness = d_mean = d_cos = d_sin = d_cos3 = d_sin3 = 0.0
        d_spread = splat(0.0)  # against the ln of the width
        for point in range(points[a]):
            cos, sin = cos * cos_turn - sin * sin_turn, sin * cos_turn + cos * sin_turn
            third_cos, third_sin = cos * (4 * cos * cos - 3), sin * (3 - 4 * sin * sin)
            in_plane = table[VROT, a] * cos + table[VRAD, a] * sin + cos3 * third_cos + sin3 * third_sin
            x_plane = x_centre + radius[a] * cos * major_x + squashed * sin * minor_x
            y_plane = y_centre + radius[a] * cos * major_y + squashed * sin * minor_y
            if not (-margin < x_plane < x_stop + margin and -margin < y_plane < y_stop + margin):
                continue
            velocity, by_velocity, point_x, point_y = mean + sin_inc * in_plane, 0.0, 0.0, 0.0
            for line in range(len(shifts)):
                centre = (shifts[line, 0] + shifts[line, 1] * velocity - axis[0]) * axis[1]
                if not (centre + reach > 0 and (centre - reach) * per_block * LANES < length):
                    continue
                first = max(int((centre - reach) * per_block), 0) * LANES
                stop = min((int((centre + reach) * per_block) + 1) * LANES, length)
                before, slope_before, spread_before = splat(-1.0), splat(0.0), splat(0.0)
                if centre <= reach:
                    offset = splat(-centre) * sharpness
                    before, slope_before = erf(offset), erf_slope(offset)
                    spread_before = slope_before * offset
                for c in range(first, stop, LANES):
                    offset, scale = (load(upper, c) - splat(centre)) * sharpness, load(per_width, c)
                    below, slope = erf(offset), erf_slope(offset)
                    spread = slope * offset
                    store(profile, c, (below - lagged(before, below)) * scale)
                    store(moved, c, (slope - lagged(slope_before, slope)) * scale)
                    store(widened, c, (spread - lagged(spread_before, spread)) * scale)
                    before, slope_before, spread_before = below, slope, spread
                d_centre = splat(0.0)
                for node in range(nodes):
                    height = layer[0, node] * (1 - 2 * (point & 1)) if thickness else 0.0
                    x, y = x_plane + thickness * height * minor_x, y_plane + thickness * height * minor_y
                    if not (-1.5 < x < x_stop and -1.5 < y < y_stop):
                        continue
                    i, j = int(x + 2.5), int(y + 2.5)
                    u, v = x + 2 - i, y + 2 - j
                    along_x, along_y = spline_weights(u), spline_weights(v)
                    rise_x, rise_y = (u - 0.5, -2 * u, u + 0.5), (v - 0.5, -2 * v, v + 0.5)
                    bright, bright_x, bright_y = spline_at(brightness, x, y)
                    for dj in range(3):
                        for di in range(3):
                            cell = numbers[np.uintp(j + dj - 1), np.uintp(i + di - 1)]
                            starts[3 * dj + di] = (cell if cell >= 0 else dark) * length
                    weight = ratios[line] * layer[1, node]
                    lit, here, east, north = splat(weight * bright), splat(0.0), splat(0.0), splat(0.0)
                    for c in range(first, stop, LANES):
                        seen, seen_x, seen_y = splat(0.0), splat(0.0), splat(0.0)
                        for dj in range(3):
                            left, middle = load(by_cube, starts[3 * dj] + c), load(by_cube, starts[3 * dj + 1] + c)
                            right = load(by_cube, starts[3 * dj + 2] + c)
                            row = splat(along_x[0]) * left + splat(along_x[1]) * middle + splat(along_x[2]) * right
                            step = splat(rise_x[0]) * (left - middle) + splat(rise_x[2]) * (right - middle)
                            seen, seen_x = seen + splat(along_y[dj]) * row, seen_x + splat(along_y[dj]) * step
                            seen_y = seen_y + splat(rise_y[dj]) * row
                        spectrum = load(profile, c)
                        here, east, north = here + seen * spectrum, east + seen_x * spectrum, north + seen_y * spectrum
                        seen = seen * lit
                        d_centre, d_spread = d_centre + seen * load(moved, c), d_spread + seen * load(widened, c)
                    overlap = total(here)
                    d_light += weight * bright * overlap
                    by_ratio[line] += light * layer[1, node] * bright * overlap
                    by_x = weight * (bright * total(east) + bright_x * overlap)
                    by_y = weight * (bright * total(north) + bright_y * overlap)
                    point_x, point_y = point_x + by_x, point_y + by_y
                    d_thickness += (by_x * minor_x + by_y * minor_y) * height
                    d_pa -= thickness * height * (by_x * major_x + by_y * major_y)
                by_velocity -= total(d_centre) * shifts[line, 1] * axis[1] * per_sigma
            across = point_x * minor_x + point_y * minor_y
            d_x, d_y, d_squashed = d_x + point_x, d_y + point_y, d_squashed + across * sin
            d_pa += across * radius[a] * cos - squashed * sin * (point_x * major_x + point_y * major_y)
            d_mean, d_cos, d_sin = d_mean + by_velocity, d_cos + by_velocity * cos, d_sin + by_velocity * sin
            d_cos3, d_sin3 = d_cos3 + by_velocity * third_cos, d_sin3 + by_velocity * third_sin
        by_variance = -light * total(d_spread) / sigma**2 if sigma > 0.01 * axis[2] else 0.0
        by_lsf += by_variance * lsf_sigma
        by_table[DENSITY, a] += d_light * per_point * share
        by_table[X0, a] += light * d_x / frame[2]
        by_table[Y0, a] += light * d_y / frame[2]
        by_table[PA, a] += light * d_pa * (math.pi / 180)
        by_table[VSYS, a] += light * d_mean
        if departs:
            by_table[WIND_SHARE, a] += d_light * per_point * table[DENSITY, a] * (1 if wind else -1)
        if wind:
            by_table[WIND_SHIFT, a], by_table[WIND_VDISP, a] = light * d_mean, by_variance * vdisp
            continue
        by_sine = light * (table[VROT, a] * d_cos + table[VRAD, a] * d_sin + cos3 * d_cos3 + sin3 * d_sin3)
        by_sine += light * d_thickness * table[Z0, a]
        by_table[INC, a] = (by_sine * cos_inc - light * d_squashed * radius[a] * sin_inc) * (math.pi / 180)
        by_table[Z0, a], by_table[VDISP, a] = light * d_thickness * sin_inc, by_variance * vdisp
        by_table[VROT, a], by_table[VRAD, a] = light * sin_inc * d_cos, light * sin_inc * d_sin
        if departs:
            by_table[FLOW_COS3, a], by_table[FLOW_SIN3, a] = light * sin_inc * d_cos3, light * sin_inc * d_sin3
    return by_lsf
