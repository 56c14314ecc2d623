"""A Kalman step, a fit and a sampler, and then all three under `vmap`, each beside a peer."""

import functools
from collections.abc import Callable

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import optax
import tinygp
from blackjax.util import run_inference_algorithm
from jax import Array
from jax.sharding import Mesh, PartitionSpec

import cesjax
from benchmarks import decay
from benchmarks.gpu.timing import Work, same_means, within
from cesjax._base.precision import precision
from cesjax.models import darcy

PARAMETERS = 10
_SEARCH_RUNS, _SEARCH_STEPS = 256, 30  # the peer's hyperparameters come from as few runs as ours
_HELD_OUT, _EMULATED_RUNS = 256, 512
_WALK_STEPS = 256
_NUTS_WARMUP, _NUTS_DRAWS = 100, 400  # about as many effective draws as the stages give


def eks_step(members: int, devices: list[jax.Device], dtype: str, outputs: int) -> Work:
    random, method = np.random.default_rng(0), cesjax.EKS()
    ensemble = random.standard_normal((members, PARAMETERS), dtype)
    residuals = np.tanh(ensemble @ random.standard_normal((PARAMETERS, outputs), dtype)) - 0.5

    def step(ensemble: Array, residuals: Array) -> Array:
        return method.step(jax.random.key(0), method.init(ensemble), residuals)[0].ensemble

    def gram(ensemble: Array, r: Array) -> Array:
        return r @ r.T if members <= outputs else r.T @ r

    def agreement(ours: np.ndarray, other: np.ndarray) -> str:
        if other.shape != ours.shape:  # the peer does only a part of the step
            return ""
        return within(np.abs(ours - other).max(), 1e4 * np.finfo(dtype).eps, "prior sd")

    return Work(step, {"the Gram product": gram}, (ensemble, residuals), agreement)


@functools.cache
def _darcy_runs(count: int) -> tuple[cesjax.Problem, np.ndarray, np.ndarray]:
    """The paper's problem, and runs that are spread as its posterior is. The CPU makes them."""
    with jax.default_device(jax.devices("cpu")[0]):
        problem, _, model = darcy.example(jax.random.key(0))
        method = cesjax.EKS(max_step=0.25)
        ensemble = cesjax.calibrate(jax.random.key(1), problem, method, members=128).ensemble
        random = np.random.default_rng(0)
        theta = random.multivariate_normal(ensemble.mean(axis=0), np.cov(ensemble.T), count)
        with precision(True):
            return problem, theta, np.asarray(jax.jit(jax.vmap(model))(theta))


def gp_fit(runs: int, devices: list[jax.Device], dtype: str, most: int) -> Work:
    """One kernel for Darcy's 50 outputs, with its errors at held-out runs in noise sd."""
    problem, theta, outputs = _darcy_runs(most + _HELD_OUT)
    new, truth, noise_sd = theta[most:], outputs[most:], 0.005

    def ours(theta: Array, outputs: Array) -> Array:
        training = cesjax.Runs.from_arrays(problem, theta, outputs)
        emulator = cesjax.emulate(jax.random.key(0), problem, training)
        return (jax.vmap(emulator.predict)(new).mean - truth) / noise_sd

    def by_tinygp(theta: Array, outputs: Array) -> Array:
        x, new_x = ((z - theta.mean(axis=0)) / theta.std(axis=0) for z in (theta, new))
        y = (outputs - outputs.mean(axis=0)) / outputs.std(axis=0)

        def process(logs: Array, x: Array) -> tinygp.GaussianProcess:
            kernel = tinygp.transforms.Linear(jnp.exp(-logs[2:]), tinygp.kernels.ExpSquared())
            nugget = jnp.exp(logs[1]) + runs * np.finfo(dtype).eps
            return tinygp.GaussianProcess(
                jnp.exp(logs[0]) * kernel, x, diag=jnp.exp(logs[0]) * nugget
            )

        def loss(logs: Array) -> Array:
            searched = process(logs, x[:_SEARCH_RUNS])
            return -jax.vmap(searched.log_probability, 1)(y[:_SEARCH_RUNS]).mean()

        def step(_: int, carry: tuple) -> tuple:
            logs, state = carry
            value, slope = optax.value_and_grad_from_state(loss)(logs, state=state)
            change, state = lbfgs.update(slope, state, logs, value=value, grad=slope, value_fn=loss)
            return logs + change, state

        lbfgs, first = optax.lbfgs(), jnp.array([0.0, -5.0] + [1.5] * PARAMETERS)
        best = process(jax.lax.fori_loop(0, _SEARCH_STEPS, step, (first, lbfgs.init(first)))[0], x)
        mean = jax.vmap(lambda column: best.predict(column, new_x), 1, 1)(y)
        return (outputs.mean(axis=0) + outputs.std(axis=0) * mean - truth) / noise_sd

    def agreement(ours: np.ndarray, other: np.ndarray) -> str:
        errors = [np.sqrt(np.mean(x**2)) for x in (ours, other)]
        within(np.max(errors), 0.5, "noise sd")  # a larger error would widen a posterior by 12%
        return f"errors of {errors[0]:.2g} and {errors[1]:.2g} noise sd"

    arguments = theta[:runs].astype(dtype), outputs[:runs].astype(dtype)
    return Work(ours, {"tinygp with optax": by_tinygp}, arguments, agreement)


