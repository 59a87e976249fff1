"""How often the intervals hold the truth, on fresh cloud mocks of thin discs, fitted as such.

python examples/validation/calibration.py [CASE ...] [--mocks 100] [--checks 8]

emcee is run on the first --checks mocks. If that is all of them, its coverage is given too.
"""

import time
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
from mocks import make_mock, mock_in_real_noise
from study import option_parser, print_table, rms, run_jobs, wanted

import bayes_barolo as bb

QUANTITIES = ("vrot", "vdisp", "inc", "pa")
LEVELS = (0.025, 0.16, 0.5, 0.84, 0.975)


@dataclass(frozen=True)
class Case:
    kind: str
    known: bool = False  # the geometry
    peak_snr: float | None = None  # None: 10 to 15
    clumpy: bool = False
    norm: str | None = None
    simplex: bool = False
    emcee: bool = False
    share: float = 1.0  # of --mocks


CASES = {
    **{
        f"{kind}-{'known' if known else 'free'}": Case(kind, known, simplex=True, emcee=not known)
        for kind in ("ifu", "alma", "hi", "realnoise")
        for known in (True, False)
    },
    "faint-5": Case("ifu", peak_snr=5, emcee=True),
    "faint-3": Case("ifu", peak_snr=3, emcee=True),
    "faint-2": Case("ifu", peak_snr=2, share=0.4),
    "faint-1.5": Case("ifu", peak_snr=1.5, share=0.4),
    "faint-1": Case("ifu", peak_snr=1, share=0.4),
    **{f"clumpy-{snr}-known": Case("ifu", True, snr, True) for snr in (10, 30)},
    **{f"clumpy-{snr}-free": Case("ifu", False, snr, True, emcee=True) for snr in (10, 30)},
    **{f"local-{snr}-known": Case("ifu", True, snr, True, "local") for snr in (10, 30)},
}


@lru_cache(2)
def mock_of(kind, seed, peak_snr, clumpy, data):
    if kind == "realnoise":
        return mock_in_real_noise(data / "real" / "wallaby27_hi.fits", seed)
    return make_mock(kind, seed, peak_snr, clumpy)


def fit_one(data, name, method, seed):
    """For each quantity, one row a value: the truth, then the quantiles LEVELS."""
    case = CASES[name]
    mock = mock_of(case.kind, seed, case.peak_snr, case.clumpy, data)
    known = mock.geometry | {"z0": 0, "free": "vrot,vdisp"} if case.known else {}
    start = time.process_time()
    try:
        result = bb.fit(mock.cube, method, departures="none", norm=case.norm, seed=seed, workers=1, **known)
    except bb.BaroloError as error:
        return {"error": str(error)}
    rings, outcome = result.rings, {"seconds": time.process_time() - start}
    for quantity in (name for name in QUANTITIES if name in result.free):
        per_ring = quantity == "vrot" or (quantity == "vdisp" and method == "simplex")
        used = [k for k in range(1, len(rings)) if not rings["flag"][k] & bb.Flag.EMPTY]
        rows = []
        for k in used if per_ring else used[:1]:
            if method == "simplex":
                ends = [np.nan, *(rings[quantity + end][k] for end in ("_lo", "", "_hi")), np.nan]
            else:
                ends = np.quantile(result[f"vrot_{k}" if per_ring else quantity], LEVELS)
            truth = mock.vrot(rings["radius"][k]) if quantity == "vrot" else mock.truth[quantity]
            if quantity == "pa":
                truth = ends[2] + (truth - ends[2] + 180) % 360 - 180
            rows.append([float(value) for value in (truth, *ends)])
        outcome[quantity] = rows
    return outcome


def cell(outcomes, quantity):
    """68% coverage / 95% coverage, median bias and rms error."""
    rows = [row for outcome in outcomes for row in outcome.get(quantity, [])]
    if not rows:
        return ""
    truth, outer_low, low, value, high, outer_high = np.array(rows).T
    covered = f"{np.mean((low <= truth) & (truth <= high)):.2f}"
    if np.isfinite(outer_low).any():
        covered += f" / {np.mean((outer_low <= truth) & (truth <= outer_high)):.2f}"
    error, unit = (100 * (value / truth - 1), "%") if quantity[0] == "v" else (value - truth, "°")
    return f"{covered}, {np.median(error):+.1f}{unit} ± {rms(error):.1f}"


def agreement(pairs):
    """emcee against laplace on the same mocks: the shift of the medians in sigmas, and the ratio of widths."""
    cells = []
    for quantity in QUANTITIES:
        both = [(one.get(quantity, []), other.get(quantity, [])) for one, other in pairs]
        both = [pair for pair in both if len(pair[0]) == len(pair[1]) > 0]  # a faint ring may be empty to one alone
        quick, full = np.concatenate(both, axis=1)
        width = full[:, 4] - full[:, 2]
        ratios = np.quantile((quick[:, 4] - quick[:, 2]) / width, [0.5, 0.1, 0.9])
        cells.append("{:.2f}σ, {:.2f} ({:.2f}–{:.2f})".format(rms(2 * (quick[:, 3] - full[:, 3]) / width), *ratios))
    return cells


def main():
    args = option_parser(__doc__, mocks=100, checks=8).parse_args()
    rows, checks = [], []
    for name, case in CASES.items():
        if not wanted(name, args) or (case.kind == "realnoise" and not args.data.exists()):
            continue
        seeds = range(round(args.mocks * case.share))
        methods = ["laplace", *["simplex"] * case.simplex]
        checked = seeds[: args.checks * case.emcee]
        jobs = [(name, "emcee", seed) for seed in checked] + [(name, m, seed) for seed in seeds for m in methods]
        done = run_jobs(partial(fit_one, args.data), jobs, args.out / f"coverage-{name}.jsonl", args.workers)
        for method in methods + ["emcee"] * (checked == seeds):
            fitted = [done[name, method, seed] for seed in seeds if "error" not in done[name, method, seed]]
            rows.append([name, method, f"{len(fitted)}/{len(seeds)}", *(cell(fitted, q) for q in QUANTITIES)])
        if checked:
            checks.append([name, *agreement([(done[name, "laplace", s], done[name, "emcee", s]) for s in checked])])
    print_table(["case", "method", "fitted", *QUANTITIES], rows)
    print_table(["case", *QUANTITIES], checks)


if __name__ == "__main__":
    main()
