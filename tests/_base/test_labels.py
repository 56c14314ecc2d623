"""Masks and labels on data, noise and outputs."""

import collections
import json

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, strategies as st
from scipy import stats

import cesjax
from cesjax._base.errors import as_output
from cesjax.io.descriptions import describe, rebuild
from cesjax.priors.foreign import as_distribution
from cesjax.stages.runners import runner_for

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


def assert_matched(y, output):
    """`output` holds the data in a form of its own, so that every residual must be zero."""
    problem = cesjax.Problem(cesjax.external(lambda x: output), PRIOR, y, noise_sd=1)
    made = runner_for(problem).stream(jax.random.key(0), np.zeros((1, 1)), 0, [0])
    [(_, values, error, _)] = made
    assert error == ""
    np.testing.assert_array_equal(problem.residuals(values), 0)


def refusal(y, output):
    with pytest.raises(cesjax.SimulatorError) as caught:
        as_output(output, np.size(y), cesjax.Problem(None, PRIOR, y, noise_sd=1).labels)
    return str(caught.value)


GRID = xr.DataArray(
    np.arange(12.0).reshape(2, 3, 2) ** 2, {"t": [0, 1], "lat": [50.1, 40.1, 0], "lon": ["e", "w"]}
)
ORDERS = st.permutations(range(3)).map(list)
INDEXES = [["c", "a", "b"], [0, 1, 2], [850, 500, 200], pd.date_range("2020", periods=3)]


@given(ORDERS, ORDERS, st.booleans(), st.booleans())
def test_a_grid_is_matched_by_its_dimensions_and_coordinates(axes, rows, in_dataset, in_float32):
    other = GRID.isel(lat=rows).transpose(*np.array(GRID.dims)[axes])
    other = other.assign_coords(lat=other.lat.astype("float32")) if in_float32 else other
    assert_matched(GRID, other)
    y = xr.Dataset({"h": GRID, "q": -GRID[0]})
    assert_matched(y, (xr.Dataset if in_dataset else dict)({"q": -other.sel(t=0), "h": other}))
    assert_matched({"h": GRID[0]}, other.sel(t=0))


def test_dimensions_without_an_index_are_matched_by_name_and_by_other_coordinates():
    bare = xr.DataArray([[1.0, 2], [3, 4]], dims=("x", "z"))
    assert_matched({"h": bare}, {"h": bare.T})
    assert_matched({"h": GRID}, {"h": GRID.values})
    wells = xr.DataArray([1.0, 2, 3], {"name": ("well", ["u", "v", "w"])}, "well")
    assert_matched(wells, wells[::-1])
    assert "dimensions" in refusal({"h": bare}, {"h": bare.T.rename(x="depth")})


@given(ORDERS, ORDERS, st.sampled_from(INDEXES))
def test_permuting_labels_changes_no_likelihood(first, second, index):
    rng, L = np.random.default_rng(0), cesjax.likelihoods
    y, sd = pd.Series([1.0, 2, 3], index), pd.Series([0.1, 1, 10], index)
    replicates = pd.DataFrame(rng.normal(size=(9, 3)), columns=y.index) * sd
    cov, loadings = replicates.cov(), replicates.T

    def noises(p, q):
        mask = (sd < 5).iloc[p]
        blocks = [cov.iloc[2:, 2:], cov.iloc[:2, :2].iloc[:: 1 if p < q else -1]]
        yield {"noise_sd": sd.iloc[p]}
        yield {"noise_cov": cov.iloc[p, q]}
        yield {"noise_cov": cov.iloc[p, p].reset_index(drop=True) if "a" in index else cov}
        yield {"noise_cov": cesjax.estimate_noise(replicates.iloc[:, p])}
        yield {"noise_cov": cesjax.estimate_noise([x.iloc[q] for _, x in replicates.iterrows()])}
        yield {"noise_cov": cesjax.LowRank(loadings.iloc[p], sd.iloc[q])}
        yield {"noise_cov": cesjax.BlockDiagonal(blocks[:: 1 if p < q else -1])}
        yield {"likelihood": L.Gaussian(cesjax.LogNormal(np.log(sd.iloc[p]), sd.iloc[q] / 9))}
        yield {"likelihood": L.Correlated(sd.iloc[p], 1.0, 2.0, sd.iloc[q])}
        yield {"likelihood": L.Joint([(mask, L.Gaussian(0.5)), (~mask.iloc[q], L.Gaussian(3.0))])}

    outputs = pd.Series([1.3, 0.5, 7.0], index)
    for clean, other in zip(noises([0, 1, 2], [0, 1, 2]), noises(first, second)):
        clean, other = (cesjax.Problem(None, PRIOR, y, **noise) for noise in (clean, other))
        np.testing.assert_allclose(
            np.sum(other.residuals(outputs.iloc[second]) ** 2),
            np.sum(clean.residuals(outputs.to_numpy()) ** 2),
        )


