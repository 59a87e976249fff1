"""Smoothing a geometric parameter over the rings, between the two stages."""

import numpy as np
from scipy import special

_FEWEST_FOR_A_TREND = 6


def regularise(
    kind: str,
    degree: int,
    radius: np.ndarray,
    values: np.ndarray,
    good: np.ndarray,
    anchor: float | None = None,
) -> tuple[np.ndarray, str]:
    """Smooth values at every radius from the `good` rings, and what was done. Angles must be unwrapped.

    "auto" follows a trend only if it stands out from the ring-to-ring scatter, and otherwise keeps `anchor`,
    the value from a fit of the whole disc, unless the rings disagree with it.
    """
    known_radius, known = radius[good], values[good]
    within = np.clip(radius, known_radius[0], known_radius[-1])
    scatter = np.sqrt(np.mean(np.diff(known) ** 2) / 2) if len(known) > 1 else np.inf
    if kind == "auto":
        kind = "bezier" if len(known) >= _FEWEST_FOR_A_TREND and np.std(known, ddof=1) > 1.5 * scatter else "constant"
        if kind == "constant" and anchor is not None:
            error = 1.25 * np.std(known, ddof=1) / np.sqrt(len(known)) if len(known) > 1 else np.inf
            if len(known) < _FEWEST_FOR_A_TREND or abs(np.median(known) - anchor) < 3 * error:
                return np.full(len(radius), anchor), "the whole disc's value"
    if kind == "constant" or len(known) == 1:
        return np.full(len(radius), np.median(known)), "the median"
    if kind == "polynomial":
        degree = min(degree, len(known) - 1)
        return np.polynomial.Polynomial.fit(known_radius, known, degree)(within), f"a polynomial of degree {degree}"
    order, along = np.arange(len(known)), np.linspace(0, 1, 400)[:, None]
    bernstein = special.comb(order[-1], order) * along**order * (1 - along) ** order[::-1]
    return np.interp(within, bernstein @ known_radius, bernstein @ known), "a Bezier curve"
