import pickle
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import cesjax
from benchmarks.scoring import draws_of, score
from cesjax import likelihoods, plots
from tests.problems import DATA, MATRIX, assert_gaussian, standard, standard_posterior

pytestmark = pytest.mark.filterwarnings("error::cesjax.CheckWarning")

LATER = np.array([[2.0, -1.0], [0.5, 3.0]])
NAMES = ["a", "b", "c", "soon", "late", "never"]
Y = dict(zip(NAMES, [*DATA, np.nan, np.nan, np.nan]))


def simulator(theta):
    return jnp.concatenate([MATRIX @ theta, LATER @ theta, jnp.full(1, jnp.nan)])


@pytest.fixture(scope="module")
def directory(tmp_path_factory):
    return tmp_path_factory.mktemp("forecasts")


@pytest.fixture(scope="module")
def result(directory):
    problem = standard(simulator, Y, noise_sd={"c": 0.1, "a": 0.1, "b": 0.1})
    return cesjax.run(jax.random.key(0), problem, directory=directory)


def test_forecasts_are_the_posterior_pushed_through_the_model(result, key):
    draws, (mean, cov) = result.forecast(key, 8000), standard_posterior(DATA)
    assert draws.shape == (8000, 6) and np.isnan(draws[:, 5]).all()
    assert_gaussian(draws[:, 3:5], LATER @ mean, LATER @ cov @ LATER.T, 0.06)
    assert_gaussian(draws[:, :2], MATRIX[:2] @ mean, MATRIX[:2] @ cov @ MATRIX[:2].T, 0.06)
    assert (result.emulator_share[:5] < 1e-3).all()


def test_forecasts_survive_loading_and_pickling(result, directory, key):
    expected = result.forecast(key, 50)
    for again in cesjax.load(directory), pickle.loads(pickle.dumps(result)):
        np.testing.assert_allclose(again.forecast(key, 50), expected, atol=1e-5)


def test_forecasts_appear_with_their_labels(result):
    text = str(result)
    assert text.startswith("This posterior is accurate") and "[never] were left out" in text
    row = next(line for line in text.splitlines() if line.startswith("late")).split()
    assert float(row[1]) == pytest.approx(LATER[1] @ standard_posterior(DATA)[0], abs=0.02)
    assert "emulator's share" in text and "soon" in result._repr_html_()
    predictions = result.to_arviz()["predictions"]["y"]
    assert predictions.sel(output="late").mean() == pytest.approx(float(row[1]), abs=0.02)
    panel = plots.forecast(result, np.arange(6) / 2).axes[0]
    (bars,) = [x for x in panel.collections if x.get_label() == "forecast: the model, 50%"]
    np.testing.assert_allclose(bars.get_segments()[1].mean(axis=0), [2, float(row[1])], atol=0.03)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_many_forecasts_do_not_crowd_the_data_out_of_arviz(result, monkeypatch):
    whole = result.to_arviz()
    monkeypatch.setattr("cesjax.adaptive.arviz._MOST_VALUES", 3 * result.latent[..., 0].size)
    narrow = result.to_arviz()
    np.testing.assert_allclose(narrow["log_likelihood"]["y"], whole["log_likelihood"]["y"])
    for group in "observed_data", "posterior_predictive":
        assert narrow[group]["y"].output.values.tolist() == NAMES[:3]


def test_many_rough_forecasts_harm_neither_the_posterior_nor_a_smooth_one(key):
    def wide(theta):
        rough = jnp.sin(jnp.arange(100, 6100) * theta[0] * theta[1])
        return jnp.concatenate([MATRIX @ theta, jnp.exp(theta[:1]), rough])

    result = cesjax.run(key, standard(wide, np.append(DATA, np.full(6001, np.nan))))
    plain = cesjax.run(key, standard(lambda theta: MATRIX @ theta, DATA))
    assert score(draws_of(result), draws_of(plain)).matches and result.n_runs < 500
    assert result.check.passed and result.forecast_check.grade == "cautious"
    assert "The forecasts are cautious" in str(result)
    draws = result.forecast(key, 500)
    np.testing.assert_allclose(draws[:, 3], np.exp(result.spaced(500)[:, 0]), atol=0.02)
    assert np.median(draws[:, 4:].std(axis=0)) == pytest.approx(0.5**0.5, rel=0.25)
    assert result.emulator_share[3] < 0.01 and np.median(result.emulator_share[4:]) > 0.8
    assert "(20 of 6001)" in str(result)


