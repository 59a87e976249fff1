"""Sample the posterior of a mock galaxy, and draw its corner plot with the true values."""

import numpy as np
from common import GEOMETRY, ROUGH, VDISP, arguments, mock_galaxy, true_vrot

import bayes_barolo as bb

if __name__ == "__main__":
    args = arguments(__doc__, "corner_plot")
    method, options = ("laplace", ROUGH) if args.quick else ("emcee", {})
    posterior = bb.fit(mock_galaxy(), method, rings=3, ring_width=0.4, norm="azimuthal", seed=1, **options)
    print(posterior)

    truths = {"vrot": true_vrot(np.asarray(posterior.rings["radius"])), "vdisp": VDISP, **GEOMETRY}
    names = ["vrot", "vdisp"] if args.quick else None
    posterior.plot_corner(args.folder / "corner.png", names=names, truths=truths)
    print(f"Wrote {args.folder / 'corner.png'}")
