import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import tinygp
from scipy import stats

import cesjax
from cesjax.emulators import GaussianProcess, TrainingSet
from cesjax.emulators.kernels import as_kernel, elicit_gamma
from cesjax.emulators.kriging import Kriging, decompose, negative_log_evidence
from cesjax.emulators.regression import mean_basis
from tests.emulators.data import NEW, TARGETS, WEIGHTS, X, fit

LENGTHS = np.array([0.9, 1.7])


def training_set():
    rows = WEIGHTS > 0
    return TrainingSet(X, TARGETS, rows, np.ones(3, bool), rows, None)


def tinygp_process(kernel, mean, amplitude, ratio, rows):
    shape = as_kernel(kernel)
    covariance = amplitude * tinygp.transforms.Linear(1 / LENGTHS, shape)
    if mean == "linear":  # a flat prior on the trend is the limit of a wide one
        covariance += 1e6 * (tinygp.kernels.DotProduct() + 1.0)
    return tinygp.GaussianProcess(covariance, X[rows], diag=amplitude * ratio / WEIGHTS[rows] ** 2)


@pytest.mark.parametrize(
    ("kernel", "mean"), [("squared_exponential", "zero"), ("matern52", "linear")]
)
@pytest.mark.slow
def test_predictions_and_leave_one_out_are_tinygps(kernel, mean, random):
    ours = eqx.filter_jit(Kriging)(
        as_kernel(kernel), mean, training_set(), np.diag(1 / LENGTHS), WEIGHTS
    )
    means, variances = jax.vmap(ours.predict)(NEW)
    errors, error_variances = ours.leave_one_out()
    mix, sum_variance, covariance = random.standard_normal((5, 3)), 0, 0
    for c in range(3):
        process = functools.partial(tinygp_process, kernel, mean, ours.amplitude[c], ours.ratio[c])
        theirs = process(slice(50)).condition(TARGETS[:50, c], NEW, diag=0.0).gp
        np.testing.assert_allclose(means[:, c], theirs.loc, atol=1e-4)
        np.testing.assert_allclose(variances[:, c], theirs.variance, rtol=1e-3)
        sum_variance += mix[:, c] @ theirs.covariance @ mix[:, c]
        covariance += theirs.covariance
        noise = ours.amplitude[c] * ours.ratio[c] / WEIGHTS[0] ** 2
        left_out = process(slice(1, 50)).condition(TARGETS[1:50, c], X[:1], diag=noise).gp
        np.testing.assert_allclose(errors[0, c], TARGETS[0, c] - left_out.loc[0], atol=1e-4)
        np.testing.assert_allclose(error_variances[0, c], left_out.variance[0], rtol=1e-3)
    np.testing.assert_allclose(ours.variance_of_sum(NEW, mix), sum_variance, rtol=1e-3)
    np.testing.assert_allclose(ours.joint_covariance(NEW), covariance, atol=1e-3 * covariance.max())


@pytest.mark.parametrize("mean", ["zero", "linear"])
def test_the_closed_form_gradient_is_the_slope_of_the_evidence(mean):
    @jax.jit
    def objective(z):
        points = X * jnp.exp(z[:2])
        gram, weights = as_kernel("matern52")(points, points), WEIGHTS * jnp.exp(z[2] * X[:, 0])
        return negative_log_evidence(gram, mean_basis(mean, X), TARGETS, weights, jnp.ones(3))

    z = np.array([-0.3, -0.6, 0.2])
    slopes = [(objective(z + h) - objective(z - h)) / 2e-5 for h in 1e-5 * np.eye(3)]
    np.testing.assert_allclose(jax.grad(objective)(z), slopes, rtol=1e-4)


@pytest.mark.parametrize(
    ("name", "kind"),
    [("squared_exponential", tinygp.kernels.ExpSquared), ("matern52", tinygp.kernels.Matern52)],
)
def test_a_named_kernel_has_tinygps_first_and_second_derivatives(name, kind):
    def derivatives(kernel):
        def total(lengths):
            return WEIGHTS @ kernel(X / lengths, X / lengths) @ WEIGHTS

        return jax.jit(jax.jacfwd(jax.value_and_grad(total)))(LENGTHS)

    plain = kind(1.0, distance=tinygp.kernels.L2Distance())
    for ours, theirs in zip(derivatives(as_kernel(name)), derivatives(plain)):
        np.testing.assert_allclose(ours, theirs, rtol=1e-10)