def test_the_error_of_a_forecast_is_drawn_given_the_residuals(key, random):
    # One unknown wiggle moves the third output, which is observed, and the forecast alike.
    points, wiggle = random.standard_normal((120, 2)), random.standard_normal((120, 1))
    outputs = np.hstack([points, wiggle, points[:, :1] + 2 * wiggle])
    with pytest.warns(cesjax.CheckWarning):
        result = cesjax.from_runs(key, standard(None, [0.3, 0, 1.5, np.nan]), points, outputs)
    draws = result.forecast(key, 4000)
    np.testing.assert_allclose(draws.mean(axis=0)[2:], [1.5, 3.3], atol=0.1)
    np.testing.assert_allclose(draws.std(axis=0)[2:], [0.1, 0.05**0.5], rtol=0.25)


SD, BLANK = np.array([0.1, 0.2, 0.3]), np.array([0.1, np.nan, 0.2, 0.3, np.nan])


@pytest.mark.parametrize(
    "noise",
    [
        {"noise_sd": SD},
        {"noise_sd": BLANK},
        {"noise_sd": np.nan_to_num(BLANK)},
        {"noise_cov": np.diag(SD**2)},
        {"noise_cov": np.diag(BLANK**2)},
        {"noise_cov": cesjax.BlockDiagonal([np.diag(SD[:2] ** 2), 0.09])},
        {"noise_cov": cesjax.BlockDiagonal([np.diag([0.01, 5, 0.04]), 0.09, 7])},
        {"noise_cov": cesjax.LowRank(np.zeros((3, 1)), SD**2)},
        {"noise_sd": cesjax.LogNormal(np.log(SD), 1), "noise_groups": [0, 1, 2]},
        {"likelihood": likelihoods.Gaussian(BLANK)},
        {"likelihood": likelihoods.Gaussian(BLANK, autocorrelation=1e-9)},
        {"likelihood": likelihoods.StudentT(BLANK, 1e8)},
        {
            "likelihood": likelihoods.Joint(
                [([0, 1, 2, 3], likelihoods.Gaussian(BLANK[:4])), ([4], likelihoods.Poisson())]
            )
        },
    ],
)
def test_a_forecast_needs_no_noise_level(noise):
    problem = standard(None, [1, np.nan, 2, 3, np.nan], **noise)
    narrow, kept = problem.without_forecasts()
    outputs, nuisance = np.array([1.1, np.nan, 2.2, 3.3, 9]), np.zeros(problem.unknowns.size - 2)
    expected = -1.5 - np.log(SD * (2 * np.pi) ** 0.5).sum()
    assert not kept.all()
    for likelihood, values in (problem.likelihood, outputs), (narrow.likelihood, outputs[kept]):
        assert likelihood.log_prob(values, nuisance) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    "noise", [{"noise_sd": BLANK}, {"likelihood": likelihoods.Gaussian(BLANK)}]
)
def test_an_observed_output_does_need_one(noise):
    with pytest.raises(ValueError, match="must be finite"):
        standard(None, [1, 1, 2, 3, np.nan], **noise)


def test_gaps_in_a_serial_likelihood_keep_their_length():
    y, model = [np.nan, 1, np.nan, 2, np.nan], likelihoods.Gaussian(1, autocorrelation=0.5)
    assert standard(None, y, likelihood=model).without_forecasts()[1].tolist() == [0, 1, 1, 1, 0]


def test_a_covariance_of_the_observed_outputs_works_under_jit():
    problem = standard(None, [1, np.nan, 2, 3, np.nan], noise_cov=np.diag(SD**2))
    outputs = np.array([[1.1, 7, 2.2, 3.3, 9]])
    residuals = eqx.filter_jit(lambda x: x.observing(outputs).residuals(outputs))(problem)
    np.testing.assert_allclose(residuals, [[1, 0, 1, 1, 0]])


def test_new_observations_hold_the_noise_where_its_level_is_known(result, key):
    draws, (_, cov) = result.predictive(key, 8000), standard_posterior(DATA)
    np.testing.assert_allclose(
        draws[:, :3].var(axis=0), np.diag(MATRIX @ cov @ MATRIX.T) + 0.01, 0.06
    )
    assert np.isnan(draws[:, 3:]).all()
    assert "No noise level is known for outputs [soon, late]" in str(result)
    with pytest.raises(ValueError, match="No noise level"):
        result.worth()


