"""Does the rotation curve flatten, or rise as a solid body? Let the evidence choose."""

import numpy as np
from common import GEOMETRY, ROUGH, VDISP, arguments, mock_galaxy
from scipy import stats

import bayes_barolo as bb


def solid_body(radius: np.ndarray, slope: float) -> np.ndarray:
    return slope * radius


if __name__ == "__main__":
    args = arguments(__doc__, "model_choice")
    cube = mock_galaxy(peak_snr=8)

    # Both runs must see the same data: keep the cube, the mask and the rings the same.
    shared = {"rings": 3, "ring_width": 0.4, "norm": "azimuthal", "vdisp": VDISP, "seed": 1, **GEOMETRY}

    shared["free"] = "vrot,vdisp"
    if args.quick:
        shared |= {"free": "vrot", "live_points": 25, "dlogz": 1.0, **ROUGH}

    # An evidence depends on the priors, so make them what you would have believed beforehand.
    rising = bb.Curve(solid_body, priors={"slope": stats.uniform(0, 1000)}, units={"slope": "km/s/arcsec"})
    runs = [bb.fit(cube, "dynesty", curves={"vrot": curve}, **shared) for curve in ("arctan", rising)]

    comparison = bb.compare(*runs, labels=["arctan", "solid"])
    print(comparison)
    ratio, error = comparison.log_evidence_ratio()
    print(f"ln of the odds for a curve that flattens: {ratio:.1f} +/- {error:.1f}")
    print("Wrote", *comparison.save(args.folder, overwrite=True))
