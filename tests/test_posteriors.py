from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from galaxies import GEOMETRY, VDISP, angle_between, disc, galaxy, half_width, observe, vrot
from scipy import stats

import bayes_barolo as bb
from bayes_barolo.fitting import ensemble
from bayes_barolo.fitting.convergence import chain_statistics
from bayes_barolo.fitting.nested import run_nested
from bayes_barolo.fitting.options import DynestyOptions, EmceeOptions

RINGS = {"rings": 4, "ring_width": 3}
KNOWN = GEOMETRY | RINGS | {"free": "vrot,vdisp", "norm": "azimuthal"}
SMALL = KNOWN | {"curves": {"vrot": "tanh"}}
pytestmark = pytest.mark.filterwarnings("ignore::bayes_barolo.DiagnosticWarning")


def z_scores(result, **truth):
    rings = result.rings
    scores = [(rings["vrot"] - vrot(rings["radius"]))[1:] / half_width(rings, "vrot")[1:]]
    scores += [
        [(np.median(result[k]) - v) / result[k].std()]
        for k, v in ({"vdisp": VDISP} | GEOMETRY | truth).items()
        if k in result.names
    ]
    return np.concatenate(scores)


def test_error_bars_are_the_size_of_the_errors():
    cubes = [observe(disc(), (26, 44, 44), peak_snr=15, noise="beam", hanning=True, seed=seed) for seed in range(10)]
    scores = np.concatenate([z_scores(bb.fit(cube, "laplace", norm="azimuthal", workers=1, **RINGS)) for cube in cubes])
    assert 0.8 < np.sqrt(np.mean(scores**2)) < 1.25


def test_the_three_methods_agree():
    quick, chain = bb.fit(galaxy(), "laplace", **SMALL), bb.fit(galaxy(), "emcee", **SMALL)
    nested = bb.fit(galaxy(), "dynesty", live_points=80, dlogz=0.5, **SMALL)
    assert chain.diagnostics["effective_samples"].min() >= 500
    for other in (quick, nested):
        assert np.abs(np.median(other.samples, 0) - np.median(chain.samples, 0)) / chain.samples.std(
            0
        ) == pytest.approx(0, abs=0.3)
        assert other.samples.std(0) / chain.samples.std(0) == pytest.approx(1, abs=0.2)
    assert nested.statistics["log_likelihood"] == pytest.approx(chain.statistics["log_likelihood"], abs=0.05)


def test_laplace_warns_of_a_curve_unless_it_is_linear():
    with pytest.warns(bb.DiagnosticWarning, match="With a curve"):
        bb.fit(galaxy(), "laplace", **SMALL)
    straight = bb.fit(galaxy(), "laplace", curves={"vdisp": "linear"}, **KNOWN)
    assert not any("With a curve" in warning for warning in straight.warnings)


def test_emcee_samples_a_skewed_correlated_density_from_a_poor_start():
    def log_density(points):
        return stats.gamma(2).logpdf(points[:, 0]) + stats.norm.logpdf(points[:, 1:] - points[:, :1]).sum(1)

    cloud = np.abs(np.random.default_rng(0).normal(1, 0.4, (500, 4)))
    samples = ensemble.run_ensemble(
        log_density, cloud, cloud[0], 24, EmceeOptions(effective_samples=3000), None
    ).samples
    assert np.quantile(samples[:, 0], [0.16, 0.5, 0.84]) == pytest.approx(
        stats.gamma(2).ppf([0.16, 0.5, 0.84]), rel=0.06
    )
    assert (samples[:, 1:] - samples[:, :1]).std(0) == pytest.approx(1, abs=0.05)


class GaussianInABox:
    ndim, periodic = 2, ()

    def __call__(self, point):
        return -point @ point / 2 - np.log(2 * np.pi)

    def prior_transform(self, unit):
        return 20 * unit - 10


@pytest.mark.parametrize("dynamic", [False, True])
def test_the_evidence_of_a_known_case(dynamic):
    found = run_nested(GaussianInABox(), DynestyOptions(live_points=100, dynamic=dynamic), None)[2]
    assert found["log_evidence"] == pytest.approx(-np.log(400), abs=3 * found["log_evidence_error"])
    assert found["log_evidence_error"] < 0.3


