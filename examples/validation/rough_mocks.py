"""Cloud mocks of galaxies with what real ones have. They share no code with the package, and no form with its fit.

The layer is sech² or exponential and flares, the dispersion falls to a floor, the warp grows as a power of the
radius, the bar's two flows differ and fade as a Gaussian, and the wind is skewed.
"""

from dataclasses import dataclass, field

import numpy as np
from mocks import KINDS, arctan_curve, draw_truth
from scipy import ndimage, signal

import bayes_barolo as bb

TRAITS = ("thick", "gradient", "warp", "bar", "wind", "clumps", "bulge")
MOTIONS = ("stirred", "lopsided", "spiral")  # which no parameter of the fit describes
CLOUDS = 400_000


@dataclass
class Galaxy:
    """`truth` holds the plain disc, and the sizes of whichever traits it has."""

    truth: dict
    curve: object = None  # a rotation curve of the caller's own
    knots: np.ndarray = field(default_factory=lambda: np.zeros((0, 4)))

    def vrot(self, radius):
        t = self.truth
        if self.curve:
            return self.curve(radius)
        core = 0.2 * t["rd"]
        bulge = t.get("bulge", 0) * t["v0"] * radius / core / ((1 + (radius / core) ** 2) / 2) ** 0.75
        return np.hypot(arctan_curve(radius, t["v0"], t["rt"]), bulge)

    def vdisp(self, radius):
        t = self.truth
        return (
            t["vdisp"]
            * (1 + t.get("excess", 0) / (1 + (radius / t["rd"] / t.get("core", 1)) ** 2))
            / (1 + t.get("excess", 0) / 3)
        )

    def _warped(self, name, radius):
        t = self.truth
        return t[name] + t.get(f"warp_{name}", 0) * np.clip((radius / t["rmax"] - 0.35) / 0.65, 0, 1) ** 1.5

    def inc(self, radius):
        return self._warped("inc", radius)

    def pa(self, radius):
        return self._warped("pa", radius)

    def _streaming(self, radius, azimuth):
        """One-armed and two-armed waves: their share of the rotation along the line of sight, and of the light."""
        t, x = self.truth, radius / self.truth["rd"]
        streaming, crowding = 0.0, 0.0
        if "lopsided" in t:
            size, phase = t["lopsided"] * np.tanh(x / 1.5), azimuth - t["lopsided_angle"]
            streaming += size * (np.cos(phase) * np.cos(azimuth) + 0.7 * np.sin(phase) * np.sin(azimuth))
            crowding -= 2 * size * np.cos(phase)
        if "spiral" in t:
            size = t["spiral"] * np.tanh(x) ** 2
            phase = 2 * (azimuth - t["spiral_angle"] - np.log(np.maximum(x, 0.05)) / np.tan(np.radians(t["pitch"])))
            streaming += size * (np.sin(phase) * np.cos(azimuth) - np.cos(phase) * np.sin(azimuth))
            crowding += 5 * size * np.cos(phase)
        return streaming, crowding

    def _stirring(self, place):
        """Random motions along the line of sight: smoothed white noise in the disc's plane."""
        t = self.truth
        if "stirred" not in t:
            return 0.0
        noise = np.random.default_rng(t["stirred_seed"]).standard_normal((128, 128))
        field = ndimage.gaussian_filter(noise, 8 * t["stirred_length"], mode="wrap")
        where = [64 + 8 * part / t["rd"] for part in (place.real, place.imag)]
        return t["stirred"] * t["vdisp"] * ndimage.map_coordinates(field / field.std(), where, order=1, mode="wrap")

    def clouds(self, count, rng):
        """East and north of the centre in arcsec, the mean velocity and the dispersion of each."""
        t = self.truth
        radius = rng.rayleigh(t["rd"], 3 * count) if t.get("gaussian") else rng.gamma(2, t["rd"], 3 * count)
        radius = np.resize(radius[radius < t["rmax"]], count)
        place = radius * np.exp(2j * np.pi * rng.random(count))
        first = 0
        for knot_radius, angle, size, share in self.knots:
            members = int(share * count)
            scatter = size * (rng.standard_normal(members) + 1j * rng.standard_normal(members))
            place[first : first + members] = knot_radius * np.exp(1j * angle) + scatter
            first += members
        radius, azimuth = np.abs(place), np.angle(place)
        heights = rng.logistic(0, 0.551, count) if t.get("sech2") else rng.laplace(0, 0.707, count)  # unit variance
        height = t.get("z0", 0) * heights * (1 + t.get("flare", 0) * (radius / t["rd"] - 1.3))
        speed, x = self.vrot(radius), radius / (t.get("bar_radius", 1) * t["rd"])
        flow, phase = t.get("bar", 0) * speed * x * np.exp((1 - x**2) / 2), 2 * (azimuth - t.get("bar_angle", 0))
        along = (speed - flow * np.cos(phase)) * np.cos(azimuth)
        along -= t.get("bar_radial", 1) * flow * np.sin(phase) * np.sin(azimuth)
        streaming, crowding = self._streaming(radius, azimuth)
        along += speed * streaming
        inc, pa = np.radians(self.inc(radius)), np.radians(self.pa(radius))
        major, minor = place.real, place.imag * np.cos(inc) + height * np.sin(inc)
        east, north = major * np.sin(pa) + minor * np.cos(pa), major * np.cos(pa) - minor * np.sin(pa)
        velocity, vdisp = t["vsys"] + np.sin(inc) * along, self.vdisp(radius) * np.ones(count)
        velocity += self._stirring(place)
        if np.any(crowding):  # the light follows the streaming
            chosen = rng.choice(count, count, p=(1 + crowding) / np.sum(1 + crowding))
            east, north, velocity, vdisp = east[chosen], north[chosen], velocity[chosen], vdisp[chosen]
        if members := int(t.get("wind", 0) * count):
            east[-members:], north[-members:] = rng.laplace(0, t["wind_size"] * t["rd"] * 0.707, (2, members))
            velocity[-members:] = t["vsys"] - t["wind_shift"] * t["v0"] * rng.exponential(1, members)
            vdisp[-members:] = t["wind_sigma"] * t["v0"]
        return east, north, velocity, vdisp


