"""Results are assembled by hand here, since a pickle does not depend on how one was made."""

import pickle
import pickletools

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
import tinygp
from scipy import stats

import cesjax
from cesjax import likelihoods
from cesjax.adaptive.log import History
from cesjax.adaptive.verdict import Check
from cesjax.io.descriptions import describe, rebuild
from cesjax.io.pickles import described_problem, read_pickle
from cesjax.priors.product import Block

Y, LAW = np.array([1.0, 2.0, np.nan]), cesjax.Normal(0.0, 1.0)
PAIR = cesjax.MultivariateNormal(np.zeros(2), [[1, 0.5], [0.5, 2]])
PRIORS = [
    LAW,
    {"a": LAW, "b": [cesjax.Normal(1.0, 2.0), (cesjax.Gamma(2.0, 1.0), 3)], "c": np.ones(2)},
    {"a": stats.beta([2, 3], 2), "b": cesjax.constrained_gaussian(1.0, 0.5, 0, np.inf)},
    {"k": cesjax.GaussianField(np.arange(5.0), 2 * tinygp.kernels.Matern32(2.0))},
    dict(zip("ab", Block(PAIR, "pair").entries)),
]
NOISES = [
    {"noise_sd": cesjax.HalfCauchy(np.ones(2)), "noise_groups": [0, 1, 1]},
    {"noise_cov": cesjax.BlockDiagonal([np.eye(2), 0.5])},
    {"noise_cov": cesjax.LowRank(np.ones((3, 1)), np.ones(3))},
    {"likelihood": likelihoods.Gaussian(cesjax.HalfCauchy(1.0), autocorrelation=0.3)},
    {"likelihood": likelihoods.Correlated(np.arange(3.0), 0.1, 0.5, 2.0)},
    {"likelihood": likelihoods.NegativeBinomial(0.2)},
    {"likelihood": likelihoods.Synthetic()},
]
PROBLEMS = [(x, {"noise_sd": 0.1}) for x in PRIORS] + [(LAW, x) for x in NOISES]


class Doubled(cesjax.Distribution):
    shape = ()

    def from_normal(self, u):
        return 2 * u

    def to_normal(self, x):
        return x / 2


class Model(eqx.Module):
    rate: cesjax.Distribution
    activation: str = "tanh"


def log_prob(outputs, y, nuisance):
    return -jnp.abs(outputs - y) * nuisance["rate"]


def result_of(problem):
    random, unknowns = np.random.default_rng(0), problem.unknowns
    latent, ones = (
        random.normal(size=(8, problem.prior.size)),
        unknowns.unflatten(np.ones(unknowns.size)),
    )
    runs = cesjax.Runs.empty(problem).extended(
        problem, latent, random.random((8, 3)), seeds=[7] * 8
    )
    draws = unknowns, random.normal(size=(2, 5, unknowns.size)), ones, ones, 0.5, None
    known = problem, Check(()), False, {}, None, None, History.of(runs), None
    return cesjax.Result(*draws, *known, cesjax.GaussianProcess("matern52"))


def assert_same(again, result):
    flatten = result.unknowns.flatten
    assert type(again.samples) is type(result.samples) and again.regressor == result.regressor
    np.testing.assert_allclose(flatten(again.samples), flatten(result.samples))
    np.testing.assert_array_equal(again.runs.outputs, result.runs.outputs)
    assert again.runs.seeds.tolist() == [7] * 8


@pytest.mark.parametrize(("prior", "noise"), PROBLEMS)
def test_a_pickle_names_one_function_of_ours_and_opens_both_ways(prior, noise, tmp_path):
    result = result_of(cesjax.Problem(lambda x: x, prior, Y, **noise))
    (path := tmp_path / "result").write_bytes(content := pickle.dumps(result, 2))
    names = {name for code, name, _ in pickletools.genops(content) if code.name == "GLOBAL"}
    assert {x for x in names if "cesjax" in x} == {"cesjax result_from_data"}
    for again in pickle.loads(content), cesjax.load(path):
        assert_same(again, result)


@pytest.mark.parametrize(("prior", "noise"), PROBLEMS)
def test_a_problem_that_was_pickled_as_objects_is_read_from_its_records(prior, noise):
    problem = cesjax.Problem(None, prior, Y, **noise)
    record = read_pickle(pickle.dumps(problem))
    for group in record["prior"]["product"]["groups"]:
        if group.name == "Block":  # as version 0.2.0 named this field
            group["law"] = group.pop("dist")
    again = rebuild(described_problem(record))
    assert not cesjax.io.directory.differences(describe(again), describe(problem))


@pytest.mark.parametrize(
    ("prior", "noise"),
    [
        (Doubled(), {"noise_sd": 0.1}),
        (Model(LAW), {"noise_sd": 0.1}),
        (LAW, {"likelihood": likelihoods.Custom(log_prob, {"rate": cesjax.LogNormal(0, 1)})}),
    ],
)
def test_the_users_own_code_is_pickled_and_is_never_run_by_load(prior, noise, tmp_path):
    result = result_of(problem := cesjax.Problem(None, prior, Y, **noise))
    (path := tmp_path / "result").write_bytes(pickle.dumps(result))
    assert_same(pickle.loads(path.read_bytes()), result)
    with pytest.raises(ValueError, match="pass the problem"):
        cesjax.load(path)
    assert_same(cesjax.load(path, problem), result)


def test_load_calls_nothing_that_a_file_names(tmp_path):
    class Maker:
        def __reduce__(self):
            return open, (str(tmp_path / "made"), "w")

    for content, words in [(pickle.dumps(Maker()), "holds a .*open"), (b"a, b\n", "neither")]:
        (tmp_path / "file").write_bytes(content)
        with pytest.raises(ValueError, match=words):
            cesjax.load(tmp_path / "file")
    assert not (tmp_path / "made").exists()
