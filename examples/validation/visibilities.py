"""Fits to visibilities: GHASP galaxies in [CII] beside their CLEANed cubes, a check against WSClean, and the speed.

python examples/validation/visibilities.py [galaxies] [wsclean] [speed] [--galaxies 27] [--draws 1]
"""

import resource
import shutil
import subprocess
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import visibility_mocks as mocks
from astropy.io import fits
from nature_mocks import galaxy_names
from study import option_parser, print_table, run_jobs, wanted

import bayes_barolo as bb

CII = {"redshift": mocks.REDSHIFT, "line": "CII"}
KNOWN_INC = 5.5  # degrees: the survey's own error, above which its inclination is no truth to judge by


def fit_one(data, name, kind, draw):
    arrays, truth = mocks.observe(data / "nature", name, draw)
    vis = bb.Visibilities(**arrays, **CII)
    observed, start = vis if kind == "visibilities" else vis.restored(), time.process_time()
    post = bb.fit(observed, "laplace", workers=1)
    seconds = time.process_time() - start
    vrot, vdisp, inc = (
        np.array([np.interp(truth["r_half"], post.profile_radius, row) for row in post.profiles[quantity]])
        for quantity in ("vrot", "vdisp", "inc")
    )
    found = {
        "vsini": vrot * np.sin(np.radians(inc)),
        "vdisp": vdisp,
        "inc": inc,
        "flux": post.flux().to_value("Jy km/s"),
    }
    doubt = truth["inc_error"] * np.random.default_rng(0).standard_normal(len(inc))
    outcome = {"seconds": seconds, "verdict": post.verdict, "beam": vis.beam.fwhm}
    for quantity, samples in found.items():
        if quantity != "inc" or truth["inc_error"] < KNOWN_INC:
            error, rank = np.median(samples) - truth[quantity], samples + (doubt if quantity == "inc" else 0)
            scale = 1 if quantity == "inc" else 100 / truth[quantity]
            outcome[quantity] = [float(error * scale), float(np.mean(rank < truth[quantity]))]
    return outcome


def cell(outcomes, quantity):
    """The shares of 68% and 95% intervals that hold the truth; the median error; the 68th percentile of its size."""
    errors, ranks = np.transpose([one[quantity] for one in outcomes if quantity in one])
    held, unit = [np.mean(np.abs(ranks - 0.5) < share / 2) for share in (0.68, 0.95)], "°" if quantity == "inc" else "%"
    return (
        f"{held[0]:.2f}, {held[1]:.2f}; {np.median(errors):+.1f}{unit}; {np.quantile(np.abs(errors), 0.68):.1f}{unit}"
    )


def galaxies(args):
    names = [name for name in galaxy_names(args.data / "nature") if name.startswith("ugc")][: args.galaxies]
    kinds, rows = ("visibilities", "CLEANed cube"), []
    jobs = [(name, kind, draw) for kind in kinds for draw in range(args.draws) for name in names]
    outcomes = run_jobs(partial(fit_one, args.data), jobs, args.out / "visibilities.jsonl", args.workers)
    for kind in kinds:
        own = [outcomes[job] for job in jobs if job[1] == kind]
        cells = [cell(own, quantity) for quantity in ("vsini", "vdisp", "inc", "flux")]
        rows.append([kind, *cells, f"{np.median([one['seconds'] for one in own]):.1f} s"])
    print_table([f"{len(names)} galaxies", "V sin i", "vdisp", "inc", "flux", "CPU time"], rows)


def against_wsclean(args):
    """The dirty image of all the channels of a real VLA measurement set."""
    with tempfile.TemporaryDirectory() as folder:
        shutil.unpack_archive(next((args.data / "visibilities").glob("day2*.tar.gz")), folder, filter="data")
        real = f"{folder}/day2_TDEM0003_10s_norx_1src_1spw.ms"
        vis = bb.Visibilities.read(real, rest="36.308 GHz", continuum=False, size=26)
        side = str(vis.shape[1] + 1)  # it is even, with the phase centre one pixel further on
        flags = f"-j 1 -quiet -weight natural -no-update-model-required -padding 3 -scale {vis.pixel_size}asec".split()
        subprocess.run(["wsclean", *flags, "-name", f"{folder}/w", "-size", side, side, real], check=True)
        theirs, ours = fits.getdata(f"{folder}/w-dirty.fits")[0, 0, 1:, 1:].ravel(), vis.data.mean(0).ravel()
    row = [f"{np.corrcoef(ours, theirs)[0, 1]:.4f}", f"{ours @ theirs / (theirs @ theirs):.4f}"]
    print_table(["correlation with WSClean's image", "our flux over its"], [row])


def write_large(path):
    rng = np.random.default_rng(0)
    u, v = mocks.baselines(rng, antennas=45, times=1011)
    part = {
        "u": u,
        "v": v,
        "frequencies": mocks.channel_frequencies(50),
        "data": mocks.complex_noise(rng, (len(u), 50)),
    }
    mocks.write_measurement_set(path, [part | {"time": mocks.MJD + np.linspace(0, 0.1, len(u))}], frame="TOPO")


def read_large(path):
    start = time.process_time()
    bb.Visibilities.read(path, centre=(150.0003, 2.0), **CII)
    return [
        f"{time.process_time() - start:.0f} s",
        f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.1f} GB",
    ]


def speed(_):
    with tempfile.TemporaryDirectory() as folder:
        for step in (write_large, read_large):
            with ProcessPoolExecutor(1) as pool:  # a process for each, so that the memory is the reader's own
                row = pool.submit(step, f"{folder}/large.ms").result()
    print_table(["CPU time for a million rows of 50 channels", "memory"], [row])


def main():
    args = option_parser(__doc__, galaxies=27, draws=1).parse_args()
    for name, study in (("galaxies", galaxies), ("wsclean", against_wsclean), ("speed", speed)):
        if wanted(name, args):
            study(args)


if __name__ == "__main__":
    main()
