"""Small problems with independent answers. Most share their shapes, and so their compiled code."""

import jax.numpy as jnp
import numpy as np

import cesjax
from cesjax.models.linear import Linear

MATRIX = np.array([[1.0, 0.5], [-0.3, 2.0], [1.5, 1.0]])
PRIOR_MEAN = np.array([3.0, -2.0])
PRIOR_COV = np.array([[2.0, 0.8], [0.8, 1.0]])
NOISE_COV = 0.09 * np.array([[1.0, 0.6, 0.2], [0.6, 1.0, -0.3], [0.2, -0.3, 1.5]])
Y = np.array([2.9, -4.0, 4.2])


def correlated_linear():
    prior = cesjax.MultivariateNormal(PRIOR_MEAN, PRIOR_COV)
    return cesjax.Problem(Linear(MATRIX), prior, Y, noise_cov=NOISE_COV)


def exact_posterior(y=Y, noise_cov=NOISE_COV, mean=PRIOR_MEAN, cov=PRIOR_COV):
    """By the Kalman gain, which the package's own formula does not use."""
    gain = cov @ MATRIX.T @ np.linalg.inv(MATRIX @ cov @ MATRIX.T + noise_cov)
    return mean + gain @ (y - MATRIX @ mean), cov - gain @ MATRIX @ cov


def assert_gaussian(draws, mean, cov, tolerance):
    """Whitened by the exact answer, the draws have mean 0 and covariance I."""
    draws = np.reshape(draws, (-1, len(mean)))
    white = np.linalg.solve(np.linalg.cholesky(cov), (draws - mean).T)
    np.testing.assert_allclose(white.mean(axis=1), 0, atol=tolerance)
    np.testing.assert_allclose(np.cov(white), np.eye(len(mean)), atol=1.5 * tolerance)


def standard(simulator, y, **noise):
    """Two standard normal parameters and three outputs."""
    return cesjax.Problem(
        simulator, cesjax.Normal(np.zeros(2), 1), y, **(noise or {"noise_sd": 0.1})
    )


def standard_posterior(y, sd=0.1):
    return exact_posterior(np.asarray(y), sd**2 * np.eye(3), np.zeros(2), np.eye(2))


DATA = np.array([0.6, -1.3, 0.9])


def assert_linear_answer(result):
    assert result.check.passed
    assert_gaussian(result.samples, *standard_posterior(DATA), 0.06)


def wavy(theta):
    return MATRIX @ theta + 0.3 * jnp.sin(3 * theta[0] * theta[1])


def limit(time=1.0, prior_weight=1.0):
    """The Gaussian with the likelihood and the prior at these powers, for noise of sd 0.5."""
    cov = np.linalg.inv(time * MATRIX.T @ MATRIX / 0.25 + prior_weight * np.eye(2))
    return cov @ MATRIX.T @ DATA * time / 0.25, cov
