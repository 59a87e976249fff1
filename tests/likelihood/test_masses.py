"""Mass models and joint fits, on cubes whose curves come from other formulae."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from masses import make

import bayes_barolo as bb

pytestmark = pytest.mark.filterwarnings("ignore::bayes_barolo.DiagnosticWarning")
QUICK = {"departures": "none", "norm": "azimuthal", "workers": 1}


@cache
def case():
    return make("plain", 3)


def near(samples, truth):
    return abs(np.median(samples) - truth) < 3 * np.std(samples)


@pytest.mark.slow
def test_two_tracers_weigh_a_galaxy_better_than_one_and_what_none_weighs_is_named():
    (halpha, co), galaxies, model, fraction = case()
    with_hole = bb.mass.Model(redshift=1.5, **model.components, hole=bb.mass.PointMass(log_mass="norm:6,0.3"))
    with pytest.warns(bb.DiagnosticWarning, match="hole_log_mass does little more than repeat its prior"):
        alone = bb.fit(halpha, "emcee", mass=with_hole, **QUICK)  # laplace's widths are too rough to compare
    both = bb.fit([halpha, co], "emcee", mass=model, **QUICK)
    one, two = (post.dark_matter_fraction().value for post in (alone, both))
    assert near(one, fraction) and near(two, fraction) and two.std() < one.std() < 0.08
    for tracer, galaxy in zip(both.tracers, galaxies):
        assert near(tracer["vdisp"], galaxy.truth["vdisp"])
        assert near(tracer["vrot"][:, 2], galaxy.vrot(tracer.rings["radius"][2]))
    assert not any("contradict" in warning for warning in both.warnings)


@pytest.mark.usefixtures("short_chains")
def test_free_rings_share_the_circular_velocity_across_grids_and_frames():
    (halpha, co), galaxies, _, _ = case()
    part = co.cutout(xs=slice(3, None))
    wcs = part.wcs_keywords
    shifted = replace(part, origin=(0, 0), file_shape=part.shape, wcs_keywords=wcs, redshift=1e-3)
    shifted = replace(shifted, velocity=part.velocity - 299.5, edges=part.edges - 299.5)
    post = bb.fit([halpha, shifted], "laplace", **QUICK)
    assert near(post["tracer1_dx"], 0) and near(post["tracer1_dv"], 0)
    assert post.tracers[1].rings["x0"][0] == pytest.approx(galaxies[1].truth["x0"] - 3, abs=0.3)
    hot, cold = (np.median(tracer["vrot"][:, 3]) for tracer in post.tracers)
    assert hot < cold < np.median(post["vcirc"][:, 3])
    assert not any("contradict" in warning for warning in post.warnings)


@pytest.mark.usefixtures("short_chains")
def test_tracers_that_disagree_are_told():
    (halpha, co), *_ = case()
    faster = replace(co, velocity=1.25 * co.velocity, edges=1.25 * co.edges)
    with pytest.warns(bb.DiagnosticWarning, match="contradict each other"):
        bb.fit([halpha, faster], "laplace", **QUICK)


@pytest.mark.usefixtures("short_chains")
def test_where_pressure_exceeds_gravity_the_gas_stands_still_and_an_assumption_is_said_once():
    light = bb.mass.Model(redshift=1.5, halo=bb.mass.NFW(log_mass=10, concentration=4))
    with pytest.warns(bb.BaroloWarning) as caught:
        post = bb.fit(replace(case()[0][0], redshift=0.5), "laplace", mass=light, vdisp=45, fixed="vdisp", **QUICK)
    said = [str(one.message) for one in caught]
    # The pressure follows the slope of the sampled light, which the faint last ring leaves free.
    assert not post.rings["vrot"][:-1].any() and any("does not rotate there" in text for text in said)
    for texts in (said, post.notes):
        assert sum("though the cube's differs" in text for text in texts) == 1


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("simplex", {}, "needs a posterior"),
        ("laplace", {"curves": {"vrot": "arctan"}}, "vrot cannot also have curves"),
        ("laplace", {"mass": bb.mass.Model(halo=bb.mass.NFW())}, "distance"),
        ("laplace", {"mass": bb.mass.NFW()}, "must be a bb.mass.Model"),
    ],
)
def test_bad_requests_name_the_mend(method, options, message):
    with pytest.raises(bb.OptionError, match=message):
        bb.fit(case()[0][0], method, **{"mass": case()[2]} | options)


def test_cubes_of_different_galaxies_are_refused():
    (halpha, co), *_ = case()
    elsewhere = replace(co, wcs_keywords=co.wcs_keywords | {"CRVAL2": 0.01})
    with pytest.raises(bb.OptionError, match="36 arcsec apart"):
        bb.fit([halpha, elsewhere], "laplace", **QUICK)
    with pytest.raises(bb.OptionError, match="joint fit needs a posterior"):
        bb.fit([halpha, co])
