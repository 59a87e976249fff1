"""The command line and the mock galaxy that the examples share."""

import argparse
from pathlib import Path

import numpy as np

import bayes_barolo as bb

GEOMETRY = {"x0": 11.7, "y0": 11.2, "vsys": 0.0, "inc": 55.0, "pa": 120.0}
VDISP = 40.0
ROUGH = {"departures": "none", "misfit": False, "workers": 1}  # for --quick: the mocks are thin, flat discs


def arguments(description: str, name: str) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("folder", nargs="?", type=Path, default=Path("barolo-demo", name), help="for output")
    parser.add_argument("--quick", action="store_true", help="a small, rough run")
    return parser.parse_args()


def true_vrot(radius: np.ndarray) -> np.ndarray:
    return 240 * 2 / np.pi * np.arctan(radius / 0.25)


def mock_galaxy(peak_snr: float = 15) -> bb.Cube:
    """An exponential disc four beams across."""
    disc = bb.Disc(
        rings=40,
        ring_width=0.03,
        vrot=true_vrot,
        vdisp=VDISP,
        density=lambda radius: np.exp(-radius / 0.5),
        **GEOMETRY,
    )
    return bb.mock_cube(
        disc,
        (25, 24, 24),
        pixel_size=0.2,
        channel_width=40,
        beam=0.6,
        lsf_sigma=30,
        peak_snr=peak_snr,
        clouds=300_000,
        seed=1,
    )