def draw_galaxy(kind, traits, rng, truth=None):
    truth, uniform = truth or draw_truth(kind, rng), rng.uniform
    drawn = {
        "thick": {"z0": uniform(0.2, 0.4) * truth["rd"], "sech2": rng.random() < 0.5, "flare": uniform(0, 0.15)},
        "gradient": {"excess": uniform(0.3, 1.0), "core": uniform(1.0, 2.0)},
        "warp": {"warp_pa": rng.choice([-1, 1]) * uniform(5, 20), "warp_inc": uniform(-8, 8)},
        "bar": {"bar": uniform(0.1, 0.2), "bar_radius": uniform(0.7, 1.2), "bar_angle": uniform(0, np.pi)}
        | {"bar_radial": uniform(0.5, 1.2)},
        "wind": {"wind": uniform(0.1, 0.2), "wind_size": uniform(0.15, 0.35), "wind_sigma": uniform(0.6, 0.9)}
        | {"wind_shift": uniform(0.1, 0.35)},
        "bulge": {"bulge": uniform(0.4, 0.7)},
        "clumps": {},
    }
    beam, shares = np.max(np.atleast_1d(KINDS[kind][0]["beam"])[:2]), uniform(0.5, 1.5, 5)
    shares *= uniform(0.2, 0.4) / shares.sum()
    knots = np.c_[truth["rmax"] * uniform(0.15, 0.8, 5), uniform(0, 6.28, 5), beam * uniform(0.1, 0.22, 5), shares]
    if set(traits) & set(MOTIONS):
        drawn["stirred"] = {"stirred": uniform(0.3, 0.6), "stirred_length": uniform(0.4, 1.0)}
        drawn["stirred"]["stirred_seed"] = int(rng.integers(2**31))
        drawn["lopsided"] = {"lopsided": uniform(0.05, 0.15), "lopsided_angle": uniform(0, 2 * np.pi)}
        drawn["spiral"] = {"spiral": uniform(0.04, 0.1), "spiral_angle": uniform(0, np.pi), "pitch": uniform(15, 30)}
    for trait in traits:
        truth |= drawn[trait]
    return Galaxy(truth, knots=knots[: 5 * ("clumps" in traits)])


