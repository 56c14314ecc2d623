import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import cesjax
from cesjax.densities.emulated import emulated_posterior
from tests.emulators.data import NEW, TARGETS, X, fit, smooth
from tests.problems import NOISE_COV, Y, standard


@pytest.mark.parametrize("decorrelate", ["none", "noise", "svd"])
def test_every_misfit_is_the_dense_gaussian_density(decorrelate):
    problem, emulator = (
        standard(None, Y, noise_cov=NOISE_COV),
        fit(TARGETS, decorrelate=decorrelate),
    )
    mean, variance = emulator.components(NEW[0])
    mean, loadings = emulator.offset + mean @ emulator.loadings, emulator.loadings
    latent = loadings.T * variance @ loadings
    white = loadings.T * emulator.regression.white_variance @ loadings
    np.testing.assert_allclose(mean, smooth(NEW[0]), atol=0.3)
    for misfit, cov in {
        "mean": NOISE_COV,
        "constant": NOISE_COV + loadings.T @ emulator.error @ loadings,
        "latent": NOISE_COV + latent,
        "total": NOISE_COV + latent + white,
        "gp": latent + white,
    }.items():
        ours = emulated_posterior(emulator, problem.likelihood, misfit).log_likelihood(NEW[0])
        np.testing.assert_allclose(ours, stats.multivariate_normal(mean, cov).logpdf(Y), rtol=1e-9)


def test_constant_and_duplicated_outputs_keep_the_likelihood_right_with_unknown_noise():
    def wide(x):
        return np.hstack([smooth(x), smooth(x)[..., :1], np.full((*x.shape[:-1], 1), 7.0)])

    y, groups = np.array([[0.3, 0.1, 0.8, 0.5, 7.2], [0.2, 0.0, 0.9, 0.4, 6.9]]), [0, 1, 1, 0, 1]
    problem = standard(None, y, noise_sd=cesjax.LogNormal([-1, -2], 1), noise_groups=groups)
    emulator = fit(wide(X), problem)
    assert len(emulator.loadings) == 3
    u = np.array([0.2, 0.1, 0.5, -0.4])
    expected = stats.norm(wide(u[:2]), np.exp(u[2:] + [-1, -2])[groups]).logpdf(y).sum()
    np.testing.assert_allclose(
        cesjax.log_density(problem, emulator).log_likelihood(u), expected, atol=1e-3
    )


def test_truncated_outputs_leave_the_likelihood_right(key, random):
    matrix = random.standard_normal((500, 2))
    y, x = random.standard_normal(500), random.standard_normal((30, 2))
    problem = standard(None, y, noise_sd=cesjax.LogNormal(0, 1))
    emulator = cesjax.emulate(key, problem, cesjax.Runs.from_arrays(problem, x, x @ matrix.T))
    assert len(emulator.loadings) == 2
    value = cesjax.log_density(problem, emulator).log_likelihood(jnp.array([0.3, -1, 0.2]))
    np.testing.assert_allclose(value, stats.norm.logpdf(y, matrix @ [0.3, -1], np.exp(0.2)).sum())
