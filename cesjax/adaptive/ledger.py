"""The finished batches and the one in progress, mirrored on disk if there is a directory."""

import dataclasses
import functools
import itertools

import numpy as np

from cesjax.execution.runner import Outcome
from cesjax.problem.problem import Problem
from cesjax.rounds.history import History, Memory, Plan, Role
from cesjax.stages.runs import Runs, with_outcomes
from cesjax.storage.directory import RunDirectory
from cesjax.storage.folders import member_name


@dataclasses.dataclass
class Ledger:
    """The runs as they come in. Every change is on disk before it is in memory."""

    problem: Problem
    history: History
    directory: RunDirectory | None = None
    plan: Plan | None = None
    memory: Memory = Memory()
    outcomes: dict[int, Outcome] = dataclasses.field(default_factory=dict)

    @classmethod
    def empty(cls, problem: Problem) -> "Ledger":
        return cls(problem, History.of(Runs.empty(problem)))

    @classmethod
    def read(cls, problem: Problem, directory: RunDirectory, most: float = np.inf) -> "Ledger":
        """The batches on disk, up to the one that brings the runs to `most`."""
        ledger, names = cls.empty(problem), ("latent", "role", "twin")
        for batch in itertools.count():
            has_ended = ledger.plan is not None or len(ledger.history.runs) >= most
            if has_ended or not (plan := directory.read("plan", batch, names)):
                break
            arrays = directory.read("surrogate", batch)
            memory = Memory.from_arrays(arrays) if arrays else ledger.memory
            # Earlier formats have the unknowns of the noise too.
            latent = plan["latent"][:, : problem.prior.size]
            ledger.begin(Plan(latent, plan["role"], plan["twin"]), memory)
            for member in ledger.pending:
                if run := directory.read(member_name(member), batch):
                    seed = int(run.get("seed", 0))
                    ledger.record(Outcome(member, run["output"], str(run["error"]), seed))
        ledger.directory = directory
        return ledger

    @property
    def pending(self) -> list[int]:
        count = 0 if self.plan is None else len(self.plan.latent)
        return [member for member in range(count) if member not in self.outcomes]

    @property
    def spent(self) -> int:
        """How many runs of the budget have been made, with those of the batch in progress."""
        return self.history.spent + len(self.outcomes)

    @property
    def runs(self) -> Runs:
        """All the finished runs, with those of the batch in progress."""
        if self.plan is None:
            return self.history.runs
        made = self.outcomes.values()
        return with_outcomes(self.history.runs, self.problem, self.plan.latent, made)

    @functools.cached_property
    def _parameters(self) -> np.ndarray:
        """The physical parameters of the batch in progress, flattened."""
        assert self.plan is not None
        return self.problem.prior.physical_values(self.plan.latent)

    def begin(self, plan: Plan, memory: Memory) -> None:
        started = dataclasses.replace(self, plan=plan, memory=memory)
        if self.directory is not None:
            arrays = plan._asdict()
            arrays |= {"parameters": started._parameters, "first": len(self.history.runs)}
            arrays["twin"] = arrays.pop("original")
            # The plan comes last, since it is what marks a batch as begun.
            self.directory.write("surrogate", memory.as_arrays(), self.history.batches)
            self.directory.write("plan", arrays, self.history.batches)
        vars(self).pop("_parameters", None)
        self.plan, self.memory = plan, memory

    def record(self, outcome: Outcome) -> None:
        assert self.plan is not None
        if self.directory is not None:
            run = {
                "parameters": self._parameters[outcome.member],
                "output": outcome.output,
                "error": np.str_(outcome.error),
                "seed": np.str_(outcome.seed),  # it may be too long for an integer
            }
            self.directory.write(member_name(outcome.member), run, self.history.batches)
        self.outcomes[outcome.member] = outcome
        if len(self.outcomes) == len(self.plan.latent):
            role, original = map(np.append, self.history[1:3], self.plan[1:])
            self.history = History(self.runs, role, original, self.memory)
            self.plan, self.outcomes = None, {}

    def adopt(self, runs: Runs) -> None:
        """Make these runs the first batch, unless there is one."""
        if self.history.batches:
            return
        plan = Plan.of(runs.latent, Role.REUSED)
        if self.plan is None:
            self.begin(plan, self.memory)
        elif self.plan.latent.shape != plan.latent.shape or not np.allclose(
            self.plan.latent, plan.latent
        ):
            return
        seeds = runs.seeds_or_zeros
        for member in self.pending:
            self.record(Outcome(member, runs.outputs[member], runs.errors[member], seeds[member]))

    def output_of(self, id: int) -> np.ndarray | None:
        """The output of the run with this id; None if it is awaited."""
        member = id - len(self.history.runs)
        if member < 0:
            return self.history.runs.outputs[id]
        if self.plan is None or member >= len(self.plan.latent):
            raise ValueError(f"Run {id} has not been asked for.")
        return self.outcomes[member].output if member in self.outcomes else None

    def put(self, id: int, output: np.ndarray, error: str) -> None:
        """Record a run by its id, or correct it. It is for a ledger without a directory."""
        runs = self.history.runs
        if id >= len(runs):
            return self.record(Outcome(id - len(runs), output, error))
        outputs, errors = runs.outputs.copy(), runs.errors.copy()
        outputs[id], errors[id] = output, error
        runs = dataclasses.replace(runs, outputs=outputs, errors=errors).judged(self.problem)
        self.history = self.history._replace(runs=runs)
