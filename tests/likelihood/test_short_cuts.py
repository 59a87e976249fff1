"""The likelihood's short cuts give what the long ways give."""

import numpy as np
import pytest
from galaxies import PLAIN, disc, observe

import bayes_barolo as bb
from bayes_barolo.likelihood import reference
from bayes_barolo.likelihood.mixed_covariance import MixedCovariance


def test_a_batch_of_models_scores_as_each_does_alone():
    likelihood = bb.Likelihood(observe(disc(), peak_snr=20, hanning=True), rings=4, ring_width=3, **PLAIN)
    problem, rng = likelihood._set_up.problem, np.random.default_rng(0)
    vectors = likelihood.start * (1 + 0.01 * rng.standard_normal((5, likelihood.ndim)))
    vectors[2, 0] = np.nan
    alone = list(map(likelihood, vectors))
    problem.models[0].term.rendered.forward.renderer._allocate(20)  # too few rows, so that they must grow
    assert problem.log_likelihood(vectors) == pytest.approx(alone, abs=0.01)


@pytest.mark.parametrize("size", [0, 1, 16, 41])
def test_the_mixed_covariance_is_that_of_dense_algebra(size):
    rng = np.random.default_rng(0)
    roots, weights, vectors = rng.normal(0, 0.2, (3, 50, size)), rng.uniform(0.1, 2, (2, 3)), rng.normal(size=(2, size))
    parts = roots.swapaxes(1, 2) @ roots
    found = MixedCovariance(parts).deviance(weights, vectors)
    for k, matrix in enumerate(np.tensordot(weights, parts, 1)):
        solved = np.linalg.solve(matrix, vectors[k])
        assert found.values[k] == pytest.approx(solved @ vectors[k] + np.linalg.slogdet(matrix)[1], abs=1e-3)
        assert found.solved[k] == pytest.approx(solved, abs=1e-4)
        slopes = [np.trace(np.linalg.solve(matrix, part)) - solved @ part @ solved for part in parts]
        assert found.gradient[k] == pytest.approx(slopes, abs=1e-3)


def test_the_modes_that_were_weighted_beforehand_are_the_same():
    likelihood = bb.Likelihood(observe(disc(), peak_snr=20, hanning=True), rings=4, ring_width=3, **PLAIN)
    modes = likelihood._set_up.tracers[0].rendered.modes
    amplitudes = np.random.default_rng(0).normal(size=(2, modes.weights.shape[1]))
    expected = modes.operator.weighted(modes.cubes(amplitudes))
    assert modes.weighted_cubes(amplitudes) == pytest.approx(expected, abs=1e-4 * float(expected.max()))
    assert "_each_weighted" in vars(modes)


def test_a_second_start_of_the_reference_leaves_the_filled_blanks_as_they_were(monkeypatch):
    cube, rounds, at_each_start = observe(disc(), peak_snr=20), reference._rounds, []
    cube = cube.with_data(np.where(np.random.default_rng(0).random(cube.shape) < 0.01, np.nan, cube.data))

    def watched(expansion, *arguments):
        at_each_start.append(expansion.operator.data.copy())
        return rounds(expansion, *arguments)

    monkeypatch.setattr(reference, "_rounds", watched)
    monkeypatch.setattr(reference, "_STRONG_CLUMPS", 0.0)  # so that there is a second start, and it is rejected
    data = bb.Likelihood(cube, rings=4, ring_width=3, **PLAIN)._set_up.tracers[0].operator.data
    assert not np.array_equal(at_each_start[0], data) and np.array_equal(at_each_start[1], data)
