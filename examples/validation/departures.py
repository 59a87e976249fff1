"""How often default posteriors hold the truth on thick, warped, barred and windy discs, and what they call them.

python examples/validation/departures.py [CASE ...] [--mocks 40]
"""

import time
from collections import Counter
from functools import partial

import numpy as np
from calibration import LEVELS, cell
from rough_mocks import MOTIONS, TRAITS, Galaxy, draw_galaxy, draw_pair, observe
from study import option_parser, print_table, run_jobs, wanted

import bayes_barolo as bb

QUANTITIES = ("vrot", "vdisp", "inc")
VERDICTS = ("disc", "disturbed", "two sources", "not rotating", "unresolved", "undecided")
DISCS = {"plain": (), **{trait: (trait,) for trait in TRAITS[:5]}, "mixed": TRAITS}
DISCS["knotty"] = ("thick", "gradient", "bulge", "clumps")
# Each case: the kind of cube, the traits (or beams between a pair, or None for no rotation), and the peak S/N.
CASES = {f"{kind}-{name}": (kind, traits, None) for kind in ("ifu", "alma", "hi") for name, traits in DISCS.items()}
CASES |= {f"ifu-{motion}-{snr}": ("ifu", (motion,), snr) for motion in MOTIONS for snr in (15, 40)}
CASES |= {
    "population": ("ifu", "any", None),
    "faint-3": ("ifu", (), 3),
    "verdict-plain": ("ifu", (), 15),
    "verdict-clumpy": ("ifu", ("thick", "clumps"), 15),
    "verdict-still": ("ifu", None, 15),
    "verdict-still-5": ("ifu", None, 5),
    "verdict-pair": ("ifu", (1.3, 2.0), 15),
    "verdict-pair-close": ("ifu", (0.8, 1.0), 15),
    "verdict-pair-5": ("ifu", (1.3, 2.0), 5),
}


def make(name, seed):
    kind, traits, peak_snr = CASES[name]
    rng = np.random.default_rng([seed, *kind.encode()])
    if traits == "any":  # a third are barred, and each other trait is as common
        traits = tuple(
            trait for trait in (*TRAITS, *MOTIONS) if (seed % 3 == 0 if trait == "bar" else rng.random() < 1 / 3)
        )
    if traits is None:
        disc = draw_galaxy(kind, ("thick",), rng).truth
        galaxies = [Galaxy(disc | {"v0": 0, "vdisp": 1.5 * disc["vdisp"]})]
    elif traits and not isinstance(traits[0], str):
        galaxies = draw_pair(kind, rng, rng.uniform(*traits))
    else:
        galaxies = [draw_galaxy(kind, traits, rng)]
    return galaxies[0], observe(kind, galaxies, peak_snr or rng.uniform(10, 15), rng)


def fit_one(method, name, seed):
    """For each quantity, one row a ring: the truth there, then the quantiles LEVELS."""
    galaxy, cube = make(name, seed)
    start = time.process_time()
    try:
        post = bb.fit(cube, method, seed=seed, workers=1)
    except bb.BaroloError as error:
        return {"error": str(error)}
    outcome = {"seconds": time.process_time() - start, "verdict": getattr(post, "verdict", None)}
    radius = np.array([row["radius"] for row in post.rings[1:] if not row["flag"] & bb.Flag.EMPTY])
    for quantity in QUANTITIES:
        samples = np.array([np.interp(radius, post.profile_radius, one) for one in post.profiles[quantity][-2000:]])
        outcome[quantity] = np.c_[getattr(galaxy, quantity)(radius), np.quantile(samples, LEVELS, axis=0).T].tolist()
    return outcome | {"warnings": post.warnings, "evidence": getattr(post, "verdict_evidence", {})}


def main():
    parser = option_parser(__doc__, mocks=40)
    parser.add_argument("--method", default="laplace")
    args = parser.parse_args()
    rows, verdicts = [], []
    for name in (name for name in CASES if wanted(name, args)):
        jobs, path = [(name, seed) for seed in range(args.mocks)], args.out / f"departures-{args.method}-{name}.jsonl"
        done = run_jobs(partial(fit_one, args.method), jobs, path, args.workers).values()
        fitted = [outcome for outcome in done if "error" not in outcome]
        said = Counter(outcome["verdict"] for outcome in fitted)
        verdicts.append([name, *(said[verdict] for verdict in VERDICTS)])
        if not name.startswith("verdict"):
            seconds = f"{np.median([outcome['seconds'] for outcome in fitted]):.1f}"
            rows.append([name, f"{len(fitted)}/{len(jobs)}", *(cell(fitted, q) for q in QUANTITIES), seconds])
    print_table(["case", "fitted", *QUANTITIES, "seconds"], rows)
    print_table(["case", *VERDICTS], verdicts)


if __name__ == "__main__":
    main()
