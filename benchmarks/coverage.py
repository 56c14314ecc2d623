"""Whether intervals hold truths that are drawn from the prior: python -m benchmarks.coverage"""

import argparse
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import cesjax
from benchmarks import decay
from benchmarks.resuming import parse_and_resume, rows_of
from benchmarks.scoring import draws_of
from benchmarks.tables import print_table
from cesjax._base.precision import precision

saved = rows_of("coverage")


def coverage(counts: bool, data_sets: int = 100) -> None:
    """A damped oscillation with its parameters drawn from their prior, or counts of it."""
    times, random = np.linspace(0.2, 3, 10), np.random.default_rng(0)
    prior = {
        "amplitude": cesjax.LogNormal(0, 0.4),
        "decay": cesjax.LogNormal(-0.7, 0.5),
        "frequency": cesjax.Uniform(1, 3),
    }

    def simulator(p: dict[str, jax.Array]) -> jax.Array:
        wave = p["amplitude"] * jnp.exp(-p["decay"] * times) * jnp.cos(p["frequency"] * times)
        return 20 * jnp.exp(wave) if counts else wave

    def row(seed: int, problem: cesjax.Problem, truth: list[float]) -> tuple[np.ndarray, bool]:
        result = cesjax.run(jax.random.key(seed), problem)
        return np.mean(draws_of(result) < truth, axis=0), result.check.passed

    ranks, passed, name = [], 0, "count_coverage" if counts else "coverage"
    for seed in range(data_sets):
        truth = [random.lognormal(0, 0.4), random.lognormal(-0.7, 0.5), random.uniform(1, 3)]
        true = np.asarray(simulator(dict(zip(prior, truth))))
        y = random.poisson(true) if counts else random.normal(true, 0.05)
        noise = {"likelihood": cesjax.likelihoods.Poisson()} if counts else {"noise_sd": 0.05}
        problem = cesjax.Problem(simulator, prior, y, **noise)
        rank, passes = saved(f"{name}, seed {seed}", row, seed, problem, truth)
        ranks.append(rank)
        passed += passes
    rows = [
        [f"{level:.0%}", f"± {2 * np.sqrt(level * (1 - level) / data_sets):.0%}"]
        + [f"{share:.0%}" for share in np.mean(np.abs(np.array(ranks) - 0.5) < level / 2, axis=0)]
        for level in (0.5, 0.9)
    ]
    header = ["interval", "two standard errors", *prior, "passed"]
    print_table(name if counts else None, header, [[*row, passed] for row in rows])


def traced(data_sets: int = 1000, at_once: int = 50, plain: int = 10) -> None:
    """`run` under `vmap`, with x64 off, beside warm plain calls on the first few data sets."""
    (truths, data), keys = (
        decay.truths_and_data(data_sets),
        jax.random.split(jax.random.key(0), data_sets),
    )

    def summary(key: jax.Array, y: jax.Array, truth: jax.Array) -> tuple[jax.Array, ...]:
        result = decay.by_run(key, y)
        return result.check.passed, result.n_runs, jnp.mean(result.samples < truth, axis=(0, 1))

    def row() -> list[object]:
        program = jax.jit(lambda *x: jax.lax.map(lambda y: summary(*y), x, batch_size=at_once))
        times = [time.perf_counter()]
        compiled = program.lower(keys, data, truths).compile()
        times.append(time.perf_counter())
        passed, runs, ranks = jax.device_get(compiled(keys, data, truths))
        times.append(time.perf_counter())
        for key, y in zip(keys[: plain + 1], data):
            decay.by_run(key, y)
            times.append(time.perf_counter())
        compiling, whole, _, *warm = np.diff(times)
        holds = np.mean(abs(ranks - 0.5) < 0.45, axis=0)
        return [
            passed.mean(),
            holds,
            np.median(runs),
            compiling,
            whole / data_sets,
            np.median(warm),
        ]

    passed, holds, runs, compiling, each, warm = saved(f"traced, {data_sets}", row)
    cells = [data_sets, f"{passed:.1%}", " and ".join(f"{x:.1%}" for x in holds), int(runs)]
    header = ["data sets", "pass", "90% intervals hold", "median runs"]
    header += ["compiling, s", "each, s", "a warm plain call, s"]
    print_table("traced", header, [[*cells, f"{compiling:.0f}", f"{each:.2f}", f"{warm:.2f}"]])


PARTS = {"counts": lambda: coverage(True), "gaussian": lambda: coverage(False), "traced": traced}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=PARTS, nargs="+", default=["counts", "traced"])
    options = parse_and_resume(parser, cases=False)
    warnings.simplefilter("ignore", cesjax.CheckWarning)
    for name in options.only:
        with precision(name != "traced"):
            PARTS[name]()


if __name__ == "__main__":
    main()
