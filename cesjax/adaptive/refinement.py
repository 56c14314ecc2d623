"""One round of `run`: from the runs so far, the next batch or the result."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from cesjax.adaptive import design
from cesjax.adaptive.conclusion import Sampling, conclude, prepare_draws, with_wider_draws
from cesjax.adaptive.search import search_batch
from cesjax.arguments.validation import check_count
from cesjax.checks.diagnostics import Diagnostics, diagnose
from cesjax.checks.faults import INACCURACIES, Fault
from cesjax.checks.search import Search
from cesjax.checks.settings import SETTINGS
from cesjax.checks.verdict import budget_fault, graded, round_faults
from cesjax.emulators import Regressor
from cesjax.history.history import History, Memory, Plan, Role
from cesjax.problem.errors import SimulatorError
from cesjax.problem.problem import Problem
from cesjax.randomness.keys import fold_in, split
from cesjax.results.result import Result
from cesjax.stages.runs import require_survivors
from cesjax.surrogates.methods import batch_unit, check_methods, first_method
from cesjax.surrogates.reading import patched, read_history
from cesjax.surrogates.surrogate import Surrogate, build_surrogate
from cesjax.surrogates.training import Reading

_OPENING_UNITS = 2  # of prior draws, before the first emulator
_MOST_PRIOR_UNITS = 8  # in all, when looking for a better fit
_UNITS_BEFORE_SEARCH = 8  # an emulator that is still lost after these gives way to descents
_SEARCH_SHARE = 0.5  # of the budget: beyond it a descent begins only if nothing else would help
_MOST_GROWTH = 0.5  # of the runs so far; so at most a third of the runs are made needlessly
_UNITS_FOR_FULL_GROWTH = 15  # easy problems end before it, and would pay for large batches
_MOST_CONSTRAINED = 2000  # values: they are all sampled together, with a dense covariance
_TESTING = 0.5  # of the full growth, for a batch that has more to test than to teach

_BETTER_FIT = "look for a better fit to the data"
_PURPOSES = {
    "untested": "test the emulator",
    "moved": "follow the posterior, which has moved",
    "other_mode": "look for another mode",
    "coverage": "cover the posterior",
    "misfit": _BETTER_FIT,
    "search": _BETTER_FIT,
    "failures": "find where the simulator fails",
}

Report = Callable[[str], None]  # told what is happening


class Keys(NamedTuple):
    surrogate: Array
    design: Array
    simulator: Array
    sampler: Array


class Batch(NamedTuple):
    plan: Plan
    memory: Memory | None
    purpose: str  # for the progress bar


def keys_for(key: Array, history: History) -> Keys:
    return Keys(*split(fold_in(key, history.batches), 4))


@dataclasses.dataclass(frozen=True)
class Refinement:
    """The rounds of `run`.

    Each depends only on these settings and the history, so it can be redone.
    """

    key: Array
    problem: Problem
    budget: int
    batch_size: int | None
    emulator: Regressor | None
    sampling: Sampling

    def __post_init__(self) -> None:
        check_methods(self.emulator, self.sampling.sampler)
        check_count("budget", self.budget)
        if self.batch_size is not None:
            check_count("batch_size", self.batch_size)
        if self.problem.region and len(self.problem.region.columns) > _MOST_CONSTRAINED:
            raise ValueError(
                f"A constraint may use at most {_MOST_CONSTRAINED} values. Build one on a large "
                "field into the simulator, as by taking the field's exponential."
            )
        if self.budget < self._least_runs:
            raise ValueError(
                f"A budget of {self.budget} is too small to start: {self.problem.prior.size} "
                f"parameters need at least {self._least_runs} runs, and usually {10 * self.unit}."
            )

    @property
    def _least_runs(self) -> int:
        return (self.emulator or first_method(self.problem)).least_runs(self.problem.prior.size)

    @property
    def unit(self) -> int:
        return batch_unit(self.problem, self.budget)

    def advance(self, history: History, forgive: bool, report: Report) -> Batch | Result:
        """Make one round.

        If we `forgive` the latest failures, a stopped simulator gets another try.
        """
        keys = keys_for(self.key, history)
        if opening := self._opening(keys.design, history, forgive):
            return opening
        report(f"emulating {len(history.runs)} runs")
        reading = read_history(self.problem, history)
        search = Search.of(reading)
        if search and search.has_begun and (batch := self._searching(keys.design, history, search)):
            return batch
        surrogate = build_surrogate(keys.surrogate, reading.training, self.emulator, history.memory)
        if history.batches == 1:  # the later rounds of a small problem have the same shapes
            prepare_draws(keys.sampler, self.problem, surrogate, self.sampling)
        report("checking")
        reading = surrogate.reduction.reading(reading)
        found, faults, batch = self._checked(keys.design, history, reading, surrogate, search)
        if batch:
            return batch
        report("sampling")
        result = conclude(
            keys.sampler, self.problem, history, reading, surrogate, found, faults, self.sampling
        )
        if self.sampling.sampler or not (wider := with_wider_draws(surrogate, result)):
            return result
        found, faults, batch = self._checked(keys.design, history, reading, wider, search)
        return batch or dataclasses.replace(result, check=graded(faults, found))

    def _checked(
        self,
        key: Array,
        history: History,
        reading: Reading,
        surrogate: Surrogate,
        search: Search | None,
    ) -> tuple[Diagnostics, list[Fault], Batch | None]:
        """The diagnostics, the faults, and any next batch that could help and fits the budget."""
        found = diagnose(reading, surrogate, search)
        can_go_on = self._count(history) > 0
        faults = round_faults(reading.training.problem, found, can_go_on)
        # Fresh runs test the emulator that placed them, so this one may lack only a test.
        testing = {fault.kind for fault in faults} == {"emulator_error"}
        count = self._count(history, surrogate.fit.account.noisy, _TESTING if testing else 1)
        is_late = history.spent >= _UNITS_BEFORE_SEARCH * self.unit
        is_lost = is_late and bool(faults) and surrogate.variance_ratio > design.LOST
        if search and is_lost and (batch := self._searching(key, history, search)):
            return found, faults, batch
        if _runs_can_mend(faults, found):
            if count > 0:
                plan = design.refining_batch(key, reading, surrogate, found, count)
                memory = surrogate.memory_for(plan.latent[plan.role == Role.DRAW])
                plan = surrogate.reduction.lifted_plan(fold_in(key, 1), plan, history)
                return found, faults, Batch(plan, memory, _purpose(faults))
            faults.append(budget_fault(self.budget))
        elif found.search and (batch := self._searching(key, history, found.search, share=1)):
            return found, faults, batch
        elif count > 0 and self._may_be_local_optimum(history, faults):
            plan = design.prior_batch(key, self.problem, count)
            return found, faults, Batch(plan, surrogate.memory, _purpose(faults))
        return found, faults, None

    def _searching(
        self, key: Array, history: History, search: Search, share: float = _SEARCH_SHARE
    ) -> Batch | None:
        """A batch of the search for the best fit, which may take this `share` of the budget."""
        left = self.budget - history.spent
        taken = np.isin(history.plan.role, [Role.PRIOR, Role.SEARCH]).sum()
        room = int(share * self.budget - taken)
        plan = left > 0 and search_batch(key, self.problem, search, room, self._count(history))
        if not plan:
            return None
        plan = Plan(*(column[: min(self.batch_size or left, left)] for column in plan))
        return Batch(plan, None, f"running, to {_BETTER_FIT}")

    def _count(self, history: History, noisy: bool = False, most: float = 1) -> int:
        """The next batch's size. It grows with the runs so far, so that rounds stay few."""
        units = history.spent / self.unit
        growth = _MOST_GROWTH * (1 if noisy else min(most, units / _UNITS_FOR_FULL_GROWTH))
        default = self.unit * (
            _OPENING_UNITS if not history.batches else max(1, int(growth * units))
        )
        return min(self.batch_size or default, self.budget - history.spent)

    def _opening(self, key: Array, history: History, forgive: bool) -> Batch | None:
        """Prior draws, until there are enough to learn from."""
        runs, opening = patched(self.problem, history.runs)[0], _OPENING_UNITS * self.unit
        count, working = self._count(history), int(np.sum(~runs.failed))
        if len(runs) >= opening or count <= 0:
            require_survivors(history.runs, opening, forgive, runs.failed)
        if count > 0 and (len(runs) < opening or working < self._least_runs):
            return Batch(
                design.prior_batch(key, self.problem, count), None, "running draws from the prior"
            )
        if working < self._least_runs:
            raise SimulatorError(
                f"Only {working} of {len(runs)} runs worked; an emulator needs "
                f"{self._least_runs}. The runs are in this error's `runs`.",
                history.runs,
            )
        return None

    def _may_be_local_optimum(self, history: History, faults: list[Fault]) -> bool:
        """Whether to look again at the whole prior, before blaming the model for a misfit."""
        looked = np.sum(history.plan.role == Role.PRIOR) >= _MOST_PRIOR_UNITS * self.unit
        return not looked and any(fault.kind == "misfit" for fault in faults)


def _purpose(faults: list[Fault]) -> str:
    return "running, to " + _PURPOSES.get(faults[0].kind, "make the emulator more accurate")


def _runs_can_mend(faults: list[Fault], found: Diagnostics) -> bool:
    kinds = {fault.kind for fault in faults}
    is_certain = found.failing.share > SETTINGS.failing_share
    unexplained = "failures" in kinds and (found.replicates.sporadic is None or not is_certain)
    return unexplained or bool(kinds & (INACCURACIES | {"other_mode", "coverage"}))
