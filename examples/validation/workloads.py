"""Jobs other than a plain fit, for speed.py to time. It prints the seconds that one takes, after its imports.

python examples/validation/workloads.py NAME DATA
"""

import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import optics
from real_cubes import U3
from scipy.stats import norm, uniform

import bayes_barolo as bb


def through(kind, data):
    observation, options, *_ = optics.make(f"{kind}-clumpy", 0)
    return partial(bb.fit, observation, "emcee", **options)


def u3(data):
    return bb.Cube.read(data / "real" / "u3_25160_ha.fits", **U3 | {"beam": "0.65,0.65,0"})


def mass_model(data):
    disc = bb.mass.ExponentialDisc(log_mass=norm(10.3, 0.3), r_eff=4.5)
    model = bb.mass.Model(disc=disc, halo=bb.mass.NFW(log_mass=uniform(10.5, 2.5), concentration=5))
    return partial(bb.fit, u3(data), "emcee", mass=model)


def recovery(data):
    return partial(bb.fit(u3(data), "laplace").recover, trials=6)


def plots(data):
    return partial(bb.fit(u3(data), "emcee").save_plots, tempfile.mkdtemp(dir="."))


JOBS = {kind: partial(through, kind) for kind in (*optics.SLITS, *optics.LENSES)}
JOBS |= {"mass model": mass_model, "recover": recovery, "save_plots": plots}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    job, start = JOBS[sys.argv[1]](Path(sys.argv[2])), time.perf_counter()
    job()
    print(time.perf_counter() - start)
