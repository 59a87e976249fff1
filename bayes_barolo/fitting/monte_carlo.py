"""The paper's errors: where a parabola through random draws about the minimum has risen by a set share."""

from collections.abc import Callable

import numpy as np

_DRAWS = 10  # a round


def rise_error(
    residual: Callable[[np.ndarray], float],
    step: float,
    room: tuple[float, float],
    rise: float,
    rng: np.random.Generator,
) -> float:
    """`residual` is F at an offset (an array of one) from its minimum, which may range over `room`."""
    lowest, widest = residual(np.zeros(1)), room[1] - room[0]
    for _ in range(4):
        # The parabola must be measured at the scale of the answer, so that scale is found by iteration.
        draws = rng.standard_normal(_DRAWS // 2)
        offsets = np.clip(step * np.r_[draws, -draws] / np.sqrt(np.mean(draws**2)), *room)
        rises = np.array([residual(offset) for offset in offsets[:, None]]) - lowest
        scaled = offsets / step
        curvature = np.linalg.lstsq(np.c_[scaled**2, scaled], rises, rcond=None)[0][0]
        error = min(step * np.sqrt(rise * abs(lowest) / curvature) if curvature > 0 else np.inf, widest)
        if 0.5 < error / step < 2 or error == 0:
            break
        step = float(np.clip(error, step / 8, step * 8))
    return float(error)
