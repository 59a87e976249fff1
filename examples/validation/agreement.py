"""Whether each real cube gives the same answer every time: laplace with three seeds beside a default emcee fit.

python examples/validation/agreement.py [CUBE ...]

It also draws the manual's pictures of these fits, into --out.
"""

import time
from functools import partial

import numpy as np
from real_cubes import REAL
from study import option_parser, print_table, run_jobs, wanted

import bayes_barolo as bb

RUNS = (("emcee", 0), ("laplace", 0), ("laplace", 1), ("laplace", 2))


def fit_one(args, name, method, seed):
    path, start = args.data / "real" / f"{name}.fits", time.process_time()
    post = bb.fit(path, method, seed=seed, workers=1, **REAL[name])
    seconds = time.process_time() - start
    if method == "emcee":
        post.save_plots(args.out / name, overwrite=True)
        bb.compare(bb.fit(path, workers=1, **REAL[name]), post).plot(args.out / name / "comparison.png")
    physical = [i for i, one in enumerate(post.names[: post.base_parameters]) if one != "clumpiness"]
    ends = np.quantile(post.samples[:, physical], [0.16, 0.5, 0.84], axis=0)
    return {"ends": ends.tolist(), "seconds": seconds, "rough": any("effective sample" in one for one in post.warnings)}


def main():
    args, rows = option_parser(__doc__).parse_args(), []
    for name in (name for name in REAL if wanted(name, args)):
        jobs = [(name, *run) for run in RUNS]
        chain, *quick = run_jobs(
            partial(fit_one, args), jobs, args.out / f"agreement-{name}.jsonl", args.workers
        ).values()
        (low, middle, high), (lows, middles, highs) = (
            np.array(chain["ends"]),
            np.stack([one["ends"] for one in quick], 1),
        )
        shift, ratios = np.max(2 * np.abs(middles - middle) / (high - low)), (highs - lows) / (high - low)
        seconds = f"{chain['seconds']:.0f}", f"{np.median([one['seconds'] for one in quick]):.0f}"
        rows.append(
            [
                name,
                f"{shift:.2f}σ",
                f"{ratios.min():.2f} to {ratios.max():.2f}",
                sum(one["rough"] for one in quick),
                *seconds,
            ]
        )
    print_table(["cube", "largest shift", "widths", "warned", "emcee, s", "laplace, s"], rows)


if __name__ == "__main__":
    main()
