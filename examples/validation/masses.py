"""How often the dark fraction's interval holds the truth, for H-alpha, for CO, and for both at once.

python examples/validation/masses.py [plain mixed] [--mocks 60] [--joint 20]

The galaxies are drawn from the fit's priors, at z = 1.5. Their curves come from the formulae below, not the package.
"""

import time

import numpy as np
from astropy.cosmology import Planck18
from mocks import draw_truth
from rough_mocks import draw_galaxy, observe
from scipy import special, stats
from study import option_parser, print_table, rms, run_jobs, wanted

import bayes_barolo as bb

REDSHIFT, CONCENTRATION, G = 1.5, 4.0, 4.30091e-6
KPC = Planck18.kpc_proper_per_arcmin(REDSHIFT).value / 60
DISC, HALO = stats.norm(10.7, 0.2), stats.uniform(11.3, 1.4)
TRAITS = {"plain": (), "mixed": ("thick", "gradient", "clumps")}


def squared_speeds(radius, log_disc, log_halo, scale):
    """Of a Freeman disc and an NFW halo, at `radius` in kpc."""
    y = np.maximum(radius, 1e-6) / (2 * scale)
    disc = 2 * G * 10**log_disc / scale * y**2 * (special.i0(y) * special.k0(y) - special.i1(y) * special.k1(y))
    r200 = np.cbrt(G * 10**log_halo / (100 * (Planck18.H(REDSHIFT).value / 1e3) ** 2))
    within, whole = (np.log1p(x) - x / (1 + x) for x in (CONCENTRATION * 2 * y * scale / r200, CONCENTRATION))
    return disc, G * 10**log_halo * within / whole / (2 * y * scale)


def make(name, seed):
    """The two cubes, their galaxies, the mass model to fit, and the true dark fraction at Re."""
    rng = np.random.default_rng([seed, 15])
    truth, masses = draw_truth("ifu", rng), (DISC.rvs(random_state=rng), HALO.rvs(random_state=rng))
    scale, cubes, galaxies = truth["rd"] * KPC, [], []
    for changes, own in (({}, {}), ({"beam": 0.5, "lsf_sigma": 0, "noise": "beam"}, {"vdisp": 0.55, "rd": 0.8})):
        galaxy = draw_galaxy("ifu", TRAITS[name], rng, truth | {key: truth[key] * own[key] for key in own})

        def rotation(radius, galaxy=galaxy):
            vdisp = galaxy.vdisp(radius)
            slope = np.log(galaxy.vdisp(1.001 * radius) / vdisp) / np.log(1.001)
            held_up = vdisp**2 * (radius / galaxy.truth["rd"] - 2 * slope)
            return np.sqrt(np.maximum(sum(squared_speeds(radius * KPC, *masses, scale)) - held_up, 0))

        galaxy.curve = rotation
        cubes.append(observe("ifu", [galaxy], 15, rng, **changes))
        galaxies.append(galaxy)
    disc = bb.mass.ExponentialDisc(log_mass=DISC, r_eff=1.678 * scale)
    model = bb.mass.Model(redshift=REDSHIFT, disc=disc, halo=bb.mass.NFW(log_mass=HALO, concentration=CONCENTRATION))
    stars, dark = squared_speeds(1.678 * scale, *masses, scale)
    return cubes, galaxies, model, dark / (stars + dark)


def fit_one(name, tracers, seed):
    cubes, galaxies, model, fraction = make(name, seed)
    chosen = {"H-alpha": [0], "CO": [1], "both": [0, 1], "free rings": [0]}[tracers]
    start, mass = time.process_time(), None if tracers == "free rings" else model
    post = bb.fit([cubes[k] for k in chosen], "laplace", mass=mass, seed=seed, workers=1)
    outcome = {"seconds": time.process_time() - start, "warnings": post.warnings, "vdisp": []}
    for k, one in zip(chosen, post.tracers or [post]):
        outcome["vdisp"].append(float(np.median(one["vdisp"]) / galaxies[k].vdisp(one.reference_radius) - 1))
    if mass:
        outcome["fraction"] = [
            fraction,
            *np.quantile(post.dark_matter_fraction().value, [0.025, 0.16, 0.5, 0.84, 0.975]),
        ]
    return outcome


def row(outcomes):
    seconds = f"{np.mean([one['seconds'] for one in outcomes]):.1f}"
    errors = ", ".join(f"{np.median(e):+.0%} ± {rms(e):.0%}" for e in np.transpose([one["vdisp"] for one in outcomes]))
    if "fraction" not in outcomes[0]:
        return [len(outcomes), "", "", "", errors, seconds]
    truth, outer_low, low, value, high, outer_high = np.transpose([one["fraction"] for one in outcomes])
    held = [np.mean((a <= truth) & (truth <= b)) for a, b in ((low, high), (outer_low, outer_high))]
    missed = f"{np.mean(value - truth):+.3f} ± {rms(value - truth):.3f}"
    return [len(outcomes), "{:.2f} / {:.2f}".format(*held), missed, f"{np.median(high - low) / 2:.3f}", errors, seconds]


def main():
    args, rows = option_parser(__doc__, mocks=60, joint=20).parse_args(), []
    for name in (name for name in TRAITS if wanted(name, args)):
        counts = [("H-alpha", args.mocks)]
        counts += [(tracers, args.joint) for tracers in ("H-alpha", "CO", "both", "free rings") if name == "plain"]
        for tracers, count in counts:
            jobs = [(name, tracers, seed) for seed in range(count)]
            done = run_jobs(fit_one, jobs, args.out / f"masses-{name}.jsonl", args.workers)
            rows.append([name, tracers, *row(list(done.values()))])
    print_table(["case", "fitted", "mocks", "68% / 95%", "error", "half-width", "error of vdisp", "seconds"], rows)


if __name__ == "__main__":
    main()
