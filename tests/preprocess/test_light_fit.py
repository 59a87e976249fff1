"""The first guess's light against dense algebra on the voxels, and its disc against the truth under knots."""

import numpy as np
import pytest
from galaxies import angle_between
from operators import CHANGES, KNOTS, ZONES, Case
from rough_mocks import draw_galaxy, observe

import bayes_barolo as bb
from bayes_barolo.preprocess.light_fit import ClumpyLight, FluxMap, SmoothLight, _cholesky


@pytest.mark.parametrize("correlated", [False, True])
def test_the_zones_are_fitted_as_dense_algebra_would(correlated):
    case = Case(correlated)
    for disc in (case.disc(**change) for change in CHANGES):
        light, (amplitudes, cost, precision) = (
            SmoothLight(case.operator, disc),
            case.dense_fit(disc.zones, np.ones(ZONES)),
        )
        assert light.amplitudes == pytest.approx(amplitudes, abs=2e-3)
        assert light.log_likelihood == pytest.approx(-cost / 2, abs=0.05)
        assert light.zone_system()[0] + np.eye(ZONES) == pytest.approx(precision, abs=2e-3 * precision.max())


@pytest.mark.parametrize("correlated", [False, True])
def test_a_flux_map_is_integrated_out(correlated):
    case = Case(correlated, reach=10)
    flux_map, found, expected = FluxMap(case.operator, case.disc()), [], []
    assert flux_map.has_clumps and flux_map.noise == 1
    y, x = np.nonzero(case.operator.kept)
    blend = np.prod(
        [
            np.select([gap == 0, gap == 1], [0.75, 0.125])
            for gap in abs(np.array([y, x])[..., None] - np.array([y, x])[:, None])
        ],
        axis=0,
    )
    for disc in (case.disc(), case.disc(pa=133)):
        points = np.linalg.solve(blend, disc.unit_lines()) * flux_map.strength[:, None]
        cubes = np.concatenate([blend.T[:, :, None] * points[:, None], disc.zones])
        _, cost, precision = case.dense_fit(cubes, np.arange(len(cubes)) >= len(points))
        expected.append(-(cost + np.linalg.slogdet(precision[:-ZONES, :-ZONES])[1]) / 2)
        found.append(ClumpyLight(flux_map, disc).log_likelihood)
    assert found == pytest.approx(expected, abs=0.5)  # cells that the data hardly see are left out
    assert np.diff(found) == pytest.approx(np.diff(expected), abs=0.1)


def test_smooth_light_shows_no_knots():
    case = Case(peak_snr=30, knots=None)
    assert not FluxMap(case.operator, case.disc()).has_clumps


@pytest.mark.parametrize(("varied", "value", "step"), [("inc", 58.1, 0.3), ("x0", 17.35, 0.05), ("vdisp", 23, 0.3)])
@pytest.mark.parametrize("knots", [None, KNOTS], ids=["smooth", "clumpy"])
def test_a_light_gives_the_slope_and_curvature_of_ln_l(knots, varied, value, step):
    case = Case(peak_snr=30, knots=knots)
    flux_map = FluxMap(case.operator, case.disc())
    discs = [case.disc(**{varied: value + sign * step}) for sign in (-1, 0, 1)]
    low, light, high = (
        SmoothLight(case.operator, one) if knots is None else ClumpyLight(flux_map, one) for one in discs
    )
    (behind, fall), (ahead, rise) = light.moved(discs[0]), light.moved(discs[2])
    curvature = 2 * light.log_likelihood - low.log_likelihood - high.log_likelihood
    assert light.fisher((ahead - behind)[None] / 2).item() == pytest.approx(curvature, rel=0.2)
    assert rise - fall == pytest.approx(high.log_likelihood - low.log_likelihood, abs=0.1 * np.sqrt(curvature))


@pytest.mark.parametrize("peak_snr", [80, 300])
def test_ln_l_does_not_jitter(peak_snr):
    case = Case(peak_snr=peak_snr)
    flux_map, offsets = FluxMap(case.operator, case.disc()), np.linspace(-1, 1, 15)
    values = [ClumpyLight(flux_map, case.disc(pa=130 + x / 100)).log_likelihood for x in offsets]
    assert np.std(values - np.polyval(np.polyfit(offsets, values, 2), offsets)) < 0.02


@pytest.mark.parametrize("excess", [1e-6, 1e-4, 1.0])
def test_overlaps_that_rounding_has_spoilt_still_give_a_factor(excess):
    factor = _cholesky(1e8 * np.array([[1, 1 + excess], [1 + excess, 1]]))
    assert (factor @ factor.T).diagonal() == pytest.approx(1e8, rel=2e-3)


def test_knots_do_not_drag_the_first_guess():
    """The best smooth discs of these are up to 32 degrees off in inc, and 1.8 pixels in the centre."""
    for rng in map(np.random.default_rng, range(1, 5)):
        galaxy = draw_galaxy("ifu", ("clumps",), rng)
        guess, truth = bb.fit(observe("ifu", [galaxy], 30, rng), free="vrot", errors=False).guesses, galaxy.truth
        assert np.hypot(guess["x0"] - truth["x0"], guess["y0"] - truth["y0"]) < 0.3
        assert abs(guess["inc"] - truth["inc"]) < 4 and angle_between(guess["pa"], truth["pa"]) < 2
