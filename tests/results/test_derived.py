from dataclasses import replace
from functools import partial

import astropy.units as u
import numpy as np
import pytest
from astropy.cosmology import FlatLambdaCDM, Planck18
from astropy.table import Table
from shared_fits import laplace, simplex, weighed, with_rings

import bayes_barolo as bb
from bayes_barolo.results.checks import missed_share

RADIUS = np.array([0.2, 0.6, 1.0])
KMS = u.km / u.s


@pytest.fixture
def disc():
    """Exponential with a scale of 0.5 arcsec, so that Vc² = V² + σ² R / 0.5."""
    return with_rings(simplex(), vrot=[100, 180, 200], vdisp=50, density=np.exp(-RADIUS / 0.5), flag=0)


def test_a_quantity_that_follows_a_curve_is_given_at_the_rings():
    names = ["vrot_top", "vrot_scale", "vrot_power", *laplace().names[3:]]
    posterior = replace(laplace(), names=names, ring_samples={"vrot": laplace()["vrot"] + 1})
    assert "vrot" in posterior
    np.testing.assert_array_equal(posterior["vrot"], laplace()["vrot"] + 1)


def test_samples_by_name():
    posterior = laplace()
    np.testing.assert_array_equal(posterior["vrot"][:, 1], posterior["vrot_1"])
    assert np.median(posterior["vdisp"]) == pytest.approx(posterior.rings["vdisp"][0])
    assert "vrot" in posterior and "inc" not in posterior
    assert posterior.log_evidence is None and posterior.log_evidence_error is None
    with pytest.raises(bb.OptionError, match="Choose from vrot, vdisp"):
        posterior["inc"]


def test_values_from_a_ring_table(disc):
    assert disc.default_radius == 1 * u.arcsec
    assert disc.v_at().isscalar and disc.v_at() == 200 * KMS
    assert u.allclose(disc.v_at([0.1, 0.4, 1.2]), [50, 140, 200] * KMS)
    assert u.allclose(disc.v_at(0.01 * u.arcmin), 180 * KMS)
    assert u.allclose(disc.v_over_sigma(), 4)


def test_asymmetric_drift_of_an_exponential_disc(disc):
    expected = np.sqrt(np.array([100, 180, 200]) ** 2 + 50**2 * RADIUS / 0.5)
    assert u.allclose(disc.circular_velocity(RADIUS), expected * KMS)
    rings = disc.with_circular_velocity().rings
    np.testing.assert_allclose(rings["vcirc"], expected)
    assert {"vcirc_lo", "vcirc_hi"} <= set(rings.colnames) and "vcirc" not in disc.rings.colnames
    falling = with_rings(disc, vdisp=50 * np.exp(1 - RADIUS))
    assert u.allclose(falling.circular_velocity(), np.sqrt(200**2 + 50**2 * (2 + 2)) * KMS)


def test_drift_follows_a_curved_profile(disc):
    radius = np.arange(8) + 0.5
    columns = {
        "radius": radius,
        "vrot": 100.0,
        "vdisp": 10.0,
        "density": np.exp(-((radius / 4) ** 2)),
        "flag": 0,
    }
    rings = Table({name: np.full(8, values) for name, values in columns.items()}, meta={"ring_edges": range(9)})
    assert u.allclose(replace(disc, rings=rings).circular_velocity(6), np.sqrt(100**2 + 100 * 4.5) * KMS)


def test_one_ring_near_zero_does_not_steer_the_drift(disc):
    hollow = with_rings(disc, density=np.exp(-RADIUS / 0.5) * [1e-4, 1.6, 1], vdisp=[50, 50, 50])
    assert 200 * KMS < hollow.circular_velocity() < disc.circular_velocity() * 1.05
    assert with_rings(disc, vdisp=0).circular_velocity() == 200 * KMS


def test_distances_and_mass(disc):
    per_arcsec = Planck18.kpc_proper_per_arcmin(1).to_value(u.kpc / u.arcsec)
    assert u.allclose(disc.radius_kpc(), RADIUS * per_arcsec * u.kpc)
    assert u.allclose(disc.v_at(0.6 * per_arcsec * u.kpc), 180 * KMS)
    assert disc.radius_kpc(cosmology=FlatLambdaCDM(100, 0.3))[0] < 0.75 * disc.radius_kpc()[0]
    for distance in (206.264806, {"value": 206264.806, "unit": "kpc"}):
        assert u.allclose(replace(disc, options={"distance": distance}).radius_kpc(), RADIUS * u.kpc)
    mass = disc.dynamical_mass(distance=206.264806)
    assert u.allclose(mass, 2.325e5 * (200**2 + 2 * 50**2) * u.Msun, rtol=1e-3)


def test_empty_rings_are_left_out(disc):
    short = with_rings(disc, vrot=[100, 180, np.nan], vdisp=[40, 60, np.nan], flag=[0, 0, 1])
    assert u.allclose(short.v_over_sigma(), 180 / 50)
    assert np.isnan(short.with_circular_velocity().rings["vcirc"]).tolist() == [False, False, True]
    with pytest.raises(bb.OptionError, match=r"ends at 0\.8"):
        short.v_at(1.0)
    empty = with_rings(disc, vrot=np.nan, flag=1)
    with pytest.raises(bb.ResultError, match="No ring"):
        empty.mean_vdisp()
    assert "1 empty" in empty.summary()


