"""Pipeline cubes: errors, flags, lines, windows and continuum."""

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits

from bayes_barolo.data import Cube
from bayes_barolo.data.fitsfiles.images import Image
from bayes_barolo.errors import AssumptionWarning, CubeError

pytestmark = pytest.mark.filterwarnings("error")
OPTIONS = {"redshift": 1, "line": "Halpha,NII", "lsf_sigma": 30}


def read(hdul, **options):
    return Cube.read(hdul, **OPTIONS | options)


def part(array, cube):
    return array[cube.first_channel :][: len(cube.data)]


@pytest.mark.parametrize(
    ("data", "name", "power", "cards", "choice"),
    [
        ("DATA", "STAT", 2, {}, None),
        ("SCI", "ERR", 1, {}, None),
        ("FLUX", "IVAR", -2, {}, None),
        ("IFU.3.DATA", "IFU.3.NOISE", 1, {}, None),
        ("DATA", "ERROR", 2, {"ERRTYPE": "MSE"}, None),
        ("DATA", "MINE", 2, {}, "mine"),
        ("DATA", "MINE", -2, {}, "ivar:2"),
    ],
)
def test_errors_of_every_kind(data, name, power, cards, choice, make_ifu):
    hdul, _ = make_ifu(span=600)
    hdul[1].name, hdul[2].name, hdul[2].data = data, name, hdul[2].data ** (power / 2)
    hdul[2].header.update(cards)
    hdul[2].data[5, 6, 7] = 0
    cube = read(hdul, variance=choice)
    assert np.argwhere(np.isnan(cube.data)).tolist() == [[5, 6, 7]]
    assert cube.error.dtype == np.float32
    assert np.nanmax(cube.error) == pytest.approx(3e-22, abs=0)
    assert cube.rms == pytest.approx(3e-22, rel=0.1, abs=0)
    assert read(hdul, variance=False).error is None


def test_several_targets_need_a_choice(make_ifu):
    hdul, _ = make_ifu(span=600)
    hdul.extend([fits.ImageHDU(hdul[1].data, hdul[1].header), fits.ImageHDU(np.ones(hdul[1].shape))])
    for hdu, name in zip(hdul[1:], ["A.DATA", "A.STAT", "B.DATA", "B.NOISE"]):
        hdu.name = name
    with pytest.raises(CubeError, match="--hdu"):
        read(hdul)
    with pytest.warns(AssumptionWarning, match="differ from the scatter"):
        assert read(hdul, hdu="b.data", continuum=False).error.max() == 1


def test_quality_flags(make_ifu):
    hdul, _ = make_ifu(span=600)
    flags = np.zeros(hdul[1].shape, np.uint32)
    flags[3, 3, 3], flags[4, 4, 4] = 2**31 + 1, 4
    hdul.append(fits.ImageHDU(flags, name="DQ"))
    assert np.isnan(read(hdul).data).sum() == 2
    assert np.isnan(read(hdul, quality=False).data).sum() == 0
    hdul[0].header["TELESCOP"] = "JWST"
    assert np.isnan(read(hdul).data).sum() == 1
    hdul[3] = fits.ImageHDU((flags == 0).astype(np.uint8), name="MASK")
    with pytest.raises(CubeError, match="--quality"):
        read(hdul)


def test_only_channels_near_the_line_are_read(make_ifu, tmp_path, monkeypatch):
    make_ifu(span=30000)[0].writeto(tmp_path / "long.fits")
    counts, raw = [], Image._raw
    monkeypatch.setattr(Image, "_raw", lambda *given: counts.append(given[3] - given[2]) or raw(*given))
    cube = read(tmp_path / "long.fits")
    assert sum(counts) < 700
    assert (cube.velocity[0], cube.velocity[-1]) == pytest.approx((-674 - 1500, 944 + 1500), abs=31)
    assert read(tmp_path / "long.fits", window=0.5e6 * u.m / u.s).velocity[0] == pytest.approx(-1174, abs=31)


@pytest.mark.parametrize(("offset", "noise", "stretch"), [(0, 0.03, 1), (450, 0.03, 2), (-400, 0.3, 2)])
def test_continuum_goes_and_line_wings_stay(offset, noise, stretch, make_ifu):
    shape = {"offset": offset, "stretch": stretch}
    cube = read(make_ifu(continuum=1, sky=True, noise=noise, **shape)[0])
    plain = read(make_ifu(sky=True, noise=noise, **shape)[0])
    assert cube.continuum_subtracted and not plain.continuum_subtracted
    left = (cube.data - plain.data)[:, 7:14, 7:14] * 1e20
    assert abs(left.mean()) < 0.05 * noise and left.std() < 0.15 * noise


def test_continuum_options(make_ifu):
    assert not read(make_ifu(continuum=1)[0], continuum=False).continuum_subtracted
    assert read(make_ifu()[0], continuum=0).continuum_subtracted
    assert read(make_ifu(continuum=0.02)[0], variance=False).continuum_subtracted


@pytest.mark.parametrize(
    ("offset", "nii", "noise", "stretch"),
    [(0, 0.4, 0.03, 1), (400, 0.4, 0.03, 1.7), (-400, 1.5, 0.03, 1), (350, 0.4, 0.4, 1.5), (0, 0, 0, 1)],
)
def test_unnamed_neighbours_are_cut_off(offset, nii, noise, stretch, make_ifu):
    shape = {"offset": offset, "nii": nii, "stretch": stretch}
    cube = read(make_ifu(noise=noise, **shape)[0], line="Halpha", variance=False)
    clean, halpha = make_ifu(noise=0, **shape)
    assert part(halpha, cube).sum() > 0.999 * halpha.sum()
    assert part(clean[1].data, cube).sum() * 1e20 < 1.002 * halpha.sum()
    assert "NII6583" in " ".join(cube.notes)


def test_a_given_window_is_kept_with_a_warning(make_ifu):
    with pytest.warns(AssumptionWarning, match="NII6583"):
        assert read(make_ifu()[0], line="Halpha", window=1200).velocity[-1] > 1150


def test_lines_and_ratios(make_ifu):
    hdul, _ = make_ifu(span=9000)
    cube = read(hdul, line=["H-alpha", "[N II]", "SII"], line_ratios="NII=0.61", continuum=False)
    assert [line.group for line in cube.lines] == ["", "NII", "NII", "SII", "SII6731"]
    assert [line.ratio for line in cube.lines[:3]] == pytest.approx([1, 0.61, 0.2])
    assert [line.shift for line in cube.lines[:3]] == pytest.approx([0, 943.5, -673.6], abs=0.1)
    assert cube.fixed_ratios == {"NII"}
    for name, rest, group in (("OIII", 5008.24, ""), ("OII", 3729.875, "OII")):
        cube = read(hdul, line=name, redshift=2 * 6564.61 / rest - 1, continuum=False)
        assert [line.group for line in cube.lines] == ["", group]
    with pytest.warns(AssumptionWarning, match="does not cover Hbeta"):
        assert len(read(hdul, line="Ha,NII,Hb").lines) == 3


def test_line_spread(make_ifu):
    hdul, _ = make_ifu(span=600)
    for options in ({"resolving_power": 3000}, {"lsf_fwhm": 99.93}, {"lsf_fwhm": "4.3764 Angstrom"}):
        assert read(hdul, lsf_sigma=None, **options).lsf_sigma == pytest.approx(42.44, abs=0.01)
    with pytest.warns(AssumptionWarning, match="INCLUDES the instrument"):
        assert read(hdul, lsf_sigma=None).lsf_sigma == 0
