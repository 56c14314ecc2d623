import numpy as np
import pytest

from cesjax.adaptive.plain import prepared
from cesjax.adaptive.training import select_runs
from cesjax.stages.runs import Runs
from tests.adaptive.one import POINTS, round_on
from tests.problems import DATA, MATRIX, standard, standard_posterior

PROBLEM = standard(None, DATA)


def in_outputs(*arguments):
    """The covariance of the error, and the variances of the intrinsic noise."""
    fit = round_on(PROBLEM, *arguments).fit
    loadings = fit.emulator.loadings
    return loadings.T @ fit.error.covariance @ loadings, fit.error.intrinsic @ loadings**2


def test_a_smooth_simulator_has_no_noise_and_almost_no_error():
    error, intrinsic = in_outputs(POINTS, POINTS @ MATRIX.T)
    assert not intrinsic.any() and np.trace(error) < 1e-8


def test_noise_that_nothing_shows_is_error_with_its_correlations(random):
    direction = np.array([0.5, -0.5, 0])
    error, intrinsic = in_outputs(
        POINTS, POINTS @ MATRIX.T + random.normal(size=(120, 1)) * direction
    )
    assert not intrinsic.any() and 0.5 < direction @ error @ direction / 0.25 < 4
    assert np.array([1, 1, 0]) @ error @ [1, 1, 0] < 0.1 * np.trace(error)


@pytest.mark.parametrize("is_stated", [True, False])
def test_noise_that_is_known_is_averaged_out(random, is_stated):
    points = POINTS if is_stated else np.tile(POINTS[:60], (2, 1))
    sd = np.full((120, 3), 0.2) if is_stated else None
    error, intrinsic = in_outputs(points, random.normal(points @ MATRIX.T, 0.2), sd)
    np.testing.assert_allclose(intrinsic, 0.04, rtol=0.4)
    assert np.trace(error) < 0.1 * intrinsic.sum()


def test_replicates_do_not_hide_what_lies_between_them(random):
    points = np.repeat(POINTS[:12], 10, axis=0)
    outputs = points @ MATRIX.T + np.sin(9 * points[:, :1] * points[:, 1:])
    error, intrinsic = in_outputs(points, random.normal(outputs, 0.02))
    assert (error.diagonal() > 10 * intrinsic).all()


def test_directions_that_no_other_run_spans_are_error(random):
    outputs = random.normal(POINTS[:20] @ random.standard_normal((2, 300)), 0.3)
    error = round_on(standard(None, np.zeros(300)), POINTS[:20], outputs).fit.error
    np.testing.assert_allclose(np.median(error.unlearnt[error.near]), 9 * 300, rtol=0.25)


def test_precise_runs_count_for_more(random):
    sd = np.where(np.arange(120) % 4 == 0, 0.02, 1.0)[:, None] * np.ones(3)
    emulator = round_on(PROBLEM, POINTS, random.normal(POINTS @ MATRIX.T, sd), sd).fit.emulator
    place = np.array([0.8, -0.5])
    # With equal weights the error would be about 0.11.
    np.testing.assert_allclose(emulator.predict(place).mean, MATRIX @ place, atol=0.03)


def test_the_predicted_shift_is_the_standard_error_of_the_runs_mean(random):
    points, sd = standard_posterior(DATA)[0] + 0.1 * POINTS, np.full((120, 3), 0.1)
    measures = round_on(PROBLEM, points, random.normal(points @ MATRIX.T, sd), sd).measures
    assert measures.emulator_uncertainty == pytest.approx(120**-0.5, rel=0.35)


def test_gaps_are_filled_from_the_runs_that_have_them(random):
    problem = standard(None, [0, 1, 0])
    whole = np.column_stack([np.sin(POINTS[:, 0]), np.cos(POINTS[:, 1]), POINTS.prod(axis=1)])
    gaps = random.random(whole.shape) < 0.25
    runs = prepared(problem, Runs.from_arrays(problem, POINTS, np.where(gaps, np.nan, whole))).runs
    np.testing.assert_array_equal(runs.failed, gaps.all(axis=1))
    np.testing.assert_array_equal(runs.outputs[~gaps], whole[~gaps])
    assert np.quantile(abs(runs.outputs - whole)[gaps & ~runs.failed[:, None]], 0.9) < 0.01


def selected(points, outputs, count):
    log = prepared(PROBLEM, Runs.from_arrays(PROBLEM, points, outputs)).log
    training, cost = select_runs(PROBLEM, log, count, False)
    return np.asarray(training.rows), np.asarray(cost)


def test_the_best_runs_are_chosen_and_the_latest_poor_ones(random):
    points = random.standard_normal((1000, 2))
    rows, cost = selected(points, points @ MATRIX.T, 100)
    assert (np.diff(cost[rows]) >= 0).all()
    assert set(np.argsort(cost)[:40]) | set(range(980, 1000)) <= set(rows)


def test_runs_that_fit_well_are_not_chosen_by_their_noise(random):
    points = random.normal(standard_posterior(DATA)[0], 1e-3, (1000, 2))
    noise = 0.05 * random.standard_normal((1000, 3))
    rows, _ = selected(points, points @ MATRIX.T + noise, 100)
    np.testing.assert_allclose(noise[rows].std(), 0.05, rtol=0.12)


def test_a_remote_run_that_is_badly_predicted_does_not_excuse_a_misfit():
    y = DATA + 0.7 * np.linalg.svd(MATRIX).U[:, 2]  # seven sd from any output
    points = np.vstack([standard_posterior(y)[0] + 0.07 * POINTS[:11], [[-2, 2]]])
    outputs = points @ MATRIX.T
    outputs[-1] += np.linalg.svd(MATRIX).U[:, 2]
    assert round_on(standard(None, y), points, outputs).measures.misfit > 4
