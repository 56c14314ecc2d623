import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import softmax

import cesjax
from benchmarks.hazards import hazard
from benchmarks.scoring import covers, draws_of, score
from cesjax.models.linear import Linear
from tests.helpers import failed_check, kinds
from tests.problems import DATA as Y, MATRIX, assert_gaussian, standard, standard_posterior, wavy

pytestmark = pytest.mark.filterwarnings("error::cesjax.CheckWarning")


def unwarned(*arguments):
    with warnings.catch_warnings(action="ignore", category=cesjax.CheckWarning):
        return cesjax.run(*arguments)


def by_weights(simulator, random, y=Y, centre=standard_posterior(Y)[0]):  # noqa: B008
    points = centre + random.uniform(-1, 1, (2_000_000, 2))
    cost = np.sum((simulator(points) - y) ** 2, axis=1) / 0.01 + np.sum(points**2, axis=1)
    return random.choice(points, 20_000, p=softmax(-cost / 2))


@pytest.mark.slow
def test_a_discontinuity_is_not_mistaken_for_noise(key, random):
    def simulator(theta):
        return theta @ MATRIX.T + 0.3 * (theta[..., :1] > 0.9)

    result = unwarned(key, standard(simulator, Y), 60)
    assert not result.noisy and covers(draws_of(result), by_weights(simulator, random)) > 0.75


def test_detail_that_the_runs_cannot_resolve_gives_intervals_that_hold(random):
    def simulator(theta):
        return theta @ MATRIX.T + 0.3 * jnp.sin(
            150 * theta[..., np.array([0, 1, 1])] + np.arange(3)
        )

    result, _ = failed_check(cesjax.run, standard(simulator, Y), 120, grade="cautious")
    assert covers(draws_of(result), by_weights(simulator, random)) > 0.75


def test_failures_inside_the_posterior_are_reported():
    edge = standard_posterior(Y)[0][0]
    problem = standard(lambda theta: jnp.where(theta[0] > edge, jnp.nan, MATRIX @ theta), Y)
    result, reasons = failed_check(cesjax.run, problem)
    assert "fails inside the posterior" in reasons and kinds(result) == {"failures"}


def test_failures_by_chance_are_counted_and_do_no_harm(key):
    def flaky(theta, key):
        bad = jnp.array([jnp.nan, jnp.inf, 1e19] + [0] * 7)
        return MATRIX @ theta + jax.random.choice(key, bad)

    result = cesjax.run(key, standard(flaky, Y))
    assert result.n_failed == np.sum(~(np.abs(result.runs.outputs[:, 0]) < 1e18)) > 0
    assert_gaussian(result.samples, *standard_posterior(Y), 0.06)


def test_runs_that_lose_outputs_by_chance_teach_the_others(key):
    def flaky(theta, key):
        return (MATRIX @ theta).at[jax.random.randint(key, (), 0, 3)].set(jnp.nan)

    result = cesjax.run(key, standard(flaky, Y))
    assert result.n_failed == result.n_runs < 100
    assert_gaussian(result.samples, *standard_posterior(Y), 0.06)


def test_failures_by_chance_do_not_hide_a_failing_region():
    edge = standard_posterior(Y)[0][0]

    def flaky(theta, key):
        return jnp.where(
            (theta[0] > edge) | jax.random.bernoulli(key, 0.2), jnp.nan, MATRIX @ theta
        )

    assert "fails inside the posterior" in failed_check(cesjax.run, standard(flaky, Y))[1]


@pytest.mark.slow
def test_chains_that_cannot_cross_between_modes_are_reported():
    problem = standard(lambda t: jnp.array([t[0] ** 2, t[1], 0]), [2, 0, 0], noise_sd=0.002)
    sampler = cesjax.RandomWalk(step_size=1e-3, adapt=False)
    result, reasons = failed_check(cesjax.run, problem, sampler=sampler)
    assert "leave out the argument sampler" in reasons and kinds(result) == {"mixing"}


def test_a_starved_budget_is_untested_and_says_so():
    result, _ = failed_check(cesjax.run, standard(wavy, Y), budget=12)
    assert {"untested", "emulator_uncertainty", "budget"} <= kinds(result)
    for fault in result.check.faults:
        assert fault.kind != "emulator_uncertainty" or fault.value > fault.limit == 0.12