@given(ORDERS, st.sampled_from(INDEXES))
def test_permuting_labels_changes_no_prior(order, index):
    low = pd.Series([1.0, 10, 100], index)
    cov = pd.DataFrame(np.diag(low) + 0.5, index, index)

    def dists(high, cov):
        yield from (dist(low, high) for dist in (cesjax.Normal, cesjax.LogNormal, cesjax.Uniform))
        yield cesjax.Gamma(low, high)
        yield cesjax.TruncatedNormal(low, high, high=high)
        yield cesjax.constrained_gaussian(low, high / 9, low=-high)
        yield cesjax.MultivariateNormal(low, cov)
        yield as_distribution(stats.norm(low, high))

    for clean, other in zip(dists(2 * low, cov), dists(2 * low.iloc[order], cov.iloc[order, ::-1])):
        for ours, theirs in zip(jax.tree.leaves(clean), jax.tree.leaves(other), strict=True):
            np.testing.assert_array_equal(ours, theirs)


@given(st.permutations(range(5)).map(list), ORDERS, st.sampled_from([None, list("vwxyz")]))
def test_permuting_the_rows_and_columns_of_runs_changes_none(rows, columns, index):
    soils, values = ["clay", "sand", "silt"], np.arange(15.0).reshape(5, 3)
    prior = {"a": cesjax.Normal(0, 9), "k": cesjax.Normal(pd.Series(0.0, soils), 9)}
    problem = cesjax.Problem(None, prior, xr.DataArray([1.0, 2, 3], {"y": list(Y)}), noise_sd=1)
    a, k = pd.Series(values[:, 0], index), pd.DataFrame(values, index, soils)
    outputs = pd.DataFrame(values**2, index, list(Y)).iloc[rows, columns]
    flat = k.set_axis(["k[0]", "k[1]", "k[2]"], axis=1).iloc[:, columns].assign(a=a)
    gridded = xr.DataArray(outputs, dims=("run", "y")).T
    for parameters in {"a": a, "k": k.iloc[rows, columns]}, flat:
        for table in outputs, dict(outputs.items()), gridded:
            runs = cesjax.Runs.from_arrays(problem, parameters, table)
            np.testing.assert_allclose(runs.parameters["k"], values, atol=1e-9)
            np.testing.assert_allclose(runs.parameters["a"], values[:, 0], atol=1e-9)
            np.testing.assert_array_equal(runs.outputs, values**2)


def test_repeated_observations_are_matched_to_each_other():
    y = pd.Series(Y)
    assert cesjax.Problem(None, PRIOR, [y, y[::-1]], noise_sd=1).y.tolist() == [[1, 2, 3]] * 2


