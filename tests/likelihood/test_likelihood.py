import pickle
from dataclasses import replace
from functools import cache, partial

import astropy.units as u
import numpy as np
import pytest
from galaxies import GEOMETRY, PLAIN, VDISP, disc, galaxy, observe, vrot
from rough_mocks import draw_galaxy
from rough_mocks import observe as observe_clouds
from scipy import linalg, stats

import bayes_barolo as bb
from bayes_barolo._optimise import maximise
from bayes_barolo.data import Line
from bayes_barolo.models.normalisation import NORMALISATIONS

RINGS = {"rings": 4, "ring_width": 3}
plain_likelihood = partial(bb.Likelihood, **PLAIN)


@pytest.fixture(scope="module")
def correlated():
    return observe(disc(), (30, 48, 48), peak_snr=12, noise="beam", hanning=True)


@pytest.mark.parametrize("norm", NORMALISATIONS)
def test_every_normalisation_pickles_and_prefers_the_truth(norm):
    likelihood = plain_likelihood(
        galaxy(), norm=norm, vrot=vrot([1.5, 4.5, 7.5, 10.5]), vdisp=VDISP, **GEOMETRY, **RINGS
    )
    start = likelihood.start
    assert pickle.loads(pickle.dumps(likelihood))(start) == likelihood(start)
    for name, change in (("vrot_2", 25), ("vdisp", 8), ("pa", 8), ("x0", 1)):
        wrong = start + change * (np.array(likelihood.names) == name)
        assert likelihood(wrong) < likelihood(start) - 5
        assert likelihood.residual(wrong) > likelihood.residual(start)
    assert np.std(galaxy().data - likelihood.model_cube(start).data) < 1.03 * galaxy().rms


def tracer_of(likelihood):
    return likelihood._set_up.tracers[0]


def test_ln_l_is_the_gaussian_density_of_the_noise_that_was_given():
    """The covariance is written out here from the given correlations, and the model comes from `Disc`."""
    cube, rms = observe(disc(), (30, 48, 48), peak_snr=12), 2e-3
    beside, after = 0.2, 0.3
    noise = bb.Noise(rms, np.outer([beside, 1, beside], [beside, 1, beside]), [1, after])
    fixed = GEOMETRY | RINGS | {"density": [0.74, 0.4, 0.22, 0.12], "vdisp": VDISP}
    likelihood = plain_likelihood(cube, norm="none", free="vrot", noise=noise, **fixed)
    tracer = tracer_of(likelihood)
    region, outer, inner = tracer.voxels.region, tracer.observation.cutout.box, tracer.voxels.box
    apart = np.abs(np.argwhere(region)[:, None] - np.argwhere(region))
    spatial = np.prod(np.select([apart == 0, apart == 1], [1, beside]), axis=2)
    found, expected = [], []
    for speeds in (vrot([1.5, 4.5, 7.5, 10.5]) * factor for factor in (1, 1.03)):
        residual = (cube.data - bb.Disc(vrot=speeds, **fixed).render(cube).data)[outer][inner][:, region].T / rms
        spectral = linalg.toeplitz(np.pad([1, after], (0, residual.shape[1] - 2)))
        found.append(likelihood(speeds))
        expected.append(stats.matrix_normal(None, spatial, spectral).logpdf(residual))
    assert found[0] == pytest.approx(expected[0], rel=2e-3)
    assert np.diff(found) == pytest.approx(np.diff(expected), rel=0.05)


def user_curve(radius, top, knee):
    return top * (1 - np.exp(-radius / knee))


MASS = bb.mass.Model(distance=20, disc=bb.mass.ExponentialDisc(), halo=bb.mass.NFW())
OWN_CURVE = bb.Curve(user_curve, {"top": stats.uniform(50, 300), "knee": stats.loguniform(0.3, 10)})
EVERY_OPTION = {
    "plain": {},
    "everything": {"departures": "all", "misfit": True},
    "rings": {"per_ring": "vdisp,inc,pa,x0,vsys,vrad,z0", "smoothness": 30, "norm": "azimuthal", "layer": "sech2"},
    "instrument": {"lsf_error": 2, "beam_error": 0.3, "norm": "local", "priors": {"inc": stats.norm(58, 3)}},
    "density": {"norm": "none", "curves": {"vrot": OWN_CURVE, "vdisp": "linear"}, "misfit": True},
    "mass": {"mass": MASS, "departures": "all", "misfit": True},
    "stirred": {},
    "joint": {"departures": "dispersion,bar", "misfit": True},
    "joint masses": {"mass": MASS, "departures": "all", "misfit": True},
    "lines": {},
    "large": {"departures": "wind", "misfit": True},
}


