import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import cesjax
from cesjax import likelihoods
from cesjax.stages.densities import emulated_posterior, with_constant_error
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


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (likelihoods.Poisson(), [30, 12, 55]),
        (likelihoods.LogNormal(cesjax.LogNormal(-2, 0.5)), [30, 12, 55]),
        (likelihoods.Binomial(300), [30, 12, 55]),
        (likelihoods.StudentT(3, 8), [30, 12, 55]),
        (likelihoods.StudentT(3, 4), [30, 12, 155]),
    ],
)
def test_the_error_is_integrated_out_under_any_likelihood(key, model, y):
    problem = standard(None, y, likelihood=model)
    unit = 1 / 300 if isinstance(model, likelihoods.Binomial) else 1
    outputs = unit * np.array([28, 14, 50]) * np.exp(0.1 * smooth(X))
    emulator = cesjax.emulate(key, problem, cesjax.Runs.from_arrays(problem, X, outputs))
    direction = np.array([1.0, -2, 0.5])
    density = with_constant_error(emulator, problem.likelihood, np.outer(direction, direction))
    sizes, ours, exact = np.linspace(-6, 6, 1201), [], []
    for index, point in enumerate(NEW[:8]):
        nuisance = np.full(problem.likelihood.nuisance_size, index / 4 - 1)
        shifted = emulator.outputs(emulator.components(point)[0] + sizes[:, None] * direction)
        values = problem.likelihood.log_probs(shifted, nuisance) + stats.norm.logpdf(sizes)
        exact.append(special.logsumexp(values) + np.log(0.01))
        ours.append(density.log_likelihood(np.append(point, nuisance)))
    if y[2] > 100:  # the outlier informs less than the approximation takes it to, but must not pull
        assert np.ptp(np.subtract(ours, exact)) < 0.5
    else:
        assert np.ptp(np.subtract(ours, exact)) < 0.15 * np.ptp(exact)
        np.testing.assert_allclose(ours, exact, atol=0.3)
