import numpy as np
from scipy.special import ndtr

from cesjax.adaptive.design import error_dominates, prior_design
from tests.adaptive.one import POINTS, round_on
from tests.problems import DATA, MATRIX, standard, standard_posterior

PROBLEM, (MEAN, COV) = standard(None, DATA), standard_posterior(DATA)


def test_a_prior_batch_has_one_run_in_each_slice_of_each_parameter(key):
    cells = np.floor(50 * ndtr(prior_design(key, PROBLEM, 64, np.array(50))[:50]))
    assert (np.sort(cells, axis=0) == np.arange(50)[:, None]).all()


def test_the_runs_of_a_poor_emulator_close_in_and_differ(random):
    last = round_on(PROBLEM, POINTS, random.normal(POINTS @ MATRIX.T, 1))
    points = last.points[: last.batch_size]
    misses = [np.linalg.norm(x @ MATRIX.T - DATA, axis=1) for x in (points, last.found.particles)]
    assert error_dominates(last.fit, last.found) and np.median(misses[0]) < 0.7 * np.median(
        misses[1]
    )
    assert len(np.unique(points, axis=0)) == len(points) > 12


def test_a_region_where_runs_fail_for_certain_is_avoided():
    points = np.tile(MEAN + 0.1 * POINTS[:40], (3, 1))
    last = round_on(PROBLEM, points, np.where(points[:, :1] > MEAN[0], np.nan, points @ MATRIX.T))
    assert last.measures.failures > 0.3 and (last.points[:12, 0] < MEAN[0] + 0.04).all()


def test_the_runs_that_test_an_exact_emulator_spread_over_the_posterior():
    last = round_on(PROBLEM, POINTS[:12], POINTS[:12] @ MATRIX.T, batch_size=24)
    gaps = last.points[: last.batch_size] - MEAN
    assert 1 < np.mean(np.sum(gaps @ np.linalg.inv(COV) * gaps, axis=1)) < 3.5  # chi-square, 2
