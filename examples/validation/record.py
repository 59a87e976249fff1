"""A record of the ring tables of every reference cube, to show what a change to the code does to results.

python examples/validation/record.py [CUBE ...] --out BEFORE
python examples/validation/record.py [CUBE ...] --out AFTER --against BEFORE

A shift is in units of the earlier fit's error. Two records that differ only in --seed give the Monte-Carlo error.
"""

import json
import time
from functools import partial
from pathlib import Path

import numpy as np
from real_cubes import REAL
from study import option_parser, print_table, run_jobs, wanted

import bayes_barolo as bb

QUANTITIES = ("vrot", "vdisp", "inc", "pa")
SLIT = {"redshift": 2, "line": "Halpha"}


def truths(data, folder):
    return json.loads((data / folder / "truth.json").read_text())


def cases(data):
    """Each cube's name, as folder/stem, and the methods that can fit it."""
    names = [f"real/{name}" for name in REAL]
    names += [f"{folder}/{name}" for folder in ("mock", "rough", "flawed", "optics") for name in truths(data, folder)]
    return [(name, method) for name in names for method in ("simplex", "laplace")[name.startswith("optics") :]]


def cube_and_options(data, name):
    folder, stem = name.split("/")
    (path,) = (data / folder).glob(f"{stem}.fits*")
    if folder == "real":
        return path, REAL[stem]
    truth = truths(data, folder)[stem]
    if stem.startswith("slit"):
        optics = {key: truth[key] for key in ("width", "beam", "lsf_sigma", "drift")}
        return bb.Slit.read(path, pa=truth["slit_pa"], **optics, **SLIT), {"inc": truth["inc"], "pa": truth["pa"]}
    options = truth["options"] if folder == "flawed" else {"lsf_sigma": truth["lsf_sigma"]}
    if stem.startswith("lens"):
        options["lens"] = bb.Lens.read(*(data / f"{name}_{axis}.fits" for axis in "xy"), scale=truth["scale"])
    return path, options


def fit_one(args, name, method):
    (cube, options), start = cube_and_options(args.data, name), time.process_time()
    try:
        result = bb.fit(cube, method, seed=args.seed, workers=1, **options)
    except bb.BaroloError as error:
        return {"error": str(error)}
    rings = result.rings
    outcome = {"seconds": time.process_time() - start, "radius": rings["radius"].tolist(), "warnings": result.warnings}
    for quantity in (one for one in QUANTITIES if f"{one}_lo" in rings.colnames):
        outcome[quantity] = [rings[quantity + end].tolist() for end in ("_lo", "", "_hi")]
    return outcome | {"verdict": getattr(result, "verdict", None)}


def changes(old, new):
    """Over the rings and quantities, at the earlier radii: the shifts in errors, and the ratios of the errors."""
    shifts, ratios = [], []
    for quantity in (one for one in QUANTITIES if one in old and one in new):
        low, middle, high = np.array(old[quantity])
        lower, moved, upper = (np.interp(old["radius"], new["radius"], values) for values in new[quantity])
        shift = (moved - middle + 180) % 360 - 180 if quantity == "pa" else moved - middle
        with np.errstate(all="ignore"):
            shifts, ratios = [*shifts, *np.abs(2 * shift / (high - low))], [*ratios, *(upper - lower) / (high - low)]
    return (np.array(values)[np.isfinite(values)] for values in (shifts, ratios))


def row(old, new):
    if "error" in old or "error" in new:
        return ["refused" if "error" in one else "fitted" for one in (old, new)] + [""] * 3
    shifts, ratios = changes(old, new)
    said = [f"{one['verdict'] or ''} {len(one['warnings'])}".strip() for one in (old, new)]
    return [
        f"{np.median(shifts):.2f}" if len(shifts) else "",
        f"{shifts.max(initial=0):.2f}",
        f"{np.median(ratios):.2f}" if len(ratios) else "",
        " to ".join(dict.fromkeys(said)),
        f"{old['seconds']:.1f} to {new['seconds']:.1f}",
    ]


def main():
    parser = option_parser(__doc__, seed=0)
    parser.add_argument("--against", type=Path, help="the --out of an earlier run")
    parser.add_argument("--method", choices=("simplex", "laplace"), help="only this one")
    args = parser.parse_args()
    jobs = [job for job in cases(args.data) if wanted(job[0], args) and args.method in (None, job[1])]
    new = run_jobs(partial(fit_one, args), jobs, args.out / "record.jsonl", args.workers)
    if args.against:
        old = {tuple(job): one for job, one in map(json.loads, (args.against / "record.jsonl").open())}
        header = ["cube", "method", "median shift", "largest shift", "errors", "verdict, warnings", "seconds"]
        print_table(header, [[*job, *row(old[job], new[job])] for job in jobs if job in old])


if __name__ == "__main__":
    main()
