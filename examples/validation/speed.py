"""Speed, beside BBarolo 1.8 in the same run. Run it on an idle machine.

python examples/validation/speed.py [fit likelihood posterior others startup survey large] [--peer VENV]

VENV is a virtual environment of its own with `pip install pyBBarolo==1.8.0 dynesty`.
A shared machine changes speed from minute to minute, so the two programs take turns, and each one's best round counts.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from mocks import arctan_curve, make_mock
from real_cubes import NGC2903, REAL
from study import option_parser, print_table, wanted
from threadpoolctl import threadpool_limits
from workloads import JOBS

import bayes_barolo as bb

COMMAND = [sys.executable, "-m", "bayes_barolo"]
PARAMETER_FILE = (
    "FITSFILE {cube}\nOUTFOLDER {out}/\n3DFIT true\nTHREADS 2\nNRADII 12\nRADSEP 50\nXPOS 34.4\nYPOS 47.1\nVSYS 556\n"
    "VROT 190\nVDISP 10\nINC 64\nPA 203\nZ0 5\nFREE VROT VDISP INC PA\nNORM LOCAL\nMASK SEARCH\nLINEAR 0.85\n"
    "TWOSTAGE true\nFLAGERRORS true\nPLOTS false\n"
)
# A child's peak memory starts from its parent's, so a small process stands between.
MEASURE = (
    "import resource, subprocess, sys, time; start = time.perf_counter();"
    "subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL);"
    "print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e6)"
)


def output_of(call, **environment):
    """With no input, so that a program which asks a question cannot wait for ever."""
    return subprocess.check_output(call, env=os.environ | environment, stdin=subprocess.DEVNULL)


def timed(command, repeats=1, **environment):
    """The median seconds and gigabytes (on Linux) of a whole process."""
    call = [sys.executable, "-c", MEASURE, *map(str, command)]
    runs = [output_of(call, **environment).split() for _ in range(repeats)]
    return np.median(np.array(runs, dtype=float), axis=0)


def fit_command(cube, out, **given):
    flags = [text for name, value in given.items() for text in (f"--{name.replace('_', '-')}", value)]
    return [*COMMAND, "fit", cube, "--out", out, "--overwrite", "--no-plots", "--workers", 2, *flags]


def ratio(ours, theirs):
    """Of the best times; and its range, round by round."""
    each = np.divide(theirs, ours)
    return f"{min(theirs) / min(ours):.0f} ({each.min():.0f} to {each.max():.0f})"


def whole_fit(args, scratch):
    cube = (args.data / "real" / "ngc2903_hi.fits").resolve()
    command = fit_command(cube, scratch / "ours", **NGC2903)
    (scratch / "fit.par").write_text(PARAMETER_FILE.format(cube=cube, out=scratch / "peer"))
    timed(command)  # fills the cache of compiled code
    ours, theirs = [], []
    for _ in range(args.rounds):
        ours.append(timed(command, 5))
        if args.peer:
            program = next(args.peer.glob("lib/*/site-packages/pyBBarolo/BBarolo"))
            theirs.append(timed([program, "-p", scratch / "fit.par"]))
    seconds, memory = np.transpose(ours)
    rows = [["bayes_barolo", f"{seconds.min():.2f}", f"{memory.max():.2f}", ""]]
    if args.peer:
        peer_seconds, memory = np.transpose(theirs)
        rows.append(["BBarolo 1.8", f"{peer_seconds.min():.1f}", f"{memory.max():.2f}", ratio(seconds, peer_seconds)])
    print_table(["NGC 2903 with errors", "seconds", "GB", "ratio"], rows)


def likelihood(args, scratch):
    ifu = {"rings": 5, "ring_width": 0.3, "x0": 15.9, "y0": 14.8, "vsys": -13.8, "z0": 0.01, "vrot": 220}
    ifu |= {"vdisp": 50, "inc": 45.4, "pa": 292.8, "lsf_sigma": 32}
    norms, rows = ("none", "local", "map", "azimuthal"), []
    for file, given in (("mock/ifu_sn15.fits", ifu), ("real/ngc2903_hi.fits", NGC2903 | {"rings": 11})):
        given = dict(given)
        cube = bb.Cube.read(args.data / file, lsf_sigma=given.pop("lsf_sigma"))
        functions = [
            bb.Likelihood(
                cube, norm=norm, free="vrot,vdisp", per_ring="vdisp", departures="none", misfit=False, **given
            )
            for norm in norms
        ]
        ours, theirs = [], []
        for _ in range(2 * args.rounds):
            with threadpool_limits(1):
                ours.append([median_seconds(function, function.start) for function in functions])
            if args.peer:
                linear = cube.lsf_sigma / cube.channel_width
                theirs.append(peer_likelihood(args.peer, args.data / file, given, linear, scratch))
        row = [Path(file).stem, *(f"{1e3 * seconds:.3g}" for seconds in np.min(ours, axis=0))]
        rows.append(row + ([f"{1e3 * min(theirs):.0f}", ratio(np.array(ours)[:, -1], theirs)] if args.peer else []))
    print_table(["one ln L, ms", *norms, *(["pyBBarolo 1.8", "ratio to azimuthal"] if args.peer else [])], rows)


def median_seconds(function, vector):
    seconds = []
    while sum(seconds) < 2:
        start = time.perf_counter()
        function(vector)
        seconds.append(time.perf_counter() - start)
    return np.median(seconds)


def peer_likelihood(venv, path, given, linear, scratch):
    names = {"x0": "xpos", "y0": "ypos", "pa": "phi"}
    case = {
        "path": str(path),
        "radii": [(k + 0.5) * given["ring_width"] for k in range(given["rings"])],
        "values": {names.get(name, name): value for name, value in given.items() if not name.startswith("ring")},
        "linear": linear,
        "scratch": str(scratch / "peer"),
    }
    script = Path(__file__).with_name("peer_likelihood.py")
    call = [venv / "bin" / "python", script, json.dumps(case)]
    return float(output_of(call, OMP_NUM_THREADS="1").split(b"SECONDS")[1].split()[0])


def posterior(args, scratch):
    """Default emcee with the same PSF, in turn with another installation. A chain's length depends on its seed."""
    rows = []
    for name in ("u3_25160_ha", "sami_485885", "ngc2903_hi"):
        given = REAL[name] | ({"beam": "0.65,0.65,0"} if name == "u3_25160_ha" else {})
        cube, pythons = (args.data / "real" / f"{name}.fits").resolve(), [sys.executable]
        pythons += [args.baseline / "bin" / "python"] if args.baseline else []
        seeds = range(args.rounds * (10 if name == "u3_25160_ha" else 1))  # its chains vary most
        commands = [fit_command(cube, scratch / "post", method="emcee", seed=seed, **given)[1:] for seed in seeds]
        runs = [[timed([python, "-P", *command]) for python in pythons] for command in commands]
        seconds, memory = np.transpose(runs)
        times = [f"{one.min():.1f} to {one.max():.1f} s, {most.max():.2f} GB" for one, most in zip(seconds, memory)]
        rows.append([name, *times, *([f"{seconds[1].sum() / seconds[0].sum():.1f}"] if args.baseline else [])])
    print_table(["emcee", "this version", *(["baseline", "ratio"] if args.baseline else [])], rows)


