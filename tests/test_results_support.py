"""Fits that the tests of results and plots share. Each is made once, and must not be changed."""

import warnings
from dataclasses import replace
from functools import cache

import numpy as np

import bayes_barolo as bb

GEOMETRY = {"x0": 9.7, "y0": 9.2, "vsys": 0.0, "inc": 55.0, "pa": 120.0}
MODEL = {"rings": 3, "ring_width": 0.4, "workers": 1, "seed": 3, **GEOMETRY}


@cache
def galaxy():
    disc = bb.Disc(
        rings=24,
        ring_width=0.05,
        vrot=lambda radius: 140 * np.arctan(radius / 0.25),
        vdisp=40,
        density=lambda radius: np.exp(-radius / 0.5),
        **GEOMETRY,
    )
    observation = {"pixel_size": 0.2, "channel_width": 40, "beam": (0.7, 0.5, 30), "lsf_sigma": 30}
    cube = bb.mock_cube(disc, (21, 20, 22), peak_snr=20, clouds=None, seed=1, **observation)
    return replace(cube, redshift=1.0, error=np.full(cube.shape, cube.rms, np.float32))


def _fit(method, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bb.BaroloWarning)
        return bb.fit(galaxy(), method, **MODEL, **options)


@cache
def simplex():
    return _fit("simplex")


@cache
def laplace():
    return _fit("laplace", free="vrot,vdisp,pa", norm="map")


@cache
def emcee():
    return _fit("emcee", free="vrot,vdisp", norm="azimuthal", walkers=12, max_steps=50)


def with_evidence(log_evidence, error, **statistics):
    """As dynesty would leave it, without the wait."""
    own = {"log_evidence": log_evidence, "log_evidence_error": error, "reduced_chi2": 1.0}
    return replace(laplace(), method="dynesty", statistics=own | statistics)


def with_rings(result, **columns):
    rings = result.rings.copy()
    for name, values in columns.items():
        rings[name][:] = values
    return replace(result, rings=rings)
