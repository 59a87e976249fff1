"""Every option of a fit as text. Flags and catalogue columns are both made from this table."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..errors import OptionError
from ..plaintext.values import locate, number, number_or, numbers, switch, unquoted, whole_number, word, words
from .curve_files import curve
from .ring_tables import ring_values

_MASK_WORDS = ("search", "smooth", "threshold", "none")


@dataclass(frozen=True)
class Option:
    name: str
    parse: Callable[..., Any]
    metavar: str
    help: str
    unit: str = ""  # that of a plain number
    pairs: bool = False  # a mapping, written as NAME=VALUE once for each entry
    singular: str = ""  # the flag's name, where one flag gives one entry

    @property
    def flag(self) -> str:
        return "--" + (self.singular or self.name).replace("_", "-")

    @property
    def is_switch(self) -> bool:
        return self.parse is switch

    def read(self, text: Any, folder: Path | None = None) -> Any:
        """The value for `fit`; `text` is a list for `pairs`. Files are looked for here, then in `folder`."""
        if self.pairs:
            return dict(self._pair(item) for item in text)
        return self.parse(text, folder) if self.parse in _NAMING_FILES else self.parse(text)

    def _pair(self, text: str) -> tuple[str, Any]:
        name, equals, value = text.partition("=")
        if not (name.strip() and equals):
            raise OptionError(f"{text!r} must have the form {self.metavar}.")
        return name.strip().upper() if self.name == "header" else word(name), self.parse(value.strip())


def with_noise(options: Mapping[str, Any]) -> dict[str, Any]:
    """`options` with noise_rms, noise_spatial and noise_spectral gathered into `noise`."""
    parts = {name.removeprefix("noise_"): v for name, v in options.items() if name.startswith("noise_")}
    rest = {name: value for name, value in options.items() if not name.startswith("noise_")}
    if not parts:
        return rest
    from ..model.noise import Noise

    return rest | {"noise": Noise(**(vars(rest.get("noise") or Noise()) | parts))}


def _file_if_found(text: str, folder: Path | None) -> str:
    place = locate(text, folder)
    return str(place.absolute()) if place.is_file() else text.strip()


def _mask(text: str, folder: Path | None) -> str:
    return word(text) if word(text) in _MASK_WORDS else _file_if_found(text, folder)


def _extension(text: str, folder: Path | None) -> Any:
    if word(text) in ("none", "false", "no"):
        return False
    kind, _, name = text.partition(":")
    if word(kind) in ("error", "ivar", "variance") and name:
        return f"{word(kind)}:{_file_if_found(name, folder)}"
    return number_or(lambda name: _file_if_found(name, folder))(text)


def _beam(text: str, folder: Path | None) -> Any:
    kind, _, name = text.partition(":")
    if word(kind) not in ("image", "star"):
        return number_or(str.strip)(text)
    file, comma, scale = (name, "", "") if locate(name, folder).is_file() else name.rpartition(",")
    return f"{word(kind)}:{_file_if_found(file, folder)}{comma}{scale}" if file else text


def _continuum(text: str) -> Any:
    return False if word(text) in ("none", "false", "no") else number_or(word)(text)


def _correlations(text: str) -> Any:
    return word(text) if text.strip().isalpha() else numbers(text)


_NAMING_FILES = (ring_values, _file_if_found, _mask, _extension, _beam)
_with_unit = number_or(str.strip)  # the reader understands "1.61 Angstrom"

# fmt: off
READING = (
    Option("beam", _beam, "BEAM", "FWHM or MAJ,MIN,PA in arcsec and degrees; moffat:FWHM,BETA; "
           "gaussians:FWHM,FLUX,...; image:FILE; star:FILE. Wins over the header's.", "arcsec"),
    Option("lsf_sigma", _with_unit, "KMS", "Line spread, as a Gaussian sigma.", "km/s"),
    Option("lsf_fwhm", _with_unit, "KMS", "Line spread as a FWHM, or with a unit: '1.61 Angstrom'.", "km/s"),
    Option("resolving_power", number, "R", "Line spread as a resolving power."),
    Option("redshift", number, "Z", "Put velocities in the rest frame at this redshift."),
    Option("line", str.strip, "NAME", "The line or lines: Halpha, Halpha,NII, CO2-1, HI..."),
    Option("rest", _with_unit, "VALUE", "Any other line: '230.538 GHz', or a number in the axis's unit."),
    Option("line_ratios", str.strip, "NAME=RATIO,...", "Fixed fluxes against the first line: NII=0.3."),
    Option("medium", word, "air|vacuum", "Of the wavelengths, if the header is silent or wrong."),
    Option("spectral_unit", str.strip, "UNIT", "Of the spectral axis, if the header is silent or wrong."),
    Option("hdu", number_or(str.strip), "EXT", "Name or number of the extension with the data."),
    Option("header", number_or(unquoted), "KEY=VALUE", "Override a header keyword.", pairs=True),
    Option("variance", _extension, "EXT|FILE|none", "The errors; also error:EXT or ivar:EXT."),
    Option("quality", _extension, "EXT|FILE|none", "Flags of bad voxels."),
    Option("continuum", _continuum, "auto|none|ORDER", "Polynomial to subtract from each spectrum."),
    Option("window", number, "KMS", "Half-width to keep round the lines.", "km/s"),
)
GROUPS: dict[str, tuple[Option, ...]] = {
    "Reading the cube": READING,
    "The disc (VALUES: a number, a comma list, or file(name,column[,first row]))": (
        Option("x0", ring_values, "VALUES", "Centre, in 0-based pixels of the file.", "pix"),
        Option("y0", ring_values, "VALUES", "Likewise.", "pix"),
        Option("vsys", ring_values, "VALUES", "Systemic velocity, km/s.", "km/s"),
        Option("inc", ring_values, "VALUES", "Inclination, degrees.", "deg"),
        Option("pa", ring_values, "VALUES", "Receding major axis, degrees from north through east.", "deg"),
        Option("vrot", ring_values, "VALUES", "Rotation velocity, km/s.", "km/s"),
        Option("vdisp", ring_values, "VALUES", "Intrinsic dispersion, km/s.", "km/s"),
        Option("vrad", ring_values, "VALUES", "Radial velocity, km/s.", "km/s"),
        Option("z0", ring_values, "VALUES", "Scale height, arcsec.", "arcsec"),
        Option("density", ring_values, "VALUES", "Face-on brightness, in the cube's unit times km/s."),
        Option("rings", whole_number, "N", "Number of rings."),
        Option("ring_width", number, "ARCSEC", "Width of a ring.", "arcsec"),
        Option("radii", ring_values, "VALUES", "Ring centres in arcsec, instead of --rings.", "arcsec"),
        Option("layer", word, "NAME", "gaussian (default), sech2, exponential, lorentzian or box."),
        Option("norm", word, "NAME", "How brightness is set: local, azimuthal, map or none."),
        Option("side", word, "NAME", "Fit both (default), approaching or receding."),
        Option("distance", number, "MPC", "Distance of the galaxy.", "Mpc"),
    ),
    "What is fitted": (
        Option("free", words, "NAMES", "The free parameters: vrot,vdisp,inc,pa."),
        Option("fixed", words, "NAMES", "Parameters to hold, out of those free by default."),
        Option("per_ring", words, "NAMES", "Free, with a value for each ring."),
        Option("shared", words, "NAMES", "Free, with one value for the disc (posteriors)."),
        Option("departures", words, "NAMES", "all, none, or some of thickness,dispersion,warp,bar,wind."),
        Option("mass", _file_if_found, "FILE.toml", "A mass model, in place of a free vrot (posteriors)."),
        Option("repair", switch, "", "Mend the cube's flaws (default)."),
        Option("bounds", numbers, "NAME=LOW,HIGH", "Limits of a parameter: inc=40,70.", pairs=True),
    ),
    "Finding the galaxy": (
        Option("mask", _mask, "NAME|FILE", "search (default), smooth, threshold, none, or a FITS file."),
        Option("source", whole_number, "N", "Which detection, brightest first; or its number in the mask."),
        Option("snr_cut", number, "SNR", "Detection threshold, over the noise."),
        Option("growth_cut", number, "SNR", "Detections grow down to this."),
        Option("threshold", number, "FLUX", "Detection threshold, in the cube's unit."),
        Option("smooth_factor", number, "X", "For --mask smooth: the smoothed beam over the cube's."),
        Option("smooth_cut", number, "SNR", "For --mask smooth: the threshold after smoothing."),
    ),
    "Simplex": (
        Option("residual", word, "NAME", "abs (default), chi2 or relative."),
        Option("weight_power", number, "M", "Weight pixels by |cos(azimuth)|^M."),
        Option("blank_penalty", number, "P", "Power of the penalty for model where the data are blank."),
        Option("two_stage", switch, "", "Fit again with the geometry smoothed (default)."),
        Option("regularise", word, "NAME", "That smoothing: auto, bezier, constant or polynomial."),
        Option("start_ring", whole_number, "N", "The ring to start from, counted from 0."),
        Option("degree", whole_number, "N", "Of the polynomial."),
        Option("max_change", number, "NAME=STEP", "Furthest move from the start: inc=5.", pairs=True),
        Option("errors", switch, "", "Find the Monte-Carlo errors (default)."),
        Option("error_rise", number, "FRACTION", "Rise of the residual that marks an error."),
    ),
    "Posteriors (laplace, emcee, dynesty)": (
        Option("curves", curve, "NAME=CURVE", "A function of radius: vrot=arctan, tanh, linear, or "
               "FILE.py:NAME for a Curve of your own.", pairs=True, singular="curve"),
        Option("priors", str.strip, "NAME=DIST", "A scipy.stats distribution and its arguments: "
               "inc=norm:50,5.", pairs=True, singular="prior"),
        Option("smoothness", number, "NAME=STEP", "Usual step between rings: vrot=20.", pairs=True),
        Option("noise_rms", number, "FLUX", "The noise, instead of the measured one."),
        Option("noise_spatial", word, "white|beam", "Its correlation between pixels."),
        Option("noise_spectral", _correlations, "KIND", "Between channels: white, hanning, or 1,0.4,0.1."),
        Option("beam_error", number, "ARCSEC", "Uncertainty of the beam's FWHM.", "arcsec"),
        Option("lsf_error", number, "KMS", "Uncertainty of the line spread's sigma.", "km/s"),
        Option("misfit", switch, "", "Widen the errors by the model's misfit (default)."),
        Option("walkers", whole_number, "N", "emcee: number of walkers."),
        Option("effective_samples", whole_number, "N", "emcee: stop at this many in every parameter."),
        Option("max_steps", whole_number, "N", "emcee: stop here even if not converged."),
        Option("live_points", whole_number, "N", "dynesty: number of live points."),
        Option("dynamic", switch, "", "dynesty: dynamic nested sampling."),
        Option("dlogz", number, "X", "dynesty: stop when ln Z can gain no more than this."),
        Option("max_calls", whole_number, "N", "dynesty: stop here even if not converged."),
    ),
    "Method": (
        Option("method", word, "NAME", "simplex (the paper's; default), laplace, emcee or dynesty."),
        Option("seed", whole_number, "N", "The same seed gives the same result."),
    ),
}
# fmt: on
OPTIONS = {option.name: option for group in GROUPS.values() for option in group}
