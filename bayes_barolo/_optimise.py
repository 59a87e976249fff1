"""Finding the peak of a ln L inside bounds, from its values and its Fisher matrix: for the pilot fits."""

from collections.abc import Callable

import numpy as np

from ._climbing import newton_step

_MOST_STEPS = 40
_DIFFERENCE = 0.1  # sigmas: well above float32 jitter
_NEAR = 30.0  # in ln L: a step that gains less leaves the curvature as good as it was
_LEAST_CURVATURE = 0.25


def climb(
    function: Callable[[np.ndarray], np.ndarray],
    fisher_at: Callable[[np.ndarray], np.ndarray],
    x: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    tolerance: Callable[[float], float],
) -> np.ndarray:
    """The nearest maximum of `function`, which takes points as rows. A unit in `x` is about the longest safe step.

    Gauss-Newton steps bring it near. From there BFGS mends the curvature, which misfit makes differ from Fisher's.
    It stops when a step can gain less than the `tolerance` of the value reached.
    """
    value, gain, count = float(function(x[None])[0]), np.inf, len(x)
    step = last_slope = np.zeros(count)
    for _ in range(_MOST_STEPS if np.isfinite(value) else 0):
        if fresh := gain > _NEAR * max(tolerance(value), 1):
            curvature = fisher = fisher_at(x) + _LEAST_CURVATURE * np.eye(count)
        shifts = np.minimum(_DIFFERENCE * max(tolerance(value) / 3, 1) ** 0.5 / np.sqrt(fisher.diagonal()), 0.02)
        shifts = np.where(x + shifts > high, -shifts, shifts)
        slope = (function(x + np.diag(shifts)) - value) / shifts + fisher.diagonal() * shifts / 2
        slope = np.nan_to_num(slope, posinf=0, neginf=0)
        if not fresh:
            curvature = _updated(curvature, step, last_slope - slope)
        free = np.flatnonzero(~((x <= low) & (slope < 0) | (x >= high) & (slope > 0)))
        if not len(free):
            break
        for damping, shares in ((0.0, (1.0, 2.2)), (0.0, (0.45, 0.15)), (0.1, (1.0, 0.3)), (3.0, (1.0, 0.2))):
            direction = np.zeros(count)
            direction[free] = newton_step(slope[free], curvature[np.ix_(free, free)], damping)
            trials = np.clip(x + np.outer(shares, direction), low, high)
            gains, promised = function(trials) - value, slope @ direction / 2
            if (gain := float(gains.max())) > 0.1 * promised or (promised < tolerance(value) / 3 and not damping):
                break
        if not gain > 0:
            break
        step, last_slope = trials[gains.argmax()] - x, slope
        x, value = trials[gains.argmax()], value + gain
        if gain < tolerance(value) / 3 and gains.argmax() == 0:
            break
    return x


def _updated(curvature: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """BFGS, with Powell's damping to keep it positive. `change` is how far the slope fell over the `step`."""
    expected = curvature @ step
    bend, found = step @ expected, step @ change
    if found < 0.2 * bend:
        change = expected + 0.8 * bend / (bend - found) * (change - expected)
    return curvature - np.outer(expected, expected) / bend + np.outer(change, change) / (step @ change)