@pytest.mark.slow
def test_a_posterior_that_most_of_its_own_runs_refute_does_not_pass():
    # A jump cuts a ridge off. The emulator can take every run beyond it for an outlier.
    (problem, exact, *_), budget, _ = hazard(160)
    results = [unwarned(jax.random.key(seed), problem, budget) for seed in range(4)]
    # After two batches there may be no run beyond the jump yet, and so nothing to see.
    informed = [x for x in results if x.n_runs > budget / 2]
    assert informed
    assert not any(x.check.passed and score(draws_of(x), exact).grossly_wrong for x in informed)


def test_a_trace_of_noise_does_not_hide_roughness(key, random):
    def rippled(x):
        return (x + 0.2 * jnp.sin(25 * x[..., ::-1])) @ np.eye(2, 3)

    y = np.array([0.3, -0.4, 0])
    problem = standard(lambda x, key: rippled(x) + 0.02 * jax.random.normal(key, (3,)), y)
    exact = by_weights(rippled, random, y, y[:2])
    results = [unwarned(key, problem, 120) for key in jax.random.split(key, 5)]
    assert all(x.noisy and covers(draws_of(x), exact) > 0.75 for x in results)
    # With noisy runs the check bounds only the expected error, so a rare pass is a near miss.
    passes = [score(draws_of(x), exact) for x in results if x.check.passed]
    assert sum(not x.matches for x in passes) <= 1 and not any(x.grossly_wrong for x in passes)


@pytest.mark.slow
def test_final_draws_that_miss_a_mode_are_not_those_that_were_checked():
    class OneSided(cesjax.RandomWalk):
        def run(self, key, log_density, ensemble, **options):
            def cut(u):
                return jnp.where(u[0] < 0.7, log_density(u), jnp.nan)

            return super().run(
                key, cut, np.resize(ensemble[ensemble[:, 0] < 0.7], (64, 2)), **options
            )

    problem = standard(lambda x: jnp.array([(x[0] - 0.7) ** 2, x[1], 0]), [2.25, 0, 0])
    assert kinds(failed_check(cesjax.run, problem, sampler=OneSided())[0]) == {"sampler"}


def test_a_mode_that_the_runs_hint_at_is_a_fault(random):
    x = [1.2, 0] + random.standard_normal((40, 2)) * [0.5, 1]
    x[:, 0] = np.append(np.abs(x[2:, 0]), [-0.5, -2.5])
    outputs = np.column_stack([np.cosh(x[:, 0]) + 0.1 * np.sin(3 * x[:, 0]), x[:, 1], 0 * x[:, 0]])
    problem = standard(None, [1.8, 0, 0], noise_sd=0.01)
    assert "other_mode" in kinds(failed_check(cesjax.from_runs, problem, x, outputs)[0])


@pytest.mark.slow
def test_one_bad_output_in_a_hundred_is_learnt_through_the_noise_or_does_not_pass():
    def simulator(x, key):
        ripple = jnp.zeros(100).at[0].set(jnp.sin(200 * x[0] * x[1]))
        return jnp.resize(x, 100) + ripple + 0.03 * jax.random.normal(key, (100,))

    a, b = np.meshgrid(np.linspace(0.4, 0.6, 400), np.linspace(-0.6, -0.4, 400))
    squares = (a - 0.5 + np.sin(200 * a * b)) ** 2 + 49 * (a - 0.5) ** 2 + 50 * (b + 0.5) ** 2
    weights, grid = np.exp(-squares / 0.02 - (a**2 + b**2) / 2).ravel(), [a.ravel(), b.ravel()]
    exact = np.average(grid, 1, weights), np.cov(grid, aweights=weights)
    problem = standard(simulator, np.resize([0.5, -0.5], 100))
    with warnings.catch_warnings(action="ignore", category=cesjax.CheckWarning):
        result = cesjax.run(jax.random.key(0), problem, 120)
    if result.check.passed:
        assert_gaussian(result.samples, *exact, 0.15)


def test_particles_that_lag_give_way_to_the_final_draws(key, monkeypatch):
    def lagging(*arguments):
        found = temper(*arguments)
        particles = np.asarray(found.particles)
        kept = np.flatnonzero(particles[:, 0] <= np.quantile(particles[:, 0], 0.85))
        rows = np.resize(kept, len(particles))
        return found._replace(
            particles=particles[rows], log_likelihoods=found.log_likelihoods[rows]
        )

    temper = cesjax.SMC.temper
    monkeypatch.setattr(cesjax.SMC, "temper", lagging)
    result = cesjax.run(key, standard(Linear(MATRIX), Y))
    assert_gaussian(result.samples, *standard_posterior(Y), 0.06)
