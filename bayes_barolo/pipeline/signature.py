"""`fit` as people, editors and the manual see it. The work is done in `_fit`.

Every default is None, so that a result records only what was asked for. tests/test_architecture.py checks that
the signatures and the docstring agree with the declared options.
"""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, overload

from ..data import Lens
from ..measurement.noise import Noise
from ..results.posterior import Posterior
from ..results.result import Result
from . import fit as _fit

if TYPE_CHECKING:
    from ..mass import Model

Names: TypeAlias = str | Sequence[str] | None
Path: TypeAlias = str | os.PathLike[str]
ByName: TypeAlias = Mapping[str, Any] | None


# fmt: off
@overload
def fit(
    cube: Any, method: Literal["simplex"] = "simplex", *,
    x0: Any = None, y0: Any = None, vsys: Any = None, inc: Any = None, pa: Any = None, vrot: Any = None,
    vdisp: Any = None, vrad: Any = None, z0: Any = None, density: Any = None, rings: int | None = None,
    ring_width: Any = None, radii: Any = None, layer: str | None = None, norm: str | None = None,
    side: str | None = None, distance: Any = None, free: Names = None, fixed: Names = None, per_ring: Names = None,
    shared: Names = None, bounds: ByName = None, repair: bool | Names = None, noise: Noise | None = None,
    mask: Any = None, source: int | None = None, snr_cut: float | None = None, growth_cut: float | None = None,
    threshold: float | None = None, smooth_factor: float | None = None, smooth_cut: float | None = None,
    residual: str | None = None, weight_power: float | None = None, blank_penalty: float | None = None,
    two_stage: bool | None = None, regularise: Any = None, degree: int | None = None, start_ring: int | None = None,
    max_change: ByName = None, errors: bool | None = None, error_rise: float | None = None,
    seed: int | None = None, workers: int | None = None, progress: bool | None = None, header: Any = None,
    hdu: int | str | None = None, beam: Any = None, lsf_sigma: Any = None, lsf_fwhm: Any = None,
    resolving_power: Any = None, redshift: Any = None, line: Any = None, rest: Any = None, line_ratios: Any = None,
    medium: str | None = None, spectral_unit: Any = None, variance: Any = None, quality: Any = None,
    continuum: Any = None, window: Any = None, lsf_shape: Any = None, **others: Any,
) -> Result: ...
@overload
def fit(
    cube: Any, method: Literal["laplace", "emcee", "dynesty"], *,
    x0: Any = None, y0: Any = None, vsys: Any = None, inc: Any = None, pa: Any = None, vrot: Any = None,
    vdisp: Any = None, vrad: Any = None, z0: Any = None, density: Any = None, rings: int | None = None,
    ring_width: Any = None, radii: Any = None, layer: str | None = None, norm: str | None = None,
    side: str | None = None, distance: Any = None, free: Names = None, fixed: Names = None, per_ring: Names = None,
    shared: Names = None, bounds: ByName = None, repair: bool | Names = None, noise: Noise | None = None,
    mask: Any = None, source: int | None = None, snr_cut: float | None = None, growth_cut: float | None = None,
    threshold: float | None = None, smooth_factor: float | None = None, smooth_cut: float | None = None,
    residual: str | None = None, weight_power: float | None = None, blank_penalty: float | None = None,
    departures: Names = None, mass: "Model | Path | None" = None, curves: ByName = None, priors: ByName = None,
    smoothness: Any = None, beam_error: Any = None, lsf_error: Any = None, misfit: bool | None = None,
    pool: Any = None, checkpoint: Path | None = None, walkers: int | None = None, effective_samples: int | None = None,
    max_steps: int | None = None, live_points: int | None = None, dynamic: bool | None = None,
    dlogz: float | None = None, max_calls: int | None = None, axis_ratio: Any = None, lens: Lens | None = None,
    seed: int | None = None, workers: int | None = None, progress: bool | None = None, header: Any = None,
    hdu: int | str | None = None, beam: Any = None, lsf_sigma: Any = None, lsf_fwhm: Any = None,
    resolving_power: Any = None, redshift: Any = None, line: Any = None, rest: Any = None, line_ratios: Any = None,
    medium: str | None = None, spectral_unit: Any = None, variance: Any = None, quality: Any = None,
    continuum: Any = None, window: Any = None, lsf_shape: Any = None, **others: Any,
) -> Posterior: ...
@overload
def fit(cube: Any, method: str, **others: Any) -> Result: ...
def fit(
    cube: Any, method: str = "simplex", *,
    x0: Any = None, y0: Any = None, vsys: Any = None, inc: Any = None, pa: Any = None, vrot: Any = None,
    vdisp: Any = None, vrad: Any = None, z0: Any = None, density: Any = None, rings: int | None = None,
    ring_width: Any = None, radii: Any = None, layer: str | None = None, norm: str | None = None,
    side: str | None = None, distance: Any = None, free: Names = None, fixed: Names = None, per_ring: Names = None,
    shared: Names = None, bounds: ByName = None, repair: bool | Names = None, noise: Noise | None = None,
    mask: Any = None, source: int | None = None, snr_cut: float | None = None, growth_cut: float | None = None,
    threshold: float | None = None, smooth_factor: float | None = None, smooth_cut: float | None = None,
    residual: str | None = None, weight_power: float | None = None, blank_penalty: float | None = None,
    departures: Names = None, mass: "Model | Path | None" = None, curves: ByName = None, priors: ByName = None,
    smoothness: Any = None, beam_error: Any = None, lsf_error: Any = None, misfit: bool | None = None,
    pool: Any = None, checkpoint: Path | None = None, walkers: int | None = None, effective_samples: int | None = None,
    max_steps: int | None = None, live_points: int | None = None, dynamic: bool | None = None,
    dlogz: float | None = None, max_calls: int | None = None, axis_ratio: Any = None, lens: Lens | None = None,
    two_stage: bool | None = None, regularise: Any = None, degree: int | None = None, start_ring: int | None = None,
    max_change: ByName = None, errors: bool | None = None, error_rise: float | None = None,
    seed: int | None = None, workers: int | None = None, progress: bool | None = None, header: Any = None,
    hdu: int | str | None = None, beam: Any = None, lsf_sigma: Any = None, lsf_fwhm: Any = None,
    resolving_power: Any = None, redshift: Any = None, line: Any = None, rest: Any = None, line_ratios: Any = None,
    medium: str | None = None, spectral_unit: Any = None, variance: Any = None, quality: Any = None,
    continuum: Any = None, window: Any = None, lsf_shape: Any = None, **others: Any,
) -> Result:
    """Fit a tilted-ring model to an emission-line cube.

    Numbers are in arcsec, km/s, degrees and 0-based pixels; astropy quantities work too. None means the default.
    A list of names may also be a string, such as "vrot,vdisp". Each option is a flag of the command line too.

    Parameters
    ----------
    cube : Cube, path-like, or a list of them
        Anything that `Cube.read` takes. Several cubes of one galaxy are fitted jointly, by a posterior method.
        Then `mask`, `source`, `norm`, `noise`, `beam_error` and `lsf_error` may be lists, with a value for each.
    method : {"simplex", "laplace", "emcee", "dynesty"}
        The simplex is the paper's ring-by-ring fit. The others give a posterior.
    x0, y0, vsys, inc, pa, vrot, vdisp, density : float or array, optional
        One value, or one a ring: the start of a free parameter, and the value of a fixed one. By default estimated.
    vrad : float or array, optional
        The radial velocity, likewise. By default 0.
    z0 : float or array, optional
        The scale height, likewise. Giving it switches off the departure "thickness". Without either, the disc is
        thin.
    rings : int, optional
        The number of rings. By default they reach 98% of the light.
    ring_width : float, optional
        By default a beam, or down to half a beam in a small galaxy; wider if there would be very many rings.
    radii : array, optional
        The rings' centres, in place of `rings` and `ring_width`.
    layer : {"gaussian", "sech2", "exponential", "lorentzian", "box"}, optional
        The vertical profile. By default Gaussian.
    norm : {"local", "azimuthal", "map", "none"}, optional
        How the model's brightness is set. By default "local" for the simplex; for a posterior, "map" unless the
        galaxy is over 150 beams in area, and then "azimuthal"; and "none" if `density` is given or free.
    side : {"both", "approaching", "receding"}, optional
        The half of the galaxy to fit. By default both.
    distance : float or distribution, optional
        The angular-diameter distance in Mpc, for lengths and masses. With `mass` it may be a prior.
    free : list of str, optional
        The free quantities. By default vrot, vdisp, inc and pa; and x0, y0 and vsys too in a posterior.
    fixed : list of str, optional
        Quantities to take out of that default.
    per_ring, shared : list of str, optional
        Quantities that are free with a value for each ring, or with one for the disc. By default all are per ring
        in the simplex; in a posterior, vrot, density and whatever was given ring by ring.
    bounds : dict, optional
        The limits of quantities, as `{"inc": (40, 70)}`.
    repair : bool or list of str, optional
        Whether to mend the cube's flaws first, or which kinds of them. By default all. The summary notes each repair.
    noise : Noise, optional
        Properties of the noise, in place of the measured ones. The simplex uses only its `rms`.
    mask : {"search", "smooth", "threshold", "none"}, path-like or array, optional
        How the galaxy's emission is found. By default the source finder's search.
    source : int, optional
        Which detection to fit, brightest first from 1; or its number in a mask file.
    snr_cut, growth_cut : float, optional
        The search's thresholds, over the noise: by default 5 (more in a large cube) and 3. `snr_cut` (by default
        3) also sets a threshold mask.
    threshold : float, optional
        A flux, in place of `snr_cut`.
    smooth_factor, smooth_cut : float, optional
        Of the smooth mask: how many times wider the beam is made (2), and the cut in its noise (3).
    departures : {"all", "none"} or list of str, optional
        Posteriors: which of "thickness", "dispersion", "warp", "bar" and "wind" to allow for. By default all, or
        none if `free` is given. What another option says of a quantity wins over a departure.
    mass : mass.Model or path-like, optional
        Posteriors: a mass model, or its TOML file, which sets the rotation in place of a free vrot.
    lens : Lens, optional
        Posteriors: the gravitational lens in front of the galaxy. Radii, angles, masses and the centre are then the
        source's own.
    curves : dict, optional
        Posteriors: quantities that follow a function of radius, as `{"vrot": "arctan"}`; or "tanh", "linear" or a
        `Curve`.
    priors : dict, optional
        Posteriors: frozen scipy.stats distributions, by quantity ("vrot") or by parameter ("vrot_2", "vrot_scale",
        "ratio_NII"). They are cut to possible values. By default broad.
    axis_ratio : float or distribution, optional
        Posteriors: the minor axis over the major in an image, as a prior on inc that allows for a disc about 0.2 as
        thick as it is wide. A number is taken to be good to 0.05.
    smoothness : dict, optional
        Posteriors: the rms step from one ring to the next, as `{"vrot": 20}`.
    beam_error, lsf_error : float, optional
        Posteriors: the 1σ errors of the beam's FWHM and of `lsf_sigma`, which then become parameters. By default
        those of the instrument's tables, if the value comes from there.
    misfit : bool, optional
        Posteriors: whether ln L allows for the model's misfit: fields of velocity, line width and brightness, and a
        scale on the noise. By default true.
    pool : object, optional
        Posteriors: anything with a `map`, in place of `workers`.
    checkpoint : path-like, optional
        emcee and dynesty: a folder from which the same call resumes after an interruption, or with a higher cap.
    walkers : int, optional
        emcee: by default 16 (12 to 24, by `effective_samples`), or 8 in a large galaxy.
    effective_samples, max_steps : int, optional
        emcee: stop at this many effective samples of every parameter (500), or at this many steps (5000).
    live_points : int, optional
        dynesty: by default 300.
    dynamic : bool, optional
        dynesty: whether to use dynamic nested sampling. By default false.
    dlogz : float, optional
        dynesty: stop when ln Z can gain no more than this (0.1).
    max_calls : int, optional
        dynesty: stop after this many calls of ln L (5,000,000), even if not converged.
    residual : {"abs", "chi2", "relative"}, optional
        Simplex: what is minimised. By default the absolute difference.
    weight_power : float, optional
        Simplex: pixels weigh as |cos(azimuth)| to this power (2). A negative power -m means |sin(azimuth)|^m.
    blank_penalty : float, optional
        Simplex: the power of the penalty for model where the data are blank (0).
    two_stage : bool, optional
        Simplex: whether to fit the kinematics again after smoothing the geometry. By default true.
    regularise : {"auto", "bezier", "polynomial", "constant"} or dict, optional
        Simplex: that smoothing; "auto" by default. A dict gives it by quantity, where a whole number is a
        polynomial's degree and "median" is "constant".
    degree : int, optional
        Simplex: of the polynomial (3).
    start_ring : int, optional
        Simplex: the ring to start from, counted from 0.
    max_change : dict, optional
        Simplex: how far a ring may move from its start, as `{"inc": 5}`.
    errors : bool, optional
        Simplex: whether to find the Monte-Carlo errors. By default true.
    error_rise : float, optional
        Simplex: the rise of the residual that marks an error (0.05).
    seed : int, optional
        The same seed gives the same result, whatever the workers. By default 0.
    workers : int, optional
        Threads (by default the cores, up to 4), or processes for dynesty (1). Where processes are spawned, as on
        macOS and Windows, guard the script with `if __name__ == "__main__":`.
    progress : bool, optional
        Whether to show a progress bar. By default only on a terminal.
    header, hdu, spectral_unit, medium, variance, quality, continuum, window : optional
        For `Cube.read`: how the file is read. To give the cubes of a joint fit different ones, read each first.
    beam, lsf_sigma, lsf_fwhm, resolving_power, lsf_shape, redshift, line, rest, line_ratios : optional
        For `Cube.read`: the instrument and the lines.
    **others
        An unknown option raises `OptionError`, which suggests the nearest.

    Returns
    -------
    Result or Posterior
        A `Posterior` unless the method is the simplex.

    Raises
    ------
    BaroloError
        The message names the cause, and the option that mends it.

    Warns
    -----
    DiagnosticWarning
        For each reason to distrust the result. These are also in its `warnings`.
    """
    given = {name: value for name, value in locals().items() if value is not None}
    named = {name: value for name, value in given.items() if name not in ("cube", "method", "others")}
    return _fit.fit(cube, method, **named, **others)
# fmt: on
