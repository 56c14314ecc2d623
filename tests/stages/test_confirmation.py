"""Earlier runs are reused if, and only if, the simulator still gives them."""

import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cesjax
from cesjax.stages.confirmation import Confirmation
from cesjax.stages.runners import runner_for

PRIOR, KEY = cesjax.Normal(np.zeros(2), 1), jax.random.key(0)


def problem_of(simulator, y=(0.0, 0.0), **noise):
    return cesjax.Problem(simulator, PRIOR, y, **(noise or {"noise_sd": 0.1}))


def is_refused(before, now, key=KEY, seeds=True, **options):
    runs = cesjax.calibrate(key, problem_of(before, **options), members=16, iterations=2).runs
    problem = problem_of(now, **options)
    if not seeds:
        runs = cesjax.Runs.from_arrays(problem, runs.parameters, runs.outputs)
    try:
        Confirmation(problem, runs).settle(runner_for(problem), key)
    except cesjax.SimulatorError as error:
        assert "has changed" in str(error) and error.runs is runs
        return True
    return False


def chaotic(x, nudge=0.0):
    state = 0.4 + 0.1 * np.tanh(x) + nudge
    for _ in range(200):
        state = 3.9 * state * (1 - state)
    return x + state


def seeded(gain):
    return cesjax.external(lambda x, rng: gain * x + rng.normal(0, 3, 2))


def keyed(gain):
    return lambda x, key: gain * x + 3 * jax.random.normal(key, (2,))


def drifting(gain):
    return cesjax.stateful(
        lambda x, age: (gain * x + age, age + 1), lambda key: jax.random.normal(key)
    )


@pytest.mark.parametrize("kind", [seeded, keyed, drifting])
def test_with_its_seed_a_run_shows_a_change_far_below_its_own_noise(kind):
    assert not is_refused(kind(1), kind(1)) and is_refused(kind(1), kind(1.2))


@pytest.mark.parametrize(
    ("before", "now", "refused"),
    [
        (np.copy, lambda x: x + 1e-3, False),
        (np.copy, lambda x: x + 0.03, True),
        (np.copy, lambda x: x[::-1], True),
        (np.copy, lambda x: 1 / 0, True),
        (np.round, lambda x: np.round(x) + 1, True),
        (chaotic, lambda x: chaotic(x, 1e-15), False),
    ],
)
def test_only_what_could_matter_is_a_change(before, now, refused):
    assert is_refused(cesjax.external(before), cesjax.external(now)) == refused


def test_a_change_in_a_forecast_alone_is_noticed():
    def spill(gain):
        return cesjax.external(lambda x: [*x, gain * max(x[0], 0)])

    options = {"y": [0, 0, np.nan]}
    assert is_refused(spill(1e-6), spill(2e-6), **options)
    assert not is_refused(spill(1e-6), spill(1.00001e-6), **options)


@pytest.mark.parametrize("seeds", [True, False])
def test_noise_that_takes_no_seed_and_chance_failures_are_no_change(seeds, random):
    def noisy(offset):
        return cesjax.external(
            lambda x: x + offset + random.poisson(4, 2) / 5 if random.random() > 0.1 else None
        )

    keys = jax.random.split(KEY, 20)
    assert not any(is_refused(noisy(0), noisy(0), key, seeds) for key in keys)
    assert all(is_refused(noisy(0), noisy(6), key, seeds) for key in keys)


def test_one_run_that_noise_put_far_off_is_no_change(random):
    simulator = cesjax.external(lambda x: x + random.normal(0, 0.01, 2))
    problem, theta = problem_of(simulator), np.outer(np.arange(1, 9), [1.0, 0.0])
    outputs = theta + [[0, 0], [0, 1], *[[0, 0]] * 6]  # the second best is repeated first
    runs = cesjax.Runs.from_arrays(problem, theta, outputs)
    confirmation = Confirmation(problem, runs)
    confirmation.settle(runner_for(problem), KEY)
    assert not confirmation.is_due


def test_calibrate_confirms_the_runs_that_it_keeps():
    first = cesjax.calibrate(KEY, problem_of(jnp.sinh), members=8, iterations=1)
    options = {"iterations": 1, "resume": first}
    with pytest.raises(cesjax.SimulatorError, match="it gave .* and now it gives"):
        cesjax.calibrate(KEY, problem_of(jnp.cosh), **options)
    assert len(cesjax.calibrate(KEY, problem_of(jnp.cosh), confirm=False, **options).runs) == 16


@pytest.mark.filterwarnings("ignore::cesjax.CheckWarning")
def test_the_repeat_runs_beside_the_batch_and_a_refusal_stores_nothing(tmp_path):
    calls, together = [], threading.Barrier(2, timeout=30)

    def run(gain, budget, pool=None, **options):
        def simulator(x):
            calls.append(x)
            if pool and len(calls) <= 2:
                together.wait()
            return gain * x

        calls.clear()
        problem = problem_of(cesjax.external(simulator, pool))
        return cesjax.run(KEY, problem, budget, **{"directory": tmp_path} | options)

    first = run(1, 12)
    with ThreadPoolExecutor(2) as pool, pytest.raises(cesjax.SimulatorError, match="has changed"):
        run(2, 24, pool)
    assert len(list(tmp_path.glob("runs/*/member*"))) == 12 and not together.broken
    last = run(1, 24)
    assert (last.n_runs, len(calls), last.check.passed) == (24, 13, True)
    np.testing.assert_array_equal(last.runs.outputs, last.runs.parameters)
    for earlier in {"resume": first}, {"start_from": last}, {"start_from": last.runs}:
        with pytest.raises(cesjax.SimulatorError, match="has changed"):
            run(2, 36, directory=None, **earlier)
        assert len(calls) == 2
    with pytest.raises(cesjax.SimulatorError, match="has changed"):
        run(2, 36, directory=tmp_path / "other", start_from=last)
    assert not (tmp_path / "other/result.npz").exists()
    assert run(2, 36, confirm=False).n_runs == 24 and not calls