def draw_pair(kind, rng, beams):
    """Two small discs this many beams apart, and half to one rotation speed."""
    observation, pair = KINDS[kind][0], []
    beam, angle = np.max(np.atleast_1d(observation["beam"])[:2]), rng.uniform(0, 2 * np.pi)
    for side in (-1, 1):
        truth = draw_truth(kind, rng)
        middle = (
            pair[0].truth["middle"]
            if pair
            else (truth["x0"], truth["y0"], truth["vsys"], truth["v0"] * rng.uniform(0.5, 1))
        )
        apart = side * beams * beam / observation["pixel_size"] / 2
        truth |= {"x0": middle[0] + apart * np.cos(angle), "y0": middle[1] + apart * np.sin(angle), "middle": middle}
        truth |= {"vsys": middle[2] + side * middle[3] / 2, "v0": truth["v0"] * rng.uniform(0.2, 0.5)}
        size = beam * rng.uniform(0.2, 0.35)
        pair.append(Galaxy(truth | {"rd": size, "rmax": 3.5 * size, "rt": size / 2, "flux": rng.uniform(0.5, 1)}))
    return pair


def observe(kind, galaxies, peak_snr, rng, **changes):
    """The clouds in the pixels and channels of `kind`, through its beam, with its noise."""
    setup = KINDS[kind][0] | changes
    (channels, ny, nx), pixel, fine = setup["shape"], setup["pixel_size"], 3
    middle = round(galaxies[0].truth["vsys"], -3)
    edges = middle + (np.arange(channels + 3) - (channels + 2) / 2) * setup["channel_width"]
    cube = np.zeros((channels + 2) * ny * nx * fine**2)
    for galaxy in galaxies:
        east, north, velocity, vdisp = galaxy.clouds(CLOUDS, rng)
        # The light is binned three times finer than the pixels, so that binning hardly widens it.
        x = np.floor((galaxy.truth["x0"] - east / pixel + 0.5) * fine).astype(int)
        y = np.floor((galaxy.truth["y0"] + north / pixel + 0.5) * fine).astype(int)
        for _ in range(2):
            drawn = velocity + np.hypot(vdisp, setup.get("lsf_sigma", 0)) * rng.standard_normal(CLOUDS)
            k = np.floor((drawn - edges[0]) / setup["channel_width"]).astype(int)
            seen = (x >= 0) & (x < nx * fine) & (y >= 0) & (y < ny * fine) & (k >= 0) & (k < channels + 2)
            where = ((k * ny * fine + y) * nx * fine + x)[seen]
            cube += galaxy.truth.get("flux", 1) * np.bincount(where, minlength=len(cube))
    sharp = cube.reshape(channels + 2, ny * fine, nx * fine).astype(np.float32)
    smeared = signal.fftconvolve(sharp, _gaussian(setup["beam"], pixel / fine)[None], "same", axes=(1, 2))
    model = smeared.reshape(channels + 2, ny, fine, nx, fine).sum((2, 4))
    noise = rng.standard_normal((channels + 2, ny + 24, nx + 24))
    if setup.get("noise") == "beam":
        kernel = _gaussian(setup["beam"], pixel * np.sqrt(2))
        noise = signal.fftconvolve(noise, kernel[None] / np.linalg.norm(kernel), "same", axes=(1, 2))
    noise = noise[:, 12:-12, 12:-12]
    if setup.get("hanning"):  # here the line spread stands for the smoothing of the signal
        noise = ndimage.correlate1d(noise, np.array([1, 2, 1]) / np.sqrt(6), axis=0)
    data = (model * peak_snr / model.max() + noise)[1:-1]
    centres = (edges[1:-2] + edges[2:-1]) / 2
    return bb.Cube.from_arrays(
        data, velocity=centres, pixel_size=pixel, beam=setup["beam"], lsf_sigma=setup.get("lsf_sigma", 0)
    )


def _gaussian(beam, step):
    major, minor, angle = beam if np.ndim(beam) else (beam, beam, 0)
    north, west = step * np.mgrid[-(half := int(1.6 * major / step)) : half + 1, -half : half + 1]
    sin, cos = np.sin(np.radians(angle)), np.cos(np.radians(angle))
    along, across = north * cos - west * sin, north * sin + west * cos
    return np.exp(-4 * np.log(2) * ((along / major) ** 2 + (across / minor) ** 2)).astype(np.float32)
