"""The instrument's line spread, as a Gaussian sigma in km/s."""

import math
from typing import Any

from .._units import FWHM_PER_SIGMA, SPEED_OF_LIGHT, as_float
from ..errors import OptionError
from .headers import assume
from .lines import C
from .units import parse_quantity, unit_scale

LSF_KEYWORD = "LSFSIGMA"
_OPTIONS = "lsf_sigma (--lsf-sigma), lsf_fwhm or resolving_power"
# Hanning smoothing correlates neighbouring channels by 2/3; regridding alone gives less than this.
_HANNING_CORRELATION = 0.4


def given_line_spread(sigma: Any, fwhm: Any, resolving_power: Any, observed: float | None) -> float | None:
    """`observed` is the line's wavelength in metres, for widths given in wavelength or frequency."""
    if sum(value is not None for value in (sigma, fwhm, resolving_power)) > 1:
        raise OptionError(f"Give only one of {_OPTIONS}.")
    if sigma is not None:
        return _as_speed(sigma, "lsf_sigma (--lsf-sigma)", observed)
    if fwhm is not None:
        return _as_speed(fwhm, "lsf_fwhm (--lsf-fwhm)", observed) / FWHM_PER_SIGMA
    if resolving_power is None:
        return None
    power = as_float(resolving_power, "", "resolving_power (--resolving-power)")
    if power <= 1:
        raise OptionError(f"resolving_power (--resolving-power) must exceed 1, not {power:g}.")
    return SPEED_OF_LIGHT / power / FWHM_PER_SIGMA


def _as_speed(value: Any, name: str, observed: float | None) -> float:
    value = parse_quantity(value, name)
    unit = getattr(value, "unit", None)
    if observed and unit_scale(unit, "m"):
        speed = SPEED_OF_LIGHT * as_float(value, "m", name) / observed
    elif observed and unit_scale(unit, "Hz"):
        speed = SPEED_OF_LIGHT * as_float(value, "Hz", name) * observed / C
    else:
        speed = as_float(value, "km/s", name)
    if speed < 0:
        raise OptionError(f"{name} cannot be negative.")
    return speed


def assumed_line_spread(is_wavelength: bool, correlation: float, channel_width: float, notes: list[str]) -> float:
    if is_wavelength:
        assume(
            notes,
            f"No line spread was given, so vdisp INCLUDES the instrument's broadening. Give {_OPTIONS}.",
        )
        return 0.0
    evidence = f"neighbouring channels correlate by {correlation:.2f}"
    if correlation > _HANNING_CORRELATION:
        sigma = channel_width / math.sqrt(2 * math.log(2))
        notes.append(f"lsf_sigma is {sigma:.3g} km/s, for Hanning smoothing: {evidence}.")
        return sigma
    notes.append(f"lsf_sigma is 0, for channels without Hanning smoothing: {evidence}.")
    return 0.0
