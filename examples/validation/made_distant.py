"""Real galaxies made distant: smoothed to two or three beams a side, with fresh noise, against their own sharp fits.

python examples/validation/made_distant.py [NAME ...] [--draws 2]
"""

from functools import partial

import numpy as np
from scipy import ndimage, signal
from study import option_parser, print_table, rms, run_jobs, wanted

import bayes_barolo as bb

GALAXIES = ("ngc2903_hi", "ngc5204_hi", "ngc4324_co", "wallaby27_hi")
PEAK_SNR, FWHM = 12, 2.3548


def distant(cube, mask, reach, beams, rng):
    """The emission under a round beam `beams` times smaller than `reach`, four pixels wide, in about 30 channels."""
    old, fwhm = cube.beam, reach / beams
    light = np.where(ndimage.binary_dilation(mask, iterations=3), np.nan_to_num(cube.data), 0)
    step, margin = max(1, int(fwhm / 4 / cube.pixel_size)), int(2.5 * fwhm / cube.pixel_size)
    sigma = np.sqrt(fwhm**2 - old.fwhm**2) / FWHM / cube.pixel_size
    smooth = ndimage.gaussian_filter(np.pad(light, ((0, 0), (margin,) * 2, (margin,) * 2)), (0, sigma, sigma))
    merged = max(1, mask.any((1, 2)).sum() // 30)
    count, smooth = len(smooth) // merged, smooth[:, ::step, ::step]
    smooth = smooth[: count * merged].reshape(count, merged, *smooth.shape[1:]).mean(1)
    offsets = np.arange(-8, 9) * step * cube.pixel_size / (fwhm / FWHM / np.sqrt(2))
    kernel = np.outer(*[np.exp(-(offsets**2) / 2)] * 2)
    noise = rng.standard_normal(np.add(smooth.shape, (0, 16, 16)))
    noise = signal.fftconvolve(noise, kernel[None] / np.linalg.norm(kernel), "valid", axes=(1, 2))
    velocity = cube.velocity[: count * merged].reshape(count, merged).mean(1)
    data, pixel_size = smooth * PEAK_SNR / smooth.max() + noise, step * cube.pixel_size
    return bb.Cube.from_arrays(data, velocity=velocity, pixel_size=pixel_size, beam=fwhm)


def profiles(post, radii):
    """The median and half the 68% interval of vrot and inc."""
    found = {}
    for name in ("vrot", "inc"):
        low, middle, high = np.quantile(post.profiles[name], [0.16, 0.5, 0.84], axis=0)
        found[name] = [np.interp(radii, post.profile_radius, row).tolist() for row in (middle, (high - low) / 2)]
    return found


def fit_all(data, name, draws):
    cube = bb.Cube.read(data / "real" / f"{name}.fits")
    sharp, outcomes = bb.fit(cube, "laplace", workers=1), []
    reach = sharp.profile_radius[-1]
    for beams in (beams for beams in (2, 3) if reach / beams > 1.1 * cube.beam.fwhm):
        for seed in range(draws):
            post = bb.fit(distant(cube, sharp.mask, reach, beams, np.random.default_rng(seed)), "laplace", workers=1)
            radii = [
                row["radius"] for row in post.rings[1:] if not row["flag"] & bb.Flag.EMPTY and row["radius"] < reach
            ]
            outcomes.append(
                {"beams": beams, "sharp": profiles(sharp, radii), "far": profiles(post, radii), "verdict": post.verdict}
            )
    return outcomes


def cells(outcomes, name):
    (truth, its_error), (value, error) = (np.hstack([one[key][name] for one in outcomes]) for key in ("sharp", "far"))
    scores = (value - truth) / np.hypot(error, its_error)
    scale, unit = (100 / truth, "%") if name == "vrot" else (1, "°")
    return [f"{rms((value - truth) * scale):.1f}{unit}", f"{rms(error * scale):.1f}{unit}", f"{rms(scores):.1f}σ"]


def main():
    args = option_parser(__doc__, draws=2).parse_args()
    jobs, rows = [(name, args.draws) for name in GALAXIES if wanted(name, args)], []
    for (name, _), outcomes in run_jobs(
        partial(fit_all, args.data), jobs, args.out / "distant.jsonl", args.workers
    ).items():
        for beams in sorted({one["beams"] for one in outcomes}):
            chosen = [one for one in outcomes if one["beams"] == beams]
            verdicts = ", ".join(sorted({one["verdict"] for one in chosen}))
            rows.append([name, beams, *cells(chosen, "vrot"), *cells(chosen, "inc"), verdicts])
    print_table(["galaxy", "beams", "vrot: miss", "claim", "score", "inc: miss", "claim", "score", "verdict"], rows)


if __name__ == "__main__":
    main()
