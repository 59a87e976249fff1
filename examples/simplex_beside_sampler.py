"""Fit one galaxy by the paper's method and with a sampler, and put their errors side by side."""

from common import GEOMETRY, ROUGH, arguments, mock_galaxy

import bayes_barolo as bb

if __name__ == "__main__":
    args = arguments(__doc__, "simplex_beside_sampler")
    cube = mock_galaxy()
    model = {"rings": 3, "ring_width": 0.4, "free": "vrot,vdisp", **GEOMETRY}

    classic = bb.fit(cube, **model)
    method, options = ("laplace", ROUGH) if args.quick else ("emcee", {})
    posterior = bb.fit(cube, method, norm="azimuthal", seed=1, **model, **options)

    comparison = bb.compare(classic, posterior)
    print(comparison)
    print("Wrote", *comparison.save(args.folder, overwrite=True))
