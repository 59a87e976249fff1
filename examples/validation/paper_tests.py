"""Section 4 of Di Teodoro & Fraternali (2015), for the simplex fit and the posterior; and a warped disc.

python examples/validation/paper_tests.py [beam inclination guessed noise fine channels warp] [--repeats 12]
"""

import numpy as np
from mocks import arctan_curve
from study import option_parser, print_table, run_jobs, wanted

import bayes_barolo as bb

CURVES = {"flat": (250, 20), "rising": (150, 150)}
RADIUS, VDISP, PA, CHANNEL = 400.0, 10.0, 40.0, 7.5
METHODS = ("simplex", "laplace")


def observe(curve, beam, inc, channel=CHANNEL, even=False, seed=0, **warp):
    """A noiseless cloud model, four pixels to the beam as in the paper; and its true geometry."""
    pixel = beam / 4
    size = int(2 * (RADIUS + 2.5 * beam) / pixel) | 1
    geometry = {
        "x0": size / 2 - 0.3,
        "y0": size / 2 - 0.8,
        "vsys": 0.0,
        "inc": inc,
        "pa": PA,
        "z0": 0.0,
    } | warp
    disc = bb.Disc(
        rings=200,
        ring_width=RADIUS / 200,
        vrot=lambda radius: arctan_curve(radius, *CURVES[curve]),
        vdisp=VDISP,
        density=1.0 if even else lambda radius: np.exp(-radius / 200),
        **geometry,
    )
    channels = int(2 * (CURVES[curve][0] + 70) / channel) + 8
    clouds = int(np.clip(400 * size**2, 600_000, 8_000_000))
    cube = bb.mock_cube(
        disc,
        (channels, size, size),
        pixel_size=pixel,
        channel_width=channel,
        beam=beam,
        clouds=clouds,
        seed=seed,
    )
    return cube, geometry


def with_noise(cube, mean_snr, seed):
    """Beam-correlated noise, such that the mean of the emission over its rms is `mean_snr`.

    The emission is every voxel above a fifth of the peak; the surface density is even, so every ring is alike.
    """
    level = cube.data[cube.data > 0.2 * cube.data.max()].mean() / mean_snr
    dark = bb.Disc(rings=1, ring_width=1, x0=0, y0=0, inc=0, pa=0, vrot=0, vdisp=1, density=0)
    noise = bb.mock_cube(
        dark,
        cube.shape,
        pixel_size=cube.pixel_size,
        channel_width=1,
        beam=cube.beam,
        rms=level,
        noise="beam",
        clouds=None,
        seed=seed,
    )
    return cube.with_data(cube.data + noise.data)


def errors(result, curve):
    """Mean absolute errors over the rings in per cent; and the share of the intervals that hold the truth."""
    rings = result.rings
    truth = arctan_curve(np.asarray(rings["radius"]), *CURVES[curve])
    return {
        "vrot": 100 * np.nanmean(np.abs(rings["vrot"] / truth - 1)),
        "vdisp": 100 * np.nanmean(np.abs(rings["vdisp"] / VDISP - 1)),
        "inc": float(np.median(rings["inc"])),
        "covered": [
            float(np.mean((rings[f"{name}_lo"] <= value) & (value <= rings[f"{name}_hi"])))
            for name, value in (("vrot", truth), ("vdisp", VDISP))
        ],
    }


def fit_both(cube, curve, ring_width, given):
    width = max(ring_width, RADIUS / 16)
    outcome = {}
    for method in METHODS:
        try:
            result = bb.fit(cube, method, rings=round(RADIUS / width), ring_width=width, workers=1, **given)
            outcome[method] = errors(result, curve)
        except bb.BaroloError:
            outcome[method] = dict.fromkeys(("vrot", "vdisp", "inc", "covered"), np.nan)
    return outcome


def velocity_field_error(cube, curve, beam, geometry):
    """A plain 2D tilted-ring fit to the first moment, with the geometry known: mean and worst error of vrot."""
    flux = cube.data.sum(0)
    field = np.tensordot(cube.velocity, cube.data, 1) / np.maximum(flux, 1e-30)
    y, x = np.indices(flux.shape)
    east, north = np.tensordot(cube.sky, [x - geometry["x0"], y - geometry["y0"]], 1)
    inc, pa = np.radians([geometry["inc"], PA])
    major = east * np.sin(pa) + north * np.cos(pa)
    radius = np.hypot(major, (east * np.cos(pa) - north * np.sin(pa)) / np.cos(inc))
    projection, width = major / radius * np.sin(inc), max(beam, RADIUS / 16)
    found = []
    for ring in range(round(RADIUS / width)):
        inside = radius // width == ring
        weight = np.abs(projection[inside])
        vrot = np.sum(weight * projection[inside] * field[inside]) / np.sum(weight * projection[inside] ** 2)
        found.append(100 * abs(vrot / arctan_curve((ring + 0.5) * width, *CURVES[curve]) - 1))
    return {"mean": np.mean(found), "worst": np.max(found)}


