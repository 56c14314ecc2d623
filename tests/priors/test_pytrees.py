"""Priors that are any pytree."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cesjax
from cesjax import Gamma, LogNormal, Normal, Uniform
from cesjax.io.descriptions import describe, rebuild
from cesjax.priors.prior import Prior


class Layer(eqx.Module):
    weight: object
    bias: object
    activation: object = jnp.tanh


NESTED = {"z": Normal(1, 2), "net": {"w": (Uniform(0, [1, 2]), 5.0), "steps": 3, "b": Normal(0, 3)}}
MODULE = [Layer(Normal(np.zeros(2), 1), np.ones(2)), Layer(LogNormal(0, 1), None)]


def test_leaves_are_named_by_path_in_their_own_order_and_keep_the_structure():
    prior = Prior(NESTED)
    assert prior.labels == ["z", "net.w[0][0]", "net.w[0][1]", "net.b"]
    found = prior.physical_rows(np.array([1.0, 0, 0, -1]))
    assert eqx.tree_equal(
        jax.tree.map(np.ndarray.tolist, jax.tree.map(np.asarray, found)),
        {"z": 3.0, "net": {"w": ([0.5, 1.0], None), "b": -3.0}},
    )
    whole = prior.complete(found)
    assert list(whole["net"]) == ["w", "steps", "b"] and whole["net"]["w"][1] == 5
    for given in (found, whole, {"net.b": -3, "z": 3, "net.w[0]": [0.5, 1]}):
        np.testing.assert_allclose(prior.to_latent(given), [1, 0, 0, -1], atol=1e-12)


def test_a_module_is_handed_on_with_its_functions_and_fixed_arrays():
    prior = Prior(MODULE)
    assert prior.names == ("theta[0].weight", "theta[1].weight")
    first, second = prior.members(np.zeros((1, 3)))[0]
    assert first.activation is jnp.tanh and first.bias.tolist() == [1, 1] and second.weight == 1
    assert jax.jit(Prior.to_physical)(prior, np.zeros(3))[0].bias is None
    np.testing.assert_allclose(prior.to_latent([first, second]), 0)


@pytest.mark.parametrize("tree", [NESTED, MODULE, (Normal(0, 1),)], ids=["dict", "module", "tuple"])
def test_a_pytree_can_be_stored_and_read_again(tree):
    problem = cesjax.Problem(None, tree, [0.0], noise_sd=LogNormal(0, 1))
    again = rebuild(describe(problem))
    assert describe(again) == describe(problem) and again.unknowns.labels == problem.unknowns.labels
    if tree is not MODULE:  # whose class is not stored
        assert again.prior.equals(problem.prior)
        assert pickle.loads(pickle.dumps(problem.prior)).equals(problem.prior)


@pytest.mark.parametrize(
    ("tree", "message"),
    [
        ({"a": {"b": "normal"}}, "'a.b' must be a cesjax distribution"),
        ({"a": [Normal(0, 1), Normal]}, r"'a\[1\]' must be"),
        ({"a.b": Normal(0, 1), "a": {"b": Normal(0, 1)}}, "Two parameters have the path 'a.b'"),
        ({"a": {"b": 1.0}}, "empty"),
    ],
)
def test_what_is_no_prior_is_refused_by_its_path(tree, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Prior(tree)


def test_distributions_of_one_kind_are_compiled_once_and_keep_their_own_arguments(random):
    def named(count):
        kinds = [Normal, LogNormal, Gamma, lambda a, b: Uniform([0, a], a + b)]
        return {f"x{i}": kinds[i % 4](1 + i / 7, 0.5 + i / 50) for i in range(count)}

    def operations(prior):
        return len(jax.make_jaxpr(prior.from_normal)(np.zeros(prior.size)).eqns)

    dists = named(24)
    prior = Prior(dists)
    assert operations(prior) == operations(Prior(named(400)))
    latent = random.standard_normal((3, prior.size))
    values, normal = prior.physical_rows(latent), prior.unflatten(latent)
    for name, dist in dists.items():
        np.testing.assert_allclose(values[name][1], dist.from_normal(normal[name][1]), rtol=1e-12)
    np.testing.assert_allclose(prior.latent_rows(values), latent, atol=1e-9)
    assert eqx.tree_equal(prior.blocks, tuple(dists.values()))


@pytest.mark.slow
def test_a_network_is_inferred_stored_and_drawn(key, tmp_path):
    model = eqx.nn.Linear(2, 1, key=key)
    prior = jax.tree.map(lambda x: Normal(np.zeros(x.shape), 1), model)
    x = np.array([[0.0, 0], [1, 0], [0, 1]])
    problem = cesjax.Problem(lambda net: jax.vmap(net)(x)[:, 0], prior, [1, 2, 0], noise_sd=0.01)
    result = cesjax.run(key, problem, directory=tmp_path)
    assert isinstance(result.samples, eqx.nn.Linear) and "theta.weight[0,1]" in str(result)
    np.testing.assert_allclose(result.samples.weight.mean(axis=(0, 1)), [[1, -1]], atol=0.005)
    np.testing.assert_allclose(result.push(lambda net: net(x[1])).mean(), 2, atol=0.005)
    np.testing.assert_array_equal(cesjax.load(tmp_path).samples["bias"], result.samples.bias)
    assert isinstance(cesjax.load(tmp_path, problem).samples, eqx.nn.Linear)
    assert cesjax.plots.forest(result, truth=model, parameters=["theta.bias"]).axes
    assert set(result.to_arviz().posterior) == {"theta.weight", "theta.bias"}


def test_runs_can_come_as_a_table_whose_columns_are_paths():
    problem = cesjax.Problem(None, {"a": (Normal(0, 1), Normal(0, 2))}, [0], noise_sd=1)
    table = pd.DataFrame({"a[1]": [2.0, 4], "a[0]": [0.0, -1]})
    assert cesjax.Runs.from_arrays(problem, table, [1, 2]).latent.tolist() == [[0, 1], [-1, 2]]


@pytest.mark.parametrize(
    ("build", "same"),
    [
        (lambda d: d.Normal(1.0, 2.0).expand([2]).to_event(1), stats.norm([1, 1], 2)),
        (lambda d: d.Gamma(3.0, 2.0), stats.gamma(3, scale=0.5)),
        (lambda d: d.HalfNormal(2.0), stats.halfnorm(scale=2)),
        (lambda d: d.Exponential(4.0), stats.expon(scale=0.25)),
        (lambda d: d.Laplace(np.float32([0, 1]), 2.0), stats.laplace([0, 1], 2)),
        (lambda d: d.LogUniform(0.1, 10.0), stats.loguniform(0.1, 10)),
        (lambda d: d.Pareto(2.0, 3.0), stats.pareto(3, scale=2)),
        (lambda d: d.TruncatedNormal(1.0, 2.0, low=0.0), stats.truncnorm(-0.5, np.inf, 1, 2)),
    ],
)
def test_numpyro_distributions_have_scipys_quantiles(build, same):
    prior = Prior({"x": build(pytest.importorskip("numpyro.distributions"))})
    latent = np.linspace(-4, 4, 9)[:, None] * np.ones(prior.size)
    expected = same.ppf(stats.norm.cdf(latent))
    np.testing.assert_allclose(prior.physical_values(latent), expected, rtol=1e-6, atol=1e-9)


def test_numpyro_distributions_that_cannot_be_priors_are_refused():
    dists = pytest.importorskip("numpyro.distributions")
    with pytest.raises(TypeError, match="continuous"):
        Prior(dists.Poisson(3.0))
    with pytest.raises(TypeError, match="inverse CDF"):
        Prior(dists.VonMises(0.0, 1.0))
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(lambda x: Prior(dists.Laplace(x, 1.0)))(0.0)
