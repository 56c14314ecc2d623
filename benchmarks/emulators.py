"""Each emulator on the same runs, scored on fresh ones: python -m benchmarks.emulators"""

import argparse
from collections.abc import Callable

import jax
import numpy as np

import cesjax
from benchmarks.resuming import parse_and_resume, rows_of
from benchmarks.tables import print_table

saved = rows_of("emulators")
METHODS = [
    "GaussianProcess",
    "RandomFeatures",
    "NeuralNetwork",
    "NeuralEnsemble",
    "InformedSubspace",
]
SEEDS, OUTPUTS, HELD_OUT = range(3), 10, 500
# The parameters, the directions that matter, the runs, and the map from those directions.
PROBLEMS: dict[str, tuple[int, int, int, Callable[[np.ndarray], np.ndarray]]] = {
    "smooth, p = 4, 200 runs": (4, 4, 200, np.tanh),
    "kinks and a jump, p = 4, 400 runs": (4, 4, 400, lambda z: abs(z) + (z[:, :1] > 0)),
    "4 directions, p = 100, 400 runs": (100, 4, 400, np.tanh),
    "10 directions, p = 15, 1,000 runs": (15, 10, 1000, np.tanh),
}


def error(name: str, method: str, seed: int) -> float:
    """The root mean square error on held-out draws from the prior, over the outputs' sd."""
    (size, directions, count, bend), random = PROBLEMS[name], np.random.default_rng(seed)
    inner = random.standard_normal((size, directions)) / size**0.5
    outer = random.standard_normal((directions, OUTPUTS)) / directions**0.5
    outputs = bend((x := random.standard_normal((count + HELD_OUT, size))) @ inner @ outer)
    problem = cesjax.Problem(None, cesjax.Normal(np.zeros(size), 1), outputs[0], noise_sd=0.1)
    runs = cesjax.Runs.from_arrays(problem, x[:count], outputs[:count])
    emulator = cesjax.emulate(jax.random.key(seed), problem, runs, getattr(cesjax, method)())
    errors = jax.vmap(emulator.predict)(x[count:]).mean - outputs[count:]
    return float(np.sqrt(np.mean(errors**2) / outputs.var(axis=0).mean()))


def main() -> None:
    parse_and_resume(argparse.ArgumentParser(description=__doc__), cases=False)
    jax.config.update("jax_enable_x64", True)

    def median(name: str, method: str) -> str:
        errors = [saved(f"{name}, {method}, seed {x}", error, name, method, x) for x in SEEDS]
        return f"{np.median(errors):.2g}"

    rows = [[name, *(median(name, method) for method in METHODS)] for name in PROBLEMS]
    print_table("emulators", ["problem", *(f"`{x}`" for x in METHODS)], rows)


if __name__ == "__main__":
    main()
