import numpy as np
import pytest
from departures import make
from galaxies import GEOMETRY, VDISP, angle_between, disc, galaxy, half_width, observe, vrot

import bayes_barolo as bb
from bayes_barolo.fitting.one_ring import rise_error
from bayes_barolo.fitting.regularise import RingValues, regularise, steadied

KNOWN = GEOMETRY | {"free": "vrot,vdisp", "rings": 4, "ring_width": 3, "companions": False}
pytestmark = pytest.mark.filterwarnings("ignore::bayes_barolo.DiagnosticWarning")


def assert_recovered(rings, rtol=0.06):
    np.testing.assert_allclose(rings["vrot"][1:], vrot(rings["radius"][1:]), rtol=rtol)
    assert np.median(rings["vdisp"]) == pytest.approx(VDISP, rel=0.15)


def test_with_nothing_supplied():
    result = bb.fit(galaxy(30))
    assert_recovered(result.rings)
    assert np.abs(result.rings["inc"] - 58).max() < 3
    assert len(result.first_stage) == len(result.rings)
    for name in ("vrot", "vdisp", "inc", "pa"):
        assert (result.rings[f"{name}_lo"] < result.rings[name]).all()
        assert (result.rings[f"{name}_hi"] > result.rings[name]).all()
    assert np.std(result.residual.data) < 1.05 * galaxy(30).rms


@pytest.mark.parametrize(
    "options",
    [
        {"norm": "azimuthal", "blank_penalty": 1},
        {"norm": "map"},
        {"norm": "none"},
        {"residual": "chi2", "weight_power": 0},
        {"residual": "relative", "weight_power": 1},
        {"mask": "threshold"},
        {"mask": "none"},
        {"vrot": 100, "vdisp": 40},
    ],
)
def test_every_option_recovers_the_disc(options):
    assert_recovered(bb.fit(galaxy(60), errors=False, **KNOWN, **options).rings)


def test_a_fitted_density_is_in_the_cubes_units():
    rings = bb.fit(galaxy(60), norm="none", **KNOWN).rings
    np.testing.assert_allclose(rings["density"], np.exp(-np.asarray(rings["radius"]) / 5), rtol=0.15)


def test_a_warp_through_north_is_followed():
    warped = disc(rings=60, x0=36, y0=36, pa=lambda radius: 348 + 0.8 * radius, density=1.0, vdisp=12)
    rings = bb.fit(observe(warped, (26, 72, 72), beam=3, peak_snr=30), errors=False).rings[3:]
    assert angle_between(rings["pa"], 348 + 0.8 * np.asarray(rings["radius"])).max() < 3
    assert ((rings["pa"] >= 0) & (rings["pa"] < 360)).all()


def test_empty_rings_keep_their_rows():
    rings = bb.fit(galaxy(), **KNOWN | {"rings": 8}).rings
    assert [bool(flag & bb.Flag.EMPTY) for flag in rings["flag"][[0, 1, 2, 3, 6, 7]]] == [False] * 4 + [True] * 2
    assert np.isnan(rings["vrot"][6:]).all()


def test_a_wrong_centre_is_not_passed_in_silence():
    with pytest.warns(bb.DiagnosticWarning, match="centre lies outside"):
        bb.fit(galaxy(), x0=4, y0=4, vsys=150, errors=False)
    with pytest.warns(bb.DiagnosticWarning, match="misses"):
        bb.fit(galaxy(), errors=False, **KNOWN | {"pa": 40})
    assert not [text for text in bb.fit(galaxy(3), errors=False).warnings if "misses" in text]


def test_bounds_hold_and_are_flagged():
    with pytest.warns(bb.DiagnosticWarning, match="bound"):
        rings = bb.fit(galaxy(), bounds={"vrot": (0, 100)}, **KNOWN).rings
    assert rings["vrot"].max() == pytest.approx(100)
    assert rings["flag"][-1] & bb.Flag.AT_BOUND


def test_errors_are_seeded_and_follow_the_chosen_rise():
    usual, again = (bb.fit(galaxy(), workers=workers, **KNOWN).rings for workers in (1, 2))
    assert (usual == again).all()
    ratio = half_width(bb.fit(galaxy(), error_rise=0.2, **KNOWN).rings, "vrot") / half_width(usual, "vrot")
    assert 1.7 < np.median(ratio) < 2.8