@pytest.mark.parametrize("case", EVERY_OPTION)
def test_the_gradient_is_that_of_finite_differences(case):
    cube = galaxy()
    if case == "lines":
        lines = (Line("a"), Line("b", 90.0, 0.4, "b"))
        cube = replace(cube, lines=lines, spectral_response=(0.2, 0.6, 0.2))
    cube = [cube, galaxy(5)] if "joint" in case else observe(disc(), beam=2.4, peak_snr=9) if case == "large" else cube
    likelihood = stirred("all") if case == "stirred" else plain_likelihood(cube, **RINGS, **EVERY_OPTION[case])
    problem = likelihood._set_up.problem
    peak = maximise(problem, problem.starts[0], 1.0)
    widths = np.diag(peak.curvature) ** -0.5
    point = peak.point + 0.5 * widths * np.random.default_rng(0).standard_normal(len(widths))
    ends = [problem.vectors(point + way * np.diag(widths)) for way in (0.03, -0.03)]
    rises = [likelihood.log_posterior(ahead) - likelihood.log_posterior(behind) for ahead, behind in zip(*ends)]
    slopes = (ends[0] - ends[1]) @ likelihood.gradient(problem.vectors(point[None])[0])
    assert slopes / 0.06 == pytest.approx(np.array(rises) / 0.06, abs=0.04, rel=0.01)
    rises = np.subtract(*(problem.log_posterior(point + way * np.diag(widths)) for way in (0.03, -0.03)))
    assert problem.gradient(point[None])[1][0] * widths == pytest.approx(rises / 0.06, abs=0.04, rel=0.01)


@cache
def stirred(departures):
    """So bright, and so far from any disc, that the disc is linearised."""
    rng = np.random.default_rng(0)
    cube = observe_clouds("ifu", [draw_galaxy("ifu", ("stirred",), rng)], 80, rng)
    likelihood = plain_likelihood(cube, departures=departures, misfit=True)
    assert likelihood._set_up.problem.models[0].term.model.nonlinearity == 0
    return likelihood


def test_the_gradient_outside_the_prior_is_nan():
    likelihood = plain_likelihood(galaxy(), **RINGS)
    assert np.isnan(likelihood.gradient(-likelihood.start)).all()


@pytest.mark.parametrize("misfit", [False, True])
def test_nested_models_give_the_same_ln_l(misfit):
    plain, rich = (
        stirred(kind) if misfit else plain_likelihood(galaxy(), departures=kind, **RINGS) for kind in ("none", "all")
    )
    values = dict(zip(rich.names, rich.start)) | dict(zip(plain.names, plain.start)) | {"z0": 0, "wind_share": 0}
    assert rich([values[name] for name in rich.names]) == pytest.approx(plain(plain.start), abs=0.01)


@pytest.mark.parametrize("norm", ["azimuthal", "map"])
def test_ln_l_is_smooth(norm):
    likelihood = plain_likelihood(galaxy(60), norm=norm)
    offsets = np.linspace(-1, 1, 25)
    values = [likelihood(likelihood.start * (1 + 2e-4 * offset)) for offset in offsets]
    assert np.std(values - np.polyval(np.polyfit(offsets, values, 2), offsets)) < 0.02


def test_the_noise_correlation_is_measured(correlated):
    found = tracer_of(plain_likelihood(correlated, norm="azimuthal")).voxels.correlation
    middle = len(found.spatial) // 2
    assert found.spatial[middle, middle + 1] == pytest.approx(0.84, abs=0.02)
    assert found.spectral == pytest.approx([1, 2 / 3, 1 / 6], abs=0.05)


def test_baseline_errors_are_told_from_channel_correlation():
    cube = galaxy()
    offsets = 0.5 * cube.rms * np.random.default_rng(0).standard_normal(cube.shape[1:])
    found = tracer_of(
        plain_likelihood(cube.with_data(cube.data + offsets), norm="azimuthal", repair=False)
    ).voxels.correlation
    assert found.offset == pytest.approx(0.2, abs=0.04)
    assert len(found.spectral) == 1


