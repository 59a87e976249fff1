"""Whether each real cube gives the same answer every time: default emcee fits with five seeds.

python examples/validation/agreement.py [CUBE ...] [--seeds 5] [--method emcee]

It also draws the plots of the first seed's fit, into --out.
"""

from functools import partial

import numpy as np
from real_cubes import REAL
from study import option_parser, print_table, run_jobs, wanted

import bayes_barolo as bb


def fit_one(args, name, method, seed):
    path = args.data / "real" / f"{name}.fits"
    post = bb.fit(path, method, seed=seed, workers=1, **REAL[name])
    if seed == 0:
        post.save_plots(args.out / name, overwrite=True)
        bb.compare(bb.fit(path, workers=1, **REAL[name]), post).plot(args.out / name / "comparison.png")
    ends = np.quantile(post.samples[:, : post.base_parameters], [0.16, 0.5, 0.84], axis=0)
    return {"ends": ends.tolist(), "converged": post.statistics.get("converged", False)}


def main():
    parser = option_parser(__doc__, seeds=5)
    parser.add_argument("--method", default="emcee")
    args, rows = parser.parse_args(), []
    names = [name for name in REAL if wanted(name, args)]
    jobs = [(name, args.method, seed) for name in names for seed in range(args.seeds)]
    done = run_jobs(partial(fit_one, args), jobs, args.out / "agreement.jsonl", args.workers)
    for name in names:
        fits = [done[job] for job in jobs if job[0] == name]
        lows, middles, highs = np.stack([one["ends"] for one in fits], axis=1)
        sigmas = (highs - lows) / 2
        spread, widths = np.max(np.ptp(middles, axis=0) / sigmas.mean(0)), sigmas / sigmas.mean(0)
        converged = sum(one["converged"] for one in fits)
        rows.append([name, f"{spread:.2f}σ", f"{widths.min():.2f} to {widths.max():.2f}", f"{converged}/{len(fits)}"])
    print_table(["cube", "largest difference of two medians", "errors, over their mean", "converged"], rows)


if __name__ == "__main__":
    main()
