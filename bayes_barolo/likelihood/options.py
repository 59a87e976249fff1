"""The options that define a model and its likelihood. The docstring of `bb.fit` describes each."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, make_dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

from .._declaring import option, option_names, refuse_unknown, with_flag
from ..errors import OptionError
from ..preprocess.options import MaskOptions
from ..quantities import QUANTITIES

__all__ = ["DEPARTURES", "OF_A_CUBE", "ModelOptions", "of_posteriors", "of_simplex", "option_names", "refuse_unknown"]

RESIDUALS = ("chi2", "abs", "relative")
SIDES = ("both", "approaching", "receding")
DEPARTURES = ("thickness", "dispersion", "warp", "bar", "wind")
OF_A_CUBE = ("mask", "source", "norm", "noise", "beam_error", "lsf_error")  # in a joint fit, these may be lists

_disc = partial(option, "The disc (VALUES: a number, a comma list, or file(name,column[,first row]))")
_fitted = partial(option, "What is fitted")
of_simplex = partial(option, "Simplex")
of_posteriors = partial(option, "Posteriors (laplace, emcee, dynesty)")

if TYPE_CHECKING:
    from ..measurement.noise import Noise

    @dataclass(frozen=True)
    class _QuantityOptions:
        def __getattr__(self, quantity: str) -> Any: ...
else:
    _QuantityOptions = make_dataclass(
        "_QuantityOptions",
        [(name, Any, _disc(None, "VALUES", one.help, unit=one.unit)) for name, one in QUANTITIES.items()],
        frozen=True,
    )


def _measured_noise() -> "Noise":
    from ..measurement.noise import Noise

    return Noise()


@dataclass(frozen=True)
class ModelOptions(_QuantityOptions, MaskOptions):
    rings: int | None = _disc(None, "N", "Number of rings.")
    ring_width: Any = _disc(None, "ARCSEC", "Width of a ring.")
    radii: Any = _disc(None, "VALUES", "Ring centres in arcsec, instead of --rings.", unit="arcsec")
    layer: str = _disc("gaussian", "NAME", "gaussian (default), sech2, exponential, lorentzian or box.")
    norm: str | None = _disc(None, "NAME", "How brightness is set: local, azimuthal, map or none.")
    side: str = _disc("both", "NAME", "Fit both (default), approaching or receding.")
    distance: Any = _disc(None, "MPC", "Distance of the galaxy. With --mass it may be a prior: norm:10,1.")

    free: Any = _fitted(None, "NAMES", "The free parameters: vrot,vdisp,inc,pa.")
    fixed: Any = _fitted((), "NAMES", "Parameters to hold, out of those free by default.")
    per_ring: Any = _fitted((), "NAMES", "Free, with a value for each ring.")
    shared: Any = _fitted((), "NAMES", "Free, with one value for the disc (posteriors).")
    bounds: Mapping[str, Any] = _fitted(dict, "NAME=LOW,HIGH", "Limits of a parameter: inc=40,70.")
    repair: Any = _fitted(True, "", "Mend the cube's flaws first (default).")  # or a tuple of kinds

    departures: Any = of_posteriors(None, "NAMES", f"Allow for all (default), none, or some of {','.join(DEPARTURES)}.")
    mass: Any = of_posteriors(None, "FILE.toml", "A mass model, in place of a free vrot.")
    lens: Any = of_posteriors(None, "X.fits,Y.fits", "Deflection maps, or glafic's cube. Wildcards make an ensemble.")
    curves: Mapping[str, Any] = of_posteriors(
        dict,
        "NAME=CURVE",
        "A function of radius: vrot=arctan, tanh, linear, or FILE.py:NAME for a Curve of your own.",
        singular="curve",
    )
    priors: Mapping[str, Any] = of_posteriors(
        dict, "NAME=DIST", "A scipy.stats distribution and its arguments: inc=norm:50,5.", singular="prior"
    )
    axis_ratio: Any = of_posteriors(None, "Q|DIST", "From an image, as a prior on inc: 0.6, or norm:0.6,0.03.")
    smoothness: Any = of_posteriors(dict, "NAME=STEP", "Usual step between rings: vrot=20.")
    noise: "Noise" = field(default_factory=_measured_noise)  # as text it comes in parts
    beam_error: Any = of_posteriors(None, "ARCSEC", "Uncertainty of the beam's FWHM.")
    lsf_error: Any = of_posteriors(None, "KMS", "Uncertainty of the line spread's sigma.")

    residual: str = of_simplex("abs", "NAME", "abs (default), chi2 or relative.")
    weight_power: float = of_simplex(2, "M", "Weight pixels by |cos(azimuth)|^M, or by |sin|^-M if M is negative.")
    blank_penalty: float = of_simplex(0, "P", "Power of the penalty for model where the data are blank.")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_names()
        self._check_numbers()
        self._add_axis_ratio()
        self._check_conflicts()

    @property
    def given(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in QUANTITIES if getattr(self, name) is not None}

    @property
    def notes(self) -> list[str]:
        """Of what was given in vain."""
        unused = self.density is not None and self.norm not in (None, "none")
        return [f"density is not used: norm={self.norm!r} takes it from the data."] if unused else []

    def free_names(self, default: tuple[str, ...]) -> tuple[str, ...]:
        """Saying how a parameter varies frees it; so does a prior."""
        free = default if self.free is None else self.free
        chosen = {*free, *self.per_ring, *self.shared, *self.curves, *self.priors}
        return tuple(name for name in QUANTITIES if name in chosen and name not in self.fixed)

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    def _check_names(self) -> None:
        from ..models.annuli import LAYERS
        from ..models.normalisation import NORMALISATIONS
        from ..preprocess.flaws.screening import wanted_kinds

        for name in ("free", "fixed", "per_ring", "shared"):
            if getattr(self, name) is not None:
                self._set(name, _names(name, getattr(self, name), QUANTITIES))
        if self.departures is not None:
            names = _names("departures", self.departures, (*DEPARTURES, "all", "none"))
            if "none" in names and len(names) > 1:
                raise OptionError("departures (--departures) cannot hold 'none' beside other names.")
            self._set("departures", tuple(name for name in DEPARTURES if name in names or "all" in names))
        if not isinstance(self.repair, bool):
            self._set("repair", tuple(sorted(wanted_kinds(self.repair))) or False)
        for name, choices in (("layer", LAYERS), ("side", SIDES), ("residual", RESIDUALS), ("norm", NORMALISATIONS)):
            if getattr(self, name) is not None:
                refuse_unknown([getattr(self, name)], choices, with_flag(name))
        if not isinstance(self.smoothness, Mapping):
            self._set("smoothness", {} if self.smoothness is None else {"vrot": self.smoothness})
        for name, flag in (("curves", "curve"), ("smoothness", "smoothness"), ("bounds", "bounds")):
            refuse_unknown(getattr(self, name), QUANTITIES, f"{name} (--{flag})")

    def _check_numbers(self) -> None:
        from .._units import as_array, as_float
        from ..models.galaxy.priors import is_distribution
        from ..models.rings import checked

        for name, value in self.given.items():
            self._set(name, checked(name, value))
        if is_distribution(self.distance) and self.mass is None:
            raise OptionError("A prior on distance (--distance) needs a mass model (--mass). Else give one number.")
        for name, unit in (("distance", "Mpc"), ("beam_error", "arcsec"), ("lsf_error", "km/s")):
            if getattr(self, name) is not None and not (name == "distance" and is_distribution(self.distance)):
                self._set(name, as_float(getattr(self, name), unit, name))
                if getattr(self, name) <= 0:
                    raise OptionError(f"{with_flag(name)} must be positive.")
        for table, convert in (("smoothness", as_float), ("bounds", as_array)):
            self._set(table, {k: convert(v, QUANTITIES[k].unit, table) for k, v in getattr(self, table).items()})
        if any(step <= 0 for step in self.smoothness.values()):
            raise OptionError("smoothness (--smoothness) is the usual step between rings, and must be positive.")
        for name, ends in self.bounds.items():
            if ends.shape != (2,) or ends[0] >= ends[1]:
                raise OptionError(f"The bounds (--bounds) of {name} must be two numbers, the lower first.")
            checked(name, ends)
        if self.blank_penalty < 0:
            raise OptionError("blank_penalty (--blank-penalty) must not be negative.")

    def _add_axis_ratio(self) -> None:
        if self.axis_ratio is None:
            return
        from ..models.galaxy.inclination import FromAxisRatio

        if "inc" in self.fixed or not isinstance(self.priors.get("inc"), FromAxisRatio | None):
            raise OptionError("axis_ratio (--axis-ratio) is a prior on inc, so inc cannot be fixed or have another.")
        self._set("priors", {"inc": FromAxisRatio(self.axis_ratio), **self.priors})

    def _check_conflicts(self) -> None:
        if self.lens is not None:
            from ..data import Lens

            if not isinstance(self.lens, Lens):
                raise OptionError(f"lens (--lens) must be a Lens, not {type(self.lens).__name__}. Use Lens.read.")
            if self.side != "both" or self.norm == "local":
                raise OptionError("With a lens (--lens), side (--side) must be both, and norm (--norm) not local.")
        if self.radii is not None and (self.rings is not None or self.ring_width is not None):
            raise OptionError("Give radii (--radii), or rings (--rings) and ring_width (--ring-width), but not both.")
        for name in QUANTITIES:
            ways = [way for way in ("fixed", "per_ring", "shared", "curves") if name in getattr(self, way)]
            if name in self.fixed and name in (*(self.free or ()), *self.priors):
                ways.append("free or priors")
            if len(ways) > 1:
                raise OptionError(f"{name} is named in both {ways[0]} and {ways[1]}. Keep one.")
        if "density" in self.free_names(()) and self.norm not in (None, "none"):
            raise OptionError("density can be free only without a normalisation. Give norm='none' (--norm none).")


def _names(name: str, given: Any, known: Iterable[str]) -> tuple[str, ...]:
    if not isinstance(given, Iterable):
        raise OptionError(f"{with_flag(name)} takes names out of {', '.join(known)}, not {given!r}.")
    names = tuple(given.replace(",", " ").lower().split() if isinstance(given, str) else given)
    refuse_unknown(names, known, with_flag(name))
    return names
