"""Forecasts of measurements, against the closed forms of a linear model."""

import datetime
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cesjax
from cesjax import plots
from cesjax.adaptive.measurements import draw_measurements, held_out
from cesjax.likelihoods import Correlated, Gaussian, Joint, Poisson, StudentT
from tests.problems import assert_gaussian

T = np.arange(24.0)
DATES = pd.date_range("2001-01-01", periods=24, freq="W")
NEW = (T > 18) | (T == 0) | (abs(T - 9) < 2)
DESIGN, PRIOR = np.column_stack([np.ones(24), T / 10]), cesjax.Normal(np.zeros(2), 1)
LAGS = abs(T - T[:, None])
SERIAL = 0.09 * 0.8**LAGS
MATERN = 0.09 * (1 + 3**0.5 * LAGS / 4) * np.exp(-(3**0.5) * LAGS / 4) + 0.01 * np.eye(24)
TRUE = DESIGN @ [0.5, -0.4] + np.linalg.cholesky(MATERN) @ np.random.default_rng(0).normal(size=24)
Y = np.where(NEW, np.nan, TRUE)


def given_data(mean, cov):
    gain = cov[NEW][:, ~NEW] @ np.linalg.inv(cov[~NEW][:, ~NEW])
    return mean[NEW] + gain @ (TRUE - mean)[~NEW], cov[NEW][:, NEW] - gain @ cov[~NEW][:, NEW]


def drawn(random, y=Y, outputs=0 * T, count=6000, **noise):
    problem = cesjax.Problem(None, PRIOR, y, **noise)
    nuisance = np.zeros((count, problem.likelihood.nuisance_size))
    return draw_measurements(random, problem, np.tile(outputs, (count, 1)), nuisance)


@pytest.mark.parametrize(
    ("noise", "cov"),
    [
        ({"noise_sd": cesjax.LogNormal(np.log(0.3), 1)}, 0.09 * np.eye(24)),
        ({"noise_cov": MATERN}, MATERN),
        ({"noise_cov": cesjax.LowRank(DESIGN, 0.04)}, DESIGN @ DESIGN.T + 0.04 * np.eye(24)),
        ({"likelihood": Gaussian(0.1, 0.5, 0.8)}, SERIAL),
        ({"likelihood": StudentT(0.3, 1e6, 0, 0.8)}, SERIAL),
        ({"likelihood": Correlated(T, 0.3, cesjax.LogNormal(np.log(4), 1), 0.1)}, MATERN),
        (
            {
                "likelihood": Joint(
                    [(T < 9, Gaussian(0.3, 0, 0.8)), (T >= 9, Gaussian(0.3, 0, 0.8))]
                )
            },
            SERIAL * ((T < 9) == (T < 9)[:, None]),
        ),
    ],
)
def test_the_noise_of_a_forecast_is_drawn_given_the_residuals(noise, cov, random):
    outputs = 0.4 * (-1) ** T
    draws = drawn(random, outputs=outputs, **noise)
    assert_gaussian(draws[:, NEW], *given_data(outputs, cov), 0.06)
    assert_gaussian(draws[:, ~NEW], outputs[~NEW], cov[~NEW][:, ~NEW], 0.06)


def test_beside_repeated_observations_a_forecast_is_a_new_one(random):
    assert_gaussian(drawn(random, [Y, Y + 0.1], noise_cov=MATERN), 0 * T, MATERN, 0.06)


def test_counts_beside_a_serial_part_stay_counts(random):
    model = Joint([(T < 12, Gaussian(0.3, 0, 0.8)), (T >= 12, Poisson())])
    draws = drawn(random, np.ceil(abs(Y)), 1.0 * (T < 23), 500, likelihood=model)[:, 12:]
    assert (draws % 1 == 0).all() and not draws[:, -1].any()


@pytest.mark.parametrize(
    "noise",
    [
        {"noise_sd": np.ones(15)},
        {"noise_sd": 1.0 * ~NEW},
        {"noise_cov": MATERN[~NEW][:, ~NEW]},
        {"noise_cov": MATERN * ~NEW * ~NEW[:, None]},
        {"noise_cov": cesjax.LowRank(DESIGN[~NEW], 1)},
        {"noise_sd": cesjax.LogNormal(np.zeros(2), 1), "noise_groups": np.arange(15) % 2},
        {"likelihood": Gaussian(1 + 0 * Y)},
        {"likelihood": Correlated(T, 1, 1, 1 + 0 * Y)},
    ],
)
def test_a_noise_level_that_was_not_given_is_not_made_up(noise, random):
    assert (np.isnan(drawn(random, count=3, **noise)) == NEW).all()


@pytest.fixture(scope="module")
def result():
    problem = cesjax.Problem(None, PRIOR, pd.Series(Y, DATES), noise_cov=MATERN)
    theta = np.random.default_rng(1).standard_normal((40, 2))
    return cesjax.from_runs(jax.random.key(0), problem, theta, theta @ DESIGN.T)