def test_the_error_of_a_parabola_is_exact():
    error = rise_error(lambda x: 4 + 0.002 * x[0] ** 2, 1.0, (-100, 100), 0.05, np.random.default_rng(0))
    assert error == pytest.approx(10)


@pytest.mark.parametrize(
    ("kind", "expected"), [("constant", [13] * 7), ("polynomial", range(10, 17)), ("bezier", range(10, 17))]
)
def test_regularising_passes_over_bad_rings(kind, expected):
    radius, values = np.arange(7.0), np.array([10, 11, 12, 99, 14, 15, 16.0])
    rings = RingValues(radius, values, np.ones(7), values < 50)
    np.testing.assert_allclose(regularise(kind, 2, rings)[0], list(expected), atol=0.01)


def test_tiny_fluxes_and_blanks_change_nothing():
    data = galaxy(60).data * np.float32(1e-20)
    data[3], data[:, 20, 20] = np.nan, np.nan
    assert_recovered(bb.fit(galaxy(60).with_data(data), **KNOWN).rings)


def test_a_mirrored_and_rotated_grid_gives_the_same_angles():
    hdu = galaxy(60).cube_hdu(galaxy(60).data)
    for key in [key for key in hdu.header if key.startswith(("PC", "CD1_", "CD2_"))]:
        del hdu.header[key]
    step = 1 / 3600
    hdu.header.update(CDELT1=step, CDELT2=step, PC1_1=0.0, PC1_2=-1.0, PC2_1=1.0, PC2_2=0.0)
    hdu.data = np.ascontiguousarray(hdu.data.swapaxes(1, 2))
    rings = bb.fit(hdu, errors=False).rings
    assert angle_between(rings["pa"], 130).max() < 2
    assert (rings["x0"][0], rings["y0"][0]) == pytest.approx((16.6, 17.3), abs=0.2)


@pytest.mark.parametrize(
    ("options", "blamed"),
    [
        ({"inc": 120}, "--inc"),
        ({"free": "vrot,speed"}, "--free"),
        ({"rings": 0}, "--rings"),
        ({"ring_width": 1e5}, "--ring-width"),
        ({"vsys": 5000}, "--vsys"),
        ({"x0": 900}, "--x0"),
        ({"nrom": "local"}, "norm"),
        ({"walkers": 10}, "emcee"),
        ({"curves": {"vrot": "arctan"}}, "--method"),
        ({"free": "density", "norm": "local"}, "--norm"),
        ({"vrot": [1, 2], "rings": 3}, "vrot"),
    ],
)
def test_impossible_options_are_named(options, blamed):
    with pytest.raises(bb.OptionError, match=blamed):
        bb.fit(galaxy(), **options)


@pytest.mark.slow
def test_a_sharp_warp_is_followed_on_any_number_of_workers():
    def pa(radius):
        return 60 + 40 * np.tanh((np.asarray(radius) - 17) / 3)

    warped = disc(rings=60, x0=33, y0=34, inc=48, pa=pa, density=lambda radius: np.exp(-radius / 20), vdisp=12)
    cube = observe(warped, (20, 68, 68), beam=3.3, peak_snr=15, clouds=300_000)
    rings, again = (bb.fit(cube, errors=False, workers=workers).rings for workers in (1, 2))
    for name in ("vrot", "vdisp", "inc", "pa"):
        np.testing.assert_array_equal(rings[name], again[name])
    calm = rings[np.abs(rings["radius"] - 17) > 4][1:]
    assert angle_between(calm["pa"], pa(calm["radius"])).max() < 6
    np.testing.assert_allclose(calm["vrot"], vrot(calm["radius"]), rtol=0.15)


def test_a_ring_that_lies_across_the_velocity_fields_axis_is_flagged(monkeypatch):
    axes = np.array([np.nan, np.nan, np.nan, GEOMETRY["pa"] + 25])
    monkeypatch.setattr("bayes_barolo.fitting.simplex._Fitter._twist", lambda self: axes)
    rings = bb.fit(galaxy(60), errors=False, two_stage=False, **KNOWN | {"free": "vrot,pa", "rings": 4}).rings
    assert [bool(flag & bb.Flag.FAILED) for flag in rings["flag"]] == [False, False, False, True]


