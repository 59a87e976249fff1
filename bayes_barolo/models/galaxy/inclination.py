"""What an image's axis ratio says of the inclination."""

from typing import Any

import numpy as np
from scipy import integrate, stats

from ..._units import as_float
from ...errors import OptionError
from .priors import as_distribution, describe, is_distribution, median

_THICKNESS = stats.norm(0.2, 0.04)  # the axis ratio of a disc seen edge-on
_USUAL_ERROR = 0.05  # of a plain number: discs are not quite round, and a PSF makes them rounder
_NAME = "axis_ratio (--axis-ratio)"


class FromAxisRatio:
    """An isotropic inclination, given a measure of q, where q² = cos² i + q0² sin² i for a disc q0 thick."""

    def __init__(self, given: Any) -> None:
        if is_distribution(given):
            self._ratio = as_distribution(given, "axis_ratio")
        else:
            self._ratio = stats.norm(as_float(given, "", _NAME), _USUAL_ERROR)
        if not 0 < median(self._ratio) <= 1:
            raise OptionError(f"{_NAME} is the minor axis over the major, from 0 to 1; not {median(self._ratio):g}.")
        self._grid = np.linspace(0, 90, 1801)
        sines, thicknesses = np.sin(np.radians(self._grid)), _THICKNESS.ppf(np.linspace(0.002, 0.998, 101))[:, None]
        seen = np.exp(self._ratio.logpdf(np.sqrt(1 - (1 - thicknesses**2) * sines**2))).mean(0)
        if not seen.max() > 1e-6:
            raise OptionError(f"{_NAME} is flatter than any disc seen edge-on. Give a prior (--prior) for inc instead.")
        density = np.maximum(sines, 1e-6) * (seen + 1e-12 * seen.max())
        self._below = integrate.cumulative_trapezoid(density, self._grid, initial=0)
        self._logs, self._below = np.log(density / self._below[-1]), self._below / self._below[-1]

    def support(self) -> tuple[float, float]:
        return 0.0, 90.0

    def logpdf(self, inc: Any) -> Any:
        return np.interp(inc, self._grid, self._logs, -np.inf, -np.inf)

    def cdf(self, inc: Any) -> Any:
        return np.interp(inc, self._grid, self._below)

    def ppf(self, share: Any) -> Any:
        return np.interp(share, self._below, self._grid)

    def __str__(self) -> str:
        return f"isotropic, given an axis_ratio of {describe(self._ratio)} and a disc 0.2 ± 0.04 as thick as wide,"
