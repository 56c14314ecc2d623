import dataclasses
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cesjax
from benchmarks.scoring import covers, draws_of
from cesjax.adaptive import conclusion
from cesjax.checks.diagnostics import diagnose
from cesjax.checks.verdict import graded, round_faults
from cesjax.history.history import Memory
from cesjax.models.linear import Linear
from cesjax.surrogates import exploration
from cesjax.surrogates.reading import read_history
from cesjax.surrogates.surrogate import build_surrogate
from tests.helpers import failed_check, kinds
from tests.problems import DATA as Y
from tests.problems import MATRIX, assert_gaussian, standard, standard_posterior, wavy
from tests.surrogates.rounds import placed

pytestmark = pytest.mark.filterwarnings("error::cesjax.CheckWarning")


@pytest.mark.slow
def test_a_discontinuity_is_not_mistaken_for_noise(key):
    problem = standard(lambda theta: MATRIX @ theta + 0.3 * (theta[0] > 0.9), Y)
    with pytest.warns(cesjax.CheckWarning, match="not yet accurate"):
        result = cesjax.run(key, problem, budget=60)
    assert not result.noisy and not result.check.passed


def test_detail_that_the_runs_cannot_resolve_gives_intervals_that_hold(random):
    def simulator(theta):
        return theta @ MATRIX.T + 0.3 * jnp.sin(
            150 * theta[..., np.array([0, 1, 1])] + np.arange(3)
        )

    result, _ = failed_check(cesjax.run, standard(simulator, Y), 120, grade="cautious")
    prior = standard_posterior(Y)[0] + random.uniform(-1, 1, (2_000_000, 2))
    weights = np.exp(-np.sum((simulator(prior) - Y) ** 2, axis=1) / 0.02 - np.sum(prior**2, 1) / 2)
    assert covers(draws_of(result), random.choice(prior, 20_000, p=weights / weights.sum())) > 0.75


def test_data_that_nothing_fits_are_reported():
    result, reasons = failed_check(cesjax.run, standard(Linear(MATRIX), Y + [2, 0, -1]))
    assert "within the stated noise" in reasons and kinds(result) == {"misfit"}
    assert "3 descents from different starts" in reasons and result.n_runs < 150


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
    assert "Leave out the argument sampler" in reasons and kinds(result) == {"mixing"}


def test_a_default_sampler_that_cannot_mix_gives_way_to_another(key, monkeypatch):
    stuck = cesjax.RandomWalk(step_size=1e-5, adapt=False)
    monkeypatch.setattr(conclusion, "samplers_for", lambda *_: [stuck, cesjax.SMC()])
    result = cesjax.run(key, standard(Linear(MATRIX), Y))
    assert result.methods["sampler"] == "SMC()"
    assert_gaussian(result.samples, *standard_posterior(Y), 0.06)


def test_a_starved_budget_is_untested_and_says_so():
    result, _ = failed_check(cesjax.run, standard(wavy, Y), budget=24)
    assert {"untested", "emulator_uncertainty", "budget"} <= kinds(result)
    for fault in result.check.faults:
        assert fault.kind != "emulator_uncertainty" or fault.value > fault.limit == 0.12


def rippled(x, key):
    outputs = x + 0.2 * jnp.sin(25 * x[::-1]) + 0.02 * jax.random.normal(key, (2,))
    return jnp.append(outputs, 0)


def test_a_trace_of_noise_does_not_hide_roughness():
    result, _ = failed_check(
        cesjax.run, standard(rippled, [0.3, -0.4, 0]), budget=120, grade="cautious"
    )
    assert result.noisy and "roughness" in kinds(result)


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


@pytest.fixture(scope="module")
def campaign_history():
    return cesjax.run(jax.random.key(0), standard(Linear(MATRIX), Y)).history


def faults_after(history, **changes):
    """The kinds of fault that a round finds in this history, once it has been tampered with."""
    problem = standard(None, Y)
    history = dataclasses.replace(history, **changes)
    reading = read_history(problem, history)
    found = diagnose(reading, build_surrogate(jax.random.key(0), reading.training, None, Memory()))
    return {fault.kind for fault in round_faults(problem, found, can_go_on=False)}