def test_with_too_little_empty_sky_the_noise_is_assumed_or_given():
    cramped = galaxy().cutout(slice(7, 19), slice(11, 23), slice(11, 24))
    with pytest.warns(bb.AssumptionWarning, match="--noise-spatial"):
        plain_likelihood(cramped, norm="azimuthal")
    given = plain_likelihood(cramped, norm="azimuthal", noise=bb.Noise(rms=0.01, spatial="white", spectral="hanning"))
    assert (tracer_of(given).observation.cutout.unit, tracer_of(given).voxels.correlation.assumption) == (0.01, "")


def test_parameters_are_fixed_shared_per_ring_or_curves():
    likelihood = plain_likelihood(
        galaxy(),
        norm="azimuthal",
        rings=2,
        ring_width=0.1 * u.arcmin,
        curves={"vrot": "tanh"},
        per_ring="vdisp",
        fixed="x0,y0,vsys",
        inc=1 * u.rad,
    )
    assert likelihood.names == ["vrot_amplitude", "vrot_scale", "vdisp_0", "vdisp_1", "inc", "pa"]
    assert likelihood.start[4] == pytest.approx(57.296, abs=1e-3)
    assert likelihood.radius == pytest.approx([3, 9])


@pytest.mark.parametrize(
    "options",
    [{}, {"smoothness": 30, "priors": {"inc": stats.norm(80, 15), "vdisp": "lognorm:0.5,0,20"}}, {"departures": "all"}],
)
def test_the_prior_transform_draws_from_the_prior_density(options):
    likelihood = plain_likelihood(
        galaxy(), rings=3, free="vrot,vdisp,inc", curves={"vrad": "tanh"}, norm="azimuthal", **options
    )
    for unit in np.random.default_rng(0).uniform(0.05, 0.95, (5, likelihood.ndim)):
        vector = likelihood.prior_transform(unit)
        jacobian = [(likelihood.prior_transform(unit + step) - vector) / 1e-7 for step in 1e-7 * np.eye(len(unit))]
        assert likelihood.log_prior(vector) == pytest.approx(-np.linalg.slogdet(jacobian)[1], abs=1e-3)


def test_the_samplers_coordinates_carry_the_same_prior():
    problem = plain_likelihood(galaxy(), departures="all", lsf_error=2, **RINGS)._set_up.problem
    problem = problem.reparameterised([maximise(problem, problem.starts[0], 1.0)])[0]
    for point in problem.starts[0] + np.random.default_rng(0).normal(0, 0.1, (3, len(problem.space.names))):
        vectors, density = problem.coordinates.to_vectors(point + 1e-6 * np.eye(len(point) + 1, len(point), -1))
        volume = np.linalg.slogdet((vectors[1:] - vectors[0]) / 1e-6)[1]
        assert density[0] == pytest.approx(problem.space.log_prior(vectors[:1])[0] + volume, abs=1e-3)
        assert problem.coordinates.of(vectors[:1])[0] == pytest.approx(point, abs=1e-6)
    assert problem.space.log_prior(vectors[:0]).shape == (0,)


def test_departures_come_after_the_physical_parameters_and_yield_to_the_user():
    def names(**options):
        return plain_likelihood(galaxy(), norm="azimuthal", **RINGS, **options).names

    physical, everything = names(), names(departures="all")
    assert physical == ["vrot_0", "vrot_1", "vrot_2", "vrot_3", "vdisp", "inc", "pa", "x0", "y0", "vsys"]
    assert everything[: len(physical)] == physical
    assert {"z0", "vdisp_slope", "warp_inc_0", "warp_pa_0", "bar_cos", "wind_share"} < set(everything)
    said = names(departures="all", z0=0.5, shared="vdisp", fixed="inc")
    assert not {"z0", "vdisp_slope", "warp_inc_0"} & set(said) and "warp_pa_0" in said


def test_default_priors_are_broad_and_isotropic():
    one, other = (
        plain_likelihood(galaxy(), norm="azimuthal", inc=inc, vdisp=vdisp, **RINGS)
        for inc, vdisp in ((30, 5), (70, 50))
    )
    assert one.priors == other.priors
    assert one.prior_transform(np.full(one.ndim, 0.5))[one.names.index("inc")] == pytest.approx(60)


def test_pa_is_periodic():
    likelihood = plain_likelihood(galaxy(), norm="azimuthal", per_ring="pa", **RINGS)
    turned = likelihood.start + 360 * (np.array(likelihood.names) == "pa_2")
    assert likelihood.log_posterior(turned) == pytest.approx(likelihood.log_posterior(likelihood.start), abs=0.01)
