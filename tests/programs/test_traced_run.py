"""`run` and `from_runs` inside a program that has x64 off."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec
from scipy import stats
from scipy.special import softmax

import cesjax
from benchmarks.scoring import draws_of, score
from cesjax import likelihoods
from tests.helpers import assert_lowers_for_cuda_without_callbacks
from tests.programs.small import PRIOR, problem_of, quickly

TIMES = np.array([0.0, 0.5, 1.0, 2.0])


def decay_problem(y, offset=0, sd=0.05):
    prior = {"a": cesjax.Normal(1.0, 0.5), "k": cesjax.LogNormal(0.0, 0.5), "delay": 0.1}

    def simulator(p):
        return offset + p["a"] * jnp.exp(-p["k"] * (TIMES + 0.1 - p["delay"]))

    return cesjax.Problem(simulator, prior, offset + y, noise_sd=sd)


def decay(key, *data):
    return cesjax.run(key, decay_problem(*data), budget=60)


@pytest.fixture(scope="module")
def data():
    sound = np.array([[1.5, 0.9, 0.6, np.nan], [0.7, 0.3, 0.1, 0.0]])
    # Then a misfit, data that float32 cannot resolve, and a noise that is not allowed.
    y = np.vstack([sound, [0.2, 1.5, 0.1, 1.4], sound[1], sound[1]])
    return y, np.array([0, 0, 0, 1e6, 0]), np.array([0.05, 0.05, 0.05, 0.05, -1])


@pytest.fixture(scope="module")
def results(data):
    with jax.enable_x64(False):
        return quickly(jax.vmap(decay))(jax.random.split(jax.random.key(0), 5), *data)


def test_each_data_set_gets_its_own_posterior_and_verdict(results, data, random):
    assert results.samples["k"].shape[:2] == (5, 16) and results.samples["k"].dtype == np.float32
    assert results.check.passed.tolist() == [True, True, False, False, False]
    assert results.n_runs[0] < 60 == results.n_runs[2]
    draws = np.column_stack([random.normal(1, 0.5, 10**6), random.lognormal(0, 0.5, 10**6)])
    for index in (0, 1):
        misses = draws[:, :1] * np.exp(-draws[:, 1:] * TIMES) - data[0][index]
        exact = random.choice(draws, 10_000, p=softmax(-np.nansum(misses**2, axis=1) / 0.005))
        assert score(draws_of(results[index]), exact).matches


def test_one_of_them_is_a_result_with_its_reasons(results, key):
    assert isinstance(results[0], cesjax.Result) and results[0].n_runs == results.n_runs[0]
    assert "2 accurate, 0 cautious and 3 unreliable" in str(results)
    for index, words in enumerate(["passed", "passed", "fit the data", "Float32", "not allowed"]):
        assert words in str(results[index].check) and words in str(results[index])
    assert np.isnan(results.samples["k"][3:]).all() and len(results[1:3]) == 2
    true = results[0].push(lambda p: p["a"] * jnp.exp(-2 * p["k"]), 100)
    np.testing.assert_allclose(results[0].forecast(key, 100)[:, 3], true, atol=0.02)
    with pytest.raises(IndexError):
        results[5]
    with pytest.raises(AttributeError, match=r"results\[i\].forecast"):
        results.forecast(key)


@pytest.mark.slow
def test_a_plain_call_reuses_its_runs(results, data, key):
    result = cesjax.run(key, decay_problem(data[0][1]), start_from=results[1])
    assert result.check.passed and result.history.reused == results.n_runs[1]


@pytest.mark.slow
def test_stored_runs_under_any_likelihood_and_a_constraint(key, random):
    def model(u, xp):
        return xp.stack([30 * xp.exp(u[..., 0]), 1 / (1 + xp.exp(-u[..., 1])), u.sum(-1)], -1)

    def infer(y, edge, parameters, outputs):
        parts = likelihoods.Poisson(), likelihoods.Binomial(50), likelihoods.StudentT(0.3, 4)
        joint, allowed = likelihoods.Joint(enumerate(parts)), lambda u: u[0] < edge
        problem = cesjax.Problem(None, PRIOR, y, likelihood=joint, constraint=allowed)
        return cesjax.from_runs(key, problem, parameters, outputs, outputs_sd=0.0)

    y, draws = np.array([40, 15, -0.4]), random.standard_normal((10**6, 2))
    result = quickly(infer)(y, 0.4, draws[:40], model(draws[:40], np))
    mean, chance, level = model(draws := draws[draws[:, 0] < 0.4], np).T
    weights = stats.poisson.pmf(40, mean) * stats.binom.pmf(15, 50, chance)
    weights *= stats.t.pdf(-0.4, 4, level, 0.3)
    assert score(draws_of(result), random.choice(draws, 10_000, p=weights / weights.sum())).matches
    assert result.check.grade == "accurate" and "R-hat" in str(result) and result.n_failed == 0


def test_it_lowers_for_cuda_inside_a_scan_on_a_mesh(key):
    def step(parameters, state, key):
        return parameters + state + 0.01 * jax.random.normal(key, (2,)), state / 2

    def infer(_, y):
        simulator = cesjax.stateful(step, lambda key: jnp.zeros(2))
        problem = problem_of(y, simulator, noise_sd=cesjax.LogNormal(-2.0, 0.5))
        return None, cesjax.run(key, problem, 24).check.passed

    mesh, split = (
        jax.make_mesh((1,), ("sets",), (jax.sharding.AxisType.Auto,)),
        PartitionSpec("sets"),
    )
    program = jax.shard_map(
        lambda ys: jax.lax.scan(infer, None, ys)[1], mesh=mesh, in_specs=split, out_specs=split
    )
    assert_lowers_for_cuda_without_callbacks(program, np.zeros((3, 2), np.float32))


@pytest.mark.parametrize("is_set", [False, True])
def test_a_problem_with_an_unknown_noise_can_be_made_inside_shard_map(is_set):
    def residuals(y):
        return problem_of(y, noise_sd=cesjax.LogNormal(0.0, 0.5)).residuals(jnp.zeros(2))

    mesh, whole = jax.make_mesh((1,), ("sets",)), PartitionSpec()
    program = jax.jit(jax.shard_map(residuals, mesh=mesh, in_specs=whole, out_specs=whole))
    with jax.set_mesh(mesh if is_set else None):
        np.testing.assert_allclose(program(np.array([1.0, 2.0])), [-1, -2])


def test_what_cannot_be_traced_says_so(key, tmp_path):
    def traced(problem, **options):
        jax.jit(lambda key: cesjax.run(key, problem, **options))(key)

    with pytest.raises(TypeError, match="external simulator"):
        traced(problem_of(simulator=cesjax.external(np.sinh)))
    with pytest.raises(TypeError, match="outside any trace"):
        traced(problem_of(), directory=tmp_path)
    with pytest.raises(TypeError, match="Synthetic"):
        traced(problem_of(noise_sd=None, likelihood=likelihoods.Synthetic()))
