"""The finished batches and the one in progress, mirrored on disk if there is a directory."""

import dataclasses
import itertools

import numpy as np

from cesjax.execution.runner import Outcome, collected
from cesjax.problem.problem import Problem
from cesjax.storage.directory import RunDirectory
from cesjax.workflow.history import History, Plan


@dataclasses.dataclass
class Ledger:
    """Every change is on disk before it is in memory."""

    problem: Problem
    history: History
    directory: RunDirectory | None = None
    plan: Plan | None = None
    outcomes: dict[int, Outcome] = dataclasses.field(default_factory=dict)

    @classmethod
    def read(cls, problem: Problem, directory: RunDirectory) -> "Ledger":
        ledger = cls(problem, History.empty(problem))
        for batch in itertools.count():
            if ledger.plan is not None or not (plan := directory.read("plan", batch)):
                break
            ledger.begin(Plan(**plan))
            for member in ledger.pending:
                if run := directory.read(_name(member), batch):
                    ledger.record(Outcome(member, run["output"], str(run["error"])))
        ledger.directory = directory
        return ledger

    @property
    def pending(self) -> list[int]:
        count = 0 if self.plan is None else len(self.plan.latent)
        return [member for member in range(count) if member not in self.outcomes]

    @property
    def spent(self) -> int:
        return len(self.history.runs) + len(self.outcomes)

    def begin(self, plan: Plan) -> None:
        if self.directory is not None:
            self.directory.write("plan", plan._asdict(), self.history.batches)
        self.plan = plan

    def record(self, outcome: Outcome) -> None:
        assert self.plan is not None
        if self.directory is not None:
            prior = self.problem.prior
            run = {
                "parameters": prior.flatten(
                    prior.physical_rows(self.plan.latent[outcome.member, : prior.size])
                ),
                "output": outcome.output,
                "error": np.str_(outcome.error),
            }
            self.directory.write(_name(outcome.member), run, self.history.batches)
        self.outcomes[outcome.member] = outcome
        if len(self.outcomes) == len(self.plan.latent):
            outputs, errors = collected(list(self.outcomes.values()))
            self.history = self.history.extended(self.problem, self.plan, outputs, errors)
            self.plan, self.outcomes = None, {}


def _name(member: int) -> str:
    return f"member_{member + 1:03d}"
