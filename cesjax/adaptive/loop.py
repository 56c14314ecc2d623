"""What `run` and `Campaign` share: a ledger, the rounds that extend it, and perhaps a directory."""

import contextlib
import os
from collections.abc import Callable, Iterator

import jax
import numpy as np
from jax import Array

from cesjax.adaptive.conclusion import concluded, wider_draws
from cesjax.adaptive.ledger import Ledger
from cesjax.adaptive.method import CES
from cesjax.adaptive.search import Search
from cesjax.arguments.validation import check_count, check_instance
from cesjax.compiling.kernels import fetched
from cesjax.emulators import GaussianProcess
from cesjax.problem.errors import SimulatorError
from cesjax.problem.problem import Problem
from cesjax.randomness.keys import fold_in, generator, split, typed_key
from cesjax.results.forecast_check import runs_may_help
from cesjax.results.result import Result
from cesjax.results.saved import as_arrays
from cesjax.rounds.design import error_variance, prior_design
from cesjax.rounds.gaps import patched
from cesjax.rounds.history import History, Memory, Plan, Role
from cesjax.rounds.plain import kernel_method, plain_round, prepared
from cesjax.rounds.schedule import BATCHES_TO_BLAME, Schedule
from cesjax.rounds.verdict import LIMITS
from cesjax.stages.runs import Runs, require_survivors
from cesjax.storage.descriptions import describe
from cesjax.storage.directory import RunDirectory
from cesjax.storage.locks import locked
from cesjax.tracing.placement import on_cpu
from cesjax.tracing.values import refuse_tracing

_MOST_CONSTRAINED = 2000  # values: they are all sampled together, with a dense covariance
_HOPELESS = 100  # the emulator's variance over the noise's: below it, rounds beat descents

Report = Callable[[str], None]  # told what is happening