@pytest.mark.parametrize("flag", [bb.Flag.FAILED, bb.Flag.AT_BOUND, bb.Flag.UNCONSTRAINED])
def test_a_flagged_ring_stays_out_of_the_mean_dispersion_and_the_drift(disc, flag):
    spoilt = with_rings(disc, vdisp=[50, 190, 50], density=np.exp(-RADIUS / 0.5) * [1, 9, 1], flag=[0, flag, 0])
    assert u.allclose(spoilt.mean_vdisp(), 50 * KMS)
    assert u.allclose(spoilt.circular_velocity(), disc.circular_velocity())
    # A flag that every ring has singles none out, and does not hide one that does.
    assert u.allclose(with_rings(spoilt, flag=[8, 8 | flag & 6, 8]).mean_vdisp().value, 290 / 3 if flag == 8 else 50)


def test_a_failed_ring_is_bridged_and_an_upper_limit_still_counts(disc):
    assert u.allclose(with_rings(disc, vrot=[100, 590, 200], flag=[0, 2, 0]).v_at(0.6), 150 * KMS)
    assert u.allclose(with_rings(disc, vdisp=[60, 0, 30], flag=[0, 16, 0]).mean_vdisp(), 30 * KMS)


def test_the_correction_for_pressure_is_chosen_and_named(disc):
    for pressure, factor in {"constant-thickness": 1, "self-gravitating": 2, "none": 0}.items():
        expected = np.sqrt(200**2 + factor * 50**2 * 1.0 / 0.5) * KMS
        assert u.allclose(disc.circular_velocity(pressure=pressure), expected)
        chosen = disc.with_circular_velocity(pressure)
        assert u.allclose([chosen.circular_velocity(), chosen.rings["vcirc"].quantity[-1]], expected)
        assert u.allclose(chosen.dynamical_mass(), disc.dynamical_mass(pressure=pressure))
        assert pressure in chosen.rings["vcirc"].description
    with pytest.raises(bb.OptionError, match="must be one of"):
        disc.circular_velocity(pressure="burkert")
    with pytest.raises(bb.OptionError, match="cannot be changed"):
        weighed().circular_velocity(pressure="none")


def test_derived_quantities_by_name(disc):
    post = laplace()
    np.testing.assert_allclose(post["v_sin_i"], post["vrot_2"] * np.sin(np.radians(55)), rtol=1e-5)
    assert "v_over_sigma" in post and "dark_matter_fraction" not in post
    rows = {row["name"]: row for row in disc.quantities()}
    assert (rows["v_over_sigma"]["value"], rows["dynamical_mass"]["unit"]) == (pytest.approx(4), "Msun")
    assert "enclosed_mass" not in rows


def test_a_statistic_that_is_named_as_a_parameter_is_its_median():
    shared = [name for name in laplace().names if name in laplace().statistics]
    assert "misfit_velocity" in shared
    for name in shared:
        assert laplace().statistics[name] == pytest.approx(np.median(laplace()[name]))


def test_impossible_requests_are_refused(disc):
    for request, message in (
        (lambda: laplace().v_at(1.21), "beyond the last"),
        (lambda: disc.v_at(-1), "negative"),
        (lambda: disc.v_at(3 * KMS), "arcsec"),
        (lambda: disc.radius_kpc(10, Planck18), "not both"),
        (lambda: disc.radius_kpc(0), "positive"),
        (lambda: replace(disc, cube=replace(disc.cube, redshift=None)).dynamical_mass(), "--distance"),
    ):
        with pytest.raises(bb.OptionError, match=message):
            request()


def test_a_posterior_gives_one_value_a_sample():
    posterior = laplace()
    np.testing.assert_allclose(posterior.v_at(RADIUS).value, posterior["vrot"], rtol=1e-5)
    np.testing.assert_allclose(posterior.v_over_sigma(), posterior["vrot_2"] / posterior["vdisp"], rtol=1e-5)
    assert posterior.dynamical_mass().shape == (len(posterior.samples),)
    drift = np.median(posterior.circular_velocity() ** 2 - posterior.v_at() ** 2).value
    assert drift == pytest.approx(40**2 * 1.0 / 0.5, rel=0.5)
    rings = posterior.with_circular_velocity().rings
    assert (rings["vcirc_lo"] < rings["vcirc"]).all() and (rings["vcirc"] < rings["vcirc_hi"]).all()


def test_knots_are_not_missed_light_but_wrong_velocities_are():
    tracer, model = laplace().likelihood._set_up.tracers[0], laplace().model.data
    missed = partial(missed_share, tracer.observation, tracer.options)
    knotted = model * np.random.default_rng(0).lognormal(0, 0.7, model.shape[1:]).astype(np.float32)
    assert missed(knotted) > 0.3 and missed(knotted, clumps=True) == pytest.approx(missed(model), abs=0.01)
    assert missed(model[::-1], clumps=True) > 0.3
