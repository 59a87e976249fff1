"""Whole fits to visibilities: from a measurement set on the command line, jointly with a slit, and behind a lens."""

from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner
from optics_mocks import Isothermal, ThinDisc, spectrum
from scipy.stats import uniform
from visibility_mocks import baselines, channel_frequencies, complex_noise, fourier_sum, write_measurement_set

import bayes_barolo as bb
from bayes_barolo.cli.commands import commands


def test_a_disc_at_the_half_power_point_of_a_measurement_set(tmp_path):
    pytest.importorskip("casacore")
    rng, frequencies = np.random.default_rng(0), channel_frequencies(24, 60.0)
    u, v = baselines(rng, antennas=16, times=4, longest=700)
    radius, angle = 0.17 * rng.gamma(2, size=1500).clip(0, 4), 2 * np.pi * rng.random(1500)
    place = radius * (np.cos(angle) + 0.5j * np.sin(angle)) * np.exp(1j * np.radians(120))
    velocity = 200 * np.tanh(radius / 0.1) * np.sin(np.radians(60)) * np.cos(angle)
    line = fourier_sum(u, v, frequencies, place.imag, place.real + 8.425, velocity, 45.0, 0.5 * 3.0 / 1500)
    data = line + 1e-3 * line.sum(1, keepdims=True) * 60 + 2e-3 * complex_noise(rng, line.shape)
    path = write_measurement_set(tmp_path / "g.ms", [{"u": u, "v": v, "frequencies": frequencies, "data": data}])

    flags = (
        "--redshift 4.5 --line CII --vis-size 4 --vis-centre 150,2.00234 --method laplace --departures none --no-plots"
    )
    run = CliRunner().invoke(commands, ["fit", path, "--out", str(tmp_path / "fit"), *flags.split()])
    assert run.exit_code == 0, run.output
    post = bb.load(tmp_path / "fit")
    assert isinstance(post.cube, bb.Visibilities)
    assert np.median(post.flux().to_value("Jy km/s")) == pytest.approx(3.0, rel=0.1)
    found = {"pa": post["pa"], "vdisp": post["vdisp"], "vsini": post.v_at(0.4).value * np.sin(np.radians(post["inc"]))}
    for name, truth in {"pa": 120, "vdisp": 45, "vsini": 173}.items():
        assert abs(np.median(found[name]) - truth) < 3 * found[name].std() < 0.3 * truth, name
    assert post.statistics["reduced_chi2"] == pytest.approx(1, abs=0.15)

    below = post.plot_visibilities().axes[3]
    assert below.get_xlabel().startswith("baseline")
    assert 2 < below.lines[-1].get_ydata()[0] < 3.3  # towards the total flux


DISC = ThinDisc(0.15, inc=60.0, pa=120.0, speed=220.0, vdisp=40.0, vsys=0.0, clumps=np.zeros((0, 3)))


def seen_by_an_array(lens=lambda east, north: (0, 0), flux=3.0):
    """The visibilities of DISC, traced through the lens from a fine grid on the sky; and the magnification."""
    rng, frequencies, step = np.random.default_rng(1), channel_frequencies(20, 60.0), 0.04
    east, north = (np.mgrid[-40:41, -40:41] * step).reshape(2, -1)
    light, velocity = DISC.gas(*(np.array([east, north]).T - np.transpose(lens(east, north))).T)
    lit, alone, (u, v) = light > 0, DISC.gas(east, north)[0].sum(), baselines(rng, antennas=16, times=4, longest=700)
    line = fourier_sum(u, v, frequencies, east[lit], north[lit], velocity[lit], DISC.vdisp, light[lit] * flux / alone)
    data = line + np.linalg.norm(line) / 80 * complex_noise(rng, line.shape)
    vis = bb.Visibilities(
        u=u, v=v, frequencies=frequencies, data=data, redshift=4.5, line="CII", size=4, continuum=False
    )
    return vis, light.sum() / alone


def assert_holds(samples, truth, precision):
    assert abs(np.median(samples) - truth) < 3 * np.std(samples) < precision * truth


@pytest.mark.slow
def test_visibilities_and_a_slit_share_a_mass_model():
    slit = replace(spectrum(DISC, "shutter", DISC.pa + 15, np.random.default_rng(2)), redshift=4.5)
    stars = bb.mass.ExponentialDisc(log_mass=uniform(9, 2.5), r_eff=uniform(0.5, 3))
    mass = bb.mass.Model(disc=stars, halo=bb.mass.NFW(log_mass=uniform(10, 3), concentration=4), redshift=4.5)
    post = bb.fit(
        [seen_by_an_array()[0], slit], "emcee", mass=mass, departures="none", misfit=False, effective_samples=60
    )
    assert post.statistics["converged"]
    assert_holds(post["inc"], DISC.inc, 0.2)
    for tracer in post.tracers:
        assert_holds(tracer.v_at(0.3).value, DISC.vrot(0.3), 0.15)
    assert_holds(post.tracers[0].flux().to_value("Jy km/s"), 3.0, 0.15)


@pytest.mark.slow
def test_visibilities_behind_a_lens_give_the_source():
    lens = Isothermal(0.6, east=0.5)
    vis, magnification = seen_by_an_array(lens, flux=1.0)
    post = bb.fit(vis, "laplace", lens=bb.Lens(lens), departures="none")
    assert_holds(post.magnification, magnification, 0.2)
    assert_holds(post.v_at(0.3).value, DISC.vrot(0.3), 0.15)
    assert_holds(post.flux().to_value("Jy km/s"), 1.0, 0.2)


@pytest.mark.slow
def test_the_noise_of_a_smooth_disc_does_not_end_as_strong_clumps():
    rng, frequencies = np.random.default_rng(3), channel_frequencies(25, 50.0)
    (u, v), radius = rng.normal(0, 260, (2, 1000)), 0.15 * rng.gamma(2, size=500)
    place = radius * np.exp(1j * rng.uniform(0, 2 * np.pi, 500))
    velocity = 173.2 * np.tanh(radius / 0.1) * place.real / radius
    line = fourier_sum(u, v, frequencies, place.imag / 2, place.real, velocity, 37.3, 3.008 / 500)
    data = line + rng.normal(0, 0.007, (1000, 25, 2)) @ [1, 1j]
    post = bb.fit(bb.Visibilities(u=u, v=v, frequencies=frequencies, data=data, redshift=4.5, line="CII"), "laplace")
    assert post.verdict == "disc" and post.statistics["clumpiness"] < 0.6
