import pickle

import jax
import numpy as np
import pytest
from scipy import stats

import cesjax
from cesjax.likelihoods import Gaussian, Joint, Synthetic
from tests.helpers import failed_check, kinds
from tests.problems import DATA, MATRIX, standard

pytestmark = pytest.mark.filterwarnings("ignore::cesjax.CheckWarning")

PRIOR = cesjax.Normal(0.0, np.array([1.0, 0.5]))
THETA = np.random.default_rng(1).normal(0, [1, 0.5], (1000, 2))  # apart from the fixture's stream


def moments(theta, rng):
    """Of 20 normal values: their mean and variance, a total, and a remeasurement of the mean."""
    values = theta[0] + np.exp(theta[1]) * rng.standard_normal(20)
    mean, variance = values.mean(), values.var(ddof=1)
    return np.array([mean, variance, mean + variance, rng.normal(mean, 0.05)])


def assert_exact(result, y):
    grid = np.mgrid[-2:3:300j, -2:2:300j].reshape(2, -1)
    variance, weights = np.exp(2 * grid[1]), stats.norm.pdf(grid.T, 0, [1, 0.5]).prod(axis=1)
    for row in np.atleast_2d(y):
        weights *= stats.norm.pdf(row[0], grid[0], np.sqrt(variance / 20))
        weights *= stats.gamma.pdf(row[1], 9.5, scale=variance / 9.5)
    mean, sd = grid @ weights / weights.sum(), np.cov(grid, aweights=weights).diagonal() ** 0.5
    draws = (result.samples.reshape(-1, 2) - mean) / sd
    np.testing.assert_allclose(draws.mean(axis=0), 0, atol=0.25)
    np.testing.assert_allclose(np.log(draws.std(axis=0)), 0, atol=np.log(1.25))


def synthetic(y, simulator=None):
    return cesjax.Problem(simulator, PRIOR, y, likelihood=Synthetic())


@pytest.mark.slow
def test_a_program_gives_the_exact_posterior_and_forecasts_its_own_run(key, tmp_path):
    y = [0.5, 0.8, 1.3, np.nan]
    result = cesjax.run(key, synthetic(y, cesjax.external(moments)), 1000, directory=tmp_path / "x")
    assert_exact(result, y)
    assert result.check.passed and not result.notes

    forecast = result.forecast(key, 4000)[:, 3]
    np.testing.assert_allclose([forecast.mean(), forecast.std()], [0.5, 0.05], atol=0.012)
    emulated, true = (result.predictive(key, 2000, simulator=x)[:, :3] for x in (False, True))
    np.testing.assert_allclose(emulated.std(axis=0), true.std(axis=0), rtol=0.15)
    np.testing.assert_allclose(emulated[:, 2], emulated[:, :2].sum(axis=1), atol=1e-9)
    for stored in (cesjax.load(tmp_path / "x"), pickle.loads(pickle.dumps(result))):
        np.testing.assert_allclose(stored.predictive(key, 2000)[:, :3], emulated, atol=1e-6)


@pytest.mark.slow
def test_finished_runs_and_several_observations(key, random):
    y, outputs = [[0.5, 0.8], [0.3, 1.1]], np.array([moments(x, random)[:2] for x in THETA])
    outputs[::17, 1] = np.nan
    result = cesjax.from_runs(key, synthetic(y), THETA, outputs)
    assert result.check.grade != "unreliable"
    assert_exact(result, y)


@pytest.mark.slow
def test_an_output_with_two_modes_is_named(key, random):
    outputs = random.normal(THETA, 0.3)
    outputs[:, 1] = 0.1 * outputs[:, 1] + random.choice([-1, 1], len(THETA))
    with pytest.warns(cesjax.CheckWarning, match=r"do not follow .* in output \[split\]"):
        result = cesjax.from_runs(key, synthetic({"plain": 0.2, "split": 1.0}), THETA, outputs)
    assert "law" in kinds(result)


@pytest.mark.slow
def test_data_that_break_a_relation_of_the_runs_are_a_misfit(random):
    outputs = np.array([moments(x, random)[:3] for x in THETA])
    _, reasons = failed_check(cesjax.from_runs, synthetic([0.5, 0.8, 2.0]), THETA, outputs)
    assert "No run fits output [2] together with the rest" in reasons


@pytest.mark.parametrize("sd, is_noted", [(0.1, False), (0.4, True)])
def test_intrinsic_noise_beyond_a_stated_noise_is_noted(sd, is_noted, key):
    def simulator(theta, key):
        return MATRIX @ theta + sd * jax.random.normal(key, (3,))

    result = cesjax.run(key, standard(simulator, DATA), 120, effective_draws=100)
    assert result.noisy and any("Synthetic" in note for note in result.notes) == is_noted


def test_refusals(key):
    problem = synthetic([0.5, 0.8], lambda theta: theta)
    with pytest.raises(ValueError, match="The stages need a stated noise"):
        cesjax.calibrate(key, problem)
    with pytest.raises(ValueError, match="leave out outputs_sd"):
        cesjax.from_runs(key, problem, THETA, THETA, outputs_sd=0.1)
    with pytest.raises(ValueError, match="up to 200 outputs"):
        synthetic(np.ones(201))
    with pytest.raises(TypeError, match="in a Joint"):
        Joint([([0], Synthetic()), ([1], Gaussian(1.0))])
