"""Whole processes beside those of an earlier release, taking turns. `speed.py release --release FOLDER` runs it.

FOLDER holds that release's package, as from `git archive 3e575c8 | tar -x -C FOLDER`.
"""

import compileall
import json
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from real_cubes import SAMI, U3
from study import print_table

import bayes_barolo as bb

# Each case: the file, the method, and the options that both are given.
CASES = {
    "emcee-u3": ("real/u3_25160_ha", "emcee", U3),
    "emcee-ifu": ("mock/ifu_sn15", "emcee", {"lsf_sigma": 32}),
    "laplace-sami": ("real/sami_485885", "laplace", SAMI),
    "laplace-ngc2903": ("real/ngc2903_hi", "laplace", {"z0": 0}),
    "laplace-ngc5204": ("real/ngc5204_hi", "laplace", {"z0": 0, "lsf_sigma": 2.5}),
    "emcee-ngc2903": ("real/ngc2903_hi", "emcee", {"z0": 0}),
    "dynesty-ifu": ("mock/ifu_sn15", "dynesty", {"lsf_sigma": 32, "live_points": 100}),
    "simplex-ifu": ("mock/ifu_sn15", "simplex", {"lsf_sigma": 32}),
}
WITH_DEPARTURES = ("emcee-u3", "emcee-ifu", "laplace-sami", "laplace-ngc2903", "laplace-ngc5204")
LONG = {"emcee-u3": 3000, "emcee-ifu": 3000, "emcee-ngc2903": 1000}  # effective samples
MAP_CALL = """
import sys, time, warnings, bayes_barolo as bb
from threadpoolctl import threadpool_limits
warnings.simplefilter("ignore")
likelihood, seconds = bb.Likelihood(bb.Cube.read(sys.argv[1]), norm="map", z0=0), []
with threadpool_limits(1):
    while sum(seconds) < 2:
        start = time.perf_counter()
        likelihood(likelihood.start)
        seconds.append(time.perf_counter() - start)
print(1e3 * sorted(seconds)[len(seconds) // 2])
"""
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


def warm_up(args, scratch):
    """Both as they are once installed and used: with their byte code and their compiled loops on disk."""
    for package in (args.release / "bayes_barolo", Path(bb.__file__).parent):
        compileall.compile_dir(package, quiet=1)
    for folder in (args.release, scratch):
        for method in ("simplex", "laplace"):
            run(folder, (args.data / "mock/ifu_sn15.fits").resolve(), method, {"lsf_sigma": 32, "free": "vrot"})


def release(args, scratch):
    warm_up(args, scratch)
    rows, chosen = [], [name for name in CASES if name in args.cases] or list(CASES)
    for name in chosen:
        file, method, options = CASES[name]
        path, same = (args.data / f"{file}.fits").resolve(), {} if method == "simplex" else {"departures": "none"}
        rounds = [
            (run(args.release, path, method, options), run(scratch, path, method, options | same))
            for _ in range(args.rounds)
        ]
        theirs, ours = (min(side, key=lambda outcome: outcome[0]) for side in zip(*rounds))
        row = [name, f"{theirs[0]:.1f}", f"{ours[0]:.1f}", f"{theirs[0] / ours[0]:.1f}"]
        row.append("" if ours[2] is None else f"{ours[2] - theirs[2]:+.2f}")
        rows.append([*row, f"{run(scratch, path, method, options)[0]:.1f}" if name in WITH_DEPARTURES else ""])
        print(*rows[-1], file=sys.stderr)
    print_table(["case", "release, s", "now, s", "ratio", "ln Z less the release's", "all departures, s"], rows)


def truth(args, scratch):
    """Long chains of both, and laplace. The allowance for misfit is left out: it is no part of the sampling."""
    rows = []
    for name, size in LONG.items():
        file, _, options = CASES[name]
        path, options = (args.data / f"{file}.fits").resolve(), options | {"misfit": False, "workers": 1}
        long, thin = {"effective_samples": size, "max_steps": 50_000}, {"departures": "none"}
        with ThreadPoolExecutor(2) as pool:
            theirs, chain, quick = (
                outcome[1]
                for outcome in pool.map(
                    run,
                    (args.release, scratch, scratch),
                    [path] * 3,
                    ("emcee", "emcee", "laplace"),
                    (options | long, options | long | thin, options | thin),
                )
            )
        rows.append([name.removeprefix("emcee-"), agreement(chain, theirs), agreement(quick, chain)])
        print(*rows[-1], {key: agreement(chain, {key: theirs[key]}) for key in theirs}, file=sys.stderr)
    print_table(["cube", "emcee beside the release's", "laplace beside emcee"], rows)


def flux_map(args, scratch):
    call = [sys.executable, "-c", MAP_CALL, (args.data / "real/ngc2903_hi.fits").resolve()]
    theirs, ours = (float(subprocess.check_output(call, cwd=folder)) for folder in (args.release, scratch))
    print_table(
        ["ln L with the map: release, ms", "now, ms", "ratio"], [[f"{x:.1f}" for x in (theirs, ours, theirs / ours)]]
    )


def cores(args, scratch):
    path = (args.data / "mock/ifu_sn15.fits").resolve()
    options = {"lsf_sigma": 32, "departures": "none", "effective_samples": 50_000}
    one, two = (run(scratch, path, "emcee", options | {"workers": workers}) for workers in (1, 2))
    print_table(
        ["a long emcee run, one core, s", "two cores, s", "ratio", "the same result"],
        [[f"{one[0]:.1f}", f"{two[0]:.1f}", f"{one[0] / two[0]:.2f}", one[1] == two[1]]],
    )
    options = {"rings": 19, "per_ring": "inc,pa", "departures": "none", "lsf_sigma": 2.5}
    seconds, found, _ = run(scratch, (args.data / "real/ngc5204_hi.fits").resolve(), "laplace", options)
    print_table(["laplace on NGC 5204, parameters", "seconds"], [[len(found), f"{seconds:.0f}"]])
