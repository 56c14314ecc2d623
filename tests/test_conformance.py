"""What every calibrator, emulator and sampler must do. Add a new method to its list."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import multivariate_normal

import cesjax
from cesjax.emulators import Regression, Regressor, TrainingSet
from cesjax.models import darcy, lorenz63, lorenz96
from cesjax.workflow.methods import named
from tests.problems import DATA, MATRIX, assert_gaussian, standard, standard_posterior

RANDOM = np.random.default_rng(0)


def assert_lowers_for_cuda_without_callbacks(function, *arguments):
    # jax.export refuses host callbacks; the text is searched too, in case that changes.
    exported = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments)
    assert "callback" not in "".join(
        line for line in exported.mlir_module().splitlines() if "custom_call" in line
    )
    return exported.mlir_module()


def limit(time=1.0, prior_weight=1.0):
    """The Gaussian with the likelihood and the prior at these powers."""
    cov = np.linalg.inv(time * MATRIX.T @ MATRIX / 0.25 + prior_weight * np.eye(2))
    return cov @ MATRIX.T @ DATA * time / 0.25, cov


# Each with its limit after 100 steps on the linear problem, and how near 4,000 members come.
CALIBRATORS = [
    (cesjax.EKI(stop_time=1), limit(), 0.07),
    (cesjax.EKI("eks", stop_time=1), limit(), 0.07),
    (cesjax.ETKI(0.03), limit(3), 1e-9),
    (cesjax.ETKI(stop_time=1), limit(), 1e-9),
    (cesjax.UKI(), limit(), 1e-9),
    (cesjax.GNKI(), limit(), 0.07),
    (cesjax.EKS(max_step=0.03), limit(), 0.1),
    (cesjax.LocalisedEKI(0.01, power=0), limit(), 0.07),
    # The precision's fixed point is P = (P + Δt GᵀG)/factor, which forgets the prior.
    (cesjax.Inflated(cesjax.ETKI(1.0), 1.5), limit(2, 0), 1e-9),
    # These two only seek the best fit.
    (cesjax.LocalisedEKI(10.0), limit(1, 0)[0], 0.02),
    (cesjax.Nesterov(cesjax.ETKI(1.0)), limit(1, 0)[0], 0.002),
]
METHODS = [method for method, *_ in CALIBRATORS]


def residuals_of(ensemble):
    return ((ensemble @ MATRIX.T - DATA) / 0.5).astype(ensemble.dtype)


@pytest.mark.parametrize(("method", "expected", "tolerance"), CALIBRATORS, ids=map(named, METHODS))
def test_a_calibrator_reaches_its_known_limit_under_scan(method, expected, tolerance, key):
    def step(state, key):
        return method.step(key, state, residuals_of(state.ensemble))[0], None

    half = np.linalg.qr(RANDOM.standard_normal((2000, 2))).Q * 2000**0.5
    start = method.init(np.vstack([half, -half]))  # the prior's moments exactly
    steps = 400 if isinstance(method, cesjax.EKS) else 100
    ensemble = method.estimate(jax.lax.scan(step, start, jax.random.split(key, steps))[0])
    if not isinstance(expected, tuple):
        return np.testing.assert_allclose(ensemble.mean(axis=0), expected, atol=tolerance)
    white = np.linalg.solve(np.linalg.cholesky(expected[1]), (ensemble - expected[0]).T)
    np.testing.assert_allclose(white.mean(axis=1), 0, atol=tolerance)
    np.testing.assert_allclose(np.cov(white, bias=True), np.eye(2), atol=1.5 * tolerance)


@pytest.mark.parametrize("method", METHODS[2:-2] + METHODS[::10], ids=named)
def test_a_calibrator_survives_failures_in_float32_under_vmap_and_lowers_for_cuda(method, key):
    state = method.init(RANDOM.standard_normal((8, 2)).astype(np.float32))
    clean = residuals_of(state.ensemble)
    cases = jnp.stack([clean.at[1].set(jnp.nan), clean.at[0, 1].set(jnp.inf), clean * jnp.nan])
    new, info = jax.jit(jax.vmap(method.step, (None, None, 0)))(key, state, cases)
    assert new.ensemble.dtype == np.float32 and np.isfinite(new.ensemble).all()
    assert info.failed.sum(axis=1).tolist() == [1, 1, len(clean)]
    assert (info.step_size > 0).tolist() == [True, True, False]
    assert_lowers_for_cuda_without_callbacks(method.step, key, state, clean)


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


def test_run_takes_a_users_own_emulator_and_names_it(key):
    result = cesjax.run(key, standard(lambda x: MATRIX @ x, DATA), emulator=Cubic())
    assert result.check.passed and result.methods == {"emulator": "Cubic()", "sampler": "SMC()"}
    assert_gaussian(result.samples, *standard_posterior(DATA), 0.06)


SAMPLERS = [cesjax.RandomWalk(), cesjax.NUTS(), cesjax.SMC(), cesjax.PCN(), cesjax.PCN("ensemble")]


@pytest.mark.parametrize("method", SAMPLERS, ids=named)
def test_a_sampler_is_exact_from_a_poor_ensemble_beside_a_nan_region(method, key):
    mean, cov = limit(0.2)

    def log_density(u):
        return jnp.where(u[0] > 4, jnp.nan, multivariate_normal.logpdf(u, mean, cov))

    def run(key):
        return method.run(key, log_density, ensemble, chains=32, draws=500, thin=3)

    ensemble = np.vstack([[4.5, 0], mean + 0.2 + 0.7 * RANDOM.standard_normal((40, 2))])
    assert_gaussian(run(key).positions, mean, cov, 0.06)
    assert_lowers_for_cuda_without_callbacks(run, key)


def test_the_models_lower_for_cuda_with_all_members_at_once(key):
    text = assert_lowers_for_cuda_without_callbacks(jax.vmap(darcy.Darcy(64)), np.ones((77, 10)))
    assert "77x62x62" in text
    for model, names in [(lorenz63.Lorenz63(), "rb"), (lorenz96.Lorenz96(), "hFcb")]:
        text = assert_lowers_for_cuda_without_callbacks(
            jax.vmap(lambda key: model(dict.fromkeys(names, 1.0), model.initial_state(key))),  # noqa: B023
            jax.random.split(key, 777),
        )
        assert any("stablehlo.while" in line and "777x" in line for line in text.splitlines())
