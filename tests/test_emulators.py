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
from cesjax.emulators.kriging import KERNELS, Kriging, correlation, mean_basis
from cesjax.emulators.length_priors import elicit_gamma
from cesjax.emulators.posterior import EmulatedPosterior
from cesjax.emulators.spectral import decompose, negative_log_evidence
from tests.problems import NOISE_COV, Y, standard

RANDOM = np.random.default_rng(0)
X, NEW = RANDOM.standard_normal((60, 2)), RANDOM.standard_normal((5, 2))
LENGTHS = np.array([0.9, 1.7])


def smooth(x):
    return jnp.stack(
        [jnp.sin(x[..., 0]) + x[..., 1], x[..., 0] * x[..., 1], jnp.cos(x[..., 1])], -1
    )


TARGETS = np.asarray(smooth(X)) + RANDOM.standard_normal((60, 3)) * [0.02, 0.1, 0.3]
WEIGHTS = np.concatenate([RANDOM.uniform(0.3, 1, 50), np.zeros(10)])


def training_set():
    rows = WEIGHTS > 0
    return TrainingSet(X, TARGETS, rows, np.ones(3, bool), rows, None)


def tinygp_process(kernel, mean, amplitude, ratio, rows):
    shape = KERNELS[kernel](scale=1.0, distance=tinygp.kernels.L2Distance())
    covariance = amplitude * tinygp.transforms.Linear(1 / LENGTHS, shape)
    if mean == "linear":  # a flat prior on the trend is the limit of a wide one
        covariance += 1e6 * (tinygp.kernels.DotProduct() + 1.0)
    return tinygp.GaussianProcess(covariance, X[rows], diag=amplitude * ratio / WEIGHTS[rows] ** 2)


@pytest.mark.parametrize(
    ("kernel", "mean"), [("squared_exponential", "zero"), ("matern52", "linear")]
)
def test_predictions_and_leave_one_out_are_tinygps(kernel, mean):
    ours = eqx.filter_jit(Kriging)(kernel, mean, training_set(), np.diag(1 / LENGTHS), WEIGHTS)
    means, variances = jax.vmap(ours.predict)(NEW)
    errors, error_variances = ours.leave_one_out()
    mix, sum_variance = RANDOM.standard_normal((5, 3)), 0
    for c in range(3):
        process = functools.partial(tinygp_process, kernel, mean, ours.amplitude[c], ours.ratio[c])
        theirs = process(slice(50)).condition(TARGETS[:50, c], NEW, diag=0.0).gp
        np.testing.assert_allclose(means[:, c], theirs.loc, atol=1e-4)
        np.testing.assert_allclose(variances[:, c], theirs.variance, rtol=1e-3)
        sum_variance += mix[:, c] @ theirs.covariance @ mix[:, c]
        noise = ours.amplitude[c] * ours.ratio[c] / WEIGHTS[0] ** 2
        left_out = process(slice(1, 50)).condition(TARGETS[1:50, c], X[:1], diag=noise).gp
        np.testing.assert_allclose(errors[0, c], TARGETS[0, c] - left_out.loc[0], atol=1e-4)
        np.testing.assert_allclose(error_variances[0, c], left_out.variance[0], rtol=1e-3)
    np.testing.assert_allclose(ours.variance_of_sum(NEW, mix), sum_variance, rtol=1e-3)


@pytest.mark.parametrize("mean", ["zero", "linear"])
def test_the_closed_form_gradient_is_the_slope_of_the_evidence(mean):
    @jax.jit
    def objective(z):
        points = X * jnp.exp(z[:2])
        gram, weights = correlation("matern52", points, points), WEIGHTS * jnp.exp(z[2] * X[:, 0])
        return negative_log_evidence(gram, mean_basis(mean, X), TARGETS, weights, jnp.ones(3))

    z = np.array([-0.3, -0.6, 0.2])
    slopes = [(objective(z + h) - objective(z - h)) / 2e-5 for h in 1e-5 * np.eye(3)]
    np.testing.assert_allclose(jax.grad(objective)(z), slopes, rtol=1e-4)


def test_amplitude_and_noise_maximise_tinygps_likelihood():
    gram = correlation("matern52", X / LENGTHS, X / LENGTHS)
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


def fit(outputs, problem=None, method=GaussianProcess(), **options):
    problem = problem or standard(None, Y, noise_cov=NOISE_COV)
    runs = cesjax.Runs.from_arrays(problem, X, outputs)
    return cesjax.emulate(jax.random.key(0), problem, runs, method, **options)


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
        "latent": NOISE_COV + latent,
        "total": NOISE_COV + latent + white,
        "gp": latent + white,
    }.items():
        ours = EmulatedPosterior(emulator, problem.data, misfit).log_likelihood(NEW[0])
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
        EmulatedPosterior(emulator, problem.data).log_likelihood(u), expected, atol=1e-3
    )


@pytest.mark.parametrize(
    "method",
    [GaussianProcess(), GaussianProcess("matern52", "zero", shared=False, length_prior="gamma")],
)
def test_leave_one_out_intervals_cover(method):
    held_out = fit(TARGETS, method=method, decorrelate="none").leave_one_out()
    assert held_out.errors.shape == (60, 3)
    assert 0.88 <= held_out.coverage(0.95) <= 1 and 0.38 <= held_out.coverage(0.5) <= 0.65


def test_an_emulator_is_a_pytree_to_jit_vmap_scan_and_differentiate():
    emulator, points = fit(smooth(X)), NEW / 2
    means = jax.jit(jax.vmap(lambda e, x: e.predict(x).mean, (None, 0)))(emulator, points)
    np.testing.assert_allclose(means, smooth(points), atol=1e-3)
    scanned = jax.lax.scan(lambda _, x: (None, emulator.predict(x).mean), None, points)[1]
    np.testing.assert_allclose(scanned, means, atol=1e-7)
    slope = jax.jacrev(lambda x: emulator.predict(x).mean)(points[0])
    np.testing.assert_allclose(slope, jax.jacrev(smooth)(points[0]), atol=3e-3)
    with jax.enable_x64(False):
        np.testing.assert_allclose(emulator.predict(points[0]).mean, means[0], atol=1e-7)
        with pytest.raises(TypeError, match="jax_enable_x64"):
            jax.jit(emulator.predict)(points[0])


def test_padding_changes_nothing():
    plain, padded = (fit(TARGETS, pad=pad).predict(NEW[0]) for pad in (False, True))
    np.testing.assert_allclose(plain, padded, rtol=1e-5)


def test_runs_that_cannot_be_learnt_from_are_refused(key):
    problem = standard(None, Y)
    for parameters, message in [
        (X[:4], "at least 6 runs"),
        (X * [1, 0], "same in every run"),
        (X[:, [0, 0]], "subspace"),
    ]:
        with pytest.raises(ValueError, match=message):
            cesjax.emulate(
                key, problem, cesjax.Runs.from_arrays(problem, parameters, smooth(parameters))
            )