def test_chain_statistics_of_an_autoregressive_process():
    chains = np.random.default_rng(0).standard_normal((20, 2000, 2))
    for step in range(1, 2000):
        chains[:, step] += 0.8 * chains[:, step - 1]
    chains[0, :, 1] += 10
    found = chain_statistics(chains)
    assert found["autocorrelation_time"][0] == pytest.approx(9, rel=0.15)
    assert found["r_hat"][0] < 1.01 < 1.2 < found["r_hat"][1]


@pytest.mark.parametrize(
    ("method", "options"),
    [("laplace", {}), ("emcee", {"max_steps": 30}), ("dynesty", {"live_points": 20, "max_calls": 1500})],
)
def test_the_seed_alone_decides_the_result(method, options):
    one, two, other = (
        bb.fit(galaxy(), method, seed=seed, workers=workers, **SMALL, **options).samples
        for seed, workers in ((1, 1), (1, 2), (2, 1))
    )
    assert np.array_equal(one, two)
    assert not np.array_equal(one, other)


def test_a_pool_of_spawned_processes_gives_the_same_samples():
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        pooled = bb.fit(galaxy(), "emcee", pool=pool, max_steps=10, **SMALL)
    assert np.array_equal(pooled.samples, bb.fit(galaxy(), "emcee", max_steps=10, **SMALL).samples)


def test_a_resumed_run_equals_an_unbroken_one(tmp_path, monkeypatch):
    options = SMALL | {"max_steps": 100, "checkpoint": tmp_path}
    with pytest.warns(bb.DiagnosticWarning, match="--max-steps"):
        unbroken = bb.fit(galaxy(), "emcee", **options)
    save = ensemble.save_arrays

    def save_and_stop(path, **arrays):
        save(path, **arrays)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(ensemble, "save_arrays", save_and_stop)
        bb.fit(galaxy(), "emcee", **options)
    assert list(tmp_path.iterdir())
    assert np.array_equal(bb.fit(galaxy(), "emcee", **options).samples, unbroken.samples)
    assert not list(tmp_path.iterdir())


def test_misfit_widens_the_errors_only_when_there_is_some():
    def errors(cube):
        return [half_width(bb.fit(cube, "laplace", misfit=misfit, **KNOWN).rings, "vrot") for misfit in (True, False)]

    assert np.array_equal(*errors(galaxy(60)))
    slow, fast = (observe(disc(vrot=lambda radius, f=f: f * vrot(radius)), peak_snr=60) for f in (0.92, 1.08))
    carried, plain = errors(slow.with_data(np.where(slow.velocity[:, None, None] > 5, fast.data, slow.data)))
    assert plain[2] < 1 and 2.5 < carried[2] < 20


def test_an_unresolved_dispersion_is_an_upper_limit():
    cube = observe(disc(vdisp=1), lsf_sigma=25, peak_snr=12)
    with pytest.warns(bb.DiagnosticWarning, match="vdisp is consistent with zero"):
        result = bb.fit(cube, "laplace", **KNOWN)
    assert result["vdisp"].min() >= 0
    assert 1 < result.upper_limits["vdisp"] < 12
    assert (result.rings["flag"] & bb.Flag.VDISP_UPPER_LIMIT).all()


def test_misfit_does_not_turn_an_upper_limit_into_a_measurement():
    slow, fast = (
        observe(disc(vdisp=0, vrot=lambda radius, f=f: f * vrot(radius)), lsf_sigma=20, peak_snr=40)
        for f in (0.92, 1.08)
    )
    data = np.where(slow.velocity[:, None, None] > 5, fast.data, slow.data)
    result = bb.fit(
        bb.Cube.from_arrays(data, velocity=slow.velocity, pixel_size=1, beam=4, lsf_sigma=23), "laplace", **KNOWN
    )
    assert any(result.statistics[f"misfit_{kind}"] for kind in ("velocity", "noise"))
    assert "vdisp" in result.upper_limits


def test_diagnostics_speak_up():
    with pytest.warns(bb.DiagnosticWarning, match="vdisp is pressed"):
        bb.fit(galaxy(), "laplace", bounds={"vdisp": (5, 15)}, **KNOWN)
    with pytest.warns(bb.DiagnosticWarning, match="hardly constrain.*vrot_7"):
        rings = bb.fit(galaxy(), "laplace", **KNOWN | {"rings": 8}).rings
    assert rings["flag"][-1] & bb.Flag.EMPTY


