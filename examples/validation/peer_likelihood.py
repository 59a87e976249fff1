"""Times one likelihood call of pyBBarolo 1.8's BayesianBBarolo. speed.py runs this in pyBBarolo's own venv."""

import json
import sys
import time

import numpy as np
from pyBBarolo.bayesian import BayesianBBarolo


def main(case):
    fit = BayesianBBarolo(case["path"])
    fit.init(radii=np.array(case["radii"]), **case["values"])
    fit.set_options(mask="SEARCH", norm="AZIM", linear=case["linear"], outfolder=case["scratch"], threads=1)
    fit._setup(["vrot", "vdisp"])
    vector = np.array([case["values"][name] for name in ("vrot", "vdisp") for _ in case["radii"]], dtype=float)
    seconds = []
    for _ in range(15):
        start = time.perf_counter()
        value = fit._log_likelihood(vector)
        seconds.append(time.perf_counter() - start)
    assert np.isfinite(value)
    print(f"\nSECONDS {np.median(seconds)}")


if __name__ == "__main__":
    main(json.loads(sys.argv[1]))
