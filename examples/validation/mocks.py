"""Random cloud mocks: thin exponential discs with an arctangent rotation curve and one dispersion."""

from dataclasses import dataclass

import numpy as np

import bayes_barolo as bb

# Each kind: the observation, and the ranges that the disc is drawn from.
KINDS = {
    "ifu": (
        {"shape": (31, 32, 32), "pixel_size": 0.125, "channel_width": 35, "beam": 0.6, "lsf_sigma": 32},
        {"v0": (190, 280), "rt": (0.18, 0.3), "vdisp": (30, 55), "rd": (0.42, 0.6), "rmax": (1.5, 1.5)},
    ),
    "alma": (
        {
            "shape": (31, 40, 40),
            "pixel_size": 0.06,
            "channel_width": 30,
            "beam": (0.33, 0.25, 40),
            "noise": "beam",
        },
        {"v0": (220, 290), "rt": (0.06, 0.1), "vdisp": (30, 55), "rd": (0.24, 0.32), "rmax": (0.825, 0.825)},
    ),
    "hi": (
        {"shape": (61, 48, 48), "pixel_size": 6, "channel_width": 6, "beam": 30, "lsf_sigma": 3.6}
        | {"noise": "beam", "hanning": True},
        {
            "v0": (90, 130),
            "rt": (8, 16),
            "vdisp": (8, 12),
            "rd": (36, 50),
            "rmax": (105, 105),
            "vsys": (980, 1020),
        },
    ),
    "wallaby": (
        {"shape": (80, 60, 60), "pixel_size": 6, "channel_width": 4, "beam": 30, "noise": "beam"},
        {
            "v0": (60, 125),
            "rt": (8, 25),
            "vdisp": (7, 12),
            "rd": (30, 55),
            "rmax": (75, 130),
            "vsys": (1880, 1920),
        },
    ),
}


@dataclass
class Mock:
    cube: bb.Cube
    truth: dict

    def vrot(self, radius):
        return arctan_curve(np.asarray(radius), self.truth["v0"], self.truth["rt"])

    @property
    def geometry(self):
        return {name: self.truth[name] for name in ("x0", "y0", "vsys", "inc", "pa")}


def arctan_curve(radius, v0, rt):
    return 2 / np.pi * v0 * np.arctan(radius / rt)


def draw_truth(kind, rng, shape=None):
    observation, ranges = KINDS[kind]
    _, ny, nx = shape or observation["shape"]
    centre = {"x0": ((nx - 1) / 2 - 1.5, (nx - 1) / 2 + 1.5), "y0": ((ny - 1) / 2 - 1.5, (ny - 1) / 2 + 1.5)}
    ranges = {"inc": (40, 70), "pa": (0, 360), "vsys": (-15, 15)} | centre | ranges
    return {name: rng.uniform(*ends) for name, ends in ranges.items()}


def make_disc(truth):
    return bb.Disc(
        rings=100,
        ring_width=truth["rmax"] / 100,
        vrot=lambda radius: arctan_curve(radius, truth["v0"], truth["rt"]),
        density=lambda radius: np.exp(-radius / truth["rd"]),
        **{name: truth[name] for name in ("x0", "y0", "vsys", "inc", "pa", "vdisp")},
    )


def draw_knots(truth, beam, rng):
    """40% of the light in 3 to 6 knots, each a quarter to a half of the beam across."""
    count = rng.integers(3, 7)
    shares = rng.uniform(0.5, 1.5, count)
    radii, sizes = truth["rmax"] * rng.uniform(0.15, 0.8, count), beam * rng.uniform(0.1, 0.22, count)
    return np.c_[radii, rng.uniform(0, 360, count), sizes, 0.4 * shares / shares.sum()]


def make_mock(kind, seed, peak_snr=None, clumpy=False):
    """Without `peak_snr`, it is drawn from 10 to 15."""
    rng = np.random.default_rng([seed, list(KINDS).index(kind)])
    truth, observation = draw_truth(kind, rng), KINDS[kind][0]
    truth["peak_snr"] = peak_snr or rng.uniform(10, 15)
    cube = bb.mock_cube(
        make_disc(truth),
        **observation,
        central_velocity=round(truth["vsys"], -2),
        peak_snr=truth["peak_snr"],
        knots=draw_knots(truth, np.max(np.atleast_1d(observation["beam"])[:2]), rng) if clumpy else None,
        clouds=int(np.clip(2500 * truth["peak_snr"] ** 2, 200_000, 2_000_000)),
        seed=rng,
    )
    return Mock(cube, truth)


def mock_in_real_noise(path, seed):
    """A disc put into a real cube, away from the galaxy that is there, which is cut out first."""
    real = bb.Cube.read(path)
    rng = np.random.default_rng([seed, 99])
    occupied = bb.find_sources(real)[0].mask(real)
    noise = _without(real.data, occupied, round(real.beam.fwhm / real.pixel_size), rng)
    truth = draw_truth("wallaby", rng, real.shape)
    truth |= {"v0": rng.uniform(70, 110), "rmax": 105.0, "peak_snr": rng.uniform(10, 15)}
    truth["vsys"] = real.velocity.mean() + rng.uniform(-8, 8)
    truth["x0"] += rng.uniform(-6, 6)
    model = make_disc(truth).render_clouds(real, 400_000, rng).data
    return Mock(real.with_data(noise + model * (truth["peak_snr"] * real.rms / model.max())), truth)


def _without(data, occupied, margin, rng):
    """The real noise in a new order. The galaxy's pixels in each channel come from a channel that is empty there."""
    from scipy import ndimage

    hole = ndimage.gaussian_filter(
        ndimage.maximum_filter(occupied, (5, 2 * margin + 1, 2 * margin + 1)) * 1.0, (0, 2, 2)
    )
    planes = []
    for channel, weight in enumerate(hole):
        clash = np.sum(hole * weight, axis=(1, 2)) + 1e6 * (np.arange(len(data)) == channel)
        donor = rng.choice(np.argsort(clash, kind="stable")[:12])
        angle = weight * np.pi / 2  # a rotation keeps the variance across the seam
        planes.append(np.cos(angle) * data[channel] + np.sin(angle) * data[donor])
    # The channels of this survey are independent, so any order and sign is an equally real noise cube.
    return rng.permutation(np.array(planes)) * rng.choice([-1, 1], len(data))[:, None, None]
