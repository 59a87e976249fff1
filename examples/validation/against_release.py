"""Whole processes beside those of an earlier release, taking turns. `speed.py release --release FOLDER` runs it.

FOLDER holds that release's package, as from `git archive 3e575c8 | tar -x -C FOLDER`.
"""

import json
import subprocess
import sys
import time

import numpy as np
from real_cubes import SAMI, U3
from study import print_table

# Each case: the file, the method, and the options that both are given.
CASES = {
    "emcee-u3": ("real/u3_25160_ha", "emcee", U3),
    "emcee-ifu": ("mock/ifu_sn15", "emcee", {"lsf_sigma": 32}),
    "laplace-sami": ("real/sami_485885", "laplace", SAMI),
    "laplace-ngc2903": ("real/ngc2903_hi", "laplace", {"z0": 0}),
    "laplace-ngc5204": ("real/ngc5204_hi", "laplace", {"z0": 0, "lsf_sigma": 2.5}),
    "emcee-ngc2903": ("real/ngc2903_hi", "emcee", {"z0": 0}),
    "dynesty-ifu": ("mock/ifu_sn15", "dynesty", {"lsf_sigma": 32}),
    "simplex-ifu": ("mock/ifu_sn15", "simplex", {"lsf_sigma": 32}),
}
WITH_DEPARTURES = ("emcee-u3", "emcee-ifu", "laplace-sami")
FIT = """
import json, sys, warnings, numpy as np, bayes_barolo as bb
warnings.simplefilter("ignore")
path, method, options = json.loads(sys.argv[1])
result = bb.fit(path, method, **options)
found = {name: np.quantile(result[name], [0.16, 0.5, 0.84]).tolist() for name in getattr(result, "names", ())}
print(json.dumps([found, getattr(result, "log_evidence", None)]))
"""


def run(folder, path, method, options):
    """The seconds, each parameter's quantiles and ln Z. A `folder` comes first on the path, as the place to run in."""
    start, call = time.perf_counter(), [sys.executable, "-c", FIT, json.dumps([str(path), method, options])]
    found = json.loads(subprocess.check_output(call, cwd=folder))
    return time.perf_counter() - start, *found


def agreement(ours, theirs):
    """The largest shift of a median in the release's sigmas, and the range of our widths over its."""
    names = [name for name in theirs if name in ours and name != "clumpiness"]
    if not names:
        return ""
    one, other = (np.array([found[name] for name in names]) for found in (ours, theirs))
    width = other[:, 2] - other[:, 0]
    ratios = (one[:, 2] - one[:, 0]) / width
    return f"{np.max(2 * np.abs(one[:, 1] - other[:, 1]) / width):.2f}σ, {ratios.min():.2f} to {ratios.max():.2f}"


def release(args, scratch):
    header = ["case", "release, s", "now, s", "ratio", "shift, widths", "ln Z less the release's", "all departures, s"]
    rows, chosen = [], [name for name in CASES if name in args.cases] or list(CASES)
    for name in chosen:
        file, method, options = CASES[name]
        path, same = (args.data / f"{file}.fits").resolve(), {} if method == "simplex" else {"departures": "none"}
        rounds = [
            (run(args.release, path, method, options), run(scratch, path, method, options | same))
            for _ in range(args.rounds)
        ]
        theirs, ours = (min(side, key=lambda outcome: outcome[0]) for side in zip(*rounds))
        row = [name, f"{theirs[0]:.1f}", f"{ours[0]:.1f}", f"{theirs[0] / ours[0]:.1f}", agreement(ours[1], theirs[1])]
        row.append("" if ours[2] is None else f"{ours[2] - theirs[2]:+.2f}")
        rows.append([*row, f"{run(scratch, path, method, options)[0]:.1f}" if name in WITH_DEPARTURES else ""])
        print(*rows[-1], file=sys.stderr)
    print_table(header, rows)


def cores(args, scratch):
    path = (args.data / "mock/ifu_sn15.fits").resolve()
    options = {"lsf_sigma": 32, "departures": "none", "effective_samples": 8000}
    one, two = (run(scratch, path, "emcee", options | {"workers": workers})[0] for workers in (1, 2))
    print_table(
        ["a long emcee run, one core, s", "two cores, s", "ratio"], [[f"{one:.1f}", f"{two:.1f}", f"{one / two:.2f}"]]
    )
    options = {"rings": 18, "per_ring": "inc,pa", "departures": "none"}
    seconds, found, _ = run(scratch, (args.data / "real/ngc5204_hi.fits").resolve(), "laplace", options)
    print_table(["laplace on NGC 5204, parameters", "seconds"], [[len(found), f"{seconds:.0f}"]])
