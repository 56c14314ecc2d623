"""Everything `run` remembers: each run, why it was made, and what was expected of it."""

import dataclasses
import enum
from typing import Any, NamedTuple

import numpy as np

from cesjax.problem.problem import Problem
from cesjax.stages.runs import Runs


class Memory(NamedTuple):
    """What the surrogate that planned a batch leaves to later rounds."""

    particles: np.ndarray | None = None  # of its posterior; None if it saw only a subspace
    stated_variance: float = 0.0  # of its emulator at the batch's draws; zero if that is not known
    layers: tuple[np.ndarray, ...] = ()  # from which a network goes on
    lead: float = 0.0  # of the network over the kernel method, when both were last fitted
    runs_then: int = 0  # how many runs there were at that time

    def as_arrays(self) -> dict[str, np.ndarray]:
        """The contents of surrogate.npz, whose names are part of the stored format."""
        arrays = {f"layer_{index}": layer for index, layer in enumerate(self.layers)}
        arrays["contest"] = np.array([self.lead, self.runs_then])
        if self.particles is not None:
            arrays["particles"] = self.particles
        if self.stated_variance:
            arrays["stated_variance"] = np.array(self.stated_variance)
        return arrays

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> "Memory | None":
        """Invert `as_arrays`. A batch that no surrogate planned has no arrays, and no memory."""
        if not arrays:
            return None
        layers = tuple(arrays[name] for name in sorted(arrays) if name.startswith("layer_"))
        variance, (lead, runs) = arrays.get("stated_variance", 0), arrays.get("contest", (0, 0))
        return cls(arrays.get("particles"), float(variance), layers, float(lead), int(runs))


class Role(enum.IntEnum):
    """Why a run was made. The numbers are part of the stored format."""

    PRIOR = 0
    KALMAN = 1  # a member of an ensemble Kalman step
    DRAW = 2  # a draw from the emulated posterior
    PROBE = 3  # a draw from a flatter or a sharper version of it
    CANDIDATE = 4  # a mode that the emulator cannot rule out
    REPLICATE = 5  # almost a repeat of another run
    STORED = 6  # given to `from_runs`
    REUSED = 7  # taken over from a result for another problem; it costs none of the budget
    SEARCH = 8  # a trial point of a descent to the best fit, or a neighbour of one


class Plan(NamedTuple):
    """Runs to make, with what the emulator expected of them beforehand, or NaN."""

    latent: np.ndarray  # (runs, unknowns): any nuisance parameters too
    role: np.ndarray
    original: np.ndarray  # the index of the run that this one repeats or descends from, or −1
    log_likelihood: np.ndarray
    mean: np.ndarray  # (runs, d)
    sd: np.ndarray

    @classmethod
    def blind(cls, problem: Problem, latent: np.ndarray, role: Role) -> "Plan":
        count = len(latent)
        latent = np.pad(latent, [(0, 0), (0, problem.unknowns.size - latent.shape[1])])
        unknown = np.full((count, problem.likelihood.size), np.nan)
        return cls(
            latent, np.full(count, role), np.full(count, -1), unknown[:, 0], unknown, unknown
        )


@dataclasses.dataclass(frozen=True, eq=False)
class History:
    runs: Runs
    plan: Plan  # a row for each run
    memories: tuple[Memory | None, ...]  # for each batch; None if no surrogate planned it

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Version 0.1.0 pickled each memory as its arrays.
        each = (Memory.from_arrays(x) if isinstance(x, dict) else x for x in state["memories"])
        vars(self).update(state, memories=tuple(each))

    @classmethod
    def empty(cls, problem: Problem) -> "History":
        runs = Runs.empty(problem)
        return cls(runs, Plan.blind(problem, runs.latent, Role.PRIOR), ())

    @classmethod
    def of_stored(cls, problem: Problem, runs: Runs) -> "History":
        batches = int(runs.batch.max(initial=-1)) + 1
        return cls(runs, Plan.blind(problem, runs.latent, Role.STORED), (None,) * batches)

    def extended(self, runs: Runs, plan: Plan, memory: Memory | None) -> "History":
        """The history with one more batch, made to this `plan`.

        The `runs` are all that there now are.
        """
        plan = Plan(*map(np.concatenate, zip(self.plan, plan)))
        return History(runs, plan, (*self.memories, memory))

    def first(self, count: int) -> "History":
        """The history as it was after this many runs, which must end a batch."""
        runs, plan = self.runs[:count], Plan(*(column[:count] for column in self.plan))
        return History(runs, plan, self.memories[: runs.batch.max(initial=-1) + 1])

    def of_outputs(self, columns: np.ndarray) -> "History":
        if columns.all():
            return self
        runs = dataclasses.replace(self.runs, outputs=self.runs.outputs[:, columns])
        plan = self.plan._replace(mean=self.plan.mean[:, columns], sd=self.plan.sd[:, columns])
        return History(runs, plan, self.memories)

    @property
    def batches(self) -> int:
        return len(self.memories)

    @property
    def reused(self) -> int:
        return int(np.sum(self.plan.role == Role.REUSED))

    @property
    def spent(self) -> int:
        """How many runs of the budget have been made."""
        return len(self.runs) - self.reused

    @property
    def memory(self) -> Memory:
        """The memory of the latest surrogate; a blank one if there has been none."""
        return next(filter(None, reversed(self.memories)), Memory())

    def memory_of(self, row: int) -> Memory:
        """The memory of the surrogate that planned this run; a blank one if none did."""
        return self.memories[self.runs.batch[row]] or Memory()

    def fresh_rows(self, least: int, failed: np.ndarray) -> np.ndarray:
        """The draws and probes of the latest batches that together hold `least` working draws."""
        runs, role = self.runs, self.plan.role
        draws = np.flatnonzero((role == Role.DRAW) & ~failed)
        if len(draws) < least:
            return draws[:0]
        recent = runs.batch >= runs.batch[draws[-least]]
        return np.flatnonzero(recent & ~failed & np.isin(role, [Role.DRAW, Role.PROBE]))

    def replicated(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows of the runs that were repeated, and those of their replicates."""
        replicates = np.flatnonzero(self.plan.role == Role.REPLICATE)
        return self.plan.original[replicates], replicates
