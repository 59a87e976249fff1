"""Bad input gets one clear message, and doubtful input a warning."""

import gzip

import numpy as np
import pytest
from astropy.io import fits

from bayes_barolo.data import Cube, describe_file
from bayes_barolo.data.fitsfiles import images as limits
from bayes_barolo.errors import AssumptionWarning, BaroloError, CubeError, OptionError

WAVE = {"CTYPE3": "WAVE", "CUNIT3": "um", "CRVAL3": 1.3128, "CDELT3": 1e-4}


@pytest.mark.parametrize(
    ("cards", "options", "message"),
    [
        (WAVE, {}, "--line.*--rest.*--redshift"),
        (WAVE, {"line": "Halpha"}, "--redshift"),
        (WAVE, {"line": "Halpha", "redshift": 2}, "from redshift 0.99"),
        (WAVE, {"line": "Halpha", "redshift": 1, "medium": "water"}, "--medium"),
        (WAVE, {"line": "Halpha", "redshift": 1, "window": 5}, "--window"),
        (WAVE, {"line": "Halpha", "redshift": 1, "rest": "5007 A"}, "only one"),
        (WAVE, {"line": "Halpha", "redshift": 1, "line_ratios": {"NII": 0.3}}, "--line-ratios"),
        (WAVE, {"line": "Halpha", "redshift": 1, "continuum": 3}, "too few"),
        ({"CTYPE3": "FREQ", "CUNIT3": "Hz", "CRVAL3": 1e9}, {}, "--line"),
        ({"CTYPE3": "FREQ", "CUNIT3": "km/s"}, {}, "--spectral-unit"),
        ({"CTYPE3": "LINEAR", "CUNIT3": None}, {}, "--spectral-unit"),
        ({"CUNIT3": "furlongs per fortnight"}, {}, "--spectral-unit"),
        ({"CUNIT3": "km/s"}, {}, "impossible"),
        ({"CTYPE3": "WAVE-TAB"}, {}, "PS3_0"),
        ({"CTYPE3": "WAVE-GRI"}, {}, "not supported"),
        ({"CDELT3": None}, {}, "CDELT3"),
        ({"CDELT3": 0}, {}, "CDELT3"),
        ({"CDELT1": None}, {}, "CDELT1"),
        ({"CRVAL1": "ten"}, {}, "CRVAL1"),
        ({"CRVAL2": 140.0}, {}, "not valid"),
        ({"CTYPE1": "RA---XYZ", "CTYPE2": "DEC--XYZ"}, {}, "not valid"),
        ({"CTYPE1": None, "CTYPE2": None, "CUNIT1": None}, {}, "angular scale"),
        ({"CTYPE2": "VRAD"}, {}, "cube is needed"),
        ({"PC3_1": 0.1}, {}, "mixes"),
        ({}, {"line": "Hzeta"}, "not known"),
        ({}, {"redshift": 3000}, "--redshift"),
        ({}, {"rest": 21}, "needs a unit"),
        ({}, {"beam": -1}, "positive"),
        ({}, {"beam": "wide"}, "moffat:"),
        ({}, {"beam": 8 / 3600}, "degrees and arcsec"),
        ({}, {"beam": 8 * 3600}, "degrees and arcsec"),
        ({}, {"lsf_sigma": 1, "lsf_fwhm": 2}, "only one"),
        ({}, {"lsf_sigma": -1}, "negative"),
        ({}, {"hdu": 3}, "--hdu"),
        ({}, {"variance": "STAT"}, "--variance"),
        ({}, {"variance": np.ones((3, 3, 3))}, "shape"),
        ({}, {"continuum": "yes"}, "--continuum"),
        ({}, {"window": 300}, "--redshift"),
    ],
)
def test_message_names_the_cause(cards, options, message, observe_galaxy):
    with pytest.raises(BaroloError, match=message):
        Cube.read(observe_galaxy(cards).source, **options)


