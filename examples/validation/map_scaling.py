"""The cost of one ln L against the galaxy's area, with the flux map and without.

python examples/validation/map_scaling.py [--sizes 4] [--snr 15]

The galaxies are clumpy cloud mocks in noise that is correlated as the beam, over a tenfold range in area.
"""

import argparse
import time
import warnings

import numpy as np
from mocks import draw_knots, make_disc
from study import print_table
from threadpoolctl import threadpool_limits

import bayes_barolo as bb

BEAM, PIXEL, INC = 18.0, 6.0, 55.0
NORMS = ("map", "azimuthal")


def clumpy_galaxy(beams, peak_snr, seed=0):
    """A disc that covers so many beam areas, and its truth."""
    rng = np.random.default_rng(seed)
    rmax = BEAM * np.sqrt(1.133 * beams / np.pi / np.cos(np.radians(INC)))
    side = int(2 * (rmax + 3 * BEAM) / PIXEL)
    truth = {"x0": side / 2, "y0": side / 2, "vsys": 0, "inc": INC, "pa": rng.uniform(0, 360), "vdisp": 10}
    truth |= {"v0": 130, "rt": rmax / 8, "rd": rmax / 1.5, "rmax": rmax}
    knots = np.vstack([draw_knots(truth, BEAM, rng) for _ in range(max(beams // 12, 1))])
    knots[:, 3] *= 0.3 / knots[:, 3].sum()
    observation = {"pixel_size": PIXEL, "channel_width": 6, "beam": BEAM, "noise": "beam", "peak_snr": peak_snr}
    return bb.mock_cube(make_disc(truth), (64, side, side), **observation, knots=knots, seed=rng), truth


def milliseconds(likelihood):
    seconds = []
    while sum(seconds) < 0.5:
        start = time.process_time()
        likelihood(likelihood.start)
        seconds.append(time.process_time() - start)
    return 1e3 * min(seconds)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, default=4)
    parser.add_argument("--snr", type=float, default=15)
    args = parser.parse_args()
    warnings.simplefilter("ignore", bb.BaroloWarning)
    areas, costs = np.geomspace(20, 200, args.sizes).round().astype(int), []
    with threadpool_limits(1):
        for area in areas:
            cube, _ = clumpy_galaxy(area, args.snr)
            costs.append([milliseconds(bb.Likelihood(cube, norm=norm)) for norm in NORMS])
    rows = [[area, *(f"{cost:.2g}" for cost in row)] for area, row in zip(areas, costs)]
    powers = np.polyfit(np.log(areas), np.log(costs), 1)[0]
    rows.append(["power of the area", *(f"{power:.2f}" for power in powers)])
    print_table(["disc's area in beams", *(f"`{norm}`, ms" for norm in NORMS)], rows)


if __name__ == "__main__":
    main()
