import numpy as np
import pytest

import cesjax
from benchmarks.scoring import draws_of
from tests.helpers import failed_check, kinds
from tests.problems import DATA as Y
from tests.problems import (
    MATRIX,
    assert_gaussian,
    standard,
    standard_posterior,
)

pytestmark = pytest.mark.filterwarnings("error::cesjax.CheckWarning")

POINTS = np.random.default_rng(0).standard_normal((60, 2))


def test_stored_runs_that_cover_the_posterior_pass(key):
    result = cesjax.from_runs(key, standard(None, Y), POINTS, POINTS @ MATRIX.T)
    assert result.n_runs == 60
    assert_gaussian(result.samples, *standard_posterior(Y), 0.06)


def test_stored_runs_beside_the_posterior_or_too_sparse_fail():
    problem, beside = standard(None, Y), 0.1 * POINTS - 1
    result, reasons = failed_check(cesjax.from_runs, problem, beside, beside @ MATRIX.T)
    assert "do not cover" in reasons and "coverage" in kinds(result)
    outputs = POINTS @ MATRIX.T + np.sin(9 * POINTS[:, :1] * POINTS[:, 1:])
    assert "not yet accurate" in failed_check(cesjax.from_runs, problem, POINTS, outputs)[1]


@pytest.mark.parametrize("name", ["clima_gcm", "clima_edmf2"])
@pytest.mark.slow
def test_stored_climate_runs_give_narrow_intervals_around_the_truth(public, name, key):
    problem, parameters, outputs, truth = getattr(public, name)()
    with pytest.warns(cesjax.CheckWarning, match="not yet accurate"):  # few runs for their noise
        result = cesjax.from_runs(key, problem, parameters, outputs)
    low, high = np.quantile(draws_of(result), [0.005, 0.995], axis=0)
    assert np.all((low < truth) & (truth < high))
    assert np.all(high - low < 0.4 * 2 * 2.576 * problem.prior.blocks[0].sd)
