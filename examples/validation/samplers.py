"""emcee against dynesty, and ln Z against direct integration.

python examples/validation/samplers.py [agreement evidence]
"""

import numpy as np
from mocks import make_mock
from scipy import special
from study import option_parser, print_table, run_jobs, wanted

import bayes_barolo as bb


def quantiles(kind, method):
    result = bb.fit(
        make_mock(kind, 0).cube, method, norm="azimuthal", departures="none", workers=1, seed=1, **SETTINGS[method]
    )
    return np.quantile(result.samples, [0.16, 0.5, 0.84], axis=0).tolist()


SETTINGS = {"emcee": {"effective_samples": 2000}, "dynesty": {"live_points": 300}}


def evidence(seed):
    """Two free parameters, so that the integral can be taken on a grid."""
    mock = make_mock("ifu", 0, peak_snr=4)
    options = mock.geometry | {
        "vrot": mock.vrot(np.arange(5) * 0.3 + 0.15),
        "ring_width": 0.3,
        "norm": "azimuthal",
    }
    options["free"] = "vdisp,vsys"
    result = bb.fit(mock.cube, "dynesty", seed=seed, dynamic=seed % 2 == 1, **options)
    likelihood, middle, spread = (
        bb.Likelihood(mock.cube, **options),
        result.samples.mean(0),
        result.samples.std(0),
    )
    first, second = (centre + size * np.linspace(-6, 6, 41) for centre, size in zip(middle, spread))
    values = [likelihood.log_posterior([a, b]) for a in first for b in second]
    exact = special.logsumexp(values) + np.log((first[1] - first[0]) * (second[1] - second[0]))
    return result.log_evidence - exact, result.log_evidence_error


def main():
    args = option_parser(__doc__).parse_args()
    if wanted("agreement", args):
        kinds = ("ifu", "alma")
        jobs = [(kind, method) for method in ("dynesty", "emcee") for kind in kinds]
        done, rows = run_jobs(quantiles, jobs, args.out / "samplers.jsonl", args.workers), []
        for kind in kinds:
            one, other = np.array(done[kind, "emcee"]), np.array(done[kind, "dynesty"])
            ratios = (other[2] - other[0]) / (one[2] - one[0])
            shift = np.abs(other[1] - one[1]) / (one[2] - one[0]) * 2
            rows.append([kind, len(shift), f"{shift.max():.2f}σ", f"{ratios.min():.2f} to {ratios.max():.2f}"])
        print_table(["mock", "parameters", "largest shift of a median", "ratio of widths"], rows)
    if wanted("evidence", args):
        done = run_jobs(evidence, [(seed,) for seed in range(4)], args.out / "evidence.jsonl", args.workers)
        rows = [
            [("static", "dynamic")[seed % 2], f"{gap:+.2f} ± {error:.2f}"] for (seed,), (gap, error) in done.items()
        ]
        print_table(["dynesty", "ln Z less the integral"], rows)


if __name__ == "__main__":
    main()
