"""Every beam shape goes through the same checks."""

import pickle

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits

from bayes_barolo.data import Cube, GaussianBeam, GaussianSumBeam, ImageBeam, MoffatBeam, as_beam
from bayes_barolo.errors import CubeError, OptionError

ELLIPSE = GaussianBeam(1.2, 0.8, 30)
OFFSETS = (np.arange(41) - 20) * 0.2
STAR = ELLIPSE(-OFFSETS + 0.07, OFFSETS[:, None] - 0.31)  # east left, and off the middle pixel


@pytest.mark.parametrize(
    "beam", [ELLIPSE, MoffatBeam(1, 3), GaussianSumBeam([0.8, 2], [0.4, 0.6]), ImageBeam(STAR, 0.2)], ids=str
)
def test_width_reach_and_pickling(beam):
    offsets, step = np.linspace(-8, 8, 641, retstep=True)
    image = beam(offsets, offsets[:, None])
    area = (image > image.max() / 2).sum() * step**2
    assert beam.fwhm == pytest.approx(2 * np.sqrt(area / np.pi), rel=0.02)
    assert image[np.hypot(offsets, offsets[:, None]) < beam.reach].sum() > 0.989 * image.sum()
    assert pickle.loads(pickle.dumps(beam)) == beam and np.shape(beam(0.0, 0.0)) == ()
    with pytest.raises(AttributeError):
        beam.fwhm = 2


def test_position_angle_runs_from_north_through_east():
    assert ELLIPSE(0.6 * np.sin(np.pi / 6), 0.6 * np.cos(np.pi / 6)) == pytest.approx(0.5)
    assert GaussianBeam(0.8, 1.2, -60) == ELLIPSE
    points = OFFSETS[15:25], OFFSETS[15:25, None]
    np.testing.assert_allclose(ImageBeam(STAR, 0.2)(*points), ELLIPSE(*points) / STAR.max(), atol=0.02)


@pytest.mark.parametrize(
    ("given", "beam"),
    [
        (0.65, GaussianBeam(0.65)),
        ("0.65", GaussianBeam(0.65)),
        ("30, 20, -45", GaussianBeam(30, 20, 135)),
        ("0.5 arcmin", GaussianBeam(30)),
        ((0.5 * u.arcmin, 20, 45 * u.deg), GaussianBeam(30, 20, 45)),
        ([30, 20] * u.arcsec, GaussianBeam(30, 20)),
        ("Moffat:0.7,2.5", MoffatBeam(0.7, 2.5)),
        ("gaussians:2,0.75,1", GaussianSumBeam([2, 1], [3, 1])),
        ("gaussian-peaks:2,1,1,1", GaussianSumBeam([2, 1], [0.8, 0.2])),
    ],
)
def test_ways_to_give_a_beam(given, beam):
    assert as_beam(given) == beam


@pytest.mark.parametrize("given", ["", "1,2,3,4", "moffat:1", "moffat:1,0.5", "airy:1", np.nan, 3 * u.m, {}])
def test_bad_beams(given):
    with pytest.raises(OptionError, match="--beam"):
        as_beam(given)


def test_star_in_an_image_and_in_a_cube(tmp_path):
    noisy = 0.3 + STAR + np.random.default_rng(0).normal(0, 0.02, (10, 41, 41))
    noisy[:, 3, 3] = 50
    Cube.from_arrays(noisy, velocity=np.arange(10), pixel_size=0.2, beam=None).write(tmp_path / "cube.fits")
    fits.writeto(tmp_path / "bare.fits", STAR)
    fitted = [GaussianBeam.from_star(noisy[0], 0.2), as_beam(f"star:{tmp_path}/cube.fits")]
    for beam in [*fitted, as_beam(f"star:{tmp_path}/bare.fits,0.2")]:
        assert (beam.major, beam.minor, beam.pa) == pytest.approx((1.2, 0.8, 30), rel=0.05)
    assert as_beam(f"image:{tmp_path}/bare.fits,0.2").fwhm == pytest.approx(ELLIPSE.fwhm, rel=0.01)
    with pytest.raises(CubeError, match="pixel scale"):
        as_beam(f"image:{tmp_path}/bare.fits")
    with pytest.raises(CubeError, match="No star"):
        GaussianBeam.from_star(noisy[0] - STAR, 0.2)
