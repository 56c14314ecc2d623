"""A field of 400 cells beside one number, from fewer runs than that. The model is linear."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import tinygp
from scipy.linalg import block_diag
from scipy.spatial.distance import cdist

import cesjax
from cesjax import plots

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::cesjax.CheckWarning")]

CELLS = np.moveaxis(np.indices((20, 20)) / 20, 0, -1)
FLAT = CELLS.reshape(-1, 2)
COV = block_diag(np.exp(-cdist(FLAT, FLAT) / 0.3), 0.25)
PRIOR = {"k": cesjax.GaussianField(CELLS, tinygp.kernels.Exp(0.3)), "q": cesjax.Normal(0, 0.5)}
# Local averages: twelve in one half have data, and two are forecasts.
SITES = np.vstack([np.random.default_rng(0).uniform(0, [0.5, 1], (12, 2)), [[0.5, 0.5], [1, 1]]])
WEIGHTS = np.exp(-((cdist(SITES, FLAT) / 0.15) ** 2))
MATRIX = np.column_stack([WEIGHTS / WEIGHTS.sum(axis=1, keepdims=True), np.ones(14)])
TRUTH = np.linalg.cholesky(COV) @ np.random.default_rng(1).standard_normal(401)
SD = 0.1
Y = np.append(MATRIX[:12] @ TRUTH + np.random.default_rng(2).normal(0, SD, 12), [np.nan] * 2)
GAIN = COV @ MATRIX[:12].T @ np.linalg.inv(MATRIX[:12] @ COV @ MATRIX[:12].T + SD**2 * np.eye(12))
MEAN, POSTERIOR_COV = GAIN @ Y[:12], COV - GAIN @ MATRIX[:12] @ COV


def simulator(p):
    return MATRIX[:, :-1] @ p["k"].ravel() + p["q"]


def problem(function=simulator, **noise):
    return cesjax.Problem(function, PRIOR, Y, **(noise or {"noise_sd": SD}))


def scores(result):
    """The RMS error of the means in posterior sd, and the median ratio of the sds."""
    draws = np.column_stack([result.samples["k"].reshape(-1, 400), result.samples["q"].ravel()])
    sd = POSTERIOR_COV.diagonal() ** 0.5
    error = np.sqrt(np.mean(((draws.mean(axis=0) - MEAN) / sd) ** 2))
    return error, np.median(draws.std(axis=0) / sd)


def assert_near(result, error=0.2, widest=1.1):
    found, ratio = scores(result)
    assert found < error and 0.9 < ratio < widest and result.check.grade != "unreliable"


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    directory = tmp_path_factory.mktemp("field")
    return cesjax.run(jax.random.key(0), problem(), 160, directory=directory), directory


def test_the_posterior_and_the_forecasts_are_the_exact_ones(stored, key):
    assert_near(result := stored[0])
    assert result.n_runs <= 160 and result.n_batches <= 10
    draws, sd = result.forecast(key)[:, 12:], np.diag(MATRIX @ POSTERIOR_COV @ MATRIX.T)[12:] ** 0.5
    assert (abs(draws.mean(axis=0) - MATRIX[12:] @ MEAN) < 0.3 * sd).all()
    np.testing.assert_allclose(draws.std(axis=0), sd, rtol=0.15)


def test_a_result_is_loaded_and_pickled_whole_and_improves_when_resumed(stored, key):
    result, directory = stored
    for copy in cesjax.load(directory), pickle.loads(pickle.dumps(result)):
        np.testing.assert_allclose(copy.samples["k"], result.samples["k"])
        np.testing.assert_allclose(copy.forecast(key, 20), result.forecast(key, 20), atol=1e-6)
    assert_near(cesjax.run(key, problem(), 600, resume=result), error=0.07, widest=1.03)


def test_a_field_has_one_row_and_its_maps(stored):
    import matplotlib.pyplot as plt

    result, truth = stored[0], {"k": TRUTH[:-1].reshape(20, 20), "q": TRUTH[-1]}
    parameters, fields = result.tables(truth)
    assert parameters["parameter"] == ["q"] and fields["field"] == ["k"]
    assert float(fields["truth in 95%"][0][:-1]) > 85 and len(str(result).splitlines()) < 25
    mean, sd = (x.collections[0].get_array() for x in plots.field(result, "k").axes[:2])
    np.testing.assert_allclose(mean, result.samples["k"].mean(axis=(0, 1)), atol=0.06)
    np.testing.assert_allclose(sd, result.samples["k"].std(axis=(0, 1)), rtol=0.1)
    scattered = plots.field(result, "k", points=FLAT, truth=truth["k"]).axes[2].collections[0]
    np.testing.assert_array_equal(scattered.get_array(), TRUTH[:-1])
    assert plots.field(result, "k", points=np.arange(400)).axes[0].get_ylabel() == "k"
    with pytest.raises(ValueError, match=r"no field 'q'; the fields are \['k'\]"):
        plots.field(result, "q")
    plt.close("all")


def test_a_finished_ensemble_serves_with_a_plain_multivariate_normal(key, random):
    values = random.multivariate_normal(np.zeros(401), COV, 200)
    whole = cesjax.Problem(None, cesjax.MultivariateNormal(np.zeros(401), COV), Y, noise_sd=SD)
    result = cesjax.from_runs(key, whole, values, values @ MATRIX.T)
    named = dataclasses.replace(result, unknowns=problem().prior)
    assert_near(named)
    narrow = cesjax.from_runs(key, whole, 0.2 * values, 0.2 * values @ MATRIX.T)
    assert "coverage" in [fault.kind for fault in narrow.check.faults]


def test_a_campaign_goes_on_past_failed_runs_with_an_unknown_noise(key, tmp_path):
    noise = {"noise_sd": cesjax.LogNormal(np.log(SD), 0.1)}
    campaign = cesjax.Campaign(key, problem(None, **noise), budget=160, directory=tmp_path)
    while requests := campaign.ask():
        for request in requests:
            outputs = simulator(request.parameters) if request.id % 10 else np.full(14, np.nan)
            campaign.tell(request.id, outputs)
    assert campaign.result.n_failed > 10
    assert_near(campaign.result)


def test_a_constraint_holds_beside_a_field(key):
    cut = cesjax.Problem(simulator, PRIOR, Y, noise_sd=SD, constraint=lambda p: p["q"] < MEAN[-1])
    result = cesjax.run(key, cut, 160)
    below = (MEAN[-1] - result.samples["q"]) / POSTERIOR_COV[-1, -1] ** 0.5
    assert below.min() > 0 and (result.runs.parameters["q"] < MEAN[-1]).all()
    assert below.mean() == pytest.approx((2 / np.pi) ** 0.5, abs=0.15)


def test_intrinsic_noise_in_the_runs_is_not_taken_for_signal(key):
    def noisy(p):
        return simulator(p) + SD * jnp.sin(1e7 * p["q"] * np.arange(1, 15)) * 2**0.5

    assert_near(cesjax.run(key, problem(noisy), 300), error=0.25, widest=1.15)
