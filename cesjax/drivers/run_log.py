"""The finished batches and those in progress, mirrored on disk if there is a directory."""

import dataclasses
import functools
import itertools
from typing import NamedTuple

import numpy as np

from cesjax._base.tracing import Array
from cesjax.adaptive.log import History, Memory, Plan, Role
from cesjax.io.directory import RunDirectory, member_name
from cesjax.likelihoods.problem import Problem
from cesjax.stages.runners import Outcome
from cesjax.stages.runs import Runs, with_outcomes


class OpenBatch(NamedTuple):
    """A batch that has runs pending, or that follows one which has."""

    number: int
    first: int  # the id of its first run
    plan: Plan
    parameters: Array  # in physical units, flattened
    outcomes: dict[int, Outcome]  # by member

    @property
    def pending(self) -> list[int]:
        return [member for member in range(len(self.plan.latent)) if member not in self.outcomes]


@dataclasses.dataclass
class RunLog:
    """The finished and the open batches. Every change is on disk before it is in memory."""

    problem: Problem
    history: History  # the batches before the first that is open
    directory: RunDirectory | None = None
    memory: Memory = Memory()
    open: list[OpenBatch] = dataclasses.field(default_factory=list)

    @classmethod
    def empty(cls, problem: Problem) -> "RunLog":
        return cls(problem, History.of(Runs.empty(problem)))

    @classmethod
    def read(cls, problem: Problem, directory: RunDirectory, most: float = np.inf) -> "RunLog":
        """The batches on disk, up to the one that brings the runs to `most`."""
        run_log, names = cls.empty(problem), ("latent", "role", "twin")
        for batch in itertools.count():
            if run_log.planned >= most or not (plan := directory.read("plan", batch, names)):
                break
            arrays = directory.read("surrogate", batch)
            memory = Memory.from_arrays(arrays) if arrays else run_log.memory
            # Earlier formats have the unknowns of the noise too.
            latent = plan["latent"][:, : problem.prior.size]
            begun = run_log.begin(Plan(latent, plan["role"], plan["twin"]), memory)
            for member in begun.pending:
                if run := directory.read(member_name(member), batch):
                    outcome = Outcome(
                        member, run["output"], str(run["error"]), int(run.get("seed", 0))
                    )
                    run_log.record(begun.first + member, outcome)
        run_log.directory = directory
        return run_log

    @property
    def batches(self) -> int:
        return self.history.batches + len(self.open)

    @property
    def planned(self) -> int:
        return len(self.history.runs) + sum(len(batch.plan.latent) for batch in self.open)

    @property
    def pending(self) -> Plan:
        """The runs that are planned, and not yet in."""
        plans = [Plan.of(self.history.runs.latent[:0], Role.PRIOR)]
        plans += [batch.plan.of_rows(batch.pending) for batch in self.open]
        return Plan(*map(np.concatenate, zip(*plans)))

    @property
    def spent(self) -> int:
        """How many runs of the budget have been made, with those of the open batches."""
        return self.history.spent + sum(len(batch.outcomes) for batch in self.open)

    @property
    def told(self) -> History:
        """The history of all the runs that have finished, with those of open batches."""
        return functools.reduce(self._with_batch, self.open, self.history)

    def _with_batch(self, history: History, batch: OpenBatch) -> History:
        runs = with_outcomes(history.runs, self.problem, batch.plan.latent, batch.outcomes.values())
        role, original = map(
            np.append, history[1:3], batch.plan.of_rows(sorted(batch.outcomes))[1:]
        )
        return History(runs, role, original, self.memory)

    def begin(self, plan: Plan, memory: Memory) -> OpenBatch:
        parameters = self.problem.prior.physical_values(plan.latent)
        batch = OpenBatch(self.batches, self.planned, plan, parameters, {})
        if self.directory is not None:
            arrays = plan._asdict() | {"parameters": parameters, "first": batch.first}
            arrays["twin"] = arrays.pop("original")
            # The plan comes last, since it is what marks a batch as begun.
            self.directory.write("surrogate", memory.as_arrays(), batch.number)
            self.directory.write("plan", arrays, batch.number)
        self.open.append(batch)
        self.memory = memory
        return batch

    def _place(self, id: int) -> tuple[OpenBatch, int]:
        """The open batch of a run, and which member it is."""
        for batch in self.open:
            if 0 <= id - batch.first < len(batch.plan.latent):
                return batch, id - batch.first
        raise ValueError(f"Run {id} has not been asked for.")

    def record(self, id: int, outcome: Outcome) -> None:
        batch, member = self._place(id)
        if self.directory is not None:
            run = {
                "parameters": batch.parameters[member],
                "output": outcome.output,
                "error": np.str_(outcome.error),
                "seed": np.str_(outcome.seed),  # it may be too long for an integer
            }
            self.directory.write(member_name(member), run, batch.number)
        batch.outcomes[member] = outcome._replace(member=member)
        while self.open and len(self.open[0].outcomes) == len(self.open[0].plan.latent):
            self.history, self.open = self._with_batch(self.history, self.open[0]), self.open[1:]

    def adopt(self, runs: Runs) -> None:
        """Record reused runs as the first batch, unless the log has begun already."""
        if self.history.batches:
            return
        batch = (
            self.open[0]
            if self.open
            else self.begin(Plan.of(runs.latent, Role.REUSED), self.memory)
        )
        if batch.plan.latent.shape == runs.latent.shape and np.allclose(
            batch.plan.latent, runs.latent
        ):
            seeds = runs.seeds_or_zeros
            for id in batch.pending:
                self.record(id, Outcome(id, runs.outputs[id], runs.errors[id], seeds[id]))

    def output_of(self, id: int) -> Array | None:
        """The output of the run with this id; None if it is awaited."""
        if id < len(self.history.runs):
            return self.history.runs.outputs[id]
        batch, member = self._place(id)
        return batch.outcomes[member].output if member in batch.outcomes else None

    def put(self, id: int, output: np.ndarray, error: str) -> None:
        """Record a run by its id, or correct it. It is for a run log without a directory."""
        runs = self.history.runs
        if id >= len(runs):
            return self.record(id, Outcome(0, output, error))
        outputs, errors = runs.outputs.copy(), runs.errors.copy()
        outputs[id], errors[id] = output, error
        runs = dataclasses.replace(runs, outputs=outputs, errors=errors).judged(self.problem)
        self.history = self.history._replace(runs=runs)