def others(args, scratch):
    """Slits, lenses, a mass model, a recovery test and the plots, from Python, in turn with another installation."""
    pythons = [sys.executable, *([args.baseline.resolve() / "bin" / "python"] if args.baseline else [])]
    script, rows = Path(__file__).resolve().with_name("workloads.py"), []
    for name in JOBS:
        calls = ([python, script, name, args.data.resolve()] for python in pythons)
        seconds = [float(subprocess.check_output(call, cwd=scratch)) for call in calls]
        rows.append([name, *(f"{one:.1f} s" for one in seconds), *(f"{one / seconds[0]:.1f}" for one in seconds[1:])])
    print_table(["job", "this version", *(["baseline", "ratio"] if args.baseline else [])], rows)


def startup(args, scratch):
    make_mock("ifu", 0).cube.write(scratch / "small.fits", overwrite=True)
    command, cache = fit_command(scratch / "small.fits", scratch / "small"), {"NUMBA_CACHE_DIR": str(scratch / "cache")}
    cold, warm = (timed(command, **cache)[0] for _ in range(2))
    plots = timed([part for part in command if part != "--no-plots"], **cache)[0] - warm
    rows = [["--help", timed([*COMMAND, "--help"], 5)[0]], ["a small simplex fit", warm], ["its plots", plots]]
    print_table(["start-up", "seconds"], [[name, f"{s:.2f}"] for name, s in [*rows, ["compiling, once", cold - warm]]])