def test_amplitude_and_noise_maximise_tinygps_likelihood():
    gram = as_kernel("matern52")(X / LENGTHS, X / LENGTHS)
    best = jax.jit(decompose)(gram, X[:, :0], TARGETS, WEIGHTS)

    def log_probability(logs):
        process = tinygp_process("matern52", "zero", *jnp.exp(logs), slice(50))
        return process.log_probability(TARGETS[:50, 2])

    logs = np.log([best.amplitude[2], best.ratio[2]])
    np.testing.assert_allclose(jax.jit(jax.grad(log_probability))(logs), 0, atol=1e-4)


def test_the_gamma_prior_has_the_papers_quantiles():
    shape, rate = jax.jit(elicit_gamma)(np.array([0, 0.05, 1, 6, 99]), np.arange(5) < 4)
    np.testing.assert_allclose(
        stats.gamma(shape, scale=1 / rate).ppf([0.025, 0.975]), [0.005, 2], 1e-6
    )


def test_fitting_works_under_vmap_and_finds_each_noise_level(key):
    def white_sd(targets):
        training = training_set()._replace(targets=targets, rows=np.ones(60, bool))
        return GaussianProcess().fit(key, training).white_variance ** 0.5

    fitted = jax.jit(jax.vmap(white_sd))(np.stack([TARGETS, 1e6 * TARGETS]))
    np.testing.assert_allclose(fitted[0], [0.02, 0.1, 0.3], rtol=0.3)
    np.testing.assert_allclose(fitted[1], 1e6 * fitted[0], rtol=1e-5)


def test_a_users_kernel_has_its_hyperparameters_fitted(key, random):
    x = np.sort(random.uniform(-2, 2, 40))
    problem = cesjax.Problem(None, cesjax.Normal(0, 1), [0], noise_sd=0.1)
    runs = cesjax.Runs.from_arrays(problem, x, np.exp(np.sin(5 * x)) + 0.1 * x**2)
    kernels = tinygp.kernels
    kernel = kernels.ExpSineSquared(1.1, gamma=1) * kernels.ExpSquared(30) + kernels.Polynomial(
        order=2, sigma=1
    )
    emulator = cesjax.emulate(key, problem, runs, GaussianProcess(kernel))
    beyond = np.linspace(2.5, 4, 9)  # only the right period reaches here
    predictions = jax.vmap(emulator.predict)(beyond).mean[:, 0]
    np.testing.assert_allclose(predictions, np.exp(np.sin(5 * beyond)) + 0.1 * beyond**2, atol=0.05)


@pytest.mark.slow
def test_a_component_as_a_tinygp_process_predicts_the_same():
    kernel = tinygp.kernels.Matern32() + 0.3 * tinygp.kernels.ExpSquared(2.0)
    emulator = fit(TARGETS, method=GaussianProcess(kernel, "zero"), decorrelate="none", pad=True)
    means, variances = jax.vmap(emulator.components)(NEW)
    process = emulator.to_tinygp(1, NEW)
    assert isinstance(process, tinygp.GaussianProcess)
    np.testing.assert_allclose(process.loc, means[:, 1], rtol=1e-7)
    np.testing.assert_allclose(process.variance, variances[:, 1], rtol=1e-6)
    assert np.isfinite(emulator.to_tinygp(1).log_probability(emulator.scores[emulator.rows, 1]))
    linear = fit(TARGETS)
    np.testing.assert_allclose(
        linear.to_tinygp(2, NEW).loc, jax.vmap(linear.components)(NEW)[0][:, 2]
    )


def test_a_kernel_that_is_not_positive_definite_is_refused():
    with pytest.raises(ValueError, match="positive definite"):
        fit(TARGETS, method=GaussianProcess(tinygp.kernels.Cosine()))
