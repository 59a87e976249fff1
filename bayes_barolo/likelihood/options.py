"""The options that define a model and its likelihood."""

import difflib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from .._units import as_array, as_float
from ..detect.target import MaskOptions
from ..errors import OptionError
from ..model.layers import LAYERS
from ..model.noise import Noise
from ..model.normalisation import NORMALISATIONS
from ..model.rings import UNITS, checked

RESIDUALS = ("chi2", "abs", "relative")
SIDES = ("both", "approaching", "receding")
DEPARTURES = ("thickness", "dispersion", "warp", "bar", "wind")


def refuse_unknown(given: Iterable[str], known: Iterable[str], what: str) -> None:
    known = list(known)
    for name in given:
        if name not in known:
            close = difflib.get_close_matches(str(name), known, 1)
            hint = f"Did you mean {close[0]!r}?" if close else f"Choose from {', '.join(known)}."
            raise OptionError(f"{what} has no {name!r}. {hint}")


def _words(names: Any) -> tuple[str, ...]:
    return tuple(names.replace(",", " ").lower().split() if isinstance(names, str) else names)


def option_names(options: Any) -> list[str]:
    return [option.name for option in fields(options)]


@dataclass(frozen=True)
class ModelOptions(MaskOptions):
    """docs/api.md describes each option."""

    x0: Any = None
    y0: Any = None
    vsys: Any = None
    inc: Any = None
    pa: Any = None
    vrot: Any = None
    vdisp: Any = None
    vrad: Any = None
    z0: Any = None
    density: Any = None
    rings: int | None = None
    ring_width: Any = None
    radii: Any = None
    layer: str = "gaussian"
    norm: str | None = None
    side: str = "both"
    distance: Any = None

    free: Any = None
    fixed: Any = ()
    per_ring: Any = ()
    shared: Any = ()
    curves: Mapping[str, Any] = field(default_factory=dict)
    priors: Mapping[str, Any] = field(default_factory=dict)
    bounds: Mapping[str, Any] = field(default_factory=dict)
    smoothness: Any = field(default_factory=dict)
    departures: Any = None  # None, or a tuple out of DEPARTURES
    mass: Any = None
    repair: Any = True  # True, False, or a tuple of kinds

    noise: Noise = field(default_factory=Noise)
    beam_error: Any = None
    lsf_error: Any = None

    residual: str = "abs"
    weight_power: float = 2
    blank_penalty: float = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in UNITS:
            if getattr(self, name) is not None:
                self._set(name, checked(name, getattr(self, name)))
        for name in ("free", "fixed", "per_ring", "shared"):
            names = getattr(self, name)
            if names is not None:
                names = names.replace(",", " ").lower().split() if isinstance(names, str) else names
                refuse_unknown(names, UNITS, f"{name} (--{name.replace('_', '-')})")
                self._set(name, tuple(names))
        for name, unit in (("distance", "Mpc"), ("beam_error", "arcsec"), ("lsf_error", "km/s")):
            if getattr(self, name) is not None:
                self._set(name, as_float(getattr(self, name), unit, name))
                if getattr(self, name) <= 0:
                    raise OptionError(f"{name} (--{name.replace('_', '-')}) must be positive.")
        for name, choices in (
            ("layer", LAYERS),
            ("side", SIDES),
            ("residual", RESIDUALS),
            ("norm", NORMALISATIONS),
        ):
            if getattr(self, name) is not None:
                refuse_unknown([getattr(self, name)], choices, f"{name} (--{name})")
        if self.departures is not None:
            names = _words(self.departures)
            refuse_unknown(names, (*DEPARTURES, "all", "none"), "departures (--departures)")
            if "none" in names and len(names) > 1:
                raise OptionError("departures (--departures) cannot hold 'none' beside other names.")
            self._set("departures", tuple(name for name in DEPARTURES if name in names or "all" in names))
        if not isinstance(self.repair, bool):
            self._set("repair", _words(self.repair) or False)
        self._check_parameter_tables()
        self._check_conflicts()

    @property
    def given(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in UNITS if getattr(self, name) is not None}

    def free_names(self, default: tuple[str, ...]) -> tuple[str, ...]:
        """Saying how a parameter varies frees it; so does a prior."""
        chosen = {
            *(default if self.free is None else self.free),
            *self.per_ring,
            *self.shared,
            *self.curves,
            *self.priors,
        }
        order = ("vrot", "vdisp", "inc", "pa", "x0", "y0", "vsys", "vrad", "z0", "density")
        return tuple(name for name in order if name in chosen and name not in self.fixed)

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    def _check_parameter_tables(self) -> None:
        if not isinstance(self.smoothness, Mapping):
            self._set("smoothness", {} if self.smoothness is None else {"vrot": self.smoothness})
        for name, flag in (("curves", "curve"), ("smoothness", "smoothness"), ("bounds", "bounds")):
            refuse_unknown(getattr(self, name), UNITS, f"{name} (--{flag})")
        self._set("smoothness", {k: as_float(v, UNITS[k], "smoothness") for k, v in self.smoothness.items()})
        if any(step <= 0 for step in self.smoothness.values()):
            raise OptionError("smoothness (--smoothness) is the usual step between rings, and must be positive.")
        self._set("bounds", {k: as_array(v, UNITS[k], "bounds") for k, v in self.bounds.items()})
        for name, ends in self.bounds.items():
            if ends.shape != (2,) or ends[0] >= ends[1]:
                raise OptionError(f"The bounds (--bounds) of {name} must be two numbers, the lower first.")
            checked(name, ends)

    def _check_conflicts(self) -> None:
        if self.blank_penalty < 0:
            raise OptionError("blank_penalty (--blank-penalty) must not be negative.")
        if self.radii is not None and (self.rings is not None or self.ring_width is not None):
            raise OptionError("Give radii (--radii), or rings (--rings) and ring_width (--ring-width), but not both.")
        for name in UNITS:
            ways = [way for way in ("fixed", "per_ring", "shared", "curves") if name in getattr(self, way)]
            if name in self.fixed and name in (*(self.free or ()), *self.priors):
                ways.append("free or priors")
            if len(ways) > 1:
                raise OptionError(f"{name} is named in both {ways[0]} and {ways[1]}. Keep one.")
        if "density" in self.free_names(()) and self.norm not in (None, "none"):
            raise OptionError("density can be free only without a normalisation. Give norm='none' (--norm none).")
