import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax

import cesjax
from benchmarks.generated import generated_case
from benchmarks.high_dimension import linear_case
from benchmarks.scoring import draws_of, score
from cesjax.models.linear import Linear
from tests.helpers import failed_check
from tests.problems import DATA as Y, MATRIX, assert_gaussian, standard, standard_posterior, wavy

pytestmark = pytest.mark.filterwarnings("error::cesjax.CheckWarning")


@pytest.fixture(scope="module")
def linear():
    with jax.enable_x64(False):
        return cesjax.run(jax.random.key(0), standard(Linear(MATRIX), Y))


def test_the_linear_posterior_and_evidence_are_exact(linear):
    assert linear.check.passed and linear.n_runs <= 48 and not linear.noisy
    assert linear.ess.min() >= 2000
    assert_gaussian(linear.samples, *standard_posterior(Y), 0.06)
    evidence = stats.multivariate_normal(cov=MATRIX @ MATRIX.T + 0.01 * np.eye(3)).logpdf(Y)
    np.testing.assert_allclose(linear.log_evidence, evidence, atol=0.05)


@pytest.mark.parametrize("simulator", [False, True])
def test_predictive_draws_include_the_noise(linear, simulator, key):
    mean, cov = standard_posterior(Y)
    draws = linear.predictive(key, 4000, simulator=simulator)
    assert_gaussian(draws, MATRIX @ mean, MATRIX @ cov @ MATRIX.T + 0.01 * np.eye(3), 0.07)


@pytest.mark.parametrize("sampler", [cesjax.RandomWalk(), cesjax.NUTS()])
@pytest.mark.slow
def test_the_other_samplers_agree(linear, sampler, key):
    result = cesjax.run(key, linear.problem, sampler=sampler, resume=linear)
    assert result.n_runs == linear.n_runs and result.ess.min() >= 2000
    assert_gaussian(result.samples, *standard_posterior(Y), 0.08)


def test_a_continued_result_is_the_uninterrupted_one(key):
    problem = standard(wavy, Y)
    whole = cesjax.run(key, problem)
    short, reasons = failed_check(cesjax.run, problem, budget=12)
    assert "not yet accurate" in reasons and "budget of 12 runs is spent" in reasons
    np.testing.assert_array_equal(cesjax.run(key, problem, resume=short).samples, whole.samples)
    with pytest.raises(ValueError, match="another prior, y or noise"):
        cesjax.run(key, standard(wavy, Y + 1), resume=short)


def test_from_runs_passes_the_runs_that_run_passed(key):
    problem = standard(wavy, Y)
    made = cesjax.run(key, problem)
    again = cesjax.from_runs(key, problem, made.runs.parameters, made.runs.outputs)
    assert made.check.passed and again.check.passed
    assert score(draws_of(again), draws_of(made)).matches


def test_a_large_batch_is_spent_near_the_posterior(linear, key, tmp_path):
    campaign = cesjax.Campaign(key, linear.problem, 12, directory=tmp_path)
    campaign.tell_all({run.id: MATRIX @ run.parameters for run in campaign.ask()})
    larger = cesjax.Campaign(key, linear.problem, 5000, batch_size=2000, directory=tmp_path)
    mean, cov = standard_posterior(Y)
    distances = np.abs([run.parameters - mean for run in larger.ask()]) / np.sqrt(np.diag(cov))
    assert len(distances) == 2000 and np.mean(distances > 10) < 0.01


@pytest.mark.slow
def test_batches_and_budgets_are_kept_to(key):
    problem = standard(wavy, Y)
    small, large = (cesjax.run(key, problem, batch_size=size) for size in (3, 30))
    assert set(np.bincount(small.runs.batch)) == {3} and set(np.bincount(large.runs.batch)) == {30}
    assert large.n_batches < small.n_batches
    assert score(draws_of(small), draws_of(large)).matches
    assert failed_check(cesjax.run, problem, budget=7)[0].n_runs == 7


@pytest.mark.parametrize("kind", ["ridge", "two modes", "many modes", "unidentified", "noisy"])
@pytest.mark.slow
def test_hard_shapes_match_their_known_answer(kind, key):
    problem, reference, _ = generated_case(kind, 0, 2)
    result = cesjax.run(key, problem, budget=1000)
    assert score(draws_of(result), reference).matches
    assert result.noisy == (kind == "noisy")


@pytest.mark.slow
def test_a_steep_simulator_is_not_mistaken_for_a_noisy_one(key):
    truth = np.array([0.7, -0.4])
    result = cesjax.run(key, standard(wavy, wavy(truth), noise_sd=1e-7))
    slope = jax.jacobian(wavy)(truth)
    assert not result.noisy
    assert_gaussian(result.samples, truth, 1e-14 * np.linalg.inv(slope.T @ slope), 0.1)


@pytest.mark.slow
def test_one_scalar_parameter_and_one_datum(key):
    result = cesjax.run(key, cesjax.Problem(jnp.log, cesjax.LogNormal(0, 1), 0.5, noise_sd=0.5))
    assert result.samples.shape == (16, 500)
    assert_gaussian(np.log(result.samples), [0.4], [[0.2]], 0.06)


@pytest.mark.slow
def test_unknown_noise_from_repeated_observations(key):
    y = Y + 0.2 * np.random.default_rng(1).standard_normal((5, 3))
    result = cesjax.run(key, standard(Linear(MATRIX), y, noise_sd=cesjax.LogNormal(0, 1)))
    logs, stacked = np.linspace(-4, 1, 500), np.tile(MATRIX, (5, 1))
    covariances = [stacked @ stacked.T + np.exp(2 * s) * np.eye(15) for s in logs]
    weights = softmax(
        [stats.multivariate_normal(cov=c).logpdf(y.ravel()) for c in covariances] - logs**2 / 2
    )
    mean = weights @ logs
    variance = np.array([[weights @ (logs - mean) ** 2]])
    assert_gaussian(np.log(result.samples["noise_sd"]), [mean], variance, 0.07)
    assert result.n_runs <= 48


def test_no_round_compiles_again(key, caplog):
    problem = standard(lambda theta: wavy(3 * theta), Y)
    with jax.log_compiles():
        result = cesjax.run(key, problem)
    compiled = [text for text in caplog.messages if text.startswith("Compiling")]
    assert result.n_batches > 2 and len(set(compiled)) == len(compiled)
    assert sum("jit(_run)" in text for text in compiled) == 1


@pytest.mark.parametrize(("x", "g"), [(1e-12, 1e12), (1e12, 1e-12)])
def test_units_do_not_matter(x, g, key):
    prior = cesjax.Normal(np.zeros(2), x)
    result = cesjax.run(key, cesjax.Problem(Linear(MATRIX * g / x), prior, Y * g, noise_sd=0.1 * g))
    assert_gaussian(result.samples / x, *standard_posterior(Y), 0.06)


@pytest.mark.slow
def test_run_picks_methods_for_many_parameters(key):
    case = linear_case(44, 20)
    result = cesjax.run(key, case.problem)
    assert result.methods == {"emulator": "NeuralNetwork()", "sampler": "HMC()"}
    assert result.check.passed and score(draws_of(result), case.reference).matches
