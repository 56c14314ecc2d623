"""A small problem with many data sets: the amplitude and rate of a decay, from eight values."""

import jax
import jax.numpy as jnp
import numpy as np

import cesjax

TIMES, NOISE = np.linspace(0, 3, 8), 0.05
MEAN, SD = np.array([0.0, 0.0]), np.array([0.3, 0.4])  # of the logarithms


def model(theta: np.ndarray, xp: object = np) -> np.ndarray:
    return theta[..., :1] * xp.exp(-theta[..., 1:] * TIMES)


def truths_and_data(count: int) -> tuple[np.ndarray, np.ndarray]:
    random = np.random.default_rng(0)
    data = model(truths := np.exp(random.normal(MEAN, SD, (count, 2))))
    return truths, data + NOISE * random.standard_normal(data.shape)


def data_sets(count: int) -> np.ndarray:
    return truths_and_data(count)[1]


def log_density(u: np.ndarray, y: np.ndarray, xp: object = np) -> np.ndarray:
    """The true posterior of the standardised logarithms."""
    misfit = xp.sum((model(xp.exp(MEAN + SD * u), xp) - y) ** 2, axis=-1) / NOISE**2
    return -(misfit + xp.sum(u**2, axis=-1)) / 2


def by_run(key: jax.Array, y: jax.Array) -> cesjax.Result:
    prior = cesjax.LogNormal(MEAN, SD)
    problem = cesjax.Problem(lambda theta: model(theta, jnp), prior, y, noise_sd=NOISE)
    return cesjax.run(key, problem, budget=96)


def by_stages(key: jax.Array, y: jax.Array) -> jax.Array:
    """Draws of the parameters, by calibrating, emulating and sampling."""
    prior, keys = cesjax.LogNormal(MEAN, SD), jax.random.split(key, 3)
    problem = cesjax.Problem(lambda theta: model(theta, jnp), prior, y, noise_sd=NOISE)
    calibration = cesjax.calibrate(keys[0], problem, cesjax.GNKI(), members=24, iterations=10)
    emulator = cesjax.emulate(keys[1], problem, calibration.runs.last())
    # GNKI's ensemble is about the posterior, so the best step for a Gaussian needs no warm-up.
    sampler, ensemble = cesjax.RandomWalk(1.7, adapt=False, warmup=0), calibration.ensemble
    return cesjax.sample(
        keys[2], problem, emulator, sampler, ensemble=ensemble, chains=8, draws=400, thin=1
    ).samples.reshape(-1, 2)