def test_pa_across_north_is_summarised_whole():
    result = bb.fit(observe(disc(pa=0), peak_snr=10), "laplace", norm="azimuthal")
    assert angle_between(result.rings["pa"], 0).max() < 2
    assert 0 < half_width(result.rings, "pa")[0] < 2


def test_a_bright_knot_neither_drags_the_centre_nor_biases_the_curve():
    cube = observe(disc(), peak_snr=40, clouds=1_000_000, knots=[[6, 20, 0.7, 0.25], [8, 230, 0.7, 0.1]])
    result = bb.fit(cube, "laplace", **RINGS)
    assert result.norm == "map"
    assert np.abs(z_scores(result)).max() < 3.5
    assert result["x0"].std() < 0.2
    y, x = np.unravel_index(result.flux_map.argmax(), result.flux_map.shape)
    assert np.hypot(x - 13.7, y - 12.1) < 1.5


def test_blanks_edges_sky_lines_and_tiny_fluxes():
    clean, rng = observe(disc()), np.random.default_rng(3)
    sigma = np.full(clean.shape, clean.data.max() / 25)
    sigma[16] *= 15
    data = clean.data + sigma * rng.standard_normal(clean.shape)
    data[rng.random(clean.shape) < 0.03] = np.nan
    data[9], data[:, :, :10] = np.nan, np.nan
    cube = bb.Cube.from_arrays(1e-20 * data, velocity=clean.velocity, pixel_size=1, beam=4, error=1e-20 * sigma / 1.5)
    result = bb.fit(cube, "laplace", **RINGS)
    assert np.abs(z_scores(result)).max() < 3.5
    assert result.statistics["noise_rms"] == pytest.approx(1e-20 * sigma.min(), rel=0.05, abs=0)


def test_errors_of_the_beam_and_line_spread_are_carried():
    cube = observe(disc(), lsf_sigma=20, peak_snr=40)
    plain = bb.fit(cube, "laplace", **KNOWN)
    doubtful = bb.fit(cube.with_beam(4.4), "laplace", lsf_error=3, beam_error=0.5, **KNOWN)
    assert doubtful["vdisp"].std() == pytest.approx(3 * 20 / VDISP, rel=0.3)
    assert doubtful["vdisp"].std() > 4 * plain["vdisp"].std()
    assert np.median(doubtful["beam_fwhm"]) == pytest.approx(4.0, abs=0.1)


def test_a_users_own_curve():
    curve = bb.Curve(lambda radius, top: top * np.tanh(radius / 3), {"top": stats.uniform(50, 200)})
    result = bb.fit(galaxy(), "laplace", curves={"vrot": curve}, **KNOWN)
    assert abs(np.median(result["vrot_top"]) - 130) < 3 * result["vrot_top"].std() < 4


@pytest.mark.parametrize(("lines", "rest"), [("Halpha,NII", 6564.61), ("OII", 3729.88)])
def test_several_lines_with_a_redshift_that_is_off(lines, rest):
    hdu = observe(disc(), (110, 34, 36), channel_width=25).cube_hdu(np.zeros((110, 34, 36), np.float32))
    hdu.header.update(CTYPE3="WAVE", CUNIT3="Angstrom", CRPIX3=45, CRVAL3=2 * rest, CDELT3=2 * rest * 25 / 299792.458)
    reading = {"redshift": 1, "line": lines, "lsf_sigma": 25}
    hdu.data += np.random.default_rng(0).standard_normal(hdu.data.shape).astype(np.float32)
    group = bb.Cube.read(hdu, **reading).lines[1].group
    blank = bb.Cube.read(hdu, line_ratios={group: 0.4}, **reading)
    model = disc(vsys=250).render(blank).data
    hdu.data[blank.first_channel :][: len(model)] += 20 * model / model.max()
    result = bb.fit(hdu, "laplace", norm="azimuthal", **RINGS, **reading)
    assert np.abs(z_scores(result, vsys=250, **{f"ratio_{group}": 0.4})).max() < 3.5
    assert bb.fit(hdu, errors=False, **RINGS, **reading).rings["vrot"][2] == pytest.approx(vrot(7.5), rel=0.08)
