"""The paper's settings for each of its four experiments."""

from typing import NamedTuple

from jax import Array

from cesjax.emulators import Emulator, GaussianProcess
from cesjax.kalman import EKS
from cesjax.problem.problem import Problem
from cesjax.samplers import RandomWalk
from cesjax.stages.calibration import Calibration, calibrate
from cesjax.stages.emulation import emulate
from cesjax.stages.posterior import Posterior
from cesjax.stages.runs import Runs
from cesjax.stages.sampling import sample

_CHAINS = 20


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