def survey(args, scratch):
    """A galaxy is right if inc is within 5 degrees, pa within 5, and vrot beyond the first ring within 10%."""
    mocks = {f"galaxy{seed}": make_mock("wallaby", seed, peak_snr=6 + seed % 10) for seed in range(args.galaxies)}
    for name, mock in mocks.items():
        mock.cube.write(scratch / f"{name}.fits", overwrite=True)
    paths, seconds = [scratch / f"{name}.fits" for name in mocks], {}
    for workers in (1, 2):
        seconds[workers], _ = timed(
            [*COMMAND, "survey", *paths, "--out", scratch / f"survey{workers}", "--workers", workers]
        )
    right = 0
    for table in (scratch / "survey2").rglob("rings.ecsv"):
        mock, rings = mocks[table.parent.name], bb.load(table.parent).rings
        right += (
            abs(np.median(rings["inc"]) - mock.truth["inc"]) < 5
            and abs((np.median(rings["pa"]) - mock.truth["pa"] + 180) % 360 - 180) < 5
            and np.nanmedian(np.abs(rings["vrot"] / mock.vrot(rings["radius"]) - 1)[1:]) < 0.1
        )
    row = [len(mocks), right, f"{seconds[1]:.0f}", f"{seconds[2]:.0f}", f"{seconds[1] / seconds[2]:.2f}"]
    print_table(["galaxies", "right", "one worker, s", "two workers, s", "ratio"], [row])


def large(args, scratch):
    rows = []
    for size in (324, 1024):  # tenfold in the data
        outer = 0.7 * size
        disc = bb.Disc(
            rings=160,
            ring_width=outer / 160,
            **{"x0": size / 2 - 1.7, "y0": size / 2 + 1, "vsys": 500, "inc": 60, "pa": 100, "vdisp": 10, "z0": 3},
            vrot=lambda radius: arctan_curve(radius, 200, 30),
            density=lambda radius, outer=outer: np.exp(-1.8 * radius / outer),
        )
        observation = {"pixel_size": 1.5, "channel_width": 5.2, "beam": 9, "peak_snr": 15, "noise": "beam"}
        bb.mock_cube(disc, (87, size, size), clouds=None, seed=1, **observation).write(
            scratch / "large.fits", overwrite=True
        )
        seconds, memory = timed(fit_command(scratch / "large.fits", scratch / "large"))
        rings = bb.load(scratch / "large").rings
        error = np.nanmedian(np.abs(rings["vrot"] / arctan_curve(np.asarray(rings["radius"]), 200, 30) - 1))
        rows.append([f"{size} × {size} × 87", len(rings), f"{seconds:.0f}", f"{memory:.2f}", f"{error:.1%}"])
    print_table(["cube", "rings", "seconds", "GB", "median vrot error"], rows)


def main():
    parser = option_parser(__doc__, galaxies=100, rounds=3)
    parser.add_argument("--peer", type=Path, help="pyBBarolo's virtual environment")
    parser.add_argument("--baseline", type=Path, help="a virtual environment with another version, already run once")
    args = parser.parse_args()
    warnings.simplefilter("ignore", bb.BaroloWarning)
    parts = {"fit": whole_fit} | {
        part.__name__: part for part in (likelihood, posterior, others, startup, survey, large)
    }
    for name, part in parts.items():
        if wanted(name, args):
            with tempfile.TemporaryDirectory() as scratch:
                part(args, Path(scratch))


if __name__ == "__main__":
    main()
