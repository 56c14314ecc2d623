"""No two runs share their random numbers."""

import concurrent.futures
import functools
import multiprocessing
import random
import types

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import cesjax

PRIOR, RNG = cesjax.Normal(np.zeros(2), 1), np.random.default_rng(0)


def runs_of(simulator):
    problem = cesjax.Problem(simulator, PRIOR, [0, 0], noise_sd=1)
    return cesjax.calibrate(jax.random.key(0), problem, members=6, iterations=1).runs


def step(_, x):
    return x + RNG.normal(size=2)


@pytest.mark.parametrize(
    "simulator",
    [
        lambda x: x + random.gauss(),
        lambda x: jnp.array([x[0], np.random.normal()]),
        jax.jit(lambda x: x + RNG.normal(size=2)),
        lambda x: jax.lax.fori_loop(0, 3, step, x),
        lambda x: jax.lax.cond(x[0] > 0, lambda: step(0, x), lambda: x),
        lambda x: x + jax.random.normal(jax.random.key(RNG.integers(2**30))),
        cesjax.stateful(lambda x, state: (x + state, state), lambda key: jnp.array(RNG.normal())),
    ],
)
def test_noise_that_a_trace_would_freeze_is_refused(simulator):
    for call in runs_of, lambda x: jax.jit(lambda: runs_of(x))():
        with pytest.raises(cesjax.SimulatorError, match="same draw.*key.*external"):
            call(simulator)


def test_a_fixed_random_matrix_in_a_solver_is_no_noise():
    def simulator(x):
        matrix = np.random.default_rng(0).normal(size=(2, 2))
        term = diffrax.ODETerm(lambda t, y, _: matrix @ y)
        return diffrax.diffeqsolve(term, diffrax.Euler(), 0, 1, 1.0, x).ys[0]

    runs, matrix = runs_of(simulator), np.random.default_rng(0).normal(size=(2, 2))
    np.testing.assert_allclose(runs.outputs, runs.parameters @ (np.eye(2) + matrix).T)


def test_push_gives_each_draw_its_own_noise(key):
    problem = cesjax.Problem(jnp.sinh, PRIOR, [0, 0], noise_sd=0.01)
    start = 0.01 * RNG.normal(size=(9, 2))
    posterior = cesjax.sample(key, problem, None, ensemble=start, chains=4)
    assert posterior.push(lambda x: x[0] + RNG.normal(), 400).std() == pytest.approx(1, abs=0.2)


class Model:
    def __init__(self, draw):
        self.parts = {"engine": types.SimpleNamespace(draws=[draw])}

    def __call__(self, x):
        return x + self.parts["engine"].draws[0]()


class Keyed:
    def __init__(self, key, moves):
        self.key, self.moves, self.weights = key, moves, jnp.ones(2)

    def __call__(self, x):
        self.key = jax.random.split(self.key)[0] if self.moves else self.key
        return self.weights * x + jax.random.normal(self.key)


def from_the_module():
    return RNG.normal()


def seed_alike():
    np.random.seed(0)


def from_the_global_state():
    return stats.norm.rvs()


@pytest.mark.slow
def test_generators_that_every_worker_copies_give_each_run_its_own_noise():
    frozen = stats.norm()
    frozen.random_state = np.random.RandomState(0)
    held = functools.partial(np.random.Generator.normal, np.random.default_rng(0))
    draws = held, random.Random(0).gauss, frozen.rvs, from_the_module, from_the_global_state
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(2, context, seed_alike) as pool:
        for draw in draws:
            first, again = (runs_of(cesjax.external(Model(draw), pool)) for _ in range(2))
            assert len(np.unique((first.outputs - first.parameters).round(9))) == 6
            np.testing.assert_array_equal(first.outputs, again.outputs)
        assert not runs_of(cesjax.external(Keyed(jax.random.key(0), False), pool)).failed.any()
        for key in jax.random.key(0), jax.random.PRNGKey(0):
            with pytest.raises(cesjax.SimulatorError, match="splits a JAX key"):
                runs_of(cesjax.external(Keyed(key, True), pool))
