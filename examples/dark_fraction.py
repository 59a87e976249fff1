"""From a cube to a dark-matter fraction: a mock galaxy at z = 1.5, weighed with a disc and a halo."""

import astropy.units as u
import numpy as np
from common import GEOMETRY, ROUGH, VDISP, arguments
from scipy.stats import norm, uniform

import bayes_barolo as bb

args = arguments(__doc__, "dark_fraction")

truth = bb.mass.Model(
    disc=bb.mass.ExponentialDisc(log_mass=10.6, r_eff=6 * u.kpc),
    halo=bb.mass.NFW(log_mass=12.1, concentration=4),
    redshift=1.5,
)
gas = bb.Disc(
    rings=50,
    ring_width=0.03,
    vrot=lambda radius: truth.rotation_velocity(radius * u.arcsec, VDISP, scale_length=0.45 * u.arcsec),
    vdisp=VDISP,
    density=lambda radius: np.exp(-radius / 0.45),
    **GEOMETRY,
)
cube = bb.mock_cube(gas, (25, 24, 24), pixel_size=0.2, channel_width=40, beam=0.6, lsf_sigma=30, peak_snr=25, seed=1)

# What photometry knows of the stars, and little of the halo.
model = bb.mass.Model(
    disc=bb.mass.ExponentialDisc(log_mass=norm(10.7, 0.2), r_eff=6 * u.kpc),
    halo=bb.mass.NFW(log_mass=uniform(11.3, 1.4), concentration=4),
    redshift=1.5,
)
method, options = ("laplace", ROUGH) if args.quick else ("emcee", {})
post = bb.fit(cube, method, mass=model, **options)
rings = bb.fit(cube, "laplace", **options)

low, middle, high = np.quantile(post.dark_matter_fraction().value, [0.16, 0.5, 0.84])
print(f"dark fraction at Re: {middle:.2f} ({low:.2f} to {high:.2f}); the truth is {truth.dark_matter_fraction():.2f}")
args.folder.mkdir(parents=True, exist_ok=True)
post.plot_mass_model(args.folder / "mass_model.png", rings=rings)
