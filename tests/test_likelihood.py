import pickle

import astropy.units as u
import numpy as np
import pytest
from galaxies import GEOMETRY, VDISP, disc, galaxy, observe, vrot
from scipy import stats

import bayes_barolo as bb
from bayes_barolo.model.normalisation import NORMALISATIONS

RINGS = {"rings": 4, "ring_width": 3}


@pytest.fixture(scope="module")
def correlated():
    return observe(disc(), (30, 48, 48), peak_snr=12, noise="beam", hanning=True)


@pytest.mark.parametrize("norm", NORMALISATIONS)
def test_every_normalisation_pickles_and_prefers_the_truth(norm):
    likelihood = bb.Likelihood(galaxy(), norm=norm, vrot=vrot([1.5, 4.5, 7.5, 10.5]), vdisp=VDISP, **GEOMETRY, **RINGS)
    start = likelihood.start
    assert pickle.loads(pickle.dumps(likelihood))(start) == likelihood(start)
    for name, change in (("vrot_2", 25), ("vdisp", 8), ("pa", 8), ("x0", 1)):
        wrong = start + change * (np.array(likelihood.names) == name)
        assert likelihood(wrong) < likelihood(start) - 5
        assert likelihood.residual(wrong) > likelihood.residual(start)
    assert np.std(galaxy().data - likelihood.model_cube(start).data) < 1.03 * galaxy().rms


def test_ln_l_is_the_normalised_gaussian_density(correlated):
    likelihood = bb.Likelihood(correlated, norm="none", free="vrot,vdisp,inc", density=[0.74, 0.4, 0.22, 0.12], **RINGS)
    operator = likelihood._model.core.operator
    covariance, pixels = operator.covariance, operator.region.sum()
    white = covariance.whiten(np.eye(pixels))
    for vector in (likelihood.start, likelihood.start * 1.02):
        residual = operator.data - likelihood._model.core.predict(*likelihood._model.arguments(vector)).model
        exact = stats.matrix_normal(None, np.linalg.inv(white.T @ white), np.linalg.inv(covariance.precision)).logpdf(
            residual
        )
        assert likelihood(vector) == pytest.approx(exact, abs=0.5)


def test_ring_amplitudes_are_integrated_out_exactly():
    likelihood = bb.Likelihood(galaxy(), norm="azimuthal", **RINGS)
    model = likelihood._model
    core, operator = model.core, model.core.operator
    spectra = core.render(*model.arguments(likelihood.start))
    basis = [
        operator.nominal.response @ spectra.by_cell(unit)[:, : operator.instrument.channels]
        for unit in np.eye(core.annuli.zones)
    ]
    residual = operator.data - sum(basis)
    weighted = [operator.covariance.solve(one.astype(float)) for one in basis]
    gram = np.eye(len(basis)) + [[np.vdot(one, other) for one in basis] for other in weighted]
    pull = np.array([np.vdot(one, residual) for one in weighted])
    exact = (
        operator.normalisation
        - (operator.covariance.chi2(residual) - pull @ np.linalg.solve(gram, pull) + np.linalg.slogdet(gram)[1]) / 2
    )
    assert likelihood(likelihood.start) == pytest.approx(exact, abs=0.3)


@pytest.mark.parametrize("beam_error", [None, 0.3])
@pytest.mark.parametrize("hanning", [False, True])
def test_the_sparse_gram_matrix_is_the_dense_one(hanning, beam_error):
    cube = observe(disc(), (70, 48, 48), channel_width=6, peak_snr=12, noise="beam", hanning=hanning)
    baselines = 0.5 * cube.rms * np.random.default_rng(0).standard_normal(cube.shape[1:])
    model = bb.Likelihood(cube.with_data(cube.data + baselines), norm="azimuthal", beam_error=beam_error)._model
    core, operator = model.core, model.core.operator
    assert operator.baseline.any()
    spectra, forms = core.render(*model.arguments(model.start)), operator.forms(1.05 if beam_error else 1)
    near = core.azimuthal._neighbours.near
    basis = [spectra.by_cell(unit).astype(float) for unit in np.eye(core.annuli.zones)]
    weighted = [forms.quadratic * (near | near.T) @ one @ operator.precision for one in basis]
    dense = np.array([[np.vdot(one, other) for one in basis] for other in weighted])
    assert core.azimuthal.system(spectra, forms)[0] == pytest.approx(dense, abs=1e-4 * dense.max())