def test_a_posterior_that_moved_since_its_fresh_runs_is_not_passed_on_them(campaign_history):
    assert not faults_after(campaign_history)
    particles = campaign_history.memory.particles
    for before in (
        particles + 0.1,
        particles[particles[:, 0] < np.quantile(particles[:, 0], 0.88)],
    ):
        assert faults_after(campaign_history, memories=(None, Memory(before))) == {"moved"}


def test_expectations_that_miss_fresh_runs_are_an_emulator_error(campaign_history, random):
    plan = campaign_history.plan
    wrong = plan._replace(log_likelihood=plan.log_likelihood + random.standard_normal(36))
    assert faults_after(campaign_history, plan=wrong) == {"emulator_error"}
    offset = plan._replace(log_likelihood=plan.log_likelihood + 3)  # which moves no posterior
    assert not faults_after(campaign_history, plan=offset)


def test_fresh_errors_far_beyond_those_in_the_draws_are_understated(campaign_history, random):
    plan = campaign_history.plan
    wrong = plan._replace(
        log_likelihood=plan.log_likelihood + random.standard_normal(36),
        mean=plan.mean + random.normal(0, 0.5, (36, 3)),
    )
    assert faults_after(campaign_history, plan=wrong) == {"emulator_error", "understated"}


def test_a_mode_that_the_runs_hint_at_is_a_fault(key, random):
    x = [1.2, 0] + random.standard_normal((40, 2)) * [0.5, 1]
    x[:, 0] = np.append(np.abs(x[2:, 0]), [-0.5, -2.5])
    outputs = np.column_stack([np.cosh(x[:, 0]) + 0.1 * np.sin(3 * x[:, 0]), x[:, 1], 0 * x[:, 0]])
    problem = standard(None, [1.8, 0, 0], noise_sd=0.01)
    reading = placed(problem, x, outputs)
    found = diagnose(reading, build_surrogate(key, reading.training, None, Memory()))
    faults = [x for x in round_faults(problem, found, False) if x.kind == "other_mode"]
    assert faults and graded(faults, found).grade == "unreliable"
    failed_check(cesjax.from_runs, problem, x, outputs)


@pytest.mark.slow
def test_one_bad_output_in_a_hundred_is_seen_through_the_noise():
    def simulator(x, key):
        ripple = jnp.zeros(100).at[0].set(jnp.sin(200 * x[0] * x[1]))
        return jnp.resize(x, 100) + ripple + 0.03 * jax.random.normal(key, (100,))

    problem = standard(simulator, np.resize([0.5, -0.5], 100))
    result, _ = failed_check(cesjax.run, problem, 120, grade="cautious")
    assert "roughness" in kinds(result)


def test_restarts_never_vouch_for_an_accurate_result():
    surrogate = types.SimpleNamespace(fit=types.SimpleNamespace(method=cesjax.GaussianProcess()))
    for grade, expected in [
        ("accurate", ["SMC", "HMC"]),
        ("cautious", ["SMC", "RestartedSMC", "HMC"]),
        ("unreliable", ["SMC"]),
    ]:
        samplers = conclusion._samplers(standard(None, Y), surrogate, None, grade)
        assert [type(x).__name__ for x in samplers] == expected


def test_particles_that_lag_give_way_to_the_final_draws(key, monkeypatch):
    def lagging(*arguments):
        found = exploration.by_tempering(*arguments)
        edge = np.quantile(found.particles[:, 0], 0.85)
        kept = found.particles[found.particles[:, 0] < edge]
        return found._replace(particles=np.resize(kept, found.particles.shape))

    monkeypatch.setattr("cesjax.surrogates.surrogate.by_tempering", lagging)
    result = cesjax.run(key, standard(Linear(MATRIX), Y))
    assert result.n_runs > 36  # for the part that the first fresh runs had missed
    assert_gaussian(result.samples, *standard_posterior(Y), 0.06)
