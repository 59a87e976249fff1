"""One galaxy reads the same in every form."""

import warnings

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from bayes_barolo.data import Cube
from bayes_barolo.data.reading.spectral_axis import air_to_vacuum
from bayes_barolo.errors import AssumptionWarning


def read_strictly(source, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", AssumptionWarning)
        return Cube.read(source, **options)


def check(cube, saved):
    assert cube.data.dtype == np.dtype("=f4") and cube.data.flags.c_contiguous
    np.testing.assert_allclose(cube.data, saved.data, atol=1e-6)
    np.testing.assert_allclose(cube.velocity, saved.velocity, atol=0.1)
    np.testing.assert_allclose((cube.edges[1:] + cube.edges[:-1]) / 2, cube.velocity, atol=0.01)
    y, x = np.indices(cube.shape[1:])
    east, north = np.tensordot(cube.sky, [x - 15, y - 13], 1)
    residual = cube.data - saved.galaxy(east, north, cube.velocity - saved.vsys)
    assert np.nanmax(np.abs(residual)) < 5 * saved.noise
    assert (cube.beam.major, cube.beam.minor, cube.beam.pa) == pytest.approx(saved.beam, rel=1e-3)
    assert cube.rms == pytest.approx(saved.noise, rel=0.1)
    assert cube.lsf_sigma == 0


def test_every_form_reads_the_same_and_survives_writing(awkward_file, tmp_path, capfd):
    cube = read_strictly(awkward_file.source, **awkward_file.options)
    check(cube, awkward_file)
    cube.write(tmp_path / "again.fits")
    options = {key: value for key, value in awkward_file.options.items() if key in ("redshift", "line")}
    if "rest" in awkward_file.options:
        options["line"] = "Halpha" if cube.redshift else "HI"
    check(read_strictly(tmp_path / "again.fits", **options), awkward_file)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("name", ["VRAD", "spectrum first", "extension", "scaled integers", "beam table"])
def test_hdus_in_memory_and_opened(name, make_form, tmp_path):
    saved = make_form(name)
    check(read_strictly(saved.source), saved)
    saved.source.writeto(tmp_path / "cube.fits")
    with fits.open(tmp_path / "cube.fits") as hdul:
        check(read_strictly(hdul), saved)


def test_array_with_header_is_not_changed(make_form):
    saved = make_form("blank borders")
    before = saved.source.data.copy()
    check(read_strictly(saved.source.data, header=saved.source.header), saved)
    np.testing.assert_array_equal(saved.source.data, before)
    saved = make_form("Stokes third")
    check(read_strictly(saved.source.data.squeeze(), header=saved.source.header), saved)


def test_unsigned_integers(observe_galaxy, tmp_path):
    hdu = observe_galaxy().source
    counts = (hdu.data * 1000 + 40000).astype(np.uint16)
    fits.writeto(tmp_path / "u.fits", counts, hdu.header)
    with fits.open(tmp_path / "u.fits") as hdul:
        for source in (tmp_path / "u.fits", hdul):
            np.testing.assert_array_equal(Cube.read(source).data, counts)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["FREQ", "beam table"])
def test_spectral_cube(name, make_form, tmp_path):
    spectral_cube = pytest.importorskip("spectral_cube")
    saved = make_form(name)
    saved.source.writeto(tmp_path / "cube.fits")
    check(Cube.read(spectral_cube.SpectralCube.read(tmp_path / "cube.fits")), saved)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["FELO-HEL", "VELO-LSR VELREF", "WAVE-LOG", "NCP", "CROTA, non-square", "PC"])
def test_written_coordinates_are_those_that_wcslib_reads_in_the_original(name, make_form):
    saved = make_form(name)
    saved.source.header["RESTFRQ"] = 1.42e9
    part = Cube.read(saved.source, **saved.options).cutout(slice(4, 20), slice(3, 20), slice(5, 25))
    original, written = WCS(saved.source.header), WCS(part.cube_hdu(part.data).header)
    assert written.wcs.ctype[2] == original.wcs.ctype[2]
    expected = original.wcs_pix2world([[12, 11, 19]], 0)
    np.testing.assert_allclose(written.wcs_pix2world([[7, 8, 15]], 0), expected, rtol=1e-9)
    image = WCS(part.image_hdu(part.data[0], "km/s").header)
    np.testing.assert_allclose(image.wcs_pix2world([[7, 8]], 0), expected[:, :2], rtol=1e-9)
    np.testing.assert_allclose(part.pixel_to_sky(12, 11), expected[0, :2], rtol=1e-9)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("air", [4e-7, 6.6e-7, 2.2e-6])
def test_air_to_vacuum_agrees_with_wcslib(air):
    wcs = WCS({"CTYPE1": "AWAV", "CUNIT1": "m", "CRVAL1": air, "CRPIX1": 1.0, "CDELT1": 1e-10})
    wcs.wcs.sptr("WAVE-A2W")
    assert air_to_vacuum(air) == pytest.approx(wcs.wcs.crval[0], rel=1e-8, abs=0)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("projection", ["TAN", "SIN", "NCP", "ARC", "GLS"])
@pytest.mark.parametrize("latitude", [-89.9, -20.0, 65.0])
def test_sky_positions_agree_with_wcslib_across_a_wide_field(projection, latitude, observe_galaxy):
    cards = {
        "CTYPE1": f"RA---{projection}",
        "CTYPE2": f"DEC--{projection}",
        "CRVAL1": 0.1,
        "CRVAL2": latitude,
    }
    hdu = observe_galaxy(cards | {"CROTA2": 20.0}).source
    x, y = np.random.default_rng(0).uniform(-100 if latitude < -80 else -4000, 4000, (2, 20))
    expected = WCS(hdu.header).celestial.wcs_pix2world(x, y, 0)
    np.testing.assert_allclose(Cube.read(hdu).pixel_to_sky(x, y), expected, atol=1e-8)
