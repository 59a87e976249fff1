"""Headers that mislead, as archives' do."""

import numpy as np
import pytest
from astropy.io import fits

from bayes_barolo import AssumptionWarning, Cube, OptionError
from bayes_barolo.data import describe_file

pytestmark = pytest.mark.filterwarnings("error::bayes_barolo.BaroloWarning")

C = 299792.458
CO = 230.538e9
FREQUENCY = {"CTYPE3": "FREQ", "CUNIT3": "Hz", "CRVAL3": CO, "CDELT3": -1.5e7}
HALPHA = {"redshift": 1, "line": "Halpha,NII", "lsf_sigma": 30}


@pytest.mark.parametrize(("velref", "stretch"), [(257, 1 / 0.97), (2, 1.03), (None, (1.03 / 0.97) ** 0.5)])
def test_velref_says_which_velocity_velo_is(velref, stretch, observe_galaxy):
    hdu = observe_galaxy({"CTYPE3": "VELO", "CRVAL3": 0.03e3 * C, "VELREF": velref}).source
    assert Cube.read(hdu, redshift=stretch - 1).velocity[2] == pytest.approx(0, abs=0.01)


@pytest.mark.parametrize("keys", [("RESTFRQ", "RESTFREQ"), ("RESTFREQ", "RESTFRQ")])
def test_of_two_rest_frequencies_the_known_line_is_taken(keys, observe_galaxy):
    hdu = observe_galaxy(FREQUENCY | dict(zip(keys, (CO, 1.003 * CO)))).source
    with pytest.warns(AssumptionWarning, match="two rest frequencies.*--rest"):
        assert Cube.read(hdu).velocity[2] == pytest.approx(0, abs=0.01)
    for choice in ({"rest": 1.003 * CO}, {"header": {"RESTFRQ": 1.003 * CO}}):
        assert Cube.read(hdu, **choice).velocity[2] == pytest.approx(896.7, abs=0.1)
    Cube.read(observe_galaxy(FREQUENCY | dict(zip(keys, (CO, CO + 1e3)))).source)


@pytest.mark.parametrize(
    ("cards", "unit"),
    [({"CRVAL3": 900.0, "CDELT3": 20.0}, "km/s"), ({"CUNIT3": "km/s", "CRVAL3": -5e4, "CDELT3": 5e3}, "m/s")],
)
def test_velocities_that_no_galaxy_has(cards, unit, observe_galaxy):
    hdu = observe_galaxy(cards).source
    with pytest.warns(AssumptionWarning, match=f"--spectral-unit {unit}"):
        Cube.read(hdu)
    assert "spectral_unit" in describe_file(hdu)
    assert 4 < Cube.read(hdu, spectral_unit=unit).channel_width < 21


def test_keywords_that_contradict_each_other(observe_galaxy):
    hdu = observe_galaxy({"CD3_3": 1e4}).source
    with pytest.warns(AssumptionWarning, match="CD matrix contradicts"):
        assert Cube.read(hdu).channel_width == pytest.approx(10)
    assert Cube.read(hdu, header={"CDELT3": 2e4}).channel_width == pytest.approx(20)
    hdu = observe_galaxy().source
    hdu.header.append(fits.Card("BMAJ", 0.003))
    with pytest.warns(AssumptionWarning, match="two values of BMAJ.*--header"):
        Cube.read(hdu)


@pytest.mark.parametrize("ctype", ["FREQ", "WAVE"])
def test_a_companion_follows_the_gas(ctype, observe_galaxy):
    """Gas at z = 0.02 shows two lines; their channels are worked out here from the header alone."""
    rests = np.array([CO, 0.99 * CO]) if ctype == "FREQ" else np.array([5.5e-7, 5.555e-7])
    seen = rests / 1.02 if ctype == "FREQ" else rests * 1.02
    cards = {"CTYPE3": ctype, "CUNIT3": None, "CRVAL3": seen[0], "CDELT3": (seen[1] - seen[0]) / 18}
    hdu = observe_galaxy(cards).source
    cube = Cube.read(hdu, rest=list(rests), line_ratios=[4, 1], lsf_sigma=0, continuum=False)
    line = cube.lines[1]
    assert line.shift + line.stretch * cube.velocity[2] == pytest.approx(cube.velocity[20], abs=0.01)
    assert line.ratio == 0.25 and cube.fixed_ratios == {line.group}
    assert Cube.from_hdulist(cube.to_hdulist()).lines == cube.lines
    with pytest.raises(OptionError, match="for each"):
        Cube.read(hdu, rest=list(rests), line_ratios=[1])


@pytest.mark.parametrize("name", ["STAT", "ERR", "IVAR"])
@pytest.mark.parametrize("holds", ["STAT", "ERR", "IVAR"])
def test_errors_are_what_the_scatter_shows_whatever_their_name(name, holds, make_ifu):
    hdul, _ = make_ifu(sky=True, continuum=0.5, span=3200)
    sigma = np.sqrt(hdul["STAT"].data) * 1e20
    hdul[1].data *= np.float32(1e20)
    hdul[2] = fits.ImageHDU(sigma ** {"STAT": 2, "ERR": 1, "IVAR": -2}[holds], name=name)
    if name == holds:
        cube = Cube.read(hdul, **HALPHA)
    else:
        with pytest.warns(AssumptionWarning, match="scatter of the data shows"):
            cube = Cube.read(hdul, **HALPHA)
    np.testing.assert_allclose(cube.error, sigma[cube.first_channel :][: len(cube.data)], rtol=1e-5)


def test_a_kind_of_error_that_is_given_is_kept(make_ifu):
    with pytest.warns(AssumptionWarning, match="differ from the scatter"):
        assert Cube.read(make_ifu(span=1500)[0], variance="ivar:STAT", continuum=False, **HALPHA).error.min() > 1e20
