import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cesjax
from tests.problems import (
    DATA,
    MATRIX,
    Y,
    assert_gaussian,
    correlated_linear,
    exact_posterior,
    standard,
)


def test_localisation_leaves_the_span_and_beats_plain_eki_on_local_data(key, random):
    y = random.standard_normal(60)
    problem = cesjax.Problem(lambda x: x, cesjax.Normal(np.zeros(60), 1), y, noise_sd=0.1)
    plain, localised = (
        cesjax.calibrate(key, problem, method, members=20, iterations=10).ensemble.mean(axis=0)
        for method in (cesjax.EKI(0.1), cesjax.LocalisedEKI(0.1))
    )
    assert np.linalg.norm(localised - y / 1.01) < np.linalg.norm(plain - y / 1.01) / 2


def test_calibrate_ends_at_the_stop_time(key):
    problem = standard(lambda x: MATRIX @ x, DATA)
    calibration = cesjax.calibrate(key, problem, cesjax.ETKI(0.4, stop_time=1), members=10)
    np.testing.assert_allclose(calibration.step_sizes, [0.4, 0.4, 0.2])


@pytest.fixture(scope="module")
def calibration():
    return cesjax.calibrate(jax.random.key(0), correlated_linear(), members=30, iterations=30)


@pytest.mark.parametrize("emulated", [True, False])
@pytest.mark.slow
def test_the_pipeline_and_the_gold_standard_give_the_exact_posterior(calibration, emulated, key):
    problem, (mean, cov) = correlated_linear(), exact_posterior()
    with jax.enable_x64(False):
        emulator = cesjax.emulate(key, problem, calibration.runs.last()) if emulated else None
        posterior = cesjax.sample(key, problem, emulator, ensemble=calibration.ensemble, thin=2)
        pushed = posterior.push(lambda theta: {"outputs": jnp.dot(MATRIX[:2], theta)})
    assert posterior.samples.shape == (32, 1000, 2) and posterior.samples.dtype == np.float64
    assert_gaussian(posterior.samples, mean, cov, 0.05)
    assert posterior.rhat.max() < 1.01 and posterior.ess.min() > 4000
    assert_gaussian(pushed["outputs"], MATRIX[:2] @ mean, MATRIX[:2] @ cov @ MATRIX[:2].T, 0.05)
    plain = posterior.push(lambda theta: float(theta[0]), draws=9)
    np.testing.assert_allclose(plain, posterior.push(lambda theta: theta[0], draws=9))


def test_every_run_is_kept_and_can_be_chosen(calibration):
    runs = calibration.runs
    assert len(runs) == 900
    np.testing.assert_allclose(runs.outputs, runs.parameters @ MATRIX.T)
    assert set(runs.last().batch) == {29} and set(runs.every(12).batch) == {5, 17, 29}
    np.testing.assert_array_equal(runs[[3, 50]].outputs, runs.outputs[[3, 50]])


def test_a_calibration_goes_on_by_another_method(calibration, key):
    more = cesjax.calibrate(
        key, correlated_linear(), cesjax.EKI(0.5), iterations=2, resume=calibration
    )
    np.testing.assert_array_equal(more.runs.outputs[:900], calibration.runs.outputs)
    np.testing.assert_allclose(more.runs[more.runs.batch == 30].parameters, calibration.ensemble)
    assert more.step_sizes[30:].tolist() == [0.5, 0.5]


def test_random_simulators_get_a_new_key_for_every_run(key):
    problem = standard(lambda theta, key: MATRIX @ theta + jax.random.normal(key, (3,)), Y)
    runs = cesjax.calibrate(key, problem, members=30, iterations=20).runs
    noise = runs.outputs - runs.parameters @ MATRIX.T
    assert len(np.unique(noise.round(9))) == noise.size
    assert_gaussian(noise, np.zeros(3), np.eye(3), 0.15)


