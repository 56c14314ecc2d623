import numpy as np
import pytest

import cesjax
from benchmarks.scoring import draws_of
from tests.helpers import failed_check, kinds
from tests.problems import (
    DATA as Y,
    MATRIX,
    assert_gaussian,
    exact_posterior,
    standard,
    standard_posterior,
)

pytestmark = pytest.mark.filterwarnings("error::cesjax.CheckWarning")

POINTS = np.random.default_rng(0).standard_normal((60, 2))


def test_stored_runs_that_cover_the_posterior_pass(key):
    result = cesjax.from_runs(key, standard(None, Y), POINTS, POINTS @ MATRIX.T)
    assert result.n_runs == 60
    assert_gaussian(result.samples, *standard_posterior(Y), 0.06)


def test_stored_runs_beside_the_posterior_are_unreliable():
    problem, beside = standard(None, Y), 0.1 * POINTS - 1
    result, reasons = failed_check(cesjax.from_runs, problem, beside, beside @ MATRIX.T)
    assert "do not cover" in reasons and "coverage" in kinds(result)


@pytest.mark.parametrize(
    "noise",
    [
        {"noise_sd": 0.1},
        {"noise_sd": cesjax.LogNormal(np.log([0.1, 0.1]), 0.01), "noise_groups": [0, 1, 1]},
        {"likelihood": cesjax.likelihoods.StudentT(0.1, 50)},
    ],
)
def test_an_error_that_outputs_share_widens_the_posterior_only_where_it_acts(random, noise):
    points, direction = random.standard_normal((120, 2)), np.array([1.0, 1, 0])
    wiggle = random.standard_normal((120, 1))
    outputs, y = points @ MATRIX.T + wiggle / wiggle.std() * direction, Y + direction
    problem = standard(None, y, **noise)
    result, reasons = failed_check(cesjax.from_runs, problem, points, outputs, grade="cautious")
    assert "outputs_sd" in reasons and "misfit" not in kinds(result)
    cov = 0.01 * np.eye(3) + np.outer(direction, direction)
    assert_gaussian(draws_of(result)[:, :2], *exact_posterior(y, cov, np.zeros(2), np.eye(2)), 0.15)


def test_a_misfit_that_the_error_cannot_explain_is_still_reported(random):
    outputs = POINTS @ MATRIX.T + 0.2 * random.standard_normal((60, 3))
    assert "misfit" in kinds(
        failed_check(cesjax.from_runs, standard(None, Y + [2, 0, -1]), POINTS, outputs)[0]
    )


def test_stated_intrinsic_noise_is_averaged_out_and_other_noise_widens(key, random):
    problem, points = standard(None, Y), np.vstack([POINTS, -POINTS])
    outputs = random.normal(points @ MATRIX.T, 0.05)
    result = cesjax.from_runs(key, problem, points, outputs, outputs_sd=0.05)
    assert result.noisy
    assert_gaussian(result.samples, *standard_posterior(Y), 0.25)
    result, _ = failed_check(
        cesjax.from_runs, problem, points, random.normal(outputs, 0.2), grade="cautious"
    )
    assert not result.noisy
    assert_gaussian(result.samples, *standard_posterior(Y, 0.0525**0.5), 0.3)


@pytest.mark.parametrize("outputs_sd", [-1, np.ones(60), np.full((60, 3), np.nan)])
def test_bad_statistical_errors_are_refused(key, outputs_sd):
    with pytest.raises(ValueError, match="outputs_sd must"):
        cesjax.from_runs(key, standard(None, Y), POINTS, POINTS @ MATRIX.T, outputs_sd=outputs_sd)


def test_runs_that_each_lack_an_output_still_give_the_posterior(key, random):
    outputs = POINTS @ MATRIX.T
    outputs[np.arange(60), random.integers(3, size=60)] = np.nan
    result = cesjax.from_runs(key, standard(None, Y), POINTS, outputs)
    assert_gaussian(result.samples, *standard_posterior(Y), 0.06)
    assert "60 gave some outputs" in str(result)


def test_runs_that_failed_at_random_do_no_harm(key, random):
    outputs = np.where(random.random((60, 1)) < 0.3, np.nan, POINTS @ MATRIX.T)
    assert cesjax.from_runs(key, standard(None, Y), POINTS, outputs).check.grade == "accurate"


def test_an_output_that_fails_where_the_posterior_is_stays_a_fault():
    outputs = POINTS @ MATRIX.T
    outputs[POINTS[:, 0] > 0.6, 2] = np.nan
    assert kinds(failed_check(cesjax.from_runs, standard(None, Y), POINTS, outputs)[0]) == {
        "failures"
    }


@pytest.mark.parametrize("name", ["clima_gcm", "clima_edmf2"])
@pytest.mark.slow
def test_stored_climate_runs_give_narrow_intervals_around_the_truth(public, name, key):
    problem, parameters, outputs, truth = getattr(public, name)()
    with pytest.warns(cesjax.CheckWarning, match="its intervals hold"):  # few runs for their noise
        result = cesjax.from_runs(key, problem, parameters, outputs)
    low, high = np.quantile(draws_of(result), [0.005, 0.995], axis=0)
    assert np.all((low < truth) & (truth < high))
    assert np.all(high - low < 0.4 * 2 * 2.576 * problem.prior.blocks[0].sd)


def test_statistical_errors_are_matched_by_their_labels(key, random):
    pd = pytest.importorskip("pandas")
    problem = standard(None, pd.Series(Y, list("abc")))
    sd = pd.DataFrame(random.uniform(0.01, 0.03, (60, 3)), columns=list("abc"))
    outputs = pd.DataFrame(random.normal(POINTS @ MATRIX.T, sd), columns=list("abc"))
    for given, expected in [
        (sd[list("cab")], sd),
        (sd.iloc[0][::-1], np.tile(sd.iloc[0], (60, 1))),
        (0.02, 0.02),
    ]:
        result = cesjax.from_runs(key, problem, POINTS, outputs, outputs_sd=given)
        np.testing.assert_array_equal(result.outputs_sd, expected)
