"""`cesjax demo`: one of the paper's problems, with the posterior beside the truth."""

import functools
import sys
from argparse import Namespace
from collections.abc import Callable
from typing import NamedTuple

import jax

from cesjax._base.tracing import Array
from cesjax.drivers.run import run
from cesjax.emulators import Emulator, GaussianProcess
from cesjax.kalman import EKS
from cesjax.likelihoods.problem import Problem
from cesjax.models import Example, darcy, linear, lorenz63, lorenz96
from cesjax.samplers import RandomWalk
from cesjax.stages.calibration import Calibration, calibrate
from cesjax.stages.emulation import emulate
from cesjax.stages.posterior import Posterior
from cesjax.stages.runs import Runs
from cesjax.stages.sampling import sample

_CHAINS = 20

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


class Recipe(NamedTuple):
    members: int
    iterations: int  # updates before the last ensemble, which is run too
    emulator: GaussianProcess
    misfit: str
    steps: int  # of all the chains together
    decorrelate: str = "none"
    every: int | None = None  # train on every k-th iteration, or else on the last
    method: EKS = EKS(max_step=0.25)
    thin: int = 1  # the chains make this many times as many steps, in warm-up too

    def calibrate(self, key: Array, problem: Problem, progress: bool = False) -> Calibration:
        members, iterations = self.members, self.iterations + 1
        return calibrate(
            key, problem, self.method, members=members, iterations=iterations, progress=progress
        )

    def training(self, calibration: Calibration) -> Runs:
        return calibration.runs.every(self.every) if self.every else calibration.runs.last()

    def emulate(self, key: Array, problem: Problem, calibration: Calibration) -> Emulator:
        runs = self.training(calibration)
        return emulate(key, problem, runs, self.emulator, decorrelate=self.decorrelate)

    def sample(
        self, key: Array, problem: Problem, emulator: Emulator | None, calibration: Calibration
    ) -> Posterior:
        return sample(
            key,
            problem,
            emulator,
            RandomWalk(adapt=False, warmup=500 * self.thin),
            ensemble=calibration.runs.last().parameters,
            misfit=self.misfit,
            chains=_CHAINS,
            draws=self.steps // _CHAINS,
            thin=self.thin,
        )


RECIPES = {
    "linear": Recipe(
        32, 20, GaussianProcess(mean="zero", shared=False, length_prior="gamma"), "total", 20_000
    ),
    "darcy": Recipe(512, 30, GaussianProcess(shared=False), "total", 60_000),
    "lorenz63": Recipe(100, 11, GaussianProcess(shared=False), "gp", 20_000, "noise"),
    "lorenz96": Recipe(
        100,
        54,
        GaussianProcess("matern52", shared=False, length_prior="gamma"),
        "mean",
        100_000,
        "svd",
        every=6,
        method=EKS(implicit=True),
        thin=10,  # the paper's proposal is slow along the curved ridge in F and c
    ),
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
