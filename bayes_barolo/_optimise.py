"""Finding the peak of a smooth function inside bounds, from its values alone: for the pilot fits."""

from collections.abc import Callable

import numpy as np
from scipy import optimize

Function = Callable[[np.ndarray], float]


def widths(function: Function, x: np.ndarray, trial: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """For each coordinate alone, about the step over which `function` curves by a half."""
    steps, widest = np.minimum(trial, (high - low) / 4), np.minimum(30 * trial, (high - low) / 4)
    for i in range(len(x)):
        for _ in range(4):
            shift = np.zeros(len(x))
            shift[i] = steps[i]
            middle = x.copy()
            middle[i] = np.clip(x[i], low[i] + steps[i], high[i] - steps[i])
            curve = abs(2 * function(middle) - function(middle + shift) - function(middle - shift))
            change = float(np.clip(curve, 1 / 16, 900)) ** -0.5 if np.isfinite(curve) else 0.1
            steps[i] = min(steps[i] * change, widest[i])
            if 0.3 < change < 3 or steps[i] == widest[i]:
                break
    return steps


def climb(
    function: Function,
    x: np.ndarray,
    steps: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    tolerance: float = 0.02,
) -> tuple[np.ndarray, float]:
    """The nearest maximum and the value there. `steps` are from `widths`; it stops on gains below `tolerance`."""
    x = np.clip(x, low, high)
    offset = function(x)
    if not np.isfinite(offset):
        return x, -np.inf
    history = [0.0]

    def cost(z: np.ndarray) -> float:
        value = offset - function(x + z * steps)
        return value if np.isfinite(value) else 1e12

    def stop_when_flat(intermediate_result: optimize.OptimizeResult) -> None:
        history.append(intermediate_result.fun)
        if len(history) > 3 and history[-4] - history[-1] < tolerance:
            raise StopIteration

    found = optimize.minimize(
        cost,
        np.zeros(len(x)),
        method="L-BFGS-B",
        bounds=optimize.Bounds((low - x) / steps, (high - x) / steps),
        callback=stop_when_flat,
        # The difference step stands well above float32 jitter.
        options={
            "eps": 0.05,
            "maxiter": 150,
            "maxfun": 10**6,
            "maxcor": 30,
            "ftol": 0,
            "gtol": 0.02,
            "maxls": 8,
        },
    )
    return np.clip(x + found.x * steps, low, high), offset - found.fun
