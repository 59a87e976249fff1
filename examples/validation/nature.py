"""Blind default fits of galaxies that we did not invent, observed as distant ones: the simplex, a posterior, BBarolo.

python examples/validation/nature.py [CASE ...] [--draws 1] [--first 0] [--peer VENV]

VENV is a virtual environment with `pip install pyBBarolo==1.8.0`. Each draw gives each galaxy another size, angle,
dispersion and noise. All values are read at the true half-light radius.
"""

import subprocess
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from nature_mocks import CHANNEL, CHANNELS, FWHM, LSF_SIGMA, galaxy_names, observe, read
from scipy.special import ndtri
from study import option_parser, print_table, run_jobs, wanted

import bayes_barolo as bb

LEVELS = (0.025, 0.16, 0.5, 0.84, 0.975)
QUANTITIES = ("vsini", "vrot", "vdisp", "inc")
WELL_KNOWN = 5.5  # degrees: inc, and so vrot, is judged only where the survey's own error is smaller
ALL = ("simplex", "posterior", "BBarolo")
# Each case: the galaxies, how they are observed, the options of the posterior, and the methods.
CASES = {
    "known PSF": ("ugc", {}, {}, ALL),
    "real seeing": ("ugc", {"seeing": True}, {}, ALL),
    "FIRE, real seeing": ("fire", {"seeing": True}, {}, ALL),
    "FIRE, thin": ("fire", {"seeing": True, "simplified": ["thin"]}, {}, ("posterior",)),
    "FIRE, thin and Gaussian": ("fire", {"seeing": True, "simplified": ["thin", "Gaussian"]}, {}, ("posterior",)),
    "beam_error": ("ugc", {}, {"beam_error": 0.05}, ("posterior",)),
    "faint": ("ugc", {"peak_snr": 4}, {}, ("posterior",)),
    "faint and thick": ("ugc", {"peak_snr": 4, "thickness": 0.18}, {}, ("posterior",)),
    "bright": ("ugc", {"peak_snr": 60}, {}, ("posterior",)),
    "companion": ("ugc", {"companion": True}, {}, ("posterior",)),
    "pair, the brighter": ("ugc", {"partner": (0.55, 0.8)}, {}, ("posterior",)),
    "pair, the fainter": ("ugc", {"partner": (1.25, 1.8)}, {"source": 2}, ("posterior",)),
}


def at_radius(radius, radii, vrot, vdisp, inc):
    """Each of the columns may have a row for each sample."""
    weights = np.array([np.interp(radius, radii, ring) for ring in np.eye(len(radii))])
    vrot, vdisp, inc = (np.asarray(column, float) @ weights for column in (vrot, vdisp, inc))
    return {"vsini": vrot * np.sin(np.radians(inc)), "vrot": vrot, "vdisp": vdisp, "inc": inc}


def simplex(hdu, seeing, radius):
    rings = bb.fit(read(hdu, seeing), errors=False, workers=1).rings
    rings = rings[np.isfinite(rings["vrot"])]
    return at_radius(radius, *(rings[name].value for name in ("radius", "vrot", "vdisp", "inc")))


def posterior(hdu, seeing, radius, options):
    post = bb.fit(read(hdu, seeing), "laplace", workers=1, **options)
    found = at_radius(radius, post.profile_radius, *(post.profiles[name] for name in ("vrot", "vdisp", "inc")))
    found["companions"] = len(post.companions)
    return found | ({"fwhm": post["beam_fwhm"]} if "beam_fwhm" in post.names else {})


def bbarolo(hdu, venv, radius):
    """With its own first guesses and mask, local normalisation, and rings half a beam wide. Its PSF is a Gaussian."""
    hdu.header.update(CTYPE3="VRAD", CUNIT3="km/s", CRVAL3=0.0, CDELT3=CHANNEL, CRPIX3=(CHANNELS + 1) / 2)
    hdu.header.update(BMAJ=FWHM / 3600, BMIN=FWHM / 3600, BPA=0.0, BUNIT="Jy/beam", RESTFRQ=1.420405752e9)
    settings = f"FITSFILE cube.fits\nOUTFOLDER out/\n3DFIT true\nTHREADS 1\nPLOTS false\nRADSEP {FWHM / 2}\nZ0 0.01\n"
    settings += f"NORM LOCAL\nFREE VROT VDISP INC PA\nLINEAR {LSF_SIGMA / CHANNEL}\n"
    with tempfile.TemporaryDirectory() as name:
        hdu.writeto(Path(name, "cube.fits"))
        Path(name, "fit.par").write_text(settings)
        program = next(venv.resolve().glob("lib/*/site-packages/pyBBarolo/BBarolo"))
        subprocess.run([program, "-p", "fit.par"], cwd=name, stdin=subprocess.DEVNULL, capture_output=True, timeout=900)
        tables = sorted(Path(name, "out").glob("rings_final*.txt"))
        if not tables or len(lines := tables[-1].read_text().splitlines()) < 2:
            raise bb.FitError("BBarolo gave no rings.")
    return at_radius(radius, *np.loadtxt(lines, usecols=(1, 2, 3, 4), ndmin=2).T)