@functools.cache
def _emulated_darcy(most: int) -> tuple[object, np.ndarray]:
    problem, theta, outputs = _darcy_runs(most + _HELD_OUT)
    with jax.default_device(jax.devices("cpu")[0]):
        runs = cesjax.Runs.from_arrays(problem, theta, outputs)[:_EMULATED_RUNS]
        emulator = cesjax.emulate(jax.random.key(0), problem, runs)
        return cesjax.log_density(problem, emulator), runs.latent


def random_walk(chains: int, devices: list[jax.Device], dtype: str, most: int) -> Work:
    """Both sides keep every step, with one proposal and no warm-up."""
    (density, ensemble), step_size = _emulated_darcy(most), 2.38 / PARAMETERS**0.5

    def ours(key: Array, ensemble: Array) -> Array:
        with cesjax.on_devices(devices):
            method = cesjax.RandomWalk(step_size, adapt=False, warmup=0)
            return method.run(key, density, ensemble, chains=chains, draws=_WALK_STEPS).positions

    def by_blackjax(key: Array, ensemble: Array) -> Array:
        factor = step_size * jnp.linalg.cholesky(jnp.cov(ensemble.T))
        walk = blackjax.additive_step_random_walk.normal_random_walk(density, factor)

        def chain(key: Array, start: Array) -> Array:
            return run_inference_algorithm(
                key, walk, _WALK_STEPS, initial_position=start, transform=lambda x, _: x.position
            )[1]

        starts = ensemble[np.arange(chains) % len(ensemble)]
        return jax.vmap(chain)(jax.random.split(key, chains), starts)

    def agreement(*both: np.ndarray) -> str:
        # Chains beyond the ensemble's number share their starts, and are not independent.
        paths = [(x[: len(ensemble)] - ensemble.mean(0)) / ensemble.std(0) for x in both]
        moments = [np.dstack([x[:, 1:], x[:, 1:] ** 2, np.diff(x, axis=1) ** 2]) for x in paths]
        return same_means(*(x.mean(axis=1) for x in moments))

    arguments = jax.random.key(0), ensemble.astype(dtype)
    return Work(ours, {"blackjax's loop": by_blackjax}, arguments, agreement)


def _by_nuts(key: Array, y: Array) -> Array:
    density, keys = functools.partial(decay.log_density, y=y, xp=jnp), jax.random.split(key)
    # The chains wait for the deepest tree, and two parameters need no deep one.
    warmup = blackjax.window_adaptation(blackjax.nuts, density, False, max_num_doublings=4)
    (state, settings), _ = warmup.run(keys[0], jnp.zeros(2), _NUTS_WARMUP)
    nuts = blackjax.nuts(density, **settings)
    _, u = run_inference_algorithm(
        keys[1], nuts, _NUTS_DRAWS, initial_state=state, transform=lambda x, _: x.position
    )
    return jnp.exp(decay.MEAN + decay.SD * u)


def posteriors(count: int, devices: list[jax.Device], dtype: str, by_run: bool = False) -> Work:
    """The mean and sd of each posterior of `decay`, by the stages or by `run`."""

    def for_each(draws_of: Callable[..., Array]) -> Callable[..., Array]:
        def moments(seed: Array, y: Array) -> Array:
            draws = draws_of(jax.random.key(seed), y)
            return jnp.stack([draws.mean(axis=0), draws.std(axis=0)])

        if len(devices) == 1:
            return jax.vmap(moments)
        mesh, split = Mesh(np.array(devices), "sets"), PartitionSpec("sets")
        return jax.shard_map(
            jax.vmap(moments), mesh=mesh, in_specs=split, out_specs=split, check_vma=False
        )

    def agreement(ours: np.ndarray, other: np.ndarray) -> str:
        gaps = (ours[: len(other)] - other) / other[:, 1:]
        # Each side has about 400 effective draws, so sampling alone gives 0.07.
        return within(np.sqrt(np.mean(gaps**2)), 0.12, "posterior sd")

    arguments = np.arange(count, dtype=np.int32), decay.data_sets(10_000)[:count].astype(dtype)
    if by_run:
        ours = for_each(lambda key, y: decay.by_run(key, y).samples.reshape(-1, 2))
        return Work(ours, {}, arguments, agreement)
    return Work(for_each(decay.by_stages), {"NUTS": for_each(_by_nuts)}, arguments, agreement)
