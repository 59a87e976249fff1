"""Lensed cubes, on mocks that were ray-traced without the package's renderer."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from optics_mocks import Isothermal, lensed
from scipy import ndimage
from test_recovery import recovered_once

import bayes_barolo as bb
from bayes_barolo.data import Lens
from bayes_barolo.pipeline.recovery.clouds import Clouds
from bayes_barolo.pipeline.surveys.fingerprints import options_fingerprint
from bayes_barolo.pipeline.surveys.table import measurements
from bayes_barolo.pipeline.surveys.targets import list_galaxies
from bayes_barolo.pipeline.textfiles.option_table import OPTIONS, assembled
from bayes_barolo.preprocess.lenses import find_images
from bayes_barolo.preprocess.options import MaskOptions
from bayes_barolo.results.figures import as_fit
from bayes_barolo.results.plots.pv import cut_along
from bayes_barolo.results.plots.viewport import Viewport

pytestmark = pytest.mark.filterwarnings("ignore::bayes_barolo.BaroloWarning")
PLAIN = {"departures": "none", "misfit": False, "curves": {"vrot": "arctan"}}
QUICK = {"method": "laplace", "workers": 1, **PLAIN}


@pytest.fixture(scope="module")
def arc():
    return lensed("arc", 2, pixels=56)


@pytest.fixture(scope="module")
def posterior(arc):
    return bb.fit(arc[0], lens=Lens(arc[1]), **QUICK)


def maps(deflection, turn=0.0, unit="arcsec", size=121, pixel=0.08, **cards):
    sin, cos = np.sin(np.radians(turn)), np.cos(np.radians(turn))
    axes = np.array([[-cos, sin], [sin, cos]])  # from the map's x and y to east and north
    alpha = deflection(*np.tensordot(axes * pixel, np.indices((size, size))[::-1] - size // 2, 1))
    header = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 180.0, "CRVAL2": 0.0, "CDELT1": 1, "CDELT2": 1}
    header |= {f"CD{i + 1}_{j + 1}": axes[i, j] * pixel / 3600 for i in (0, 1) for j in (0, 1)}
    header |= {"CRPIX1": size // 2 + 1, "CRPIX2": size // 2 + 1} | cards
    alpha = np.tensordot(axes.T, alpha, 1) / (pixel if unit == "pixel" else 1)
    return [fits.PrimaryHDU(plane, fits.Header(header)) for plane in alpha]


def traced(lens, cube):
    return lens._rays(cube)[0](np.array([10.0, 45.0, 44.0]), np.array([20.0, 12.0, 46.0]))


def test_an_arc_gives_the_source_and_its_magnification(arc, posterior):
    _, _, disc, magnification = arc
    assert np.median(posterior.v_at(2 * disc.size).value) == pytest.approx(disc.vrot(2 * disc.size), rel=0.1)
    assert np.median(posterior["vdisp"]) == pytest.approx(disc.vdisp, rel=0.12)
    assert np.median(posterior["pa"]) == pytest.approx(disc.pa, abs=6)
    assert posterior.magnification.shape == (len(posterior.samples),)
    assert np.median(posterior.magnification) == pytest.approx(magnification, rel=0.05)
    assert not any("together" in warning for warning in posterior.warnings)


def test_a_lensed_result_is_saved_and_plotted(posterior, tmp_path):
    loaded = bb.load(posterior.save(tmp_path))
    assert np.array_equal(loaded.magnification, posterior.magnification)
    assert "magnification" in loaded.summary()
    loaded.plot_source(tmp_path / "source.png")
    with pytest.raises(bb.ResultError, match="plot_source"):
        loaded.plot_flux_map()
    assert r"$\mu$ = $" in loaded.to_latex()
    assert measurements(loaded)["magnification"] == np.median(posterior.magnification)
    best = posterior.samples[0]
    assert pickle.loads(pickle.dumps(posterior.likelihood))(best) == pytest.approx(posterior.likelihood(best))


def test_a_slice_follows_the_major_axis_of_the_source(arc, posterior):
    cube, disc, view = arc[0], arc[2], Viewport(as_fit(posterior))
    source = Lens(arc[1])._rays(cube)[0](*np.indices(cube.shape[1:])[::-1]) - view.fit.centre[:, None, None]
    sharp = disc.cube(*np.tensordot(cube.sky, source, 1), cube.velocity, 0)
    speed = disc.vrot(2 * disc.size) * np.sin(np.radians(disc.inc))
    for turn, share in ((0, 1), (90, 0)):
        offsets, spectra = cut_along(view, view.pa + turn, sharp)
        mean = np.interp(2 * disc.size, offsets, cube.velocity[view.channels] @ spectra / (spectra.sum(0) + 1e-30))
        assert mean == pytest.approx(disc.vsys + share * speed, abs=20)


@pytest.mark.slow
def test_a_dirty_beam_keeps_its_sidelobes_and_they_do_not_mislead_the_guess():
    cube, deflection, disc, magnification = lensed("dirty", [0, 0])
    post = bb.fit(cube, lens=Lens(deflection), **QUICK)
    assert post.rings.meta["ring_edges"][-1] == pytest.approx(4 * disc.size, rel=0.25)
    assert np.median(post["vdisp"]) == pytest.approx(disc.vdisp, rel=0.05)
    assert np.median(post.magnification) == pytest.approx(magnification, rel=0.03)
    assert cube.beam.reach > 3 * cube.beam.fwhm


def test_clouds_behind_a_lens_match_rays():
    cube, _, disc, _ = lensed("arc", 2, pixels=40, deflects=False)
    centred = replace(disc, size=0.12)
    lens, (east, north) = Isothermal(1.2, east=0.4, north=0.2), np.meshgrid(*[0.025 * np.arange(-99.5, 100)] * 2)
    sharp = centred.cube(*np.array([-east, north]) - lens(-east, north), cube.velocity, cube.lsf_sigma)
    rays = ndimage.gaussian_filter(sharp, (0, 10.19, 10.19), mode="constant").reshape(-1, 40, 5, 40, 5).mean((2, 4))
    clouds = Clouds(centred.as_disc(19.5, 19.5), cube, Lens(lens))
    made = clouds.rough().data
    assert np.abs(made / made.sum() - rays / rays.sum()).max() < 0.03 * rays.max() / rays.sum()
    unlensed = centred.cube(east, north, cube.velocity, cube.lsf_sigma)
    assert clouds.magnification() == pytest.approx(sharp.sum() / unlensed.sum(), rel=0.02)


def test_a_lensed_fit_is_recovered_behind_its_own_lens(arc, posterior, monkeypatch):
    table = recovered_once(posterior, monkeypatch)
    assert table["magnification"]["truth"] == pytest.approx(arc[3], rel=0.05)
    for name in ("magnification", "vdisp", "v_at", "pa"):
        assert table[name]["rms"] < 0.06 * table[name]["truth"]
    saved = pickle.loads(pickle.dumps(posterior))
    with pytest.raises(bb.OptionError, match=r"Give lens \(--lens\) again"):
        saved.recover()
    with pytest.raises(bb.OptionError, match="not that of the fit"):
        saved.recover(lens=Lens(arc[1], scale=0.9))


def test_an_ensemble_widens_the_magnification_without_moving_it(arc, posterior):
    cube, lens = arc[:2]
    ensemble = [replace(lens, shear=lens.shear + change) for change in (0, -0.07, 0.07, -0.035, 0.035)]
    wide, best = bb.Likelihood(cube, lens=Lens(ensemble), **PLAIN)._set_up, np.median(posterior.samples, axis=0)
    (one,) = wide.tracers
    fields = one.observation.own_fields(one.operator, one.cell_fluxes, best, posterior.samples[::10], 0)
    magnification = fields["magnification"]
    assert np.median(magnification) == pytest.approx(arc[3], rel=0.03)
    assert magnification.std() > 2 * posterior.magnification.std()


@pytest.mark.slow
def test_a_lens_that_deflects_nothing_gives_the_unlensed_result_and_doubt_of_it_widens_the_errors():
    cube, nothing, disc, _ = lensed("arc", 3, pixels=36, deflects=False)
    minor = np.array([np.cos(np.radians(disc.pa)), -np.sin(np.radians(disc.pa))])

    def stretching(by):  # along the minor axis, so that it passes for another inclination
        return lambda *place: by * np.multiply.outer(minor, np.tensordot(minor, place, 1))

    lenses = None, Lens(nothing), Lens([nothing, stretching(0.05), stretching(-0.05)])
    plain, through, doubted = (bb.fit(cube, lens=lens, **QUICK) for lens in lenses)
    tilt = np.degrees(0.05 / np.tan(np.radians(disc.inc)))
    assert doubted["inc"].std() == pytest.approx(np.hypot(through["inc"].std(), tilt), rel=0.25)
    for name in ("vdisp", "inc", "pa", "x0", "vsys"):
        assert np.median(through[name]) == pytest.approx(np.median(plain[name]), abs=0.5 * plain[name].std())
    assert np.median(through.magnification) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(("turn", "unit"), [(0, "arcsec"), (35, "arcsec"), (200, "pixel")])
def test_maps_on_any_grid_trace_as_the_function_does(arc, turn, unit):
    cube, lens = arc[:2]
    read = Lens.read(*maps(lens, turn, unit, BUNIT=unit), scale=0.7)
    assert traced(read, cube) == pytest.approx(traced(Lens(lens, scale=0.7), cube), abs=0.02)


def test_glafic_cubes_and_redshifts_scale_the_deflection(arc):
    cube, lens = arc[:2]
    x, y = maps(lens, ZS=2.0)
    glafic = fits.PrimaryHDU(np.array([x.data, y.data] * 4), x.header)
    for read in (Lens.read(glafic), Lens.read(glafic, lens_redshift=0.5, source_redshift=2.0)):
        assert traced(read, cube) == pytest.approx(traced(Lens(lens), cube), abs=0.02)
    by_redshift = traced(Lens(lens, lens_redshift=0.5), replace(cube, redshift=2.0))
    assert by_redshift == pytest.approx(traced(Lens(lens, scale=0.633), cube), abs=0.03)
    with pytest.raises(bb.OptionError, match="lens_redshift"):
        traced(Lens.read(glafic), replace(cube, redshift=4.0))


def test_flags_and_catalogues_make_a_lens(arc, tmp_path):
    for number in (1, 2):
        for axis, hdu in zip("xy", maps(arc[1])):
            hdu.writeto(tmp_path / f"{number}_{axis}-arcsec.fits")
    files = OPTIONS["lens"].read(f"{tmp_path}/*_x-arcsec.fits,{tmp_path}/*_y-arcsec.fits")
    assert len(assembled({"lens": files, "lens_scale": 1.0})["lens"]) == 2

    (tmp_path / "list.csv").write_text('cube,lens,lens_scale\na.fits,"*_x-arcsec.fits,*_y-arcsec.fits",1\nb.fits,,\n')
    behind, direct = list_galaxies(tmp_path / "list.csv", {"lens_redshift": 0.5, "lens_unit": "arcsec"})
    assert len(assembled(behind.options)["lens"]) == 2 and direct.options == {}
    before = options_fingerprint(behind.options)
    maps(arc[1], size=21)[0].writeto(tmp_path / "2_x-arcsec.fits", overwrite=True)
    assert options_fingerprint(behind.options) != before
    assert len({options_fingerprint({"lens": Lens(Isothermal(radius))}) for radius in (1, 2)}) == 2
    assert len(list_galaxies(arc[0], {"lens": Lens(arc[1])})) == 1  # its two images are no field of galaxies


def test_images_that_do_not_meet_draw_a_warning(arc):
    cube, lens = arc[:2]
    assert not find_images(cube, MaskOptions(), Lens(lens)._rays(cube)[0]).warning
    assert "together" in find_images(cube, MaskOptions(), Lens(Isothermal(0.2))._rays(cube)[0]).warning


def test_bad_lenses_name_the_mend(arc):
    cube, lens = arc[:2]
    for attempt, mend in (
        (
            lambda: bb.fit(cube, "laplace", lens=Lens.read(*maps(lens, size=21, BUNIT="arcsec"), scale=1)),
            "does not cover",
        ),
        (lambda: bb.fit(cube, "laplace", lens=Lens(lens, lens_redshift=0.5)), "source's redshift"),
        (lambda: bb.fit(cube, "laplace", lens=lens), "Lens.read"),
        (lambda: bb.fit(cube, lens=Lens(lens)), "laplace, emcee"),
        (lambda: Lens(lens, lens_redshift=0.5, source_redshift=0.3), "not behind"),
        (lambda: Lens.read(*maps(lens, unit="pixel"), scale=1), "lens-unit"),
        (lambda: Lens.read(*maps(lens)), "lens-scale"),
        (lambda: Lens.read(maps(lens)[0], scale=1), "two files"),
    ):
        with pytest.raises(bb.BaroloError, match=mend):
            attempt()