class Loop:
    """Each batch depends only on these settings and the runs before it, so it can be redone."""

    is_quick_to_stop = False  # whether one batch that has wholly failed raises an error

    def __init__(
        self,
        key: Array,
        problem: Problem,
        method: CES,
        budget: int,
        batch_size: int | None,
        directory: str | os.PathLike[str] | None,
        start_from: Result | Runs | None,
    ) -> None:
        refuse_tracing("Campaign")
        check_instance("problem", problem, Problem)
        check_count("budget", budget)
        if batch_size is not None:
            check_count("batch_size", batch_size)
        if problem.region and len(problem.region.columns) > _MOST_CONSTRAINED:
            raise ValueError(
                f"A constraint may use at most {_MOST_CONSTRAINED} values. Build one on a large "
                "field into the simulator, as by taking the field's exponential."
            )
        self.key, self.problem, self.method = typed_key(key), problem, method
        self.budget, self.batch_size, size = budget, batch_size, problem.prior.size
        self.unit = Schedule.of(size, budget, batch_size).unit
        self._least_runs = (method.emulator or kernel_method(problem)).least_runs(size)
        if budget < self._least_runs:
            raise ValueError(
                f"A budget of {budget} is too small to start: {size} parameters need at least "
                f"{self._least_runs} runs, and usually {5 * self.unit}."
            )
        self.ledger = Ledger.empty(problem)
        self.store = None if directory is None else RunDirectory(directory)
        self.result: Result | None = None
        self._reused = None
        if isinstance(start_from, Runs):
            self._reused = start_from.under(problem)
        elif start_from is not None:
            check_instance("start_from", start_from, Result)
            self._reused = start_from.runs_for(problem)

    def settings(self) -> dict[str, object]:
        """What a directory must hold to be this one's."""
        key = np.asarray(jax.random.key_data(self.key)).tolist()
        return describe(self.problem) | {"key": key}

    @contextlib.contextmanager
    def opened(self) -> Iterator[Ledger]:
        with contextlib.nullcontext() if self.store is None else locked(self.store.path):
            ledger = self.ledger
            if self.store is not None:
                self.store.claim(self.settings())
                ledger = Ledger.read(self.problem, self.store)
            if self._reused:
                ledger.adopt(self._reused)
            yield ledger

    def plan(
        self,
        ledger: Ledger,
        forgive: bool,
        report: Report = lambda _: None,
        before_result: Callable[[], None] = lambda: None,
    ) -> Plan | None:
        """The batch in progress, planning one if need be; None once there is a result."""
        if (begun := ledger.spent + len(ledger.pending)) > self.budget:
            raise ValueError(
                f"budget is the total, so it must be at least the {begun} runs already made or "
                "begun."
            )
        if ledger.plan is None and self.result is None:
            step, memory = self._advance(ledger.history, forgive, report)
            if isinstance(step, Plan):
                ledger.begin(step, memory)
                report("running")
            else:
                before_result()
                if self.store is not None:
                    self.store.write("result", as_arrays(step))
                self.result = step
        return ledger.plan

    def simulator_key(self, ledger: Ledger) -> Array:
        return self._keys(ledger.history)[2]

    def _keys(self, history: History) -> list[Array]:
        """For the round, for the host's choices, for the simulator, and for the final draws."""
        return split(fold_in(self.key, history.batches), 4)

    @on_cpu()
    def _advance(
        self, history: History, forgive: bool, report: Report, draws: np.ndarray | None = None
    ) -> tuple[Plan | Result, Memory]:
        """If we `forgive` the latest failures, a stopped simulator gets another try.

        For a GPU, a round takes longer to compile than a whole inference takes on a CPU.
        """
        problem, method, keys, runs = self.problem, self.method, self._keys(history), history.runs
        schedule = Schedule.of(problem.prior.size, self.budget, self.batch_size, history.reused)
        left = self.budget - history.spent

        def from_prior() -> Plan:
            count, bare = min(schedule.least_batch, left), problem.but(simulator=None)
            points = prior_design(keys[1], bare, schedule.least_batch, np.asarray(count))
            return Plan.of(fetched(points)[:count], Role.PRIOR)

        def searching(share: float) -> Plan | None:
            plan = search and left > 0 and search.next_batch(share * self.budget, from_prior)
            return Plan(*(x[: min(self.batch_size or left, left)] for x in plan)) if plan else None

        if self._is_opening(runs, left, forgive):
            return from_prior(), history.memory
        given = prepared(problem, runs)
        search = Search.of(given, history)
        if search and search.has_begun and (plan := searching(0.5)):
            return plan, history.memory
        report(f"emulating {len(runs)} runs")
        kernels = method.calibrator, method.emulator
        last, memory = plain_round(keys[0], given, history.memory, *kernels, schedule, draws)
        count, measures = int(last.batch_size), last.measures
        if search and not last.fit.error.noisy:  # under noise, differences are no guide to slopes
            is_late = history.spent >= BATCHES_TO_BLAME * self.unit
            error = error_variance(last.fit, last.found)
            is_blamed = measures.misfit > LIMITS.misfit and not count and left >= search.usual_cost
            if count and is_late and error > _HOPELESS and (plan := searching(0.5)):
                return plan, memory
            if (is_blamed or not count and search.has_begun) and (plan := searching(1)):
                return plan, memory
            if search.has_begun and not search.is_settled:
                last = last._replace(measures=measures._replace(search=1.0))
        if not count and left > 0 and (noted := runs_may_help(problem, runs, last, memory)):
            count, memory = int(schedule.next_batch(len(runs), len(last.fit.cost), True)), noted
        if count:
            points = last.fit.subspace.lifted(generator(keys[1]), last.points[:count], runs.latent)
            return Plan.of(points, Role.DESIGN), memory
        report("sampling")
        result = concluded(keys[3], problem, history, last, method, can_run=True)
        if draws is None and (draws := wider_draws(result, last, method)) is not None:
            return self._advance(history, forgive, report, draws)
        return result, memory

    def _is_opening(self, runs: Runs, left: int, forgive: bool) -> bool:
        """Whether more draws from the prior are needed, before there are enough to learn from."""
        failed = patched(self.problem, runs)[0].failed
        has_all_failed = self.is_quick_to_stop and len(runs) >= self.unit and failed.all()
        if len(runs) >= 2 * self.unit or left <= 0 or has_all_failed:
            require_survivors(runs, 2 * self.unit, forgive, failed)
        working = int(np.sum(~failed))
        if working < self._least_runs and left <= 0:
            raise SimulatorError(
                f"Only {working} of {len(runs)} runs worked; an emulator needs "
                f"{self._least_runs}. The runs are in this error's `runs`.",
                runs,
            )
        # Another method may have more coefficients than one batch has runs.
        is_few = not isinstance(self.method.regressor, GaussianProcess) and left > 0
        return working < self._least_runs or is_few and len(runs) < 2 * self.unit
