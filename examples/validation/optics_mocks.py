"""Thin discs seen through lenses and slits. They are ray-traced point by point, with none of the package's renderer."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, signal, special

import bayes_barolo as bb

SIGMA = 1 / 2.3548  # over FWHM
LENSES = {  # Einstein radius, the source's distance from the lens, scale length, pixel, beam, lsf_sigma
    "arc": (2.0, 0.55, 0.12, 0.125, 0.6, 32.0),
    "ring": (0.9, 0.1, 0.1, 0.06, 0.29, 0.0),
    "dirty": (2.0, 0.55, 0.12, 0.125, 0.6, 0.0),
}
SLITS = {  # scale length, width, beam, lsf_sigma, drift
    "slit": (0.45, 0.7, 0.6, 35.0, 0.0),
    "shutter": (0.15, 0.2, 0.1, 35.0, 500.0),
    "grism": (0.15, None, 0.15, 50.0, 1100.0),
}


@dataclass(frozen=True)
class ThinDisc:
    size: float  # the scale length, arcsec
    inc: float
    pa: float
    speed: float
    vdisp: float
    vsys: float
    clumps: np.ndarray  # (clump, [along, across, peak]), in the disc's plane

    @classmethod
    def random(cls, rng, size, clumpy=False):
        radius, angle = size * rng.uniform(0.5, 2.5, 4), rng.uniform(0, 2 * np.pi, 4)
        clumps = np.c_[radius * np.cos(angle), radius * np.sin(angle), rng.uniform(0.4, 1.2, 4) * clumpy]
        return cls(size, *rng.uniform([45, 0, 180, 30, -15], [70, 360, 280, 60, 15]), clumps)

    def vrot(self, radius):
        return self.speed * 2 / np.pi * np.arctan(radius / (0.4 * self.size))

    def as_disc(self, x0, y0):
        """Without its clumps."""
        values = {"inc": self.inc, "pa": self.pa, "vrot": self.vrot, "vdisp": self.vdisp, "vsys": self.vsys}
        rings = {"rings": 100, "ring_width": self.size / 25, "density": lambda radius: np.exp(-radius / self.size)}
        return bb.Disc(x0=x0, y0=y0, **values, **rings)

    def gas(self, east, north):
        """Surface brightness and velocity."""
        pa, inc = np.radians([self.pa, self.inc])
        along, across = east * np.sin(pa) + north * np.cos(pa), (east * np.cos(pa) - north * np.sin(pa)) / np.cos(inc)
        radius = np.hypot(along, across) + 1e-9
        light = np.exp(-radius / self.size) * (radius < 4 * self.size)
        for x, y, peak in self.clumps:
            light += peak * np.exp(-((along - x) ** 2 + (across - y) ** 2) / (2 * (0.25 * self.size) ** 2))
        return light, self.vsys + self.vrot(radius) * np.sin(inc) * along / radius

    def cube(self, east, north, velocity, lsf_sigma):
        light, middle = self.gas(east, north)
        edges = np.r_[velocity, 2 * velocity[-1] - velocity[-2]] - (velocity[1] - velocity[0]) / 2
        below = special.ndtr((edges[:, None, None] - middle) / np.hypot(self.vdisp, lsf_sigma))
        return light * np.diff(below, axis=0)


@dataclass(frozen=True)
class Isothermal:
    """A cored isothermal sphere in an external shear, at (east, north)."""

    einstein: float
    east: float = 0.0
    north: float = 0.0
    shear: float = 0.08

    def __call__(self, east, north):
        x, y = east - self.east, north - self.north
        pull = self.einstein / np.sqrt(x**2 + y**2 + 0.05**2)
        return x * (pull + self.shear), y * (pull - self.shear)


def _centres(count, step):
    return (np.arange(count) - (count - 1) / 2) * step


def lensed(kind, seed, clumpy=False, snr=15.0, pixels=64, deflects=True):
    """The cube, the deflection, the disc and its magnification. A ring's noise is correlated by the beam."""
    rng, (einstein, impact, size, pixel, beam, lsf_sigma) = np.random.default_rng(seed), LENSES[kind]
    disc, turn = ThinDisc.random(rng, size if deflects else 3 * size, clumpy), rng.uniform(0, 2 * np.pi)
    towards = np.array([np.sin(turn), np.cos(turn)]) * deflects
    lens, source = Isothermal(einstein * deflects, shear=0.08 * deflects), impact * towards
    east, north = np.meshgrid(-_centres(5 * pixels, pixel / 5), _centres(5 * pixels, pixel / 5))
    rays = np.array([east, north]) - lens(east, north) - source[:, None, None]
    velocity = _centres(31, 35.0)
    sharp = disc.cube(*rays, velocity, lsf_sigma)
    plain = disc.gas(*np.meshgrid(*[_centres(500, disc.size / 50)] * 2))[0].sum() * (disc.size / 50) ** 2
    magnification = disc.gas(*rays)[0].sum() * (pixel / 5) ** 2 / plain
    width = beam * SIGMA / pixel * np.array([0, 1, 1])
    data = ndimage.gaussian_filter(sharp, 5 * width, mode="constant").reshape(-1, pixels, 5, pixels, 5).mean((2, 4))
    if kind == "dirty":
        data, beam = _with_sidelobes(data, beam, pixel)
    noise = ndimage.gaussian_filter(rng.normal(size=data.shape), width / np.sqrt(2) * (kind == "ring"), mode="wrap")
    data += noise / noise.std() * data.max() / snr
    cube = bb.Cube.from_arrays(data, velocity=velocity, pixel_size=pixel, beam=beam, lsf_sigma=lsf_sigma, name=kind)
    return cube, lens, disc, magnification


