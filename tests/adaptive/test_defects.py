"""Advice about a simulator that goes wrong, and about runs on a grid."""

import jax
import numpy as np
import pytest

import cesjax
from cesjax.adaptive.check import identical_share
from tests.helpers import failed_check, kinds

PRIOR = {"v": cesjax.Normal(1.0, 0.5), "k": cesjax.LogNormal(0.0, 0.5)}
DOSES = np.linspace(0.1, 3, 12)


def uptake(p):
    return np.asarray(p["v"])[..., None] * DOSES / (np.asarray(p["k"])[..., None] + DOSES)


def problem_of(simulator):
    simulator = simulator and cesjax.external(simulator)
    return cesjax.Problem(simulator, PRIOR, uptake({"v": 2.0, "k": 0.9}), noise_sd=0.05)


def by_quadrature():
    v, k = np.meshgrid(np.linspace(1.5, 2.5, 200), np.linspace(0.4, 1.5, 200))
    misfit = np.sum((uptake({"v": v, "k": k}) - problem_of(None).y) ** 2, axis=-1) / 0.05**2
    weights = np.exp(-misfit / 2 - 2 * (v - 1) ** 2 - 2 * np.log(k) ** 2) / k
    return v.ravel(), k.ravel(), weights.ravel() / weights.sum()


@pytest.mark.slow
@pytest.mark.parametrize("slope", [0.0, -1.0])
@pytest.mark.parametrize("seed", range(3))
def test_a_region_of_nan_that_holds_a_twelfth_of_the_posterior_does_not_pass(slope, seed):
    v, k, weights = by_quadrature()
    edge = np.quantile(k - slope * v, 11 / 12, weights=weights, method="inverted_cdf")
    problem = problem_of(lambda p: uptake(p) if p["k"] - slope * p["v"] < edge else None)
    with pytest.warns(cesjax.CheckWarning):
        assert "failures" in kinds(cesjax.run(jax.random.key(seed), problem, budget=150))


@pytest.mark.slow
def test_identical_outputs_lead_the_reasons_and_are_a_note_where_they_do_no_harm(key):
    stale = uptake({"v": 1.9, "k": 0.9})
    problem = problem_of(lambda p: stale if p["k"] > 0.9 else uptake(p))
    result, _ = failed_check(cesjax.run, problem, 60)
    assert result.check.faults[0].kind == "identical" and "stale file" in result.check.reasons[0]
    capped = cesjax.Problem(
        lambda x: jax.numpy.maximum(x, 0) ** 3, cesjax.Normal(0, 1), [3.0], noise_sd=0.1
    )
    result = cesjax.run(key, capped)
    assert result.check.passed and "identical" in result.notes[0]


def test_runs_that_repeat_their_parameters_are_not_identical_by_fault():
    x, works = np.arange(10.0)[:, None] / 9, np.ones(20, bool)
    assert identical_share(x.repeat(2, axis=0), x.repeat(2, axis=0), works) == 0
    assert identical_share(x, np.minimum(x, 0.5), works[:10]) == 0.5


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::cesjax.CheckWarning")
@pytest.mark.parametrize("shape", [(6, 6), (5, 5), (4, 8)])
def test_a_sweep_gives_the_true_posterior(shape, key):
    v, k = np.meshgrid(np.linspace(0.5, 3, shape[0]), np.linspace(0.05, 3, shape[1]))
    sweep = {"v": v.ravel(), "k": k.ravel()}
    draws = cesjax.from_runs(key, problem_of(None), sweep, uptake(sweep)).samples["k"]
    _, k, weights = by_quadrature()
    sd = np.sqrt(weights @ (k - weights @ k) ** 2)
    assert abs(draws.mean() - weights @ k) < 0.15 * sd and 0.9 < draws.std() / sd < 1.1
