"""Real galaxies observed as if they were distant. It shares no code with the fitted model.

The galaxies are lists of gas clouds: H-alpha velocity fields of the GHASP survey (Epinat et al. 2008), and a simulated
disc of the FIRE project. The README of the reference data has the recipe that is followed here.
"""

from dataclasses import dataclass, replace

import numpy as np
from astropy.io import fits
from scipy import ndimage, optimize, signal, spatial, special

import bayes_barolo as bb

FWHM, LSF_SIGMA, PIXEL, CHANNEL, SIDE, CHANNELS = 0.6, 32.0, 0.125, 35.0, 40, 41  # about those of KMOS at z = 1
FINE = 3  # cells of the fine grid along a pixel
SIGMA_PER_FWHM, LIGHT_SPEED, HALPHA = 1 / 2.35482, 299792.458, 0.656461
FIRE_INCLINATIONS = (35, 42, 50, 56, 62, 68, 74)


@dataclass(frozen=True)
class Clouds:
    """Clouds of equal light. `major` points to the receding side, and `velocity` is in km/s from systemic."""

    major: np.ndarray
    minor: np.ndarray
    velocity: np.ndarray
    inc: float
    inc_error: float

    @property
    def radius(self):
        return np.hypot(self.major, self.minor / np.cos(np.radians(self.inc)))

    def scaled_to(self, half_light):
        factor = half_light / np.median(self.radius)
        return replace(self, major=self.major * factor, minor=self.minor * factor)


def galaxy_names(folder):
    return sorted(path.stem for path in folder.glob("ugc*.npz")) + [f"fire{inc}" for inc in FIRE_INCLINATIONS]


def read_clouds(folder, name, rng, simplified=()):
    """A GHASP galaxy by its name, or the FIRE disc as "fire50", for an inclination of 50 degrees.

    That can be `simplified`: made "thin", or given "Gaussian" random motions of 24 km/s in place of its own.
    """
    if not name.startswith("fire"):
        with np.load(folder / f"{name}.npz") as saved:
            columns = (saved[key].astype(float) for key in ("major", "minor", "velocity"))
            return Clouds(*columns, float(saved["inc"]), float(saved["inc_error"]))
    with np.load(folder / "fire_isolated.npz") as saved:
        some = rng.choice(len(saved["pos"]), 8000, replace=False)
        (x, y, z), (vx, vy, vz) = saved["pos"][some].T, saved["vel"][some].T
    inc, turn = np.radians(float(name[4:])), np.exp(2j * np.pi * rng.random())
    place, speed = (x + 1j * y) * turn, (vx + 1j * vy) * turn
    if "Gaussian" in simplified:
        forwards, order = 1j * place / np.abs(place), np.argsort(np.abs(place))
        rotation = ndimage.uniform_filter1d((speed / forwards).real[order], 200)[np.argsort(order)]
        *random, vz = rng.spawn(1)[0].normal(0, 24, (3, len(z)))
        speed = forwards * rotation + random[0] + 1j * random[1]
    z = z * ("thin" not in simplified)
    minor, velocity = place.imag * np.cos(inc) - z * np.sin(inc), speed.imag * np.sin(inc) + vz * np.cos(inc)
    return Clouds(place.real, minor, velocity, float(name[4:]), 0.0)