@pytest.mark.parametrize("norm", ["azimuthal", "map"])
def test_ln_l_is_smooth(norm):
    likelihood = bb.Likelihood(galaxy(60), norm=norm)
    offsets = np.linspace(-1, 1, 25)
    values = [likelihood(likelihood.start * (1 + 2e-4 * offset)) for offset in offsets]
    assert np.std(values - np.polyval(np.polyfit(offsets, values, 2), offsets)) < 0.02


def test_the_noise_correlation_is_measured(correlated):
    found = bb.Likelihood(correlated, norm="azimuthal")._model.observation.correlation
    middle = len(found.spatial) // 2
    assert found.spatial[middle, middle + 1] == pytest.approx(0.84, abs=0.02)
    assert found.spectral == pytest.approx([1, 2 / 3, 1 / 6], abs=0.05)


def test_baseline_errors_are_told_from_channel_correlation():
    cube = galaxy()
    offsets = 0.5 * cube.rms * np.random.default_rng(0).standard_normal(cube.shape[1:])
    found = bb.Likelihood(cube.with_data(cube.data + offsets), norm="azimuthal")._model.observation.correlation
    assert found.offset == pytest.approx(0.2, abs=0.04)
    assert len(found.spectral) == 1


def test_with_too_little_empty_sky_the_noise_is_assumed_or_given():
    cramped = galaxy().cutout(slice(7, 19), slice(11, 23), slice(11, 24))
    with pytest.warns(bb.AssumptionWarning, match="--noise-spatial"):
        bb.Likelihood(cramped, norm="azimuthal")
    given = bb.Likelihood(cramped, norm="azimuthal", noise=bb.Noise(rms=0.01, spatial="white", spectral="hanning"))
    assert (given._model.scene.unit, given._model.assumptions) == (0.01, [])


def test_parameters_are_fixed_shared_per_ring_or_curves():
    likelihood = bb.Likelihood(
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
    "options", [{}, {"smoothness": 30, "priors": {"inc": stats.norm(80, 15), "vdisp": "lognorm:0.5,0,20"}}]
)
def test_the_prior_transform_draws_from_the_prior_density(options):
    likelihood = bb.Likelihood(
        galaxy(), rings=3, free="vrot,vdisp,inc", curves={"vrad": "tanh"}, norm="azimuthal", **options
    )
    for unit in np.random.default_rng(0).uniform(0.05, 0.95, (5, likelihood.ndim)):
        vector = likelihood.prior_transform(unit)
        jacobian = [(likelihood.prior_transform(unit + step) - vector) / 1e-7 for step in 1e-7 * np.eye(len(unit))]
        assert likelihood.log_prior(vector) == pytest.approx(-np.linalg.slogdet(jacobian)[1], abs=1e-3)


def test_default_priors_are_broad_and_isotropic():
    one, other = (
        bb.Likelihood(galaxy(), norm="azimuthal", inc=inc, vdisp=vdisp, **RINGS) for inc, vdisp in ((30, 5), (70, 50))
    )
    assert one.priors == other.priors
    assert one.prior_transform(np.full(one.ndim, 0.5))[one.names.index("inc")] == pytest.approx(60)


def test_pa_is_periodic():
    likelihood = bb.Likelihood(galaxy(), norm="azimuthal", per_ring="pa", **RINGS)
    turned = likelihood.start + 360 * (np.array(likelihood.names) == "pa_2")
    assert likelihood.log_posterior(turned) == pytest.approx(likelihood.log_posterior(likelihood.start), abs=0.01)