def run_one(test, curve, beam, value, seed):
    if test == "warp":
        return warped()
    inc = value if test in ("inclination", "guessed") else 60
    span = 2 * arctan_curve(RADIUS, *CURVES[curve]) * np.sin(np.radians(inc)) + 2.4 * VDISP
    noisy = test in ("noise", "fine", "channels")
    cube, geometry = observe(curve, beam, inc, span / value if test == "channels" else CHANNEL, noisy)
    if noisy:
        cube = with_noise(cube, 3 if test == "channels" else value, seed)
    if test == "guessed":
        return fit_both(with_noise(cube, 20, seed), curve, beam, {})
    outcome = fit_both(cube, curve, beam / 2 if test == "fine" else beam, geometry | {"free": "vrot,vdisp"})
    return outcome | ({"2d": velocity_field_error(cube, curve, beam, geometry)} if test == "beam" else {})


def warped():
    """As in NGC 5055: flat within, then twisting by 25 degrees and tilting by 10."""

    def bend(radius):
        return np.clip((radius / RADIUS - 0.35) / 0.6, 0, 1) ** 2 * (
            3 - 2 * np.clip((radius / RADIUS - 0.35) / 0.6, 0, 1)
        )

    shape = {"inc": lambda radius: 63 - 10 * bend(radius), "pa": lambda radius: 350 + 25 * bend(radius)}
    cube = with_noise(observe("flat", 25, **shape)[0], 6, 0)
    outcome = {}
    for method, options in (("simplex", {}), ("laplace", {"per_ring": "inc,pa", "rings": 10})):
        result = bb.fit(cube, method, workers=1, **options)
        rings = result.rings[1:]
        radius = np.asarray(rings["radius"])
        outcome[method] = errors(result, "flat") | {
            name: float(np.nanmean(np.abs((rings[name] - shape[name](radius) + 180) % 360 - 180))) for name in shape
        }
    return outcome


def main():
    args = option_parser(__doc__, repeats=12).parse_args()
    tests = {  # the beams, the values varied, and the number of noise draws
        "beam": ((12, 25, 50, 100, 200), (60,), 1),
        "inclination": ((100, 200), (20, 45, 75, 88), 1),
        "guessed": ((100, 200), (20, 45, 60, 75, 88), 1),
        "noise": ((100, 200), (5, 2.5, 1.5, 1), args.repeats),
        "fine": ((200,), (5, 2.5, 1.5, 1), args.repeats),  # as "noise", with rings half a beam wide
        "channels": ((100, 200), (12, 8, 5), args.repeats),
        "warp": ((25,), (0,), 1),
    }
    for test, (beams, values, repeats) in tests.items():
        if not wanted(test, args):
            continue
        curves = ["flat"] if test == "warp" else CURVES
        jobs = [(test, c, b, v, seed) for c in curves for b in beams for v in values for seed in range(repeats)]
        done = run_jobs(run_one, jobs, args.out / f"paper-{test}.jsonl", args.workers)
        if test == "warp":
            [outcome] = done.values()
            rows = [[m, *(f"{outcome[m][key]:.1f}" for key in ("vrot", "vdisp", "inc", "pa"))] for m in METHODS]
            print_table(["warp", "vrot %", "vdisp %", "inc °", "pa °"], rows)
            continue
        rows = [
            [
                beam,
                value,
                *(
                    cell(test, [done[test, c, beam, value, s] for s in range(repeats)], m)
                    for c in curves
                    for m in METHODS
                ),
            ]
            for beam in beams
            for value in values
        ]
        header = [
            "beam",
            "inclination" if test == "beam" else test,
            *(f"{c}, {m}" for c in curves for m in METHODS),
        ]
        if test == "beam":
            header += [f"{curve}, 2D" for curve in curves]
            for row in rows:
                row += ["{mean:.1f} (worst {worst:.0f})".format(**done[test, c, row[0], 60, 0]["2d"]) for c in curves]
        print_table(header, rows)


def cell(test, outcomes, method):
    """Errors of vrot / vdisp in per cent, as medians over the noise draws."""
    fitted = [outcome[method] for outcome in outcomes if np.isfinite(outcome[method]["vrot"])]
    if not fitted:
        return "not detected"
    text = " / ".join(f"{np.median([one[key] for one in fitted]):.1f}" for key in ("vrot", "vdisp"))
    if test == "guessed":
        text += f" ({fitted[0]['inc']:.0f}°)"
    if len(outcomes) > 1 and method != "simplex":
        text += " [{:.2f} / {:.2f}]".format(*np.mean([one["covered"] for one in fitted], axis=0))
    return text + (f" ({len(fitted)} found)" if len(fitted) < len(outcomes) else "")


if __name__ == "__main__":
    main()
