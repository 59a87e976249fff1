"""Cubes as their pipelines leave them: instruments, line shapes, spectral axes and contradictory headers."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import FK4, SkyCoord
from astropy.io import fits
from galaxies import VDISP, disc, observe
from scipy import stats

import bayes_barolo as bb
from bayes_barolo.data import describe_file
from bayes_barolo.models.galaxy.inclination import FromAxisRatio
from bayes_barolo.preprocess.flaws import screen

C, HALPHA = 299792.458, 0.656461
pytestmark = pytest.mark.filterwarnings("ignore::bayes_barolo.BaroloWarning")


def spectrograph(microns, data=None, step=40.0, **cards):
    """A cube whose middle channel is at this wavelength."""
    data = np.random.default_rng(0).standard_normal((41, 12, 12)) if data is None else data
    hdu = fits.PrimaryHDU(data.astype(np.float32))
    hdu.header.update(CTYPE1="RA---TAN", CTYPE2="DEC--TAN", CRVAL1=150.0, CRVAL2=60.0, CRPIX1=6.0, CRPIX2=6.0)
    hdu.header.update(CDELT1=-0.1 / 3600, CDELT2=0.1 / 3600, CTYPE3="WAVE", CUNIT3="um", CRVAL3=microns)
    hdu.header.update(CRPIX3=(len(data) + 1) / 2, CDELT3=microns * step / C)
    hdu.header.update(cards)
    return hdu


def read(source, microns, **options):
    return bb.Cube.read(source, line="Halpha", redshift=microns / HALPHA - 1, **options)


KCWI = {"INSTRUME": "KCWI", "IFUNAM": "Medium", "BGRATNAM": "BL", "RGRATNAM": "RM1", "BCWAVE": 4500, "RCWAVE": 7000}


@pytest.mark.parametrize(
    ("microns", "cards", "power", "is_measured", "psf"),
    [
        (2.35, {"INSTRUME": "NIRSPEC", "GRATING": "G235H"}, 2702, False, 0.1053),
        (3.95, {"INSTRUME": "NIRSPEC", "GRATING": "G395M"}, 1000, False, 0.1293),
        (5.0, {"INSTRUME": "NIRSPEC", "GRATING": "PRISM"}, 285.8, False, 0.1818),
        (10.0, {"INSTRUME": "MIRI"}, 3323, True, 0.436),
        (0.7, {"INSTRUME": "MUSE"}, 2816, True, None),
        (2.2, {"INSTRUME": "KMOS", "HIERARCH ESO INS GRAT1 ID": "K"}, 3870, True, None),
        (0.9, {"INSTRUME": "KMOS", "HIERARCH ESO INS GRAT1 ID": "IZ"}, 3400, True, None),
        (2.0, {"INSTRUME": "KMOS", "HIERARCH ESO INS GRAT1 ID": "HK"}, 2000, True, None),
        (1.6, {"INSTRUME": "SINFONI", "HIERARCH ESO INS GRAT1 NAME": "H+K"}, 1500, False, None),
        (2.2, {"INSTRUME": "ERIS", "HIERARCH ESO INS3 SPGW NAME": "K_middle"}, 11200, False, None),
        (1.2, {"INSTRUME": "ERIS", "HIERARCH ESO INS3 SPGW NAME": "J_low"}, 5000, False, None),
        (0.675, KCWI | {"CAMERA": "BLUE"}, 3750, False, None),
        (0.7, KCWI | {"CAMERA": "RED"}, 3800, False, None),
    ],
)
def test_an_instrument_gives_its_line_spread_and_psf(microns, cards, power, is_measured, psf):
    cube = read(spectrograph(microns, step=36.0, **cards), microns)
    as_seen = np.hypot(cube.lsf_sigma, is_measured * 36 / 12**0.5)  # an arc line's width includes the channel's
    assert as_seen == pytest.approx(C / power / 2.3548, rel=2e-3) and cube.lsf_error >= 0.1 * cube.lsf_sigma
    assert cube.beam is None if psf is None else cube.beam.fwhm == pytest.approx(psf, rel=0.01)
    own = read(spectrograph(microns, **cards), microns, lsf_sigma=20, beam=0.3)
    assert (own.lsf_sigma, own.lsf_error, own.beam.fwhm, own.beam_error) == (20, None, 0.3, None)


def test_kecks_nirspec_is_not_jwsts():
    cube = read(spectrograph(2.0, INSTRUME="NIRSPEC", TELESCOP="Keck II"), 2.0)
    assert cube.beam is None and not cube.lsf_sigma and cube.with_beam(0.5).beam == bb.Seeing(0.5)


def test_kmos3d_cubes_carry_their_own_resolution_and_psf():
    def cards(group, **values):
        return fits.Header({f"HIERARCH ESO K3D {group} {key}": value for key, value in values.items()})

    primary = fits.PrimaryHDU(header=cards("RES", ORDER=2, COEFF0=-1000.0, COEFF1=2000.0, COEFF2=100.0, MAX=3500.0))
    psf = fits.ImageHDU(np.ones((5, 5)), cards("PSF MOFFAT", FWHM_MAJ=0.5, FWHM_MIN=0.4, BETA=2.5, PA=90.0), "PSF")
    for microns, power in ((2.0, 3400), (2.3, 3500)):
        flux = spectrograph(microns)
        cube = read(fits.HDUList([primary, fits.ImageHDU(flux.data, flux.header, "FLUX"), psf]), microns)
        assert np.hypot(cube.lsf_sigma, 40 / 12**0.5) == pytest.approx(C / power / 2.3548, rel=1e-3)
    assert cube.beam([0.25, 0], [0, 0.2]) == pytest.approx(0.5) and cube.beam.beta == 2.5


@pytest.mark.parametrize(
    ("given", "on_the_ground"),
    [
        *((bare, bb.Seeing(0.6)) for bare in (0.6, "0.6", "0.6 arcsec", 0.6 * u.arcsec, [0.6], np.float64(0.6))),
        *((exact, bb.GaussianBeam(0.6)) for exact in (bb.GaussianBeam(0.6), "0.6,0.6,0", (0.6, 0.6), "gaussian:0.6")),
        ("moffat:0.6,2.5", bb.MoffatBeam(0.6, 2.5)),
    ],
    ids=str,
)
def test_only_a_bare_fwhm_from_the_ground_is_a_seeing(given, on_the_ground):
    elsewhere = bb.GaussianBeam(0.6) if isinstance(on_the_ground, bb.Seeing) else on_the_ground
    radio = {"CTYPE3": "FREQ", "CUNIT3": "Hz", "CRVAL3": C * 1e9 / 2.0, "CDELT3": 2e10}
    for cards, beam in (({}, on_the_ground), ({"TELESCOP": "JWST"}, elsewhere), (radio, elsewhere)):
        cube = read(spectrograph(2.0, **cards), 2.0, beam=given)
        assert cube.beam == beam == cube.with_beam(0.3).with_beam(given).beam


def test_a_written_or_saved_cube_remembers_its_seeing_and_its_uncertainties(tmp_path):
    jwst = {"INSTRUME": "NIRSPEC", "GRATING": "G235H"}
    for cards, beam in (({}, 0.6), ({"BMAJ": 0.6 / 3600}, None), (jwst, None), ({}, "moffat:0.6,2.5,0.8,20")):
        cube = read(spectrograph(2.0, **cards), 2.0, beam=beam)
        cube.write(tmp_path / "cube.fits", overwrite=True)
        for again in (read(tmp_path / "cube.fits", 2.0), bb.Cube.from_hdulist(cube.to_hdulist())):
            assert str(again.beam) == str(cube.beam) and isinstance(again.beam, bb.Seeing) == (beam == 0.6)
            assert (again.beam_error, again.lsf_error) == pytest.approx((cube.beam_error, cube.lsf_error))
            assert isinstance(again.with_beam(0.5).beam, bb.Seeing) == (cards != jwst)


def test_an_instruments_uncertainty_is_sampled():
    hdu = spectrograph(0.7, observe(disc(), lsf_sigma=45, channel_width=40, peak_snr=20).data, INSTRUME="MUSE")
    cube, options = read(hdu, 0.7, beam=0.4), {"rings": 3, "free": "vrot,vdisp"}
    plain, names = bb.Likelihood(cube, misfit=False, **options).names, bb.Likelihood(cube, misfit=True, **options).names
    assert "lsf_sigma" not in plain and names.index("lsf_sigma") >= len(plain)


def test_a_line_spread_of_any_shape_is_that_of_a_plain_convolution():
    def skewed(velocity):
        return np.exp(-0.5 * (velocity / 30) ** 2) + 0.3 * np.exp(-0.5 * ((velocity - 70) / 45) ** 2)

    still = disc(x0=5.5, y0=5.5, vsys=13, vrot=0, vdisp=15, rings=2, ring_width=0.1)
    for shape, profile in ((skewed, skewed), ("sinc", lambda velocity: np.sinc(velocity * 1.20671 / 100))):
        for step in (40.0, -40.0):
            cube = read(spectrograph(2.0, step=step), 2.0, beam=0.2, lsf_fwhm=100, lsf_shape=shape)
            found, fine = still.render(cube).data.sum((1, 2)), np.arange(-3000, 3000.5)
            blurred = np.convolve(stats.norm(13, 15).pdf(fine), profile(fine), "same")
            wanted = np.diff(np.interp(cube.edges, fine + 0.5, blurred.cumsum()))
            if shape == "sinc":  # a Fourier transform samples the spectrum at points
                wanted = np.interp(cube.velocity, fine, blurred) * np.sign(step)
            assert found / found.max() == pytest.approx(wanted * np.sign(step) / np.abs(wanted).max(), abs=0.03)


def test_a_table_of_the_line_spread_is_read_by_its_headings(tmp_path):
    (tmp_path / "lsf.csv").write_text("height,velocity [km/s]\n0,-90\n1,0\n0.5,45\n0,90\n")
    table, arrays = (
        read(spectrograph(2.0), 2.0, lsf_shape=shape).spectral_response
        for shape in (tmp_path / "lsf.csv", ([-90, 0, 45, 90], [0, 1, 0.5, 0]))
    )
    assert table == arrays


def test_tabulated_wavenumber_and_angular_axes():
    wavelengths = 2.0 * (1 + np.linspace(-1, 1, 41) * (2e-3 + 3e-4 * np.linspace(-1, 1, 41)))
    table = fits.BinTableHDU.from_columns([fits.Column("wave", "41D", "um", array=wavelengths[None])], name="WCS-TABLE")
    tabulated = spectrograph(2.0, CTYPE3="WAVE-TAB", PS3_0="WCS-TABLE", PS3_1="wave", CRVAL3=0, CRPIX3=0, CDELT3=1)
    assert read(fits.HDUList([tabulated, table]), 2.0, window=2000).velocity == pytest.approx(
        C * (wavelengths / 2 - 1), abs=0.01
    )
    numbers = 5000 + 0.5 * np.arange(-20, 21)
    cube = read(spectrograph(2.0, CTYPE3="WAVN", CUNIT3="cm-1", CRVAL3=5000.0, CDELT3=0.5), 2.0, window=2000)
    assert cube.velocity == pytest.approx(C * (5000 / numbers - 1), abs=0.01)
    angular = spectrograph(1, CTYPE3="AFRQ", CUNIT3="rad/s", CRVAL3=2 * np.pi * 230.538e9, CDELT3=2 * np.pi * 1e7)
    assert bb.Cube.read(angular, line="CO2-1").velocity[20:22] == pytest.approx([0, -C * 1e7 / 230.538e9], abs=0.01)


def test_a_matrix_that_contradicts_cdelt_is_named():
    matrix = {"CD1_1": -0.05 / 3600, "CD1_2": 0.0, "CD2_1": 0.0, "CD2_2": 0.05 / 3600}
    for spectral, header, size in (({}, None, 0.05), ({"CD3_3": 2.43}, None, 0.1), ({}, "CDELT", 0.1)):
        header = header and {"CDELT1": 0.1 / 3600, "CDELT2": 0.1 / 3600}
        cube = read(spectrograph(2.0, **matrix, **spectral), 2.0, header=header)
        assert cube.sky == pytest.approx(np.diag([-size, size]), abs=1e-4)
        assert any("CD matrix contradicts" in note for note in cube.notes) == (header is None)


def test_north_is_that_of_j2000_and_crota_counts_beside_a_lone_pc3_3():
    up = SkyCoord([150, 150], [60, 60.001], unit="deg", frame=FK4).icrs
    for cards, angle in (({"EQUINOX": 1950.0}, up[0].position_angle(up[1]).deg), ({"CROTA2": 30.0, "PC3_3": 1.0}, -30)):
        sky = read(spectrograph(2.0, **cards), 2.0).sky
        assert np.degrees(np.arctan2(*sky[:, 1])) % 360 == pytest.approx(angle % 360, abs=0.005)


def test_every_array_of_flags_counts():
    first, second = np.zeros((2, 41, 12, 12), np.uint8)
    first[:, 0], second[:, 1] = 1, 8
    hdus = fits.HDUList([spectrograph(2.0), fits.ImageHDU(first, name="MASK"), fits.ImageHDU(second, name="FLAGS")])
    assert np.isnan(read(hdus, 2.0).data).all((0, 2)).tolist() == [True] * 2 + [False] * 10


def test_without_a_redshift_the_lines_suggest_one():
    wavelength, (y, x) = 1.5 + 0.0004 * np.arange(1700), np.indices((16, 16)) - 8
    spectrum = sum(
        flux * np.exp(-0.5 * ((wavelength - 3.2 * rest) / 6e-4) ** 2) for rest, flux in ((HALPHA, 6), (0.500824, 4))
    )
    data = np.random.default_rng(0).standard_normal((1700, 16, 16)) + (2 + spectrum[:, None, None]) * np.exp(
        -(x**2 + y**2) / 8
    )
    text = describe_file(spectrograph(1.5, data, CRPIX3=1.0, CDELT3=0.0004))
    first = next(line for line in text.splitlines() if "redshift?" in line)
    assert text.count("line found") == 2 and "Halpha, OIII5007" in first
    assert float(first.split()[1].rstrip(",")) == pytest.approx(2.2, abs=3e-4)


def test_an_axis_ratio_allows_for_thickness():
    assert FromAxisRatio(stats.norm(0.5, 0.005)).ppf(0.5) == pytest.approx(
        np.degrees(np.arccos((0.21 / 0.96) ** 0.5)), abs=0.3
    )
    assert FromAxisRatio(0.2).ppf(0.16) > 78
    with pytest.raises(bb.OptionError, match="axis_ratio"):
        bb.Likelihood(observe(disc(), peak_snr=9), axis_ratio=0.5, priors={"inc": stats.norm(50, 3)})


def flawed(kind, rng):
    clean = observe(disc(), (61, 30, 30), channel_width=30, lsf_sigma=0 if kind == "ring" else 30)
    signal, velocity, (y, x) = clean.data * 25 / clean.data.max(), clean.velocity, np.indices((30, 30))
    if kind == "ring":
        kernel = np.sinc((velocity[:, None] - velocity) * 1.20671 / (2.3548 * 30))
        signal = np.tensordot(kernel, signal, 1) / 2
    if kind == "Fringes":
        signal += 3 * np.exp(-((x - 17) ** 2 + (y - 17) ** 2) / 60) * np.sin(velocity[:, None, None] / 70 + x / 15)
    if kind == "self-subtracted":
        signal -= signal.mean((1, 2), keepdims=True)
    hdu = spectrograph(2.0, signal + rng.standard_normal(signal.shape), 30.0)
    return bb.Cube.read(hdu, rest=2 * u.um, redshift=0, beam=bb.GaussianBeam(0.4), lsf_sigma=30)


@pytest.mark.parametrize("kind", ["none", "Fringes", "self-subtracted", "ring"])
def test_a_spectrographs_flaw_is_named_and_mended(kind):
    cube = flawed(kind, np.random.default_rng(4))
    notes = [note for note in screen(cube).notes if "Repair" in note]
    assert len(notes) == (kind != "none") and all(kind in note for note in notes)
    assert np.median(bb.fit(cube, errors=False).rings["vdisp"]) == pytest.approx(VDISP, rel=0.25)