@pytest.mark.parametrize(
    ("name", "message"),
    [("VRAD no unit, km/s", "--spectral-unit"), ("Wavelength", "--medium"), ("offsets", "north")],
)
def test_assumptions_are_warned_of_and_noted(name, message, make_form):
    saved = make_form(name)
    with pytest.warns(AssumptionWarning, match=message):
        assert message in " ".join(Cube.read(saved.source, **saved.options).notes)


@pytest.mark.parametrize(
    ("size", "message"),
    [(None, "no beam"), (-1, "no beam"), (8.0, "larger than the field"), (1e-6, "below a pixel")],
)
def test_an_unusable_beam_is_absent(size, message, observe_galaxy):
    cube = Cube.read(observe_galaxy({"BMAJ": size, "BMIN": size}).source)
    assert cube.beam is None and cube.missing() == ["beam (--beam)"]
    with pytest.raises(CubeError, match=f"{message}.*--beam"):
        cube.require_beam()
    assert cube.with_beam(8).missing() == []


def test_files_that_are_no_cubes(tmp_path):
    (tmp_path / "text.fits").write_text("not FITS\n" * 500)
    (tmp_path / "empty.fits").touch()
    fits.writeto(tmp_path / "image.fits", np.ones((1, 1, 9, 9)))
    fits.PrimaryHDU().writeto(tmp_path / "bare.fits")
    cases = {"absent.fits": "No such file", "": "folder", "text.fits": "FITS", "empty.fits": "FITS"}
    for name, message in (cases | {"image.fits": "cube is needed.*2D", "bare.fits": "no image"}).items():
        with pytest.raises(CubeError, match=message):
            Cube.read(tmp_path / name)
    with pytest.raises(OptionError, match="header="):
        Cube.read(np.ones((3, 3, 3)))


@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize("kept", [0.005, 0.3, 0.505, 0.8])
def test_a_file_cut_short(kept, zipped, observe_galaxy, tmp_path):
    hdu, path = observe_galaxy().source, tmp_path / "cube.fits"
    fits.HDUList([hdu, fits.ImageHDU(np.abs(hdu.data), name="ERR")]).writeto(path)
    content = gzip.compress(path.read_bytes()) if zipped else path.read_bytes()
    path.write_bytes(content[: int(kept * len(content))])
    with pytest.raises(CubeError, match="cut short"):
        Cube.read(path)


def test_size_limits(observe_galaxy, tmp_path, monkeypatch):
    header = observe_galaxy().source.header
    header.update(NAXIS1=10_000, NAXIS2=10_000, NAXIS3=2500)
    (tmp_path / "huge.fits").write_bytes(header.tostring().encode())
    with pytest.raises(CubeError, match="limits"):
        Cube.read(tmp_path / "huge.fits")
    monkeypatch.setattr(limits, "MAX_LOADED_VOXELS", 1000)
    with pytest.raises(CubeError, match="limit"):
        Cube.read(observe_galaxy().source)


@pytest.mark.parametrize(("factor", "message"), [(np.nan, "blank"), (1e-50, "single precision")])
def test_values_that_cannot_be_used(factor, message, observe_galaxy):
    hdu = observe_galaxy().source
    with pytest.raises(CubeError, match=message):
        Cube.read(hdu.data.astype(float) * factor, header=hdu.header)


def test_info_lists_what_is_missing(observe_galaxy):
    hdu = observe_galaxy(WAVE | {"BMAJ": None}).source
    for options, needed in [
        ({}, "line (--line) or rest (--rest); redshift (--redshift); beam (--beam)"),
        ({"line": "Ha", "beam": 5}, "redshift (--redshift)"),
        ({"line": "Ha", "redshift": 1}, "beam (--beam)"),
        ({"line": "Ha", "redshift": 1, "beam": 5}, "nothing"),
    ]:
        text = describe_file(hdu, **options)
        assert "31 x 27 pixels" in text and text.endswith("to supply   " + needed)
