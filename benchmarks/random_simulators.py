"""Simulators whose own randomness is the noise.

Each reference is approximate Bayesian computation on the simulator itself. Of many runs from the
prior, the nearest to the data are kept, and moved along a regression (Beaumont et al., 2002).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import cesjax
from benchmarks.cases import Case
from benchmarks.resuming import kept_reference
from cesjax.models import lorenz63

_AT_ONCE, _KEPT = 20_000, 2000


class Model(NamedTuple):
    simulator: Callable  # of a vector of parameters, and a key
    low: list[float]  # of the uniform prior
    high: list[float]
    truth: list[float]
    y: list[float] | None = None  # by default, one run at the truth
    runs: int = 2_000_000  # for the reference


def ma2(theta: jax.Array, key: jax.Array) -> jax.Array:
    """Three autocovariances of a moving average."""
    noise = jax.random.normal(key, (104,))
    series = noise[2:] + theta[0] * noise[1:-1] + theta[1] * noise[:-2]
    return jnp.stack([series[:100] @ series[lag : lag + 100] for lag in range(3)]) / 100


def g_and_k(theta: jax.Array, key: jax.Array) -> jax.Array:
    """Robust measures of location, spread, skew and kurtosis, from the octiles of 400 values."""
    gaps = jnp.cumsum(jax.random.gamma(key, 50.0, (8,)))  # as order statistics have
    z = jax.scipy.special.ndtri(gaps[:7] / gaps[7])
    a, b, g, k = theta
    q = a + b * (1 + 0.8 * jnp.tanh(g * z / 2)) * (1 + z**2) ** k * z
    spread = q[5] - q[1]
    shape = jnp.array([q[5] + q[1] - 2 * q[3], q[6] - q[4] + q[2] - q[0]]) / spread
    return jnp.append(jnp.array([q[3], spread]), shape)


def queue(theta: jax.Array, key: jax.Array) -> jax.Array:
    """Quantiles of the times between 50 departures from an M/G/1 queue. The least has an edge."""
    service, waits = jax.random.uniform(key, (2, 50))
    arrivals = jnp.cumsum(-jnp.log1p(-waits) / theta[2])

    def serve(last: jax.Array, customer: jax.Array) -> tuple[jax.Array, jax.Array]:
        gap = theta[0] + theta[1] * customer[0] + jnp.maximum(customer[1] - last, 0)
        return last + gap, gap

    gaps = jax.lax.scan(serve, 0.0, jnp.stack([service, arrivals], axis=1))[1]
    return jnp.array([gaps.min(), jnp.median(gaps), gaps.mean(), gaps.max()])


def outbreak(theta: jax.Array, key: jax.Array) -> jax.Array:
    """The size, peak and mean day of an epidemic among 500 people. It often dies out at once."""

    def day(state: jax.Array, shocks: jax.Array) -> tuple[jax.Array, jax.Array]:
        chances = 1 - jnp.exp(-jnp.array([theta[0] * state[1] / 500, theta[1]]))
        means = state * chances
        new, ended = jnp.clip(jnp.round(means + jnp.sqrt(means * (1 - chances)) * shocks), 0, state)
        return state + jnp.array([-new, new - ended]), state[1]

    end, ill = jax.lax.scan(day, jnp.array([499.0, 1.0]), jax.random.normal(key, (60, 2)))
    return jnp.array([500 - end[0], ill.max(), ill @ jnp.arange(60) / ill.sum()])


def two_moons(theta: jax.Array, key: jax.Array) -> jax.Array:
    """Of Greenberg et al. (2019). The outputs lie on a thin half circle."""
    angle, radius = jax.random.split(key)
    angle = jax.random.uniform(angle, minval=-np.pi / 2, maxval=np.pi / 2)
    radius = 0.1 + 0.01 * jax.random.normal(radius)
    moon = radius * jnp.array([jnp.cos(angle), jnp.sin(angle)]) + jnp.array([0.25, 0])
    return moon + jnp.array([-abs(theta.sum()), theta[1] - theta[0]]) / 2**0.5


def chaos(theta: jax.Array, key: jax.Array) -> jax.Array:
    """Nine moments of Lorenz '63, averaged over one window."""
    model = lorenz63.Lorenz63()
    return model({"r": theta[0], "b": theta[1]}, model.initial_state(key))[0]


MODELS = {
    "ma2": Model(ma2, [-2, -1], [2, 1], [0.6, 0.2], [1.486, 0.860, 0.302]),
    "lorenz63": Model(chaos, [20, 1.5], [40, 4], [28, 8 / 3], runs=300_000),
    "g_and_k": Model(g_and_k, [0, 0, 0, 0], [6, 4, 4, 2], [3, 1, 1, 0.5], runs=4_000_000),
    "queue": Model(queue, [0, 0, 0.01], [10, 10, 1 / 3], [1, 4, 0.2]),
    "outbreak": Model(outbreak, [0.1, 0.05], [1.5, 0.6], [0.6, 0.25], [420, 110, 20]),
    "two_moons": Model(two_moons, [-1, -1], [1, 1], [0.3, 0.2], [0, 0]),
}


def problem_of(model: Model) -> cesjax.Problem:
    y = model.y or model.simulator(jnp.array(model.truth), jax.random.key(1))
    prior = cesjax.Uniform(model.low, model.high)
    return cesjax.Problem(model.simulator, prior, y, likelihood=cesjax.likelihoods.Synthetic())


def reference(model: Model) -> np.ndarray:
    """A second pass draws from a box about the first, in which the prior is still uniform."""
    random, y = np.random.default_rng(0), problem_of(model).y
    simulate, low, high = jax.jit(jax.vmap(model.simulator)), model.low, model.high
    for runs in (model.runs // 4, model.runs):
        theta = random.uniform(low, high, (runs // _AT_ONCE, _AT_ONCE, len(low)))
        keys = jax.random.split(jax.random.key(runs), theta.shape[:2])
        gaps, theta = np.vstack(list(map(simulate, theta, keys))) - y, np.vstack(theta)
        whiten, count = np.diag(1 / np.median(abs(gaps), axis=0)), len(gaps)
        while count > _KEPT:  # each halving measures distances by the spread of what is left
            count = max(count // 2, _KEPT)
            rows = np.argsort(np.sum((gaps @ whiten) ** 2, axis=1))[:count]
            gaps, theta = gaps[rows], theta[rows]
            whiten = np.linalg.inv(np.linalg.cholesky(np.cov(gaps.T))).T
        slopes = np.linalg.lstsq(gaps - gaps.mean(axis=0), theta - theta.mean(axis=0))[0]
        draws = theta - gaps @ slopes
        low = np.maximum(draws.min(axis=0) - draws.std(axis=0), model.low)
        high = np.minimum(draws.max(axis=0) + draws.std(axis=0), model.high)
    return draws


def case_of(name: str) -> Case:
    draws = kept_reference(f"{name}, reference", reference, MODELS[name])
    return Case(problem_of(MODELS[name]), np.array(draws))
