"""What each chosen constant of the likelihood is worth: the same fits, with its term switched off.

python examples/validation/ablation.py [galaxies cubes] [--draws 1]

The real galaxies of nature.py have a truth to compare with. The real cubes have none, so they show how far a fit moves.
"""

from contextlib import nullcontext
from functools import partial
from unittest.mock import patch

import nature
import numpy as np
from nature_mocks import galaxy_names
from real_cubes import REAL
from study import option_parser, print_table, run_jobs, wanted

import bayes_barolo as bb

WITHOUT = {
    "nothing": nullcontext,
    "streaming": partial(patch, "bayes_barolo.likelihood.discrepancy._STREAMING", 0.0),
    "tempering": partial(patch, "bayes_barolo.likelihood.term._DIRECTIONS", np.inf),
}
PEAK_SNR = {"faint": 4, "known PSF": 15, "bright": 60}


def galaxy(args, without, case, name, draw):
    with WITHOUT[without]():
        return nature.fit_one(args, case, "posterior", name, draw)


def cube(args, without, name):
    """The median and the error of each parameter of the disc."""
    with WITHOUT[without]():
        post = bb.fit(args.data / "real" / f"{name}.fits", "laplace", workers=1, **REAL[name])
    low, middle, high = np.quantile(post.samples[:, : post.base_parameters], [0.16, 0.5, 0.84], axis=0)
    return [middle.tolist(), ((high - low) / 2).tolist()]


def galaxies(args):
    names, rows = [name for name in galaxy_names(args.data / "nature") if name.startswith("ugc")], []
    for case, snr in PEAK_SNR.items():
        for without in WITHOUT:
            jobs = [(without, case, name, draw) for draw in range(args.draws) for name in names]
            done = run_jobs(partial(galaxy, args), jobs, args.out / "ablation.jsonl", args.workers).values()
            fitted = [one for one in done if "error" not in one]
            rows.append([snr, without, *(nature.cell(fitted, quantity, True) for quantity in nature.QUANTITIES)])
    print_table(["peak S/N", "without", "V sin i", "vrot", "vdisp", "inc"], rows)


def cubes(args):
    rows = []
    for name in REAL:
        jobs = [(without, name) for without in WITHOUT]
        done = run_jobs(partial(cube, args), jobs, args.out / "ablation-cubes.jsonl", args.workers).values()
        (middle, error), *others = map(np.array, done)
        changes = [f"{np.max(abs(new - middle) / error):.1f}σ, {np.median(width / error):.2f}" for new, width in others]
        rows.append([name, *changes])
    print("Each cell: the largest shift of a median, and the median ratio of the errors.\n")
    print_table(["cube", *(f"without {without}" for without in list(WITHOUT)[1:])], rows)


if __name__ == "__main__":
    arguments = option_parser(__doc__, draws=1).parse_args()
    for part in (galaxies, cubes):
        if wanted(part.__name__, arguments):
            part(arguments)
