"""One round of `run`: from the runs so far, the next batch or the result."""

import dataclasses

import jax
import numpy as np
from jax import Array

from cesjax.emulators import Regressor
from cesjax.problem.failures import SimulatorError
from cesjax.problem.problem import Problem
from cesjax.problem.validation import check_count
from cesjax.samplers import Sampler
from cesjax.workflow import design, evidence
from cesjax.workflow.check import budget_fault, refinement_faults
from cesjax.workflow.history import History, Plan, Role
from cesjax.workflow.methods import batch_unit, chosen_emulator
from cesjax.workflow.result import Result, check_sampling, conclude
from cesjax.workflow.runs import require_survivors
from cesjax.workflow.survey import survey_runs
from cesjax.workflow.training import training_in_rounds


@dataclasses.dataclass(frozen=True)
class Refinement:
    """A round depends on nothing but these settings and the history, so any round can be redone."""

    key: Array
    problem: Problem
    budget: int
    batch_size: int | None
    emulator: Regressor | None
    sampler: Sampler | None
    effective_draws: int

    def __post_init__(self) -> None:
        check_sampling(self.problem, self.sampler, self.effective_draws)
        check_count("budget", self.budget)
        if self.batch_size is not None:
            check_count("batch_size", self.batch_size)
        if self.budget < self._least_runs:
            raise ValueError(
                f"A budget of {self.budget} is too small to start: {self.problem.prior.size} "
                f"parameters need at least {self._least_runs} runs, and usually {10 * self.unit}."
            )

    @property
    def _least_runs(self) -> int:
        return chosen_emulator(self.problem, self.emulator).least_runs(self.problem.prior.size)

    @property
    def unit(self) -> int:
        return batch_unit(self.problem)

    def _count(self, spent: int, noisy: bool) -> int:
        """Twice the unit at first; then the unit, doubling so that long calls have few rounds."""
        rounds_per_doubling = 1.5 if noisy else 5 if spent < 40 * self.unit else 2.5
        units = spent / self.unit / rounds_per_doubling
        growth = 2 if spent == 0 else 2 ** int(np.log2(max(1, units)))
        return min(self.batch_size or growth * self.unit, self.budget - spent)

    def keys(self, history: History) -> Array:
        """This round's keys: for the survey, the design, the simulator and the sampler."""
        return jax.random.split(jax.random.fold_in(self.key, history.batches), 4)

    def advance(self, history: History, resumed: bool = False) -> Plan | Result:
        """If the history is `resumed`, a simulator that had stopped working gets another try."""
        problem, runs = self.problem.observing(history.runs.outputs), history.runs
        noisy = evidence.is_noisy(problem, history)
        count = self._count(len(runs), noisy)
        survey_key, design_key, _, sample_key = self.keys(history)
        working, opening = int((~runs.failed).sum()), 2 * self.unit
        if len(runs) >= opening or count <= 0:
            require_survivors(runs, opening, forgive=resumed)
        if len(runs) < opening or working < self._least_runs:
            if count > 0:
                return design.prior_batch(design_key, problem, count)
            if working < self._least_runs:
                raise SimulatorError(
                    f"Only {working} of {len(runs)} runs worked; an emulator needs "
                    f"{self._least_runs}. The runs are in this error's `runs`.",
                    runs,
                )

        training, method = training_in_rounds(problem, runs, self.emulator, noisy)
        survey = survey_runs(survey_key, problem, training, method, noisy)
        faults = refinement_faults(problem, history, survey, last=count <= 0)

        if faults.keys() & {"emulator", "rival"} or (
            "failures" in faults and evidence.failures_are_sporadic(history) is None
        ):
            if count > 0:
                return design.refining_batch(design_key, problem, history, survey, count)
            faults |= budget_fault(self.budget)
        elif (
            "misfit" in faults
            and count > 0
            and np.sum(history.plan.role == Role.PRIOR) < 4 * opening
        ):
            # This may be only a local optimum: look again before blaming the model.
            return design.prior_batch(design_key, problem, count)
        return conclude(
            sample_key, problem, history, survey, faults, noisy, self.sampler, self.effective_draws
        )
