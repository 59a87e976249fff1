"""A posterior's mass model, on samples made here, so that the right values are known by hand."""

import astropy.units as u
import numpy as np
import pytest
from astropy.constants import G
from shared_fits import assert_same, laplace, simplex, weighed

import bayes_barolo as bb


def test_masses_and_fractions_are_those_of_each_sample_at_the_models_scale():
    post, masses = weighed(), [1e10, 2e10] * u.Msun
    assert u.allclose(post.enclosed_mass(4 * u.kpc, "core")[:2], masses)
    core = post.circular_velocity(0.8, component="core")
    assert u.allclose(core[:2], np.sqrt(G * masses / (4 * u.kpc)), rtol=1e-5)
    assert u.allclose(post.dark_matter_fraction(4 * u.kpc), 1 - (core / post.circular_velocity(0.8)) ** 2)
    assert u.allclose(post.dark_matter_fraction(), post.dark_matter_fraction(0.6))
    assert u.allclose(post.dynamical_mass(0.8), post.enclosed_mass(0.8), rtol=1e-5)  # all of it is spherical
    assert post.enclosed_mass([1, 2, 3] * u.kpc).shape == (len(post.samples), 3)
    with pytest.warns(bb.AssumptionWarning, match="extrapolated"):
        post.dark_matter_fraction(20 * u.kpc)
    with pytest.raises(bb.OptionError, match="only core, halo"):
        post.circular_velocity(component="bulge")


def test_without_a_mass_model_the_error_names_the_option():
    for request in (
        simplex().dark_matter_fraction,
        laplace().enclosed_mass,
        laplace().plot_mass_model,
        lambda: laplace().circular_velocity(component="halo"),
    ):
        with pytest.raises(bb.ResultError, match="--mass"):
            request()


@pytest.mark.parametrize("log_mass", [None, 10])
def test_a_mass_model_is_told_saved_and_loaded(log_mass, tmp_path):
    post = weighed("self-gravitating", log_mass)
    loaded = bb.load(post.save(tmp_path))
    assert_same(post, loaded)
    assert u.allclose(loaded.dark_matter_fraction(), post.dark_matter_fraction())
    assert all(part in loaded.summary() for part in ("pressure: self-gravitating", "at Re, 3 kpc", "core_log_mass"))


def test_free_rings_are_drawn_with_the_models_own_pressure(tmp_path):
    def points(pressure):
        axes = weighed(pressure).plot_mass_model(tmp_path / "mass.png", rings=laplace()).axes[0]
        return next(line for line in axes.lines if line.get_label() == "free rings").get_ydata()

    rings = laplace().with_circular_velocity().rings
    good = rings[rings["flag"] == 0]
    np.testing.assert_allclose(points("none"), good["vrot"], rtol=1e-4)
    np.testing.assert_allclose(points("constant-thickness"), good["vcirc"])
