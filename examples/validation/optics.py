"""Errors and coverage through lenses and slits, on thin discs at peak S/N 15.

python examples/validation/optics.py [CASE ...] [--mocks 15] [--method laplace]

Each kind of optics gets that many smooth discs, and as many clumpy ones.
"""

import time
from functools import partial

import numpy as np
from optics_mocks import LENSES, SLITS, ThinDisc, lensed, spectrum
from scipy.stats import norm
from study import option_parser, print_table, rms, run_jobs, wanted

import bayes_barolo as bb

QUANTITIES = ("vrot", "vdisp", "magnification")
# Each case: the optics, and whether the disc is clumpy.
CASES = {f"{kind}-{light}": (kind, light == "clumpy") for kind in (*LENSES, *SLITS) for light in ("smooth", "clumpy")}
KNOWN_TO = 3.0  # degrees: a slit's inc and pa


def make(name, seed):
    """The observation, the options of its fit, the disc and its magnification."""
    kind, clumpy = CASES[name]
    seed = [seed, int(clumpy)]
    if kind in LENSES:
        cube, deflection, disc, magnification = lensed(kind, seed, clumpy)
        return cube, {"lens": bb.Lens(deflection)}, disc, magnification
    rng = np.random.default_rng(seed)
    disc = ThinDisc.random(rng, SLITS[kind][0], clumpy)
    slit = spectrum(disc, kind, disc.pa + rng.uniform(-30, 30), rng)
    priors = {angle: norm(rng.normal(getattr(disc, angle), KNOWN_TO), KNOWN_TO) for angle in ("inc", "pa")}
    return slit, {"priors": priors}, disc, None


def fit_one(method, name, seed):
    """For each quantity, the median over the truth, and the share of the samples below the truth."""
    cube, options, disc, magnification = make(name, seed)
    start, radius = time.process_time(), 2 * disc.size
    try:
        post = bb.fit(cube, method, seed=seed, workers=1, **options)
        ratios = {"vrot": post.v_at(radius).value / disc.vrot(radius), "vdisp": post["vdisp"] / disc.vdisp}
    except bb.BaroloError as error:
        return {"error": str(error)}
    if magnification:
        ratios["magnification"] = post.magnification / magnification
    found = {quantity: [float(np.median(ratio)), float(np.mean(ratio < 1))] for quantity, ratio in ratios.items()}
    return found | {"seconds": time.process_time() - start}


def cell(fitted, quantity):
    if not (found := [outcome[quantity] for outcome in fitted if quantity in outcome]):
        return ""
    median, below = np.transpose(found)
    held = [np.mean(np.abs(below - 0.5) < level / 2) for level in (0.68, 0.95)]
    return f"{np.mean(median - 1):+.1%}, {rms(median - 1):.1%}; {held[0]:.2f}, {held[1]:.2f}"


def main():
    parser = option_parser(__doc__, mocks=15)
    parser.add_argument("--method", default="laplace")
    args = parser.parse_args()
    rows, by_optics = [], {}
    for name in (name for name in CASES if wanted(name, args)):
        jobs, path = [(name, seed) for seed in range(args.mocks)], args.out / f"optics-{args.method}-{name}.jsonl"
        done = run_jobs(partial(fit_one, args.method), jobs, path, args.workers).values()
        by_optics.setdefault(CASES[name][0], []).extend(done)
    for kind, done in by_optics.items():
        fitted = [outcome for outcome in done if "error" not in outcome]
        seconds = f"{np.median([outcome['seconds'] for outcome in fitted]):.1f}"
        rows.append([kind, f"{len(fitted)}/{len(done)}", *(cell(fitted, one) for one in QUANTITIES), seconds])
    print("Each cell: the bias and the rms error; how often the 68% and the 95% intervals hold the truth.\n")
    print_table(["case", "fitted", *QUANTITIES, "seconds"], rows)


if __name__ == "__main__":
    main()
