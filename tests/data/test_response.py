"""The smoothing across channels, read from the noise."""

import numpy as np
import pytest
from scipy import interpolate, ndimage, special

import bayes_barolo as bb
from bayes_barolo.data import read_mask

pytestmark = pytest.mark.filterwarnings("error::bayes_barolo.BaroloWarning")

HANNING = (0.25, 0.5, 0.25)
CHANNELS = np.arange(60.0)[:, None, None]


def noise(seed=0):
    """Correlated between pixels, as an interferometer's is."""
    values = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(60, 36, 36)), (0, 1, 1), mode="wrap")
    return values / values.std()


def read(data, **options):
    cube = bb.Cube.from_arrays(data, velocity=np.arange(len(data)) * 5.0, pixel_size=1, beam=3)
    header = cube.cube_hdu(cube.data).header
    del header["LSFSIGMA"]
    return bb.Cube.read(cube.data, header=header, **options)


def smooth(data, kernel=HANNING):
    return ndimage.convolve1d(data, np.divide(kernel, sum(kernel)), axis=0)[4:-4]


def width(kernel):
    return np.sqrt(np.dot(kernel, (np.arange(len(kernel)) - len(kernel) // 2) ** 2))


@pytest.mark.parametrize(
    "baseline",
    [
        lambda level: 0 * level,
        lambda level: 3 * level,
        lambda level: 20 + 0.1 * level * CHANNELS,
        lambda level: 0.5 * np.sin(CHANNELS / 3 + 2 * level),
        lambda level: 30 * (level > 0) * np.exp(-0.5 * ((CHANNELS - 30 - 5 * level) / 4) ** 2),
    ],
    ids=["none", "offsets", "sloping continuum", "ripple", "emission"],
)
def test_baselines_neither_pass_for_smoothing_nor_hide_it(baseline):
    level = noise(1)[0]
    assert read(noise() + baseline(level)).spectral_response == (1.0,)
    assert width(read(smooth(noise() + baseline(level))).spectral_response) == pytest.approx(0.5**0.5, rel=0.1)


def test_uneven_noise_and_clipped_cubes():
    beam_correction = np.exp(np.hypot(*np.mgrid[-18:18, -18:18]) / 6)
    assert read(smooth(noise()) * beam_correction).spectral_response == HANNING
    data = noise() + 20 * np.exp(-0.5 * ((CHANNELS - 30) / 6) ** 2) / beam_correction
    assert read(np.where(data > 3, data, np.nan)).spectral_response == (1.0,)


@pytest.mark.parametrize(("kernel", "sigma"), [((1, 1), 0.5), ((1, 1, 1), 0.816), ((1, 10, 1), 0.408)])
def test_other_kernels(kernel, sigma):
    found = read(smooth(noise(), kernel)).spectral_response
    assert width(found) == pytest.approx(sigma, rel=0.12)
    assert len(found) % 2 and found == found[::-1] and sum(found) == pytest.approx(1)


def test_unusually_wide_smoothing_is_warned_of():
    with pytest.warns(bb.AssumptionWarning, match="rippled baseline.*--lsf-sigma"):
        assert width(read(smooth(noise(), (1, 4, 6, 4, 1))).spectral_response) == pytest.approx(1, rel=0.1)


@pytest.mark.parametrize(("kind", "factor"), [("linear", 3), ("nearest", 3), ("cubic", 3), ("linear", 4.4)])
def test_interpolated_channels_are_averaged_back(kind, factor, tmp_path):
    """A line's width, less what the cube says was added to it, is what it was before."""
    line = 100 * np.diff(special.ndtr((np.arange(61) - 20.8) / 0.9))
    data = noise()
    data[:, :3, :3] = line[:, None, None]
    fine = interpolate.interp1d(CHANNELS.ravel(), data, kind, axis=0)(5.1 + np.arange(131) / factor)
    with pytest.warns(bb.AssumptionWarning, match="interpolated.*averaged.*--lsf-sigma"):
        cube = read(fine)
    centre = np.average(cube.velocity, weights=cube.data[:, 0, 0])
    variance = np.average((cube.velocity - centre) ** 2, weights=cube.data[:, 0, 0])
    variance -= cube.channel_width**2 * (width(cube.spectral_response) ** 2 + 1 / 12)
    # A spline has negative lobes, which the kernel lacks.
    assert np.sqrt(variance) == pytest.approx(0.9 * 5 * factor, rel=0.12 if kind == "cubic" else 0.06)
    assert centre == pytest.approx(15.2 * 5 * factor, abs=2)
    mask = np.broadcast_to(np.arange(131)[:, None, None] >= 60, fine.shape)
    assert np.array_equal(read_mask(mask, cube.cutout(slice(4, None)))[:, 0, 0], cube.velocity[4:] > 297)
    cube.write(tmp_path / "again.fits")
    np.testing.assert_allclose(bb.Cube.read(tmp_path / "again.fits").edges, cube.edges)
    with pytest.warns(bb.AssumptionWarning, match="interpolated.*bias"):
        assert read(fine, lsf_sigma=5).shape == fine.shape


def test_it_is_kept_unless_a_line_spread_is_given(tmp_path):
    cube = read(smooth(noise()))
    assert "0.25, 0.5, 0.25" in cube.describe() and "Hanning" in " ".join(cube.notes)
    assert bb.Cube.from_hdulist(cube.to_hdulist()).spectral_response == HANNING
    cube.cutout(slice(5), slice(3), slice(3)).write(tmp_path / "part.fits")
    assert bb.Cube.read(tmp_path / "part.fits").spectral_response == HANNING
    assert bb.Cube.read(tmp_path / "part.fits", lsf_sigma=3).spectral_response == (1.0,)


@pytest.mark.parametrize("clouds", [None, 200_000])
def test_a_mock_smooths_its_signal_too(clouds):
    disc = bb.Disc(x0=10, y0=10, inc=50, pa=30, vrot=30, vdisp=4, rings=2, ring_width=4)
    view = {"pixel_size": 1, "channel_width": 6, "beam": 3, "clouds": clouds, "seed": 0}
    sharp = bb.mock_cube(disc, (15, 21, 21), **view)
    cube = bb.mock_cube(disc, (7, 21, 21), hanning=True, **view)  # the line runs off both ends of this band
    assert cube.spectral_response == HANNING and cube.lsf_sigma == 0
    part = slice(None) if clouds else slice(1, -1)  # the smooth renderer makes no light beyond the band
    np.testing.assert_allclose(cube.data[part], smooth(sharp.data)[part], atol=0.01 * sharp.data.max())