def test_where_labels_and_order_could_each_be_meant_the_refusal_says_how_to_settle_it():
    fresh, left_over = pd.Series([1.0, 2, 3]), pd.Series([1.0, 2, 3], [1, 2, 0])
    assert "reset_index" in refusal(fresh, left_over) and "sort_index" in refusal(left_over, fresh)
    assert "lacks ['0']" in refusal(pd.Series([1.0, 2, 3], [0, 1, 2]), fresh.set_axis([3, 1, 2]))
    assert_matched(fresh, fresh.set_axis([1, 2, 3]))
    assert_matched(left_over, fresh.to_numpy())
    problem = cesjax.Problem(None, PRIOR, [1.0], noise_sd=1)
    with pytest.raises(ValueError, match="either the labels or the order"):
        cesjax.Runs.from_arrays(problem, left_over, fresh)
    with pytest.raises(cesjax.SimulatorError, match="put it in a dict or a Dataset"):
        as_output(GRID[0], 2, cesjax.Problem(None, PRIOR, GRID[0], noise_sd=1).labels)


def test_a_directory_keeps_the_coordinates_of_a_grid():
    problem = cesjax.Problem(None, PRIOR, xr.Dataset({"h": GRID}), noise_sd=1)
    stored = rebuild(json.loads(json.dumps(describe(problem))))
    np.testing.assert_array_equal(stored.residuals({"h": GRID.sortby("lat").T}), 0)


def test_outputs_whose_order_varies_need_labels_on_y(key):
    simulator = cesjax.external(lambda x: pd.Series({"u": x, "v": 0.0}).sort_values())
    with pytest.raises(cesjax.SimulatorError, match="Give y those labels"):
        cesjax.calibrate(key, cesjax.Problem(simulator, PRIOR, [1, 2], noise_sd=1), members=30)


def test_the_same_instants_are_matched_in_any_time_zone():
    y = pd.Series([1.0, 2, 3], pd.date_range("2021-03-27 23:00", periods=3, freq="h", tz="UTC"))
    assert_matched(y, y.tz_convert("Europe/Zurich")[::-1])
    assert_matched({"h": y, "q": -y}, {"q": -y.tz_convert("-05:00"), "h": y})
    assert "lacks" in refusal(y, y.tz_localize(None))


@pytest.mark.parametrize("index", [None, list("vwxyz")])
def test_the_runs_that_a_table_of_outputs_lacks_have_failed(index):
    problem, a = cesjax.Problem(None, PRIOR, Y, noise_sd=1), pd.Series(np.arange(5.0), index)
    outputs = pd.DataFrame(shuffled(a)).iloc[[4, 1, 2]]
    for table in outputs, dict(outputs.items()), xr.DataArray(outputs, dims=("run", "y")):
        runs = cesjax.Runs.from_arrays(problem, a, table)
        np.testing.assert_array_equal(runs.outputs[:, 0], [np.nan, 11, 12, np.nan, 14])
    with pytest.raises(ValueError, match="3 values"):
        cesjax.Runs.from_arrays(problem, a, outputs.reset_index(drop=True))


def test_a_vector_prior_without_labels_takes_named_columns_in_order():
    problem = cesjax.Problem(None, {"k": cesjax.Normal([0, 0], 1)}, [1], noise_sd=1)
    runs = cesjax.Runs.from_arrays(problem, {"k": pd.DataFrame({"u": [1], "v": [2]})}, [0])
    np.testing.assert_allclose(runs.parameters["k"], [[1, 2]])


def test_named_tuples_and_other_data_frames_have_labels_too():
    class Frame:  # like that of polars, which is no mapping
        columns = "salt", "flow", "head"

        def __getitem__(self, name):
            return [Y[name], -Y[name]]

    assert_matched(Y, collections.namedtuple("Outputs", Frame.columns)(3.0, 1.0, 2.0))
    runs = cesjax.Runs.from_arrays(cesjax.Problem(None, PRIOR, Y, noise_sd=1), [0, 1], Frame())
    assert runs.outputs.tolist() == [[1, 2, 3], [-1, -2, -3]]