@pytest.mark.slow
def test_a_series_is_drawn_as_a_band_that_changes_colour_at_the_last_datum(key):
    x = np.arange(25.0)
    y = np.where((x < 10) & (x % 3 == 0), x / 10, np.nan)
    problem = cesjax.Problem(None, cesjax.Normal(0, 1), y, noise_sd=0.1)
    slopes = np.linspace(-3, 3, 30)
    result = cesjax.from_runs(key, problem, slopes, np.outer(slopes, x / 10))
    bands = {x.get_label(): x for x in plots.forecast(result, x).axes[0].collections}
    fitted, ahead = (
        bands[f"{x}: the model, 95%"].get_paths()[0].vertices for x in ("fitted", "forecast")
    )
    assert [*np.unique(fitted[:, 0]), *np.unique(ahead[:, 0])] == [*range(10), *range(9, 25)]
    sd = (1 + np.nansum(y**2) / 0.01) ** -0.5
    exact = 2.4 * (1 - sd**2 + 1.96 * sd * np.array([-1, 1]))
    np.testing.assert_allclose(np.unique(ahead[ahead[:, 0] == 24, 1]), exact, atol=0.05)


def exact_moments(function, log_weight=lambda a: 0):
    """By quadrature, for a parameter of N(0, 1) that is measured as 1 ± 0.1."""
    a = np.linspace(0, 2, 20001)
    weights = np.exp(log_weight(a) - a**2 / 2 - (a - 1) ** 2 / 0.02)
    mean = np.average(function(a), weights=weights)
    return mean, np.average((function(a) - mean) ** 2, weights=weights) ** 0.5


def test_outputs_that_are_often_zero_keep_their_other_values(key):
    def spills(a):
        rounded = np.logaddexp(0, 100 * (a - 1))
        return np.array([100 * np.maximum(a - 1, 0), np.maximum(a - 1, 1e-12), rounded])

    simulator = cesjax.external(lambda x: np.append(x, spills(x[0])))
    result = cesjax.run(key, standard(simulator, [1, -1, np.nan, np.nan, np.nan]))
    draws = result.forecast(key, 4000)[:, 2:]
    assert draws[:, 0].min() == 0
    for i, column in enumerate(draws.T):
        mean, sd = exact_moments(lambda a: spills(a)[i])  # noqa: B023
        np.testing.assert_allclose([column.mean(), column.std()], [mean, sd], atol=0.15 * sd)

    result = cesjax.run(key, standard(simulator, [1, -1, np.nan, np.nan, 0.0]))
    mean, sd = exact_moments(lambda a: a, lambda a: -(spills(a)[2] ** 2) / 0.02)
    a = result.samples[..., 0]
    np.testing.assert_allclose([a.mean(), a.std()], [mean, sd], atol=0.15 * sd)


def test_codes_among_the_forecasts_are_left_out_and_counted(key, random):
    theta = random.standard_normal((60, 2))
    outputs = theta @ np.vstack([MATRIX, LATER]).T
    outputs[:4, 3], outputs[4:7, 4] = 1e20, -9999
    result = cesjax.from_runs(key, standard(None, [*DATA, np.nan, np.nan]), theta, outputs)
    expected = result.push(lambda x: LATER @ x, 100)
    np.testing.assert_allclose(result.forecast(key, 100)[:, 3:], expected, atol=0.01)
    assert "7 were absurdly large" in str(result)


def test_a_forecast_that_needs_more_runs_gets_them_or_is_not_accurate(key):
    def wiggle(theta):  # of a parameter that no datum constrains
        return jnp.array([theta[0], theta[0], jnp.sin(5 * theta[1])])

    problem = standard(wiggle, [0.5, 0.5, np.nan])
    # Whether so few runs cover the posterior is a matter of chance, and is not tested here.
    with warnings.catch_warnings(action="ignore", category=cesjax.CheckWarning):
        few = cesjax.run(key, problem, budget=24)
    enough = cesjax.run(key, problem)
    assert [x.kind for x in few.forecast_check.faults[len(few.check.faults) :]] == ["forecast"]
    assert enough.forecast_check.passed
    for result in few, enough:
        errors = result.forecast(key, 500)[:, 2] - np.sin(5 * result.spaced(500)[:, 1])
        assert (errors.std() < 0.25 * 0.5**0.5) == result.forecast_check.passed


def test_a_threshold_that_few_runs_would_have_crossed_is_not_ruled_out(key):
    theta = stats.qmc.Halton(2, scramble=False).random(30) * 4.8 - 2.4
    outputs = np.column_stack([theta[:, 0], theta[:, 0], np.maximum(theta[:, 1] - 2.5, 0)])
    result = cesjax.from_runs(key, standard(None, [0, 0, np.nan], noise_sd=1), theta, outputs)
    assert not outputs[:, 2].any() and result.check.passed and not result.forecast_check.passed