def _with_sidelobes(data, fwhm, pixel):
    """Data that a Gaussian beam has blurred, and their beam: with an uneven trough of up to 7% and a ring beyond."""
    east, north = np.meshgrid(*[_centres(49, pixel)] * 2)
    radius, angle = np.hypot(east, north) / fwhm, np.arctan2(north, east)
    trough, ring = (np.exp(-(((radius - middle) / 0.25) ** 2) / 2) for middle in (1.5, 2.8))
    kernel = (radius == 0) + (0.025 * ring - 0.1 * trough * (1 + 0.5 * np.cos(2 * angle))) * 0.88 * (pixel / fwhm) ** 2
    beam = bb.ImageBeam(ndimage.gaussian_filter(kernel, fwhm * SIGMA / pixel), pixel_size=pixel)
    return signal.fftconvolve(data, kernel[None], "same"), beam


def spectrum(disc, kind, slit_pa, rng, snr=15.0, offset=0.0, nods=()):
    """A `Slit` of `disc`, whose centre lies `offset` across it."""
    _, width, beam, lsf_sigma, drift = SLITS[kind]
    pixel, rows, velocity = disc.size / 3, 41, _centres(61, 30.0)
    step, (sin, cos) = pixel / 6, (turn(np.radians(slit_pa)) for turn in (np.sin, np.cos))
    across, along = np.meshgrid(_centres(200, step), _centres(6 * rows, step))
    east, north = along * sin + (across - offset) * cos, along * cos - (across - offset) * sin
    sharp = disc.cube(east, north, velocity, lsf_sigma)
    blurred = ndimage.gaussian_filter(sharp, beam * SIGMA / step * np.array([0, 1, 1]), mode="constant")
    strips = blurred.reshape(len(velocity), rows, 6, -1).mean(2)
    passed = np.clip(((width or np.inf) / 2 - np.abs(across[0])) / step + 0.5, 0, 1)
    data = sum(
        share * ndimage.shift(strips[..., k], (drift * across[0, k] / 30.0, 0), mode="constant")
        for k, share in enumerate(passed)
        if share
    ).T
    data = data - sum(ndimage.shift(data, (nod / pixel, 0)) for nod in nods) / max(len(nods), 1)
    data += rng.normal(size=data.shape) * data.max() / snr
    optics = {"width": width, "pa": slit_pa, "drift": drift, "offset": offset, "nods": nods}
    return bb.Slit.from_arrays(data, velocity=velocity, pixel_size=pixel, beam=beam, lsf_sigma=lsf_sigma, **optics)
