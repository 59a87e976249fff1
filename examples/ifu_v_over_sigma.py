"""From the pipeline cube of a clumpy galaxy at z = 1.5 to V/sigma. See docs/ifu-tutorial.md."""

from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.io import fits
from common import ROUGH, arguments

import bayes_barolo as bb

REDSHIFT, PSF, RESOLVING_POWER = 1.5, bb.MoffatBeam(0.6, 3.0), 3800
TRUTH = {"x0": 13.2, "y0": 13.8, "vsys": 20.0, "inc": 55.0, "pa": 230.0, "vdisp": 45.0}
LIGHT_SPEED, HALPHA = 299792.458, 0.656461  # km/s; microns in vacuum


def true_vrot(radius: np.ndarray) -> np.ndarray:
    return 230 * 2 / np.pi * np.arctan(radius / 0.2)


def write_pipeline_cube(path: Path) -> None:
    """Wavelengths in microns, fluxes near 1e-19, a continuum, two sky lines, and a variance extension."""
    channels, size, step, rng = 161, 28, 35.0, np.random.default_rng(4)
    disc = bb.Disc(rings=40, ring_width=0.03, vrot=true_vrot, density=lambda r: np.exp(-r / 0.45), **TRUTH)
    knots = np.array([[0.45, 30, 0.08, 0.15], [0.7, 160, 0.1, 0.15], [0.8, 280, 0.08, 0.1]])
    line = bb.mock_cube(
        disc,
        (channels, size, size),
        pixel_size=0.2,
        channel_width=step,
        central_velocity=0,
        beam=PSF,
        lsf_sigma=LIGHT_SPEED / RESOLVING_POWER / 2.355,
        clouds=300_000,
        knots=knots,
        seed=rng,
    )
    signal = line.data / line.data.max()
    continuum = 0.1 * signal.sum(0) / signal.sum(0).max()
    sky_lines = sum(3 * np.exp(-0.5 * ((line.velocity - v) / 35) ** 2) for v in (-1500, 260))
    noise = np.broadcast_to((1 + sky_lines[:, None, None]) / 12, signal.shape)
    data = signal + continuum + noise * rng.standard_normal(signal.shape)

    observed = HALPHA * (1 + REDSHIFT)
    header = line.cube_hdu(data).header
    header = fits.Header({key: header[key] for key in header if key.startswith(("CT", "CU", "CR", "CD"))})
    header.update(CTYPE3="WAVE", CUNIT3="um", CRPIX3=(channels + 1) / 2, CRVAL3=observed)
    header.update(CDELT3=observed * step / LIGHT_SPEED, BUNIT="erg/s/cm2/Angstrom", OBJECT="clumpy mock")
    extensions = {"DATA": 1e-19 * data, "VARIANCE": (1e-19 * noise) ** 2}
    hdus = [fits.ImageHDU(array, header, name) for name, array in extensions.items()]
    path.parent.mkdir(parents=True, exist_ok=True)
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(path, overwrite=True)


def report(name: str, samples: u.Quantity) -> None:
    low, middle, high = np.percentile(samples.value, [16, 50, 84])
    print(f"{name:16} {middle:.3g} -{middle - low:.2g} +{high - middle:.2g} {samples.unit}".rstrip())


if __name__ == "__main__":
    args = arguments(__doc__, "ifu_v_over_sigma")
    path = args.folder / "pipeline_cube.fits"
    write_pipeline_cube(path)

    cube = bb.Cube.read(path, redshift=REDSHIFT, line="Halpha", beam=PSF, resolving_power=RESOLVING_POWER)
    print(cube.describe(), end="\n\n")

    method, options = ("laplace", ROUGH) if args.quick else ("emcee", {})
    posterior = bb.fit(cube, method, rings=3, ring_width=0.4, seed=1, **options)
    print(posterior, end="\n\n")

    radius = 7 * u.kpc
    report("V at 7 kpc", posterior.v_at(radius))
    report("sigma", posterior.mean_vdisp())
    report("V/sigma", posterior.v_over_sigma(radius))
    report("Vcirc at 7 kpc", posterior.circular_velocity(radius))
    report("Mdyn in 7 kpc", posterior.dynamical_mass(radius))

    posterior.save(args.folder / "fit", overwrite=True)
    if not args.quick:
        posterior.save_plots(args.folder / "fit", overwrite=True)
    truths = TRUTH | {"vrot": true_vrot(np.asarray(posterior.rings["radius"]))}
    posterior.plot_corner(args.folder / "corner.png", names=["vrot", "vdisp", "inc"], truths=truths)
    print(f"Wrote {args.folder / 'corner.png'} and {args.folder / 'fit'}")
