"""How one point of gas is spread over channels and over cells."""

from typing import Any

import numpy as np

from .simd import hot_loop, magnitude, smaller, splat, with_sign

LINE_REACH = 4.3  # sigmas: the light beyond is under the rounding of single precision sums


@hot_loop
def erf(x: Any) -> Any:
    """Abramowitz & Stegun 7.1.28, good to 3e-7."""
    t = smaller(magnitude(x), splat(6.0))
    p = (splat(4.30638e-5) * t + splat(2.765672e-4)) * t + splat(1.520143e-4)
    excess = (((p * t + splat(9.2705272e-3)) * t + splat(4.22820123e-2)) * t + splat(7.05230784e-2)) * t
    for _ in range(4):  # squares 1 + excess without the 1, whose rounding would grow 16 times
        excess = excess * (excess + splat(2.0))
    return with_sign(excess / (excess + splat(1.0)), x)


@hot_loop
def spline_weights(offset: float) -> tuple[float, float, float]:
    return 0.5 * (0.5 - offset) ** 2, 0.75 - offset * offset, 0.5 * (0.5 + offset) ** 2


@hot_loop
def erf_slope(x: Any) -> Any:
    """Of `erf` as it is approximated, so that the gradient is that of the ln L which is computed."""
    t = smaller(magnitude(x), splat(6.0))
    p = (splat(4.30638e-5) * t + splat(2.765672e-4)) * t + splat(1.520143e-4)
    p = (((p * t + splat(9.2705272e-3)) * t + splat(4.22820123e-2)) * t + splat(7.05230784e-2)) * t + splat(1.0)
    rise = (splat(6 * 4.30638e-5) * t + splat(5 * 2.765672e-4)) * t + splat(4 * 1.520143e-4)
    rise = ((rise * t + splat(3 * 9.2705272e-3)) * t + splat(2 * 4.22820123e-2)) * t + splat(7.05230784e-2)
    power = p * p
    power = power * power
    power = power * power
    return splat(16.0) * rise / (power * power * p)


@hot_loop
def spline_at(brightness: np.ndarray, x: float, y: float) -> tuple[float, float, float]:
    """The quadratic spline through a map with a margin of two cells, and its gradient."""
    x, y = min(max(x, -1.49), brightness.shape[1] - 3.51), min(max(y, -1.49), brightness.shape[0] - 3.51)
    i, j = int(x + 2.5), int(y + 2.5)
    u, v = x + 2 - i, y + 2 - j
    along_x, along_y, rise_y = spline_weights(u), spline_weights(v), (v - 0.5, -2 * v, v + 0.5)
    value = by_x = by_y = 0.0
    for dj in range(3):
        row = np.uintp(j + dj - 1)
        left, middle, right = (
            brightness[row, np.uintp(i - 1)],
            brightness[row, np.uintp(i)],
            brightness[row, np.uintp(i + 1)],
        )
        level = along_x[0] * left + along_x[1] * middle + along_x[2] * right
        value, by_y = value + along_y[dj] * level, by_y + rise_y[dj] * level
        by_x += along_y[dj] * ((u - 0.5) * (left - middle) + (u + 0.5) * (right - middle))
    return value, by_x, by_y