def fit_one(args, case, method, name, draw):
    """The truth, and each quantity's quantiles LEVELS."""
    _, observing, options, _ = CASES[case]
    hdu, truth = observe(args.data / "nature", name, draw, **observing)
    seeing, radius, start = observing.get("seeing", False), truth["r_half"], time.process_time()
    try:
        if method == "BBarolo":
            found = bbarolo(hdu, args.peer, radius)
        else:
            found = simplex(hdu, seeing, radius) if method == "simplex" else posterior(hdu, seeing, radius, options)
    except bb.BaroloError as error:
        return {"error": str(error)}
    quantiles = {quantity: np.quantile(values, LEVELS).tolist() for quantity, values in found.items()}
    return quantiles | {"truth": truth, "seconds": time.process_time() - start}


def cell(fitted, quantity, with_intervals):
    """The median error and the 68th percentile of its size; then how often the 68% and 95% intervals hold the truth."""
    judged = [one for one in fitted if quantity in one]
    judged = [one for one in judged if quantity not in ("inc", "vrot") or one["truth"]["inc_error"] < WELL_KNOWN]
    if not judged:
        return ""
    ends, truths = np.array([one[quantity] for one in judged]), np.array([one["truth"][quantity] for one in judged])
    middle, inc = ends[:, 2], np.radians([one["truth"]["inc"] for one in judged])
    doubt = np.array([one["truth"]["inc_error"] for one in judged])  # of the truth, added in quadrature
    doubt = {"inc": doubt, "vrot": truths * np.radians(doubt) / np.tan(inc)}.get(quantity, 0 * doubt)
    reach = np.hypot(ends - middle[:, None], doubt[:, None] * ndtri(LEVELS))
    errors, unit = (middle - truths, "°") if quantity == "inc" else (100 * (middle / truths - 1), "%")
    text = f"{np.median(errors):+.1f}{unit}, {np.quantile(np.abs(errors), 0.68):.1f}{unit}"
    held = [np.mean((truths > middle - reach[:, k]) & (truths < middle + reach[:, -1 - k])) for k in (1, 0)]
    return text + (f"; {held[0]:.2f}, {held[1]:.2f}" if with_intervals else "")


def main():
    parser = option_parser(__doc__, draws=1, first=0)
    parser.add_argument("--peer", type=Path, help="pyBBarolo's virtual environment")
    args, rows = parser.parse_args(), []
    draws = range(args.first, args.first + args.draws)
    for case in (case for case in CASES if wanted(case, args)):
        names = [name for name in galaxy_names(args.data / "nature") if name.startswith(CASES[case][0])]
        for method in (method for method in CASES[case][3] if method != "BBarolo" or args.peer):
            jobs = [(case, method, name, draw) for draw in draws for name in names]
            done = run_jobs(partial(fit_one, args), jobs, args.out / f"nature-{method}.jsonl", args.workers).values()
            fitted = [one for one in done if "error" not in one]
            wild = sum(not 0.5 < one["vrot"][2] / one["truth"]["vrot"] < 2 for one in fitted)
            paired = sum(one["companions"][0] > 0 for one in fitted) if method == "posterior" else ""
            cells = [cell(fitted, quantity, method == "posterior") for quantity in (*QUANTITIES, "fwhm")]
            rows.append([case, method, f"{len(fitted)}/{len(jobs)}", *cells, wild, paired])
    errors = ["V sin i", "vrot", "vdisp", "inc", "FWHM"]
    print_table(["case", "method", "fitted", *errors, "vrot off twofold", "with a companion"], rows)


if __name__ == "__main__":
    main()
