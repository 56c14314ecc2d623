"""The three stages under `jit`, `vmap` and `scan`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cesjax
from cesjax.cli.demo import RECIPES
from cesjax.models import darcy, linear, lorenz63, lorenz96
from tests.helpers import assert_lowers_for_cuda_without_callbacks
from tests.problems import DATA, MATRIX, NOISE_COV, assert_gaussian, exact_posterior, standard

TIMES = np.linspace(0, 3, 8)
PRIOR = {"height": cesjax.Normal(1.0, 0.3), "rate": cesjax.LogNormal(0.0, 0.4)}


def decay(p):
    return p["height"] * jnp.exp(-p["rate"] * TIMES)


def stages(key, problem, method=cesjax.EKS(), **options):
    keys = jax.random.split(key, 3)
    calibration = cesjax.calibrate(keys[0], problem, method, members=32, iterations=30)
    emulator = cesjax.emulate(keys[1], problem, calibration.runs.last())
    return cesjax.sample(keys[2], problem, emulator, ensemble=calibration.ensemble, **options)


def ces(key, y):
    return stages(key, cesjax.Problem(decay, PRIOR, y, noise_sd=0.05)).samples


@pytest.mark.slow
def test_a_hundred_data_sets_cover_agree_with_plain_calls_and_lower_for_cuda(key, random):
    truths = {"height": random.normal(1, 0.3, 100), "rate": random.lognormal(0, 0.4, 100)}
    data = jax.vmap(decay)(truths) + 0.05 * random.standard_normal((100, len(TIMES)))
    keys = jax.random.split(key, 100)
    samples = jax.jit(jax.vmap(ces))(keys, data)
    for name, truth in truths.items():
        low, high = np.quantile(samples[name], [0.05, 0.95], axis=(1, 2))
        assert abs(np.mean((low < truth) & (truth < high)) - 0.9) <= 3 * 0.03
    for index in range(3):
        for name, plain in ces(keys[index], data[index]).items():
            assert isinstance(plain, np.ndarray)
            assert abs(samples[name][index].mean() - plain.mean()) < 0.06 * plain.std()
            np.testing.assert_allclose(samples[name][index].std(), plain.std(), rtol=0.05)
    assert_lowers_for_cuda_without_callbacks(jax.vmap(ces), keys, data)


@pytest.mark.slow
def test_data_noise_and_prior_may_be_traced_in_a_scan_and_bad_ones_give_nan(key):
    def simulator(theta, shift, broken):
        return jnp.where(theta[0] > broken, jnp.nan, shift * (MATRIX @ theta))

    def one(_, case):
        y, scale, sd, shift, broken = case
        prior = cesjax.Normal(jnp.array([0.5, 0]), sd)
        problem = cesjax.Problem(
            lambda theta: simulator(theta, shift, broken), prior, y, noise_cov=scale * NOISE_COV
        )
        return None, stages(key, problem, cesjax.GNKI(), thin=2)

    good = DATA, 0.5, 2.0, 1.0, np.inf
    changes = [
        {},
        {0: DATA + [np.nan, 0, 0]},  # a gap in the data
        {4: 1.5},  # a third of the prior fails
        {0: DATA + np.inf},
        {1: -1.0},
        {2: -2.0},
        {3: 0.0},  # the simulator ignores its parameters
        {4: -np.inf},  # every run fails
    ]
    cases = [np.array([change.get(i, x) for change in changes]) for i, x in enumerate(good)]
    posteriors = jax.lax.scan(one, None, cases)[1]
    samples, prior = posteriors.samples, (np.array([0.5, 0]), 4 * np.eye(2))
    for index in (0, 2):
        assert_gaussian(samples[index], *exact_posterior(DATA, 0.5 * NOISE_COV, *prior), 0.06)
    ignored = np.diag([1e9, 0, 0]) + 0.5 * NOISE_COV
    assert_gaussian(samples[1], *exact_posterior(DATA, ignored, *prior), 0.06)
    assert np.isnan(samples[3:]).all() and np.isnan(posteriors.rhat[3:]).all()


@pytest.mark.slow
def test_a_random_stateful_simulator_that_stops_early_gives_the_plain_calibration(key):
    def step(theta, age, key):
        output = MATRIX @ theta + 0.01 * age + 0.01 * jax.random.normal(key, (3,))
        return jnp.where(theta[0] > 0.95, jnp.nan, output), age + 1

    problem = standard(cesjax.stateful(step, lambda key: jnp.zeros(())), DATA)

    def calibration(problem):
        method = cesjax.ETKI(0.3, stop_time=1)
        return cesjax.calibrate(key, problem, method, members=12, iterations=7)

    plain, traced = calibration(problem), jax.jit(calibration)(problem)
    assert plain.runs.failed.any() and traced.runs[:36].failed.all()
    np.testing.assert_allclose(traced.step_sizes, [0, 0, 0, 0.3, 0.3, 0.3, 0.1])
    np.testing.assert_allclose(traced.runs[36:].outputs, plain.runs.outputs)
    np.testing.assert_array_equal(traced.runs.last().failed, plain.runs.last().failed)
    np.testing.assert_allclose(traced.ensemble, plain.ensemble)


@pytest.mark.parametrize(
    "noise",
    [
        lambda s: {"noise_sd": cesjax.Gamma(jnp.array([2, s]), 0.1), "noise_groups": [0, 1, 1]},
        lambda s: {"noise_cov": cesjax.BlockDiagonal([s, s * NOISE_COV[1:, 1:]])},
        lambda s: {"noise_cov": cesjax.LowRank(s * MATRIX, s)},
    ],
    ids=["unknown", "blocks", "low rank"],
)
@pytest.mark.slow
def test_each_kind_of_noise_gives_the_plain_density_when_traced(noise, key, random):
    x = random.standard_normal((30, 2))
    outputs = np.where(np.arange(30)[:, None] == 3, np.nan, x @ MATRIX.T)

    def density(scale, outputs):
        problem = standard(None, DATA + scale * np.array([0, np.nan, 0]), **noise(scale))
        emulator = cesjax.emulate(
            key, problem, cesjax.Runs.from_arrays(problem, x, outputs), Plane()
        )
        return cesjax.log_density(problem, emulator)(jnp.full(problem.unknowns.size, 0.3))

    np.testing.assert_allclose(jax.jit(density)(0.7, outputs), density(0.7, outputs), rtol=1e-9)


class Plane(cesjax.emulators.Regressor):
    """It compiles much faster than a Gaussian process."""

    def fit(self, key, training):
        slopes = jnp.linalg.lstsq(
            self.basis(training.inputs) * training.rows[:, None], training.targets
        )
        return FittedPlane(slopes[0], jnp.zeros_like(training.targets))

    @staticmethod
    def basis(x):
        return jnp.concatenate([jnp.ones_like(x[..., :1]), x], axis=-1)


class FittedPlane(cesjax.emulators.Regression):
    slopes: jax.Array
    zeros: jax.Array

    def predict(self, x):
        return Plane.basis(x) @ self.slopes, self.white_variance

    @property
    def white_variance(self):
        return self.zeros[0]

    def leave_one_out(self):
        return self.zeros, self.zeros


def test_a_fit_that_a_plain_call_refuses_predicts_nan(key, random):
    problem, x = standard(None, DATA), random.standard_normal((20, 2))

    def prediction(x, kept):
        runs = cesjax.Runs.from_arrays(problem, x, x @ MATRIX.T)[jnp.arange(20) < kept]
        return cesjax.emulate(key, problem, runs, Plane()).predict(np.ones(2)).mean

    cases = np.stack([x, x, x[:, [0, 0]], x * [1, 0]]), np.array([12, 4, 20, 20])
    predictions = jax.jit(jax.vmap(prediction))(*cases)
    np.testing.assert_allclose(predictions[0], MATRIX.sum(axis=1))
    assert np.isnan(predictions[1:]).all()


def test_what_cannot_be_traced_says_so(key):
    outside = standard(cesjax.external(MATRIX.dot), DATA)
    with pytest.raises(TypeError, match="external simulator cannot run under jit"):
        jax.jit(lambda: cesjax.calibrate(key, outside))()
    with pytest.raises(TypeError, match="Campaign keeps its runs on the host"):
        jax.jit(lambda key: cesjax.Campaign(key, outside))(key)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "example"),
    [
        ("linear", linear.example),
        ("darcy", darcy.example),
        ("lorenz63", lorenz63.example),
        ("lorenz96", lambda key: lorenz96.example(key, window=3.0, windows=31)),
    ],
)
def test_each_of_the_papers_experiments_is_one_program(name, example, key):
    problem, truth, _ = example(jax.random.key(1))
    smaller = {"darcy": {"members": 64}, "lorenz96": {"members": 32, "iterations": 21}}
    recipe = RECIPES[name]._replace(steps=4000, **smaller.get(name, {}))

    def experiment(key):
        calibration = recipe.calibrate(key, problem)
        return recipe.sample(key, problem, recipe.emulate(key, problem, calibration), calibration)

    posterior = jax.jit(experiment)(key)
    draws, true = posterior.spaced(None), problem.prior.to_latent(truth)
    assert np.all(np.abs(draws.mean(axis=0) - true) < 5 * draws.std(axis=0))
    assert draws.std(axis=0).min() < 0.2  # the prior's is one
