"""`run` under error models that are not Gaussian, against posteriors found on a grid."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax

import cesjax
from benchmarks.scoring import draws_of, score
from cesjax import likelihoods

pytestmark = pytest.mark.filterwarnings("error::cesjax.CheckWarning")

TIMES = np.linspace(0, 2, 24)
PRIOR = cesjax.Normal(np.zeros(2), 1)
COUNTS = np.random.default_rng(0).poisson(np.exp(3.4 - 2.2 * TIMES)).astype(float)


def rates(theta):
    return jnp.exp(3 + theta[..., :1] - TIMES * jnp.exp(0.5 + theta[..., 1:] / 2))


def exact(log_likelihood):
    random = np.random.default_rng(0)
    grid = np.stack(np.meshgrid(*[np.linspace(-1, 2, 301)] * 2), axis=-1).reshape(-1, 2)
    log_posterior = log_likelihood(np.asarray(rates(grid))).sum(axis=1) - np.sum(grid**2, 1) / 2
    draws = random.choice(grid, 20_000, p=softmax(log_posterior))
    return draws + random.uniform(-0.005, 0.005, draws.shape)


def counting(calls, model, y=COUNTS, prior=PRIOR):
    def simulator(theta):
        calls.append(theta)
        return np.asarray(rates(theta))

    return cesjax.Problem(cesjax.external(simulator), prior, y, likelihood=model)


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("counts")
    problem = counting([], likelihoods.Poisson())
    return folder, cesjax.run(jax.random.key(0), problem, directory=folder)


@pytest.mark.slow
def test_counts_give_their_posterior_predictions_and_weights(stored, key):
    folder, result = stored
    assert score(draws_of(result), exact(lambda g: stats.poisson.logpmf(COUNTS, g))).matches
    assert result.n_runs <= 60 and not result.notes and "Residuals: " in str(result)
    predicted = result.predictive(key, 2000)
    assert (predicted % 1 == 0).all() and (predicted >= 0).all()
    np.testing.assert_allclose(predicted.mean(axis=0), result.push(rates).mean(axis=0), 0.05, 0.05)
    assert cesjax.reweight(key, result, 200).weights.max() < 1.2 / 200
    loaded, far = cesjax.load(folder), np.array([-9.0, 9.0])
    np.testing.assert_array_equal(loaded.residuals, result.residuals)
    np.testing.assert_array_equal(loaded.emulator.predict(far), result.emulator.predict(far))
    assert (loaded.emulator.predict(far).mean >= 0).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore:Estimated shape")
def test_another_likelihood_costs_no_new_run_and_arviz_compares_the_two(stored, key, tmp_path):
    import arviz

    calls, first = [], cesjax.load(stored[0])
    wider = counting(calls, likelihoods.NegativeBinomial(0.3))
    second = cesjax.run(key, wider, 20, start_from=first, directory=tmp_path)
    assert len(calls) == 1  # which confirms the others
    assert second.n_runs == first.n_runs == cesjax.load(tmp_path).n_runs
    reference = exact(lambda g: stats.nbinom.logpmf(COUNTS, 1 / 0.3, 1 / (1 + 0.3 * g)))
    assert score(draws_of(second), reference).matches

    fits = {"Poisson": first.to_arviz(), "wider": second.to_arviz()}
    pointwise = stats.poisson.logpmf(COUNTS, rates(first.samples))
    np.testing.assert_allclose(fits["Poisson"].log_likelihood["y"], pointwise, atol=0.01)
    assert fits["Poisson"].posterior_predictive["y"].shape == (16, 500, 24)
    assert arviz.compare(fits).index[0] == "Poisson"


@pytest.mark.slow
def test_reused_runs_are_added_to_when_the_check_needs_it(stored, key):
    calls, y = [], np.round(np.asarray(rates(np.array([5.0, -3.5]))))
    problem = counting(calls, likelihoods.Poisson(), y, cesjax.Normal([4.0, -3.0], 1))
    result = cesjax.run(key, problem, start_from=stored[1])
    assert len(calls) - 1 == result.n_runs - stored[1].n_runs > 0
    np.testing.assert_allclose(result.runs.outputs, rates(result.runs.parameters))
    np.testing.assert_allclose(draws_of(result).mean(axis=0), [5, -3.5], atol=0.02)


@pytest.mark.slow
def test_censored_data_under_a_custom_likelihood(key):
    def log_prob(outputs, y, nuisance):
        dist = jax.scipy.stats.norm
        return jnp.where(y <= 4, dist.logcdf(4, outputs, 2), dist.logpdf(y, outputs, 2))

    y = np.maximum(COUNTS, 4)
    result = cesjax.run(
        key, cesjax.Problem(rates, PRIOR, y, likelihood=likelihoods.Custom(log_prob))
    )
    assert score(draws_of(result), exact(lambda g: np.asarray(log_prob(g, y, None)))).matches
    assert "its fit to the data is untested" in str(result)
    with pytest.raises(TypeError, match="no predictive draws"):
        result.predictive(key)


@pytest.mark.slow
def test_the_stages_are_traced_with_counts_and_an_unknown_dispersion(key):
    def ces(y):
        model = likelihoods.NegativeBinomial(cesjax.LogNormal(np.log(0.3), 0.01))
        problem = cesjax.Problem(rates, PRIOR, y, likelihood=model)
        calibration = cesjax.calibrate(key, problem, cesjax.GNKI(), members=40, iterations=12)
        emulator = cesjax.emulate(key, problem, calibration.runs.last())
        return cesjax.sample(key, problem, emulator, ensemble=calibration.ensemble).samples

    samples = jax.jit(jax.vmap(ces))(np.stack([COUNTS, COUNTS + 0.5]))
    reference = exact(lambda g: stats.nbinom.logpmf(COUNTS, 1 / 0.3, 1 / (1 + 0.3 * g)))
    assert score(np.asarray(samples["theta"][0]), reference).matches
    assert np.isnan(samples["theta"][1]).all() and "dispersion" in samples
