"""Many parameters, many outputs and many runs: python -m benchmarks.large"""

import argparse
import functools
import multiprocessing
import os
import resource
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import tinygp

import cesjax
from benchmarks import high_dimension, scorecard
from benchmarks.catalogue import KEY
from benchmarks.resuming import parse_and_resume, rows_of
from benchmarks.scoring import draws_of, score
from benchmarks.tables import print_table

saved = rows_of("large")


def _peak_memory(name: str) -> float:
    _settle()
    scorecard.measure(name, 0)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _in_new_process(function: Callable, *arguments: object) -> object:
    """So that the peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def memory() -> None:
    titles, peaks = [x[0] for x in high_dimension.LARGE.values()], []
    for name, title in zip(high_dimension.LARGE, titles):
        peaks.append(saved(f"{title}, memory", _in_new_process, _peak_memory, name))
    print_table("memory", ["", *titles], [["peak GB", *(f"{x / 1e6:.1f}" for x in peaks)]])


def runs() -> None:
    """Noisy runs from the prior of a curved model. Each size is timed again once it is compiled."""
    random = np.random.default_rng(0)
    matrix = random.normal(0, 0.4, (4, 12))
    y = np.tanh(random.standard_normal(4) @ matrix) + 0.2 * random.standard_normal(12)
    problem = cesjax.Problem(None, cesjax.Normal(np.zeros(4), 1), y, noise_sd=0.2)
    prior = random.standard_normal((4_000_000, 4))
    weights = np.exp(-np.sum((np.tanh(prior @ matrix) - y) ** 2, axis=1) / 0.08)
    reference, rows = random.choice(prior, 20_000, p=weights / weights.sum()), []

    def row(count: int, made: np.ndarray) -> list[object]:
        seconds = []
        for _ in range(2):
            start = time.perf_counter()
            result = cesjax.from_runs(KEY, problem, prior[:count], made, outputs_sd=0.2)
            seconds.append(f"{time.perf_counter() - start:.1f}")
        error = str(score(draws_of(result), reference))
        return [count, *seconds, f"`{result.methods['emulator']}`", error, result.check.grade]

    for count in (5_000, 50_000):
        made = np.tanh(prior[:count] @ matrix) + 0.2 * random.standard_normal((count, 12))
        rows.append(saved(f"runs, {count}", row, count, made))
    header = ["runs", "first call, s", "second, s", "emulator", "error", "grade"]
    print_table("many_runs", header, rows)


def ishigami() -> None:
    def simulator(x: jax.Array) -> jax.Array:
        return jnp.sin(x[0]) * (1 + 0.1 * x[2] ** 4) + 7 * jnp.sin(x[1]) ** 2

    first, second, joint = (1 + np.pi**4 / 50) ** 2 / 2, 49 / 8, 8 * np.pi**8 / 22500
    exact = np.array([first, second, 0, first + joint, second, joint]) / (first + second + joint)
    problem = cesjax.Problem(simulator, cesjax.Uniform(-np.pi * np.ones(3), np.pi), [0], noise_sd=1)

    def row(seed: int) -> list[object]:
        key = jax.random.key(seed)
        made = cesjax.calibrate(key, problem, members=300, iterations=1).runs
        indices = cesjax.sobol_indices(key, cesjax.emulate(key, problem, made))
        error = np.abs(np.append(indices.first_order, indices.total) - exact).max()
        return [seed, f"{error:.4f}", f"{indices.unresolved[0]:.1e}"]

    rows = [saved(f"ishigami, seed {seed}", row, seed) for seed in range(5)]
    errors = [[float(x) for x in row[1:]] for row in rows]
    worst = [f"{x:.1g}" for x in np.max(errors, axis=0)]
    print_table("ishigami", ["worst error of six indices", "greatest `unresolved`"], [worst])


def _with_names(named: bool, work: str, count: int = 3000) -> tuple[float, float]:
    """Seconds and peak GB, from making the prior on. The simulator reads every parameter."""
    os.environ["CESJAX_CACHE"] = "off"
    matrix, xp = np.random.default_rng(0).standard_normal((10, count)), jnp if "JAX" in work else np
    calibrate, campaign = cesjax.calibrate, cesjax.Campaign  # importing them is not timed
    start, centres = time.perf_counter(), np.linspace(0, 1, count)
    if named:
        prior = {f"k{i}": cesjax.LogNormal(centre, 0.3) for i, centre in enumerate(centres)}
    else:
        prior = cesjax.LogNormal(centres, 0.3)

    def simulator(p: object) -> object:
        return matrix @ (xp.array(list(p.values())) if named else p)

    wrapped = simulator if xp is jnp else cesjax.external(simulator)
    problem = cesjax.Problem(wrapped, prior, np.ones(10), noise_sd=1)
    if "calibrate" in work:
        calibrate(KEY, problem, cesjax.EKI())
    else:
        campaign(KEY, problem, budget=3100).ask()
    return time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def names() -> None:
    """3,000 scalar priors against one vector of them, each in a new process."""

    def row(work: str) -> list[str]:
        vector, named = (_in_new_process(_with_names, x, work) for x in (False, True))
        return [work, *(f"{x:.1f}" for x in (vector[0], named[0], named[0] / vector[0], named[1]))]

    works = "calibrate, JAX simulator", "calibrate, external simulator", "ask for 3,100 runs"
    header = ["work", "vector, s", "names, s", "ratio", "peak GB"]
    print_table("names", header, [saved(f"names, {work}", row, work) for work in works])


def _series(noise: str, outputs: int = 20_000) -> tuple[cesjax.Problem, np.ndarray]:
    """A damped wave on a slope, with the noise that its likelihood states; and the truth."""
    times, random = np.linspace(0, 3, outputs), np.random.default_rng(0)
    prior = cesjax.Normal([1, 0.5, 3, 0, 0], [0.3, 0.15, 0.4, 0.5, 0.3])

    def simulator(x: jax.Array) -> jax.Array:
        return x[0] * jnp.exp(-x[1] * times) * jnp.sin(x[2] * times + x[3]) + x[4] * times

    truth = random.normal(prior.mean, prior.sd)
    y = simulator(truth) + 0.5 * random.standard_normal(outputs)
    if noise == "white":
        return cesjax.Problem(simulator, prior, y, noise_sd=0.5), truth
    y += tinygp.GaussianProcess(0.1**2 * tinygp.kernels.quasisep.Matern32(0.02), times).sample(KEY)
    sd, length = (cesjax.LogNormal(np.log(x), 1) if noise == "unknown" else x for x in (0.1, 0.02))
    likelihood = cesjax.likelihoods.Correlated(times, sd, length, 0.5)
    return cesjax.Problem(simulator, prior, y, likelihood=likelihood), truth


def _field(rows: int = 400, columns: int = 250) -> tuple[cesjax.Problem, np.ndarray]:
    """A rough field, whose outputs bend its averages over 40 blocks; and the truth."""
    cells = np.stack(np.mgrid[:rows, :columns], axis=-1) / rows
    field, random = cesjax.GaussianField(cells, tinygp.kernels.Exp(0.25)), np.random.default_rng(0)

    def simulator(values: jax.Array) -> jax.Array:
        averages = values.reshape(8, -1, 5, columns // 5).mean(axis=(1, 3)).ravel()
        return averages + 0.1 * averages**2

    truth = np.asarray(field.from_normal(random.standard_normal(field.shape)))
    y = simulator(truth) + 0.1 * random.standard_normal(40)
    return cesjax.Problem(simulator, field, y, noise_sd=0.1), truth


WHOLE = {
    "20,000 outputs, white noise": functools.partial(_series, "white"),
    "the same, `Correlated`": functools.partial(_series, "known"),
    "the same, with its sd and length unknown": functools.partial(_series, "unknown"),
    "a field of 100,000 cells": _field,
}


def _whole(name: str) -> list[object]:
    os.environ["CESJAX_CACHE"] = "off"
    _settle()
    (problem, truth), start = WHOLE[name](), time.perf_counter()
    result = cesjax.run(KEY, problem, budget=400)
    str(result)
    seconds, draws = time.perf_counter() - start, result.samples
    draws = draws if truth.ndim == 2 or not isinstance(draws, dict) else draws["theta"]
    errors = (draws.mean(axis=(0, 1)) - truth) / draws.std(axis=(0, 1))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    figures = f"{seconds:.0f}", f"{peak:.1f}", f"{np.sqrt(np.mean(errors**2)):.2f}"
    return [name, result.n_runs, result.check.grade, *figures]


def whole() -> None:
    """Whole inferences, each in a new process without a cache, up to the printed result."""
    rows = [saved(f"whole, {name}", _in_new_process, _whole, name) for name in WHOLE]
    header = ["problem", "runs", "grade", "seconds", "peak GB", "truth's rms distance, in sd"]
    print_table("whole_large", header, rows)


PARTS = {x.__name__: x for x in (names, memory, whole, runs, ishigami)}


def _settle() -> None:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", cesjax.CheckWarning)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=PARTS, nargs="+", default=PARTS)
    names = parse_and_resume(parser, cases=False).only
    _settle()
    for name in names:  # those with children first, since a child inherits this peak memory
        PARTS[name]()


if __name__ == "__main__":
    main()