def test_states_carry_over_and_restart_after_a_failure(key):
    def step(theta, age):
        output = jnp.append(theta, age)
        return jnp.where(theta[0] > 0.8, jnp.nan, output), age + 1

    problem = standard(cesjax.stateful(step, lambda key: jnp.zeros(())), [0, 0, 0], noise_sd=1)
    runs = cesjax.calibrate(key, problem, members=30, iterations=6).runs
    ages, failed = runs.outputs[:, 2].reshape(6, 30), runs.failed.reshape(6, 30)
    assert failed[:-1].any() and np.nanmax(ages) == 5
    expected = np.where(failed[:-1], 0, ages[:-1] + 1)
    np.testing.assert_array_equal(ages[1:][~failed[1:]], expected[~failed[1:]])


@pytest.mark.parametrize(
    ("simulator", "message"),
    [
        (lambda theta: jnp.full(3, jnp.nan), "30 of the last 30 runs failed"),
        (lambda theta: jnp.ones(3), "ignores its parameters"),
        (lambda theta: theta[:1], r"shape \(1,\), but the data have shape \(3,\)"),
        (lambda theta: np.sin(MATRIX @ np.asarray(theta)), "cesjax.external"),
        (lambda theta: {}["lost"], "KeyError"),
    ],
)
def test_an_unusable_simulator_is_reported(simulator, message, key):
    with pytest.raises(cesjax.SimulatorError, match=message):
        cesjax.calibrate(key, standard(simulator, Y), members=30)


def test_a_new_problem_sees_changed_globals(key):
    def simulator(theta):
        return scale * MATRIX @ theta

    for scale in (1.0, 2.0):
        runs = cesjax.calibrate(key, standard(simulator, Y), members=30, iterations=1).runs
        np.testing.assert_allclose(runs.outputs, scale * runs.parameters @ MATRIX.T)


def test_a_simulator_bound_to_float32_runs_in_it_with_a_warning(key):
    start = jnp.zeros(3, "float32")
    problem = standard(lambda t: jax.lax.fori_loop(0, 2, lambda _, x: x + MATRIX @ t, start), Y)
    with pytest.warns(UserWarning, match="runs in float32"):
        runs = cesjax.calibrate(key, problem, members=30, iterations=2).runs
    np.testing.assert_allclose(runs.outputs, 2 * runs.parameters @ MATRIX.T, atol=1e-5)


def test_bad_arguments_are_refused_before_any_run(key):
    problem = standard(lambda theta: pytest.fail("the simulator was run"), Y)
    for call, error in [
        (lambda: cesjax.calibrate(0, problem), TypeError),
        (lambda: cesjax.calibrate(key, problem, cesjax.EKS), TypeError),
        (lambda: cesjax.calibrate(key, problem, members=1), ValueError),
        (lambda: cesjax.calibrate(key, problem, members=3), ValueError),
        (lambda: cesjax.calibrate(key, standard(None, Y)), ValueError),
        (lambda: cesjax.sample(key, problem, None, cesjax.NUTS(), ensemble=MATRIX), ValueError),
        (lambda: cesjax.run(key, problem, budget=5), ValueError),
        (lambda: cesjax.run(key, problem, budget=100.0), TypeError),
        (lambda: cesjax.run(key, problem, batch_size=0), ValueError),
        (lambda: cesjax.run(key, problem, sampler="nuts"), TypeError),
        (lambda: cesjax.from_runs(key, problem, MATRIX, np.ones((3, 2))), ValueError),
    ]:
        with pytest.raises(error):
            call()


def test_a_calibration_goes_on_under_another_prior(calibration, key):
    problem = cesjax.Problem(lambda x: MATRIX @ x, cesjax.Normal([1, 1], 5), Y, noise_sd=0.3)
    runs = cesjax.calibrate(key, problem, iterations=1, resume=calibration).runs
    np.testing.assert_allclose(runs[:900].parameters, calibration.runs.parameters)
    np.testing.assert_allclose(runs.outputs, runs.parameters @ MATRIX.T)
