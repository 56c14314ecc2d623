import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cesjax
from cesjax.emulators import Regression, Regressor, TrainingSet
from cesjax.io.descriptions import named
from tests.helpers import assert_lowers_for_cuda_without_callbacks
from tests.problems import DATA, MATRIX, assert_gaussian, standard, standard_posterior


class Cubic(Regressor):
    """A user's own emulator: least squares on monomials."""

    def fit(self, key, training):
        basis = jax.vmap(_monomials)(training.inputs) * training.rows[:, None]
        inverse = jnp.linalg.pinv(basis)
        coefficients = inverse @ training.targets
        kept = 1 - jnp.sum(basis * inverse.T, axis=1, keepdims=True)
        errors = training.targets - basis @ coefficients
        noise = jnp.sum(errors**2, axis=0) / (training.rows.sum() - basis.shape[1])
        return FittedCubic(coefficients, inverse @ inverse.T, noise, errors / kept, noise / kept)


class FittedCubic(Regression):
    coefficients: jax.Array
    covariance: jax.Array
    noise: jax.Array
    errors: jax.Array
    variances: jax.Array

    def predict(self, x):
        basis = _monomials(x)
        return basis @ self.coefficients, self.noise * (basis @ self.covariance @ basis)

    @property
    def white_variance(self):
        return self.noise

    def leave_one_out(self):
        return self.errors, self.variances


def _monomials(x):
    return jnp.outer(*jnp.vander(x, 4)).ravel()


REGRESSORS = [
    cesjax.GaussianProcess(),
    cesjax.RandomFeatures(128),
    cesjax.NeuralEnsemble(),
    cesjax.NeuralNetwork(32, 400),
    cesjax.InformedSubspace(cesjax.RandomFeatures(128), 2),
    Cubic(),
]


def curved(x):
    return x @ MATRIX.T + 0.3 * np.stack([x[:, 0] ** 2, x[:, 0] * x[:, 1], 0 * x[:, 0]], axis=1)


@pytest.mark.parametrize("method", REGRESSORS, ids=named)
def test_an_emulator_smooths_noisy_runs_and_knows_its_errors(method, key):
    random, problem = np.random.default_rng(1), standard(None, DATA)
    x, fresh = random.standard_normal((200, 2)), 0.7 * random.standard_normal((100, 2))
    runs = cesjax.Runs.from_arrays(problem, x, curved(x) + random.normal(0, 0.05, (200, 3)))
    emulator = cesjax.emulate(key, problem, runs, method, pad=True)
    mean, variance = jax.jit(jax.vmap(emulator.predict))(fresh)
    error = np.sqrt(np.mean((mean - curved(fresh)) ** 2))
    assert error < 0.02 and 1 / 3 < error / np.sqrt(variance.mean()) < 3
    np.testing.assert_allclose(np.sqrt(emulator.white_variance), 0.05, rtol=0.25)
    assert 0.9 < emulator.leave_one_out().coverage(0.95) < 0.99

    regression, weights = emulator.regression, np.array([[2.0, -1.0, 0.5]])
    alone = jax.jit(lambda: regression.variance_of_sum(fresh[:1], weights))()
    each = eqx.filter_jit(type(regression).predict)(regression, fresh[0])[1]
    if isinstance(method, cesjax.NeuralEnsemble):  # its components' errors are correlated
        assert 0 < alone <= (np.abs(weights[0]) @ each**0.5) ** 2
    else:
        np.testing.assert_allclose(alone, weights[0] ** 2 @ each, rtol=1e-3)

    rows = np.ones(200, bool)
    training = TrainingSet(x, curved(x), rows, np.ones(3, bool), rows, np.zeros(200))
    assert_lowers_for_cuda_without_callbacks(lambda: method.fit(key, training).predict(x[0]))


@pytest.mark.slow
def test_run_takes_a_users_own_emulator_and_names_it(key):
    result = cesjax.run(key, standard(lambda x: MATRIX @ x, DATA), emulator=Cubic())
    assert result.check.passed and result.methods == {"emulator": "Cubic()", "sampler": "SMC()"}
    assert_gaussian(result.samples, *standard_posterior(DATA), 0.06)