def test_clumps_do_not_set_the_geometry():
    knots = np.array([[8, 10, 0.7, 0.2], [9, 175, 0.7, 0.12], [5, 20, 0.7, 0.12]])
    rings = bb.fit(observe(disc(inc=45), peak_snr=60, clouds=400_000, knots=knots), errors=False).rings
    assert np.abs(rings["inc"] - 45).max() < 5
    assert rings["x0"][0] == pytest.approx(GEOMETRY["x0"], abs=0.3)


def test_first_stage_flags_are_carried():
    result = bb.fit(galaxy(60), errors=False, **KNOWN | {"free": "vrot,inc", "inc": 40}, max_change={"inc": 3})
    assert result.rings["inc"].max() <= 43
    assert (result.first_stage["flag"] & bb.Flag.AT_BOUND).any()
    assert ((result.first_stage["flag"] & ~result.rings["flag"] & bb.Flag.AT_BOUND) == 0).all()
    assert any("first stage" in text for text in result.warnings)


def test_smoothing_does_not_hide_a_ring_in_another_plane():
    def pa(radius):
        return np.where((radius > 15) & (radius < 19), 85, 60)

    kinked = disc(rings=54, x0=31, y0=32, inc=55, pa=pa, density=lambda radius: np.exp(-radius / 20), vdisp=12)
    result = bb.fit(observe(kinked, (20, 64, 64), beam=3.3, peak_snr=15), rings=7, ring_width=3.8, errors=False)
    assert np.flatnonzero(result.rings["flag"] & bb.Flag.FAILED).tolist() == [4]
    assert any("17.1 arcsec does not follow" in text for text in result.warnings)


def test_what_is_no_disc_draws_a_warning():
    blob = observe(disc(vrot=0, vdisp=50), peak_snr=15)
    assert any("no clear rotation" in text for text in bb.fit(blob, errors=False).warnings)
    small = {"rings": 8, "vrot": 30, "density": lambda radius: np.exp(-radius)}
    one, other = (observe(disc(x0=17 + 3.5 * side, vsys=60 * side, **small)) for side in (1, -1))
    noise = np.random.default_rng(0).normal(0, one.data.max() / 20, one.shape)
    pair = one.with_data(one.data + 0.7 * other.data + noise)
    assert any("a pair of similar galaxies" in text for text in bb.fit(pair, errors=False).warnings)
    as_one = bb.fit(pair, errors=False, companions=False)
    assert any("badly" in text or "misses" in text for text in as_one.warnings)
    assert not bb.fit(galaxy(), errors=False).warnings


def test_an_interval_as_large_as_its_value_is_flagged():
    rings = bb.fit(galaxy(4), error_rise=0.5, **KNOWN).rings
    vague = rings["vrot_hi"] >= 2 * rings["vrot"]
    assert vague.any() and (rings["flag"][vague] & bb.Flag.UNCONSTRAINED).all()


def test_sine_weights_favour_the_minor_axis():
    options = KNOWN | {"free": "vrad", "vrot": vrot(1.5 + 3 * np.arange(4)), "vdisp": VDISP}
    sine, cosine = (half_width(bb.fit(galaxy(), weight_power=m, **options).rings, "vrad") for m in (-2, 2))
    assert (sine[1:] < cosine[1:]).all()


def test_each_parameter_is_smoothed_as_asked():
    options = KNOWN | {"free": "vrot,vdisp,vsys", "errors": False}
    rings = bb.fit(galaxy(), regularise={"vsys": 1, "vdisp": "median"}, start_ring=3, **options).rings
    assert np.ptp(rings["vdisp"]) == 0 and np.ptp(rings["vsys"]) > 0
    np.testing.assert_allclose(np.diff(rings["vsys"], 2), 0, atol=1e-6)
    with pytest.raises(bb.OptionError, match="--start-ring"):
        bb.fit(galaxy(), start_ring=4, **options)


def test_steadying_averages_noise_and_keeps_a_measured_peak():
    radius, values, flat = np.arange(5.0), np.array([150, 100, 100, 100, 85.0]), np.full(5, 100.0)
    steady = steadied(RingValues(radius, values, np.array([2, 2, 2, 2, 15.0]), values > 0), flat, 0.05)
    np.testing.assert_allclose(steady, [150, 100, 100, 100, 100], atol=3)


def test_a_close_pair_is_not_taken_for_a_disc_with_knots():
    _, pair = make("verdict-pair", 3)
    assert any("Two close galaxies" in text for text in bb.fit(pair, errors=False).warnings)
