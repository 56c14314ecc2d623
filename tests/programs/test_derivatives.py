"""A derivative is right, or is refused with the reason."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cesjax
from cesjax._base.precision import precision
from tests.programs.small import Y, problem_of

U = np.random.default_rng(0).standard_normal((24, 2))


@pytest.fixture(scope="module")
def emulator():
    runs = cesjax.Runs.from_arrays(problem_of(), U, 2 * U)
    return cesjax.emulate(jax.random.key(0), problem_of(), runs)


def calibrated(key, scale):
    problem = problem_of(Y, lambda p: scale * p)  # the simulator closes over it
    return cesjax.calibrate(key, problem, members=8, iterations=2).ensemble.sum()


def emulated(key, scale):
    runs = cesjax.Runs.from_arrays(problem_of(), U, scale * U)
    return cesjax.emulate(key, problem_of(), runs).predict(Y).mean.sum()


def sampled(key, scale):
    return cesjax.sample(key, problem_of(scale * Y), None, ensemble=U, draws=8).samples.sum()


def chains(key, scale):
    density = jax.tree_util.Partial(lambda scale, u: -scale * u @ u, scale)
    return cesjax.SMC().run(key, density, U, chains=2, draws=8).positions.sum()


@pytest.mark.parametrize("function", [calibrated, emulated, sampled, chains])
def test_the_stages_refuse_in_both_modes(function, key):
    with pytest.raises(TypeError, match="no derivative"):
        jax.eval_shape(jax.grad(function, 1), key, 2.0)
    with pytest.raises(TypeError, match="no derivative"):
        jax.jit(jax.jacfwd(function, 1)).lower(key, 2.0)


def test_a_stage_may_be_inside_a_derivative_that_does_not_pass_through_it(key):
    def loss(scale):
        return scale * jax.lax.stop_gradient(calibrated(key, scale))

    value, slope = jax.jit(jax.value_and_grad(loss))(2.0)
    np.testing.assert_allclose(slope, value / 2, rtol=1e-6)


def test_the_density_has_its_derivative_in_the_data_and_refuses_that_in_the_noise(emulator):
    def density(y, noise_sd):
        return cesjax.log_density(problem_of(y, noise_sd=noise_sd), emulator)(jnp.zeros(2))

    np.testing.assert_allclose(jax.jit(jax.grad(density))(Y, 0.5), -Y / 0.25, rtol=1e-3)
    with pytest.raises(TypeError, match="give it a prior"):
        jax.eval_shape(jax.grad(density, 1), Y, 0.5)


def test_a_kalman_step_has_first_and_second_derivatives(key):
    def moved(y):
        method = cesjax.ETKI(0.1)
        return jnp.sum(method.step(key, method.init(U), np.sinh(U) * y)[0].ensemble ** 3)

    def differences(function):
        return np.array([function(Y + h) - function(Y - h) for h in 1e-5 * np.eye(2)]) / 2e-5

    with precision(True):
        slope = jax.jit(jax.grad(moved))
        np.testing.assert_allclose(slope(Y), differences(jax.jit(moved)), rtol=1e-6)
        np.testing.assert_allclose(jax.jit(jax.hessian(moved))(Y), differences(slope), rtol=1e-5)


def test_a_prior_with_two_bounds_refuses_what_would_be_zero():
    def median(mean, high):
        return cesjax.constrained_gaussian(mean, 0.1, 0.0, high).from_normal(0.0)

    assert jax.grad(median)(0.5, None) == pytest.approx(1, abs=0.03)
    with pytest.raises(TypeError, match="two bounds"):
        jax.eval_shape(jax.grad(lambda mean: median(mean, 1.0)), 0.5)
