"""`cesjax demo`: one of the paper's problems, with the posterior beside the truth."""

import functools
import sys
from argparse import Namespace
from collections.abc import Callable

import jax

from cesjax.adaptive.run import run
from cesjax.cli.recipes import RECIPES
from cesjax.models import Example, darcy, linear, lorenz63, lorenz96

DEMOS: dict[str, Callable[..., Example]] = {
    "linear": linear.example,
    "darcy": darcy.example,
    "lorenz63": lorenz63.example,
    "lorenz96": functools.partial(lorenz96.example, snapshots=0.1),
}
# A simulator as noisy as its data needs hundreds of runs, so these average for longer than theirs.
_QUICK = DEMOS | {
    "lorenz63": functools.partial(lorenz63.example, longer=30),
    "lorenz96": functools.partial(lorenz96.example, window=3.0, windows=63, longer=10),
}


def demo(options: Namespace) -> int:
    name, paper = options.name, options.paper
    data_key, key = jax.random.split(jax.random.key(options.seed))
    print(f"Making synthetic data for {name}.", file=sys.stderr)
    problem, truth, _ = (DEMOS if paper else _QUICK)[name](data_key)
    if paper:
        recipe = RECIPES[name]
        calibration = recipe.calibrate(key, problem, progress=True)
        print("Emulating, then sampling.", file=sys.stderr)
        emulator = recipe.emulate(key, problem, calibration)
        print(recipe.sample(key, problem, emulator, calibration).table(truth))
        print(f"\n{len(calibration.runs)} runs in {len(calibration.step_sizes)} batches.")
        return 0
    budget = 128 if name == "lorenz96" else 500  # to pass its check, that one needs minutes more
    print(run(key, problem, budget, progress=True).table(truth))
    return 0
