"""Masks and labels on data, noise and outputs."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cesjax

PRIOR = cesjax.Normal(0, 1)
Y = {"flow": 1.0, "head": 2.0, "salt": 3.0}
FORMS = {
    "dict": dict,
    "Series": pd.Series,
    "DataArray": lambda x: xr.DataArray(list(x.values()), {"name": list(x)}),
    "Dataset": xr.Dataset,
}


def outputs_of(key, simulator, y, **noise):
    problem = cesjax.Problem(simulator, PRIOR, y, **(noise or {"noise_sd": 1}))
    runs = cesjax.calibrate(key, problem, members=4, iterations=1).runs
    return runs.outputs - runs.parameters[:, None]


def shuffled(x):
    return {"salt": x + 30, "flow": x + 10, "head": x + 20}


@pytest.mark.parametrize("data", FORMS.values(), ids=FORMS)
@pytest.mark.parametrize("output", FORMS.values(), ids=FORMS)
def test_outputs_are_matched_to_the_data_by_label(data, output, key):
    simulator = cesjax.external(lambda x: output(shuffled(x)))
    np.testing.assert_allclose(outputs_of(key, simulator, data(Y)), [[10, 20, 30]] * 4)


def test_a_jax_simulator_stored_runs_and_the_noise_are_matched_too(key):
    np.testing.assert_allclose(outputs_of(key, shuffled, Y), [[10, 20, 30]] * 4)
    variances = pd.Series(shuffled(0.0)) ** 2
    frame = pd.DataFrame(np.diag(variances), variances.index, variances.index).iloc[::-1]
    for noise in (
        {"noise_sd": shuffled(0.0)},
        {"noise_cov": frame},
        {"likelihood": cesjax.likelihoods.Gaussian(pd.Series(shuffled(0.0)))},
    ):
        problem = cesjax.Problem(None, PRIOR, Y, **noise)
        np.testing.assert_allclose(problem.residuals(np.zeros(3)), -0.1)
    for table in (pd.DataFrame, dict):
        runs = cesjax.Runs.from_arrays(problem, np.zeros(2), table(shuffled(np.arange(2.0))))
        np.testing.assert_array_equal(runs.outputs, [[10, 20, 30], [11, 21, 31]])


def test_labels_that_disagree_are_refused_by_name(key):
    simulator = cesjax.external(lambda x: pd.Series({"flow": x, "head": x, "heat": x}))
    with pytest.raises(cesjax.SimulatorError, match=r"lacks \['salt'\], and y lacks \['heat'\]"):
        outputs_of(key, simulator, Y)
    with pytest.raises(cesjax.SimulatorError, match="y needs labels too"):
        outputs_of(key, cesjax.external(shuffled), [1, 2, 3])


def test_the_numbering_that_pandas_gives_by_default_is_no_label(key):
    simulator = cesjax.external(lambda x: pd.Series(shuffled(x)))
    np.testing.assert_allclose(outputs_of(key, simulator, pd.Series([1.0, 2, 3]))[0], [30, 10, 20])


def test_a_masked_value_is_nan_in_the_data_and_in_an_output(key):
    y = np.ma.masked_equal([1.0, -999, 3], -999)
    for data in (y, [y, y], pd.Series([1, None, 3], dtype="Int64")):
        observed = cesjax.Problem(None, PRIOR, data, noise_sd=1).likelihood.observed
        assert observed.tolist() == [True, False, True]
    simulator = cesjax.external(lambda x: np.ma.array([x, x, 1e20], mask=[0, 0, 1]))
    np.testing.assert_array_equal(outputs_of(key, simulator, [1, 2, 3])[0], [0, 0, np.nan])
