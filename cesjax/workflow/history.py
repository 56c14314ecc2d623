"""Everything `run` remembers: each run, why it was made, and what was expected of it."""

import dataclasses
import enum
from typing import NamedTuple

import numpy as np

from cesjax.problem.problem import Problem
from cesjax.workflow.runs import Runs

TWIN_OFFSET = 1e-5  # in posterior sd: little to a smooth simulator, enough for a chaotic one


class Role(enum.IntEnum):
    PRIOR = 0
    KALMAN = 1  # a member of an ensemble Kalman step
    DRAW = 2  # a draw from the emulated posterior
    PROBE = 3  # a draw from a flatter version of it
    RIVAL = 4  # another basin that the emulator cannot rule out
    TWIN = 5  # almost a repeat of an earlier run
    STORED = 6  # given to `from_runs`


class Plan(NamedTuple):
    """Runs to make, with forecasts made before their outputs were known; NaN where none was."""

    latent: np.ndarray  # (runs, unknowns): any noise levels too
    role: np.ndarray
    twin: np.ndarray  # the index of the run that this one repeats, or −1
    log_likelihood: np.ndarray
    mean: np.ndarray  # (runs, d)
    sd: np.ndarray

    @classmethod
    def blind(cls, problem: Problem, latent: np.ndarray, role: Role) -> "Plan":
        count = len(latent)
        latent = np.pad(latent, [(0, 0), (0, problem.unknowns.size - latent.shape[1])])
        unknown = np.full((count, problem.data.y.size), np.nan)
        return cls(
            latent, np.full(count, role), np.full(count, -1), unknown[:, 0], unknown, unknown
        )


@dataclasses.dataclass(frozen=True, eq=False)
class History:
    runs: Runs
    plan: Plan  # a row for each run

    @classmethod
    def empty(cls, problem: Problem) -> "History":
        runs = Runs.empty(problem)
        return cls(runs, Plan.blind(problem, runs.latent, Role.PRIOR))

    def extended(
        self, problem: Problem, plan: Plan, outputs: np.ndarray, errors: list[str]
    ) -> "History":
        runs = self.runs.extended(problem, plan.latent[:, : problem.prior.size], outputs, errors)
        return History(runs, Plan(*map(np.concatenate, zip(self.plan, plan))))

    def first(self, count: int) -> "History":
        return History(self.runs[:count], Plan(*(column[:count] for column in self.plan)))

    @property
    def batches(self) -> int:
        return int(self.runs.batch.max(initial=-1)) + 1
