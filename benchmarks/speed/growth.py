"""Time and memory at a usual size and at ten times it. Each size gets a process of its own."""

import multiprocessing
import resource
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import jax
import numpy as np
import tinygp
from scipy.spatial.distance import cdist

import cesjax
from benchmarks.resuming import rows_of
from benchmarks.speed.timing import in_precision, measure
from benchmarks.tables import print_table
from cesjax._base.precision import in_float64
from cesjax.adaptive.design import Schedule
from cesjax.adaptive.log import Memory
from cesjax.adaptive.plain import kernel_method, plain_round, prepared
from cesjax.kalman import Calibrator
from cesjax.models.lorenz96 import Lorenz96

saved = rows_of("speed")
Work = Callable[[], object]


def _step(method: Calibrator, members: int = 100, parameters: int = 10, outputs: int = 50) -> Work:
    random, step = np.random.default_rng(0), jax.jit(method.step)
    state = method.init(random.standard_normal((members, parameters)))
    residuals = jax.device_put(random.standard_normal((members, outputs)))
    return partial(step, jax.random.key(0), state, residuals)


def smooth_runs(count: int, size: int = 5, width: int = 20) -> tuple[cesjax.Problem, cesjax.Runs]:
    random = np.random.default_rng(0)
    latent = random.standard_normal((count, size))
    outputs = np.tanh(latent @ random.normal(0, 0.7 / size**0.5, (size, width)))
    problem = cesjax.Problem(None, cesjax.Normal(np.zeros(size), 1), outputs[0], noise_sd=0.1)
    return problem, cesjax.Runs.from_arrays(problem, latent, outputs)


def _round(runs: int = 300, parameters: int = 5, outputs: int = 100) -> Work:
    return _emulating(*smooth_runs(runs, parameters, outputs))


def _field_round(cells: int, runs: int = 300) -> Work:
    """A round for a field on a square grid, whose outputs bend 36 of its local averages."""
    random, side = np.random.default_rng(0), round(cells**0.5)
    points = np.moveaxis(np.indices((side, side)), 0, -1).reshape(-1, 2) / side
    field = cesjax.GaussianField(points, tinygp.kernels.Exp(0.25))
    problem = cesjax.Problem(None, field, np.zeros(36), noise_sd=0.1)
    values = problem.prior.physical_values(random.standard_normal((runs, len(points))))
    weights = np.exp(-cdist(points, random.random((36, 2))) / 0.1)
    outputs = np.tanh(values @ weights / weights.sum(axis=0))
    return _emulating(problem, cesjax.Runs.from_arrays(problem, values, outputs))


def _emulating(problem: cesjax.Problem, runs: cesjax.Runs) -> Work:
    @in_float64  # as `run` does, whatever the setting
    def one_round() -> object:
        given, schedule = prepared(problem, runs), Schedule.of(problem.prior.size, 10_000, None)
        methods = cesjax.CES().calibrator, kernel_method(problem)
        return plain_round(jax.random.key(0), given, Memory(), *methods, schedule)[0].points

    return one_round


def _stage(stage: Callable) -> Callable:
    return in_precision("float64" if jax.config.jax_enable_x64 else "float32", stage)


def _fit(runs: int) -> Work:
    return partial(_stage(cesjax.emulate), jax.random.key(0), *smooth_runs(runs))


def _sample(draws: int) -> Work:
    key, (problem, runs) = jax.random.key(0), smooth_runs(200)
    emulator = cesjax.emulate(key, problem, runs)
    sample = _stage(partial(cesjax.sample, ensemble=runs.parameters, draws=draws))
    return partial(sample, key, problem, emulator)


def _average(window: int) -> Work:
    model, truth = Lorenz96(window=window, spin_up=0), {"h": 1.0, "F": 10.0, "c": 10.0, "b": 10.0}
    averages = jax.jit(jax.vmap(lambda key: model(truth, model.initial_state(key))[0]))
    return partial(averages, jax.random.split(jax.random.key(0), 32))


# What grows, the work, the name of its size, and the usual size.
_ROWS = [
    ("a round, runs (p = 5, d = 100)", _round, "runs", 300),
    ("a round, p (300 runs)", _round, "parameters", 5),
    ("a round, p of a field (300 runs)", _field_round, "cells", 10_000),
    ("a round, d", _round, "outputs", 100),
    ("EKI step, J (p = 10, d = 50)", partial(_step, cesjax.EKI()), "members", 10_000),
    ("EKS step, J", partial(_step, cesjax.EKS()), "members", 10_000),
    ("EKI step, d (J = 100)", partial(_step, cesjax.EKI()), "outputs", 100_000),
    ("EKS step, d", partial(_step, cesjax.EKS()), "outputs", 100_000),
    ("EKI step, p", partial(_step, cesjax.EKI()), "parameters", 10_000),
    ("Gaussian process fit, runs", _fit, "runs", 200),
    ("32 chains, draws of each", _sample, "draws", 1000),
    ("Lorenz '96, averaging time", _average, "window", 10),
]


def _child(build: Callable[[], Work], dtype: str) -> tuple[float, float]:
    jax.config.update("jax_enable_x64", dtype == "float64")
    seconds = measure(build()).seconds
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def print_growth(setting: str, dtype: str) -> None:
    rows, spawn = [], multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as pool:

        def in_child(build: Callable[[], Work]) -> tuple[float, float]:
            return pool.submit(_child, build, dtype).result()

        for title, build, name, usual in _ROWS:
            (short, small), (long, large) = (
                saved(f"{title}, {size}, {setting}", in_child, partial(build, **{name: size}))
                for size in (usual, 10 * usual)
            )
            sizes, times = f"{usual:,} → {10 * usual:,}", f"{short:.2g} → {long:.2g}"
            rows.append([title, sizes, times, f"{small:.1f} → {large:.1f}"])
    print_table("growth", ["work, and what grows", "size", "seconds", "peak GB"], rows)
