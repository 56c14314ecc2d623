"""Traced with x64 off, the stages are right in float32, or else say that they are not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cesjax
from tests.helpers import assert_lowers_for_cuda_without_callbacks
from tests.programs.small import PRIOR, Y, problem_of, quickly, stages

TIMES = np.linspace(0, 3, 8)
SD = (1 + 4 / 0.05**2) ** -0.5  # of the small problem's posterior
MEAN = Y * 2 / 0.05**2 * SD**2


def assert_is_the_posterior(draws, mean=MEAN, sd=SD):
    draws = np.asarray(draws, float).reshape(-1, 2)
    assert np.all(np.abs(draws.mean(axis=0) - mean) < 0.15 * sd)
    np.testing.assert_allclose(draws.std(axis=0), sd, rtol=0.12)


@pytest.mark.slow
def test_a_hundred_data_sets_cover_in_float32_throughout(key, random):
    prior = {"height": cesjax.Normal(1.0, 0.3), "rate": cesjax.LogNormal(0.0, 0.4)}

    def decay(p):
        return p["height"] * jnp.exp(-p["rate"] * TIMES)

    def ces(key, y):
        problem = problem_of(y, decay, prior)
        emulator, posterior = stages(key, problem)
        return posterior.samples, cesjax.validate(key, problem, emulator, posterior).passed

    truths = {"height": random.normal(1, 0.3, 100), "rate": random.lognormal(0, 0.4, 100)}
    data = jax.vmap(decay)(truths) + 0.05 * random.standard_normal((100, len(TIMES)))
    samples, passed = jax.jit(jax.vmap(ces))(keys := jax.random.split(key, 100), data)
    for name, truth in truths.items():
        low, high = np.quantile(samples[name], [0.05, 0.95], axis=(1, 2))
        assert 0.82 <= np.mean((low < truth) & (truth < high)) <= 0.97
    assert passed.mean() >= 0.95
    assert "f64" not in assert_lowers_for_cuda_without_callbacks(jax.vmap(ces), keys, data)


def test_what_float32_cannot_resolve_is_nan(key):
    def ces(offset, centre, gap):
        """Data far from zero; parameters far from zero; and a misfit of `gap` sd."""
        prior, y = cesjax.Normal(centre + np.zeros(2), 1), jnp.append(Y + offset, 0.05 * gap)
        problem = problem_of(y, lambda p: jnp.append(2 * (p - centre) + offset, 0), prior)
        return stages(key, problem)[1].samples

    program = quickly(ces)
    assert_is_the_posterior(program(0.0, 0.0, 0.0))
    assert_is_the_posterior(program(1e3, 1e3, 30.0), MEAN + 1e3)
    for case in [(1e6, 0.0, 0.0), (0.0, 1e6, 0.0), (0.0, 0.0, 1e4)]:
        assert np.isnan(program(*case)).all()


def test_x64_can_be_turned_on_for_part_of_a_program(key):
    def program(y):
        with jax.enable_x64():
            problem = problem_of(y.astype(float) + 1e9, lambda p: 2 * p + 1e9)
            start = cesjax.calibrate(key, problem, cesjax.GNKI(), members=400, iterations=20)
            return start.ensemble.astype("float32")

    # The prior's arrays are first seen in float32.
    earlier = jax.make_jaxpr(lambda y: cesjax.calibrate(key, problem_of(y)).ensemble)(Y)
    assert earlier.out_avals[0].dtype == "float32"
    assert_is_the_posterior(jax.jit(program)(Y))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("regressor", "sampler"),
    [
        (cesjax.GaussianProcess("matern52", shared=False, length_prior="gamma"), cesjax.SMC()),
        (cesjax.RandomFeatures(64), cesjax.HMC()),
        (cesjax.NeuralNetwork(steps=200), cesjax.NUTS()),
        (cesjax.InformedSubspace(cesjax.NeuralEnsemble(steps=200), 2), cesjax.PCN("ensemble")),
    ],
    ids=lambda method: type(method).__name__,
)
def test_every_method_works_in_float32_as_an_argument_of_jit(regressor, sampler, key):
    problem = problem_of(np.sinh(Y), jnp.sinh, noise_sd=0.02)
    posterior = jax.jit(stages)(key, problem, regressor, sampler)[1]
    grid = np.linspace(-2, 2, 4001)[:, None]
    weights = np.exp(-(((np.sinh(grid) - np.sinh(Y)) / 0.02) ** 2 + grid**2) / 2)
    mean = np.average(grid + 0 * Y, 0, weights)
    assert_is_the_posterior(
        posterior.samples, mean, np.average((grid - mean) ** 2, 0, weights) ** 0.5
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        cesjax.likelihoods.StudentT(4.0, cesjax.Gamma(2.0, 0.5)),
        cesjax.likelihoods.NegativeBinomial(0.01),
    ],
    ids=lambda model: type(model).__name__,
)
def test_other_likelihoods_agree_with_plain_calls(model, key):
    def draws(y):
        problem = cesjax.Problem(lambda p: 30 * jnp.exp(p / 2), PRIOR, y, likelihood=model)
        return stages(key, problem, thin=5)[1].latent[..., :2]

    y = np.array([[20.0, 41], [22, 40], [19, 43], [21, 42]])
    plain = draws(y).reshape(-1, 2)
    assert_is_the_posterior(jax.jit(draws)(y), plain.mean(axis=0), plain.std(axis=0))
