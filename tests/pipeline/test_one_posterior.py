"""The samples follow one function, which the user can call, reweight and quote."""

from functools import cache

import numpy as np
import pytest
from rough_mocks import draw_galaxy, observe
from scipy import stats

import bayes_barolo as bb

pytestmark = pytest.mark.filterwarnings("ignore::bayes_barolo.DiagnosticWarning")


def mock(traits, peak_snr, **sizes):
    rng = np.random.default_rng(2)
    galaxy = draw_galaxy("ifu", traits, rng)
    galaxy.truth |= sizes
    return galaxy, observe("ifu", [galaxy], peak_snr, rng)


@cache
def stirred():
    """An emcee fit of a bright disc with random motions, long enough to measure its widths to a tenth."""
    galaxy, cube = mock(("stirred",), 30)
    return galaxy, bb.fit(cube, "emcee", effective_samples=1000)


@pytest.mark.slow
def test_an_emcee_fit_is_accurate():
    galaxy, post = stirred()
    radius = post.rings["radius"].value[1:-1]
    for name, most in (("vrot", 0.12), ("vdisp", 0.12), ("inc", 0.1)):
        samples, truth = post.ring_samples[name][:, 1:-1], getattr(galaxy, name)(radius)
        assert (np.abs(np.median(samples, axis=0) - truth) < 3 * samples.std(0)).all(), name
        assert (samples.std(0) < most * truth).all(), name
    assert post.statistics["converged"] and post.statistics["misfit_velocity"] > 3


def test_the_samples_follow_log_posterior_where_there_is_misfit():
    """Under a smooth density, the mean of (x - mean) times the slope of ln p is -1. Samples twice as wide give -4."""
    _, post = stirred()
    assert np.array_equal(post.samples, post.chains.reshape(post.samples.shape))
    assert list(post.likelihood.names) == post.names
    chains = post.chains[:, -90:]
    slopes = np.array([[post.likelihood.gradient(sample) for sample in chain] for chain in chains])
    products = np.mean((chains - post.samples.mean(0)) * slopes, axis=1)  # walkers are independent; steps are not
    for name in ("vsys", "pa", "vdisp", "x0", "vrot_2", "inc"):  # none of which is near an end of its prior
        column = products[:, post.names.index(name)]
        assert abs(column.mean() + 1) < 5 * column.std() / np.sqrt(len(column)) < 1, name


def test_reweighting_multiplies_the_posterior_by_the_new_prior(tmp_path):
    _, post = stirred()
    middle, width = post["vsys"].mean(), post["vsys"].std()
    moved = bb.load(post.save(tmp_path)).reweight(priors={"vsys": stats.norm(middle + width, width)})
    assert moved["vsys"].mean() == pytest.approx(middle + width / 2, abs=0.15 * width)
    assert moved["vsys"].std() == pytest.approx(width / np.sqrt(2), rel=0.15)
    assert moved.rings["vsys"][0] == pytest.approx(np.median(moved["vsys"]))
    with pytest.raises(bb.ResultError, match="carry the weight"):
        post.reweight(priors={"vsys": stats.norm(middle + 5 * width, width / 10)})
    with pytest.raises(bb.ResultError, match=r"bb\.Likelihood\(cube"):
        _ = moved.likelihood


def test_drawn_spectra_scatter_by_their_kinematics_and_not_by_their_light():
    _, post = stirred()
    fluxes, seen = post.aperture_models.sum(2), np.nansum(post.aperture_data, axis=1)
    assert (fluxes.std(0) < 0.01 * seen).all() and fluxes.mean(0) == pytest.approx(seen, rel=0.1)
    assert post.aperture_models.std(0).max() > 0.005 * post.aperture_models.max()


def test_a_paper_gets_its_table_methods_and_check(tmp_path):
    _, post = stirred()
    text, table = post.methods_text(), post.to_latex()
    assert all(words in text for words in ("Foreman-Mackey", "Di Teodoro", post.priors["inc"], "R-hat"))
    rows = [line for line in table.splitlines() if line.endswith(r"\\")]
    assert len(rows) == len(post.rings) + 2 and len({row.count("&") for row in rows}) == 1
    spectra = post.plot_predictive(tmp_path / "check.png").axes[-1].lines
    data, draws = spectra[-1].get_ydata(), np.array([line.get_ydata() for line in spectra[1:-1]])
    assert 0.5 < np.std(data - draws.mean(0)) / draws.std(0, ddof=1).mean() < 2.5


@pytest.mark.usefixtures("short_chains")
def test_a_face_on_disc_gives_only_vrot_sin_i():
    galaxy, cube = mock((), 15, inc=9.0)
    post = bb.fit(cube, "laplace")
    assert any("only vrot sin i is known" in warning for warning in post.warnings)
    ring = post.rings[2]
    truth = galaxy.vrot(ring["radius"]) * np.sin(np.radians(9))
    assert abs(ring["vrot_sini"] - truth) < 1.5 * (ring["vrot_sini_hi"] - ring["vrot_sini_lo"]) < 0.6 * truth


@pytest.mark.usefixtures("short_chains")
def test_an_unresolved_disc_is_called_so():
    _, cube = mock((), 20, rd=0.03, rmax=0.1, rt=0.01)
    post, rings = bb.fit(cube, "laplace"), bb.fit(cube, errors=False)
    assert post.verdict == "unresolved"
    assert any("unresolved" in warning for warning in rings.warnings) and rings.rings["flag"].all()


@pytest.mark.slow
def test_a_mass_fit_of_few_rings_takes_the_pressure_from_the_light_that_it_sees():
    """Gaussian light falls ever faster, so taking it to be exponential would make the halo 40% denser."""
    rng, core = np.random.default_rng(1), 20.6265  # arcsec: 1 kpc at 10 Mpc
    galaxy = draw_galaxy("hi", (), rng)
    galaxy.truth |= {"gaussian": True, "vdisp": 20, "rd": 40}

    def rotation(radius):
        x = np.maximum(radius / core, 1e-4)
        return np.sqrt(np.maximum(4 * np.pi * 4.30091e-6 * 1e8 * (1 - np.arctan(x) / x) - (20 * radius / 40) ** 2, 0))

    galaxy.curve = rotation
    model = bb.mass.Model(distance=10, halo=bb.mass.Isothermal(r_core=1))
    density = bb.fit(observe("hi", [galaxy], 15, rng), "laplace", rings=5, mass=model)["halo_log_density"]
    assert abs(np.median(density) - 8) < 2 * density.std() < 0.12


@cache
def twisted():
    """How far inc and vrot of each ring are from the truth, in sigmas, where arms mimic a warp of 10 degrees in pa."""
    rng = np.random.default_rng([4, *b"ifu"])
    galaxy = draw_galaxy("ifu", ("spiral",), rng)
    post = bb.fit(observe("ifu", [galaxy], 40, rng), "emcee")  # a short chain's widths vary by a tenth
    radius, samples = post.rings["radius"].value, post.ring_samples
    return np.abs(
        [(np.median(samples[k], axis=0) - getattr(galaxy, k)(radius)) / samples[k].std(0) for k in ("inc", "vrot")]
    )


@pytest.mark.slow
def test_arms_that_pass_for_a_warp_leave_the_inner_rings_right():
    assert twisted()[:, 1:-1].max() < 2.2 and twisted()[0, -1] < 2.2


@pytest.mark.xfail(strict=True, raises=AssertionError, reason="it follows the false warp, and is 3 sigma too slow")
def test_arms_that_pass_for_a_warp_leave_the_last_ring_right():
    assert twisted()[1, -1] < 2.2