def true_kinematics(clouds):
    """V sin i at the half-light radius, and the rms of the clouds about the smooth curve inside one beam."""
    radius = np.maximum(clouds.radius, 1e-6)
    half_light, cosine = np.median(radius), clouds.major / radius

    def curve(values, at):
        speed, knee, slope, _ = values
        return speed * np.tanh(at / half_light / np.exp(knee)) * (1 + slope * np.tanh(at / half_light - 1))

    def misses(values):
        return clouds.velocity - values[3] - curve(values, radius) * cosine

    start = [1.5 * clouds.velocity.std(), -1.0, 0.0, 0.0]
    best = optimize.least_squares(misses, start, loss="soft_l1", f_scale=20.0, x_scale=[100, 1, 1, 10]).x
    left, places = misses(best), np.c_[clouds.major, clouds.minor]
    near = np.flatnonzero(np.abs(radius / half_light - 1) < 0.5)[:: 1 + len(radius) // 2000]
    weights = np.exp(-0.5 * spatial.distance.cdist(places[near], places, "sqeuclidean") / (FWHM * SIGMA_PER_FWHM) ** 2)
    local_mean = weights @ left / weights.sum(1)
    return float(curve(best, half_light)), float(np.sqrt(np.mean((left[near] - local_mean) ** 2)))


def on_the_sky(clouds, pa):
    """East and north, in the clouds' unit."""
    sin, cos = np.sin(np.radians(pa)), np.cos(np.radians(pa))
    return clouds.major * sin + clouds.minor * cos, clouds.major * cos - clouds.minor * sin


def sharp_cube(east, north, velocity, width):
    """The lines of the clouds on the fine grid, with unit total flux. East is to the left."""
    edges = (np.arange(CHANNELS + 1) - CHANNELS / 2) * CHANNEL
    spectra = np.diff(special.ndtr((edges - velocity[:, None]) / width), axis=1)
    column, row = (
        np.floor((sign * axis / PIXEL + SIDE / 2) * FINE).astype(int) for sign, axis in ((-1, east), (1, north))
    )
    inside = (np.minimum(column, row) >= 0) & (np.maximum(column, row) < SIDE * FINE)
    cube = np.zeros((SIDE * FINE, SIDE * FINE, CHANNELS))
    np.add.at(cube, (row[inside], column[inside]), spectra[inside])
    return np.moveaxis(cube, 2, 0) / len(velocity)


def blurred(cube, fwhm, beta=None):
    """Through a Gaussian PSF, or a Moffat one of this `beta`, and binned to pixels."""
    if beta is None:
        sigma = fwhm * SIGMA_PER_FWHM / PIXEL * FINE
        cube = ndimage.gaussian_filter(cube, (0, sigma, sigma), mode="constant")
    else:
        offsets = np.arange(-SIDE * FINE // 2, SIDE * FINE // 2 + 1) * PIXEL / FINE
        psf = (1 + (offsets**2 + offsets[:, None] ** 2) * 4 * (2 ** (1 / beta) - 1) / fwhm**2) ** -beta
        cube = signal.fftconvolve(cube, psf[None] / psf.sum(), "same", axes=(1, 2))
    return cube.reshape(CHANNELS, SIDE, FINE, SIDE, FINE).sum((2, 4))


def as_file(data):
    """As a spectrograph on the ground would write H-alpha at z = 1."""
    header = {
        "CTYPE1": "RA---TAN", "CUNIT1": "deg", "CRVAL1": 150.0, "CRPIX1": SIDE / 2, "CDELT1": -PIXEL / 3600,
        "CTYPE2": "DEC--TAN", "CUNIT2": "deg", "CRVAL2": 2.0, "CRPIX2": SIDE / 2, "CDELT2": PIXEL / 3600,
        "CTYPE3": "WAVE", "CUNIT3": "um", "CRVAL3": 2 * HALPHA, "CRPIX3": (CHANNELS + 1) / 2,
        "CDELT3": 2 * HALPHA * CHANNEL / LIGHT_SPEED, "BUNIT": "W/m2/um", "EQUINOX": 2000.0,
    }  # fmt: skip
    return fits.PrimaryHDU(data.astype(np.float32), fits.Header(header))


def observe(
    folder, name, seed=0, peak_snr=15.0, seeing=False, companion=False, thickness=0.0, partner=None, simplified=()
):
    """The FITS HDU and the truth.

    With `seeing`, the PSF is a Moffat whose FWHM is 8% off (rms). `thickness` is the rms height of the clouds, over the
    half-light radius. A `companion` is another galaxy with 15 to 35% of the light. A `partner` is one of
    about the same size, whose light over this one's lies in the given range.
    """
    rng = np.random.default_rng([seed, *name.encode()])
    half_light, pa, vdisp = FWHM * rng.uniform(0.9, 1.6), rng.uniform(0, 360), rng.uniform(15, 45)
    (dx, dy), vsys = rng.uniform(-PIXEL, PIXEL, 2), rng.uniform(-15, 15)
    fwhm, beta = FWHM * (1 + 0.08 * rng.standard_normal()), rng.uniform(2.2, 4)
    noise = rng.standard_normal((CHANNELS, SIDE, SIDE))
    if partner:  # the pair lies about the middle of the field
        between = half_light * rng.uniform(2, 3) * np.exp(2j * np.pi * rng.random())
        dx, dy = dx + between.real / 2, dy - between.imag / 2
    clouds = read_clouds(folder, name, rng, simplified).scaled_to(half_light)
    vsini, scatter = true_kinematics(clouds)
    heights = thickness * half_light * rng.standard_normal(len(clouds.minor))
    east, north = on_the_sky(replace(clouds, minor=clouds.minor + heights * np.sin(np.radians(clouds.inc))), pa)
    width = np.hypot(vdisp, LSF_SIGMA)
    cube = sharp_cube(east - dx, north + dy, clouds.velocity + vsys, width)
    truth = {"r_half": half_light, "vsini": vsini, "vdisp": float(np.hypot(vdisp, scatter)), "inc": clouds.inc}
    truth |= {"inc_error": clouds.inc_error, "vrot": vsini / np.sin(np.radians(clouds.inc)), "pa": pa, "vsys": vsys}
    truth |= {"x0": (SIDE - 1) / 2 + dx / PIXEL, "y0": (SIDE - 1) / 2 + dy / PIXEL, "fwhm": fwhm if seeing else FWHM}
    if companion or partner:
        others = [other for other in galaxy_names(folder) if other.startswith("ugc") and other != name]
        share, shift = rng.uniform(*partner or (0.15, 0.35)), rng.uniform(-200, 200)
        other = read_clouds(folder, rng.choice(others), rng)
        other = other.scaled_to(half_light * rng.uniform(*(0.7, 1.0) if partner else (0.3, 0.6)))
        place = between if partner else half_light * rng.uniform(1.2, 2) * np.exp(2j * np.pi * rng.random())
        east, north = on_the_sky(other, rng.uniform(0, 360))
        moving = (1 if partner else 0.5) * other.velocity + vsys + shift
        cube = cube + share * sharp_cube(east - dx + place.real, north + dy + place.imag, moving, width)
        truth["companion"] = {"east": place.real, "north": place.imag, "velocity": shift, "share": share}
    cube = blurred(cube, fwhm, beta) if seeing else blurred(cube, FWHM)
    return as_file(cube * peak_snr / cube.max() + noise), truth


def read(hdu, seeing=False):
    """As a user would: with the seeing that was quoted, or with the PSF that is known."""
    beam = FWHM if seeing else bb.GaussianBeam(FWHM)
    return bb.Cube.read(hdu, redshift=1, line="Halpha", lsf_sigma=LSF_SIGMA, beam=beam)