EXACT = given_data(0 * T, DESIGN @ DESIGN.T + MATERN)


def test_measurements_have_the_exact_distribution_and_the_rows_of_the_forecast(result, key):
    draws, values = result.predictive(key, 8000), result.forecast(key, 8000)
    assert_gaussian(draws[:, NEW], *EXACT, 0.06)
    np.testing.assert_allclose(values, result.push(lambda x: DESIGN @ x, 8000), atol=0.01)
    assert_gaussian((draws - values)[:, ~NEW], 0 * T[~NEW], MATERN[~NEW][:, ~NEW], 0.06)
    row = next(x for x in str(result).splitlines() if x.startswith("2001-01-07")).split()
    ends = stats.norm.interval(0.95, EXACT[0][0], EXACT[1][0, 0] ** 0.5)
    np.testing.assert_allclose([float(row[6]), float(row[8])], ends, atol=0.04)


def test_the_score_is_that_of_the_exact_distribution(result):
    (mean, cov), values = EXACT, TRUE[NEW] + 1.5 * (T[NEW] == 23)
    found, sd = result.score(values), cov.diagonal() ** 0.5
    z = (values - mean) / sd
    crps = sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    assert found.coverage == pytest.approx(np.mean(abs(z) < 1.645)) and found.coverage < 1
    assert (found.crps, found.width) == pytest.approx((crps.mean(), 3.29 * sd.mean()), rel=0.03)
    exact = stats.multivariate_normal(mean, cov).logpdf(TRUE[NEW])
    assert result.score(TRUE).log_density == pytest.approx(exact, abs=0.05)
    assert all(word in str(found) for word in ("coverage", "CRPS", "log predictive density"))
    assert pickle.loads(pickle.dumps(result)).score(values) == pytest.approx(found, rel=1e-3)


def test_held_out_values_are_matched_by_label_or_refused(result):
    whole, expected = pd.Series(TRUE, DATES), np.where(NEW, TRUE, np.nan)
    for given in whole[::-1], whole[NEW][::-1], whole[NEW].to_dict(), TRUE, TRUE[NEW], expected:
        np.testing.assert_array_equal(held_out(result.problem, given), expected)
    assert np.flatnonzero(held_out(result.problem, {"2001-01-07": 2}) == 2).tolist() == [0]
    wrong = {"2001-01-08": 1}, {"2001-01-14": 9}, [1, 2], Y, whole[NEW] * np.inf
    for given, match in zip(wrong, ["2001-01-08", "were fitted", "shape", "no meas", "finite"]):
        with pytest.raises(ValueError, match=match):
            result.score(given)


@pytest.mark.parametrize(
    "x",
    [
        None,
        DATES,
        DATES.to_numpy(),
        DATES.to_series()[::-1],
        [x.date() for x in DATES],
        DATES.strftime("%Y-%m-%d").tolist(),
    ],
)
def test_dates_are_an_axis_and_a_measurement_is_the_outer_band(result, x):
    panel = plots.forecast(result, x, y_new=TRUE).axes[0]
    days = (DATES - datetime.datetime(1970, 1, 1)).days
    np.testing.assert_allclose(panel.lines[1].get_xydata()[NEW].T, [days[NEW], TRUE[NEW]])
    assert len(panel.get_xticks()) < 12 and panel.get_xlabel() == "date"
    (band,) = [x for x in panel.collections if x.get_label() == "forecast: a measurement, 95%"]
    ends = band.get_paths()[-1].vertices
    exact = stats.norm.interval(0.95, EXACT[0][-1], EXACT[1][-1, -1] ** 0.5)
    np.testing.assert_allclose(np.unique(ends[ends[:, 0] == days[-1], 1]), exact, atol=0.07)


def test_a_directory_takes_a_noise_level_for_its_forecasts_later(key, tmp_path):
    def run(sd):
        problem = cesjax.Problem(
            lambda x: x[np.array([0, 1, 0])], PRIOR, [0, 0, np.nan], noise_sd=sd
        )
        return cesjax.run(key, problem, directory=tmp_path)

    first, second = run([0.1, 0.1]), run([0.1, 0.1, 1.0])
    assert np.isnan(first.predictive(key)[:, 2]).all() and first.n_runs == second.n_runs
    assert cesjax.load(tmp_path).predictive(key)[:, 2].std() == pytest.approx(1, rel=0.1)
    # Format 2 held a one where PEST's forecasts had no level.
    settings = tmp_path / "cesjax.json"
    settings.write_text(settings.read_text().replace('"format": 3', '"format": 2'))
    assert np.isnan(cesjax.load(tmp_path).predictive(key)[:, 2]).all()
