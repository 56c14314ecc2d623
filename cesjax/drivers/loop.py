"""The host's loop, which `run`, `Campaign` and the command line share."""

import contextlib
import functools
import os
from collections.abc import Callable, Generator, Iterator

import jax
import numpy as np

from cesjax._base.arguments import check_count, check_instance
from cesjax._base.compiling import doubled_up, fetched
from cesjax._base.devices import on_cpu
from cesjax._base.errors import SimulatorError
from cesjax._base.random import fold_in, generator, split, typed_key
from cesjax._base.tracing import Array, Flag, refuse_tracing
from cesjax.adaptive.design import (
    BATCHES_TO_BLAME,
    Schedule,
    apart_from,
    error_variance,
    prior_design,
)
from cesjax.adaptive.forecaster import runs_may_help
from cesjax.adaptive.gaps import patched
from cesjax.adaptive.log import Plan, Role
from cesjax.adaptive.method import CES
from cesjax.adaptive.plain import Prepared, kernel_method, plain_round, prepared
from cesjax.adaptive.result import Result
from cesjax.adaptive.round import Round
from cesjax.adaptive.saved import as_arrays
from cesjax.adaptive.verdict import LIMITS
from cesjax.drivers.conclusion import concluded, wider_draws
from cesjax.drivers.dispatch import ExternalRunner
from cesjax.drivers.run_log import OpenBatch, RunLog
from cesjax.drivers.search import Search
from cesjax.emulators import GaussianProcess
from cesjax.io.descriptions import describe
from cesjax.io.directory import RunDirectory, locked
from cesjax.likelihoods.problem import Problem
from cesjax.stages.confirmation import Confirmation
from cesjax.stages.posterior import Posterior
from cesjax.stages.runners import Outcome, Runner, runner_for
from cesjax.stages.runs import Runs, require_survivors

_DRAWS = 512
_WIDENING = 2.0  # of each sd, up to the prior's

_MOST_CONSTRAINED = 2000  # values: they are all sampled together, with a dense covariance
_HOPELESS = 100  # the emulator's variance over the noise's: below it, rounds beat a search
_GUIDED = 0.75  # of the base batch size: how many runs go about the posterior of a guide

Report = Callable[[str], None]  # told what is happening


def guided_draws(problem: Problem, guide: Posterior) -> np.ndarray:
    """Latent draws from the guide's posterior, widened. Other parameters come from the prior."""
    check_instance("guide", guide, Posterior)
    prior, random = problem.prior, np.random.default_rng(0)
    theirs = {label: column for column, label in enumerate(guide.unknowns.labels)}
    if not (shared := {i: theirs[x] for i, x in enumerate(prior.labels) if x in theirs}):
        raise ValueError(
            f"The guide has the parameters {list(guide.unknowns.names)}, and so none of this "
            f"problem's, {list(prior.names)}. They are matched by name."
        )
    given = guide.unknowns.physical_values(random.choice(np.asarray(guide.spaced(None)), _DRAWS))
    unguided = random.standard_normal((_DRAWS, prior.size))
    values = prior.physical_values(unguided)
    values[:, list(shared)] = given[:, list(shared.values())]
    latent = prior.latent_rows(prior.unflatten(values), strict=False)
    latent = np.where(np.isnan(latent), unguided, latent)  # this prior rules those values out
    centre = latent.mean(axis=0)
    scores, sizes, axes = np.linalg.svd(latent - centre, full_matrices=False)
    variances = np.minimum(sizes**2 / _DRAWS, 1)
    return centre + scores * sizes * _WIDENING / np.sqrt(1 + variances * (_WIDENING**2 - 1)) @ axes


class Loop:
    """The settings of one inversion, and the rounds that extend its run log.

    Each batch depends only on these settings and the runs before it, so it can be planned again.
    """

    is_quick_to_stop = False  # whether one batch that has wholly failed raises an error

    def __init__(
        self,
        key: Array,
        problem: Problem,
        method: CES,
        budget: int,
        batch_size: int | None,
        directory: str | os.PathLike[str] | None,
        start_from: Result | Runs | None = None,
        guide: Posterior | None = None,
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
        self.base_size = Schedule.of(size, budget, batch_size).base_size
        self._least_runs = (method.emulator or kernel_method(problem)).least_runs(size)
        if budget < self._least_runs:
            raise ValueError(
                f"A budget of {budget} is too small to start: {size} parameters need at least "
                f"{self._least_runs} runs, and usually {5 * self.base_size}."
            )
        self.run_log = RunLog.empty(problem)
        self.store = None if directory is None else RunDirectory(directory)
        self.result: Result | None = None
        self.guide = None if guide is None else guided_draws(problem, guide)
        self._reused = None if start_from is None else _reusable(start_from, problem)

    def settings(self) -> dict[str, object]:
        """The description that a directory must hold to belong to this inversion."""
        key = np.asarray(jax.random.key_data(self.key)).tolist()
        return describe(self.problem) | {"key": key}

    @contextlib.contextmanager
    def opened(self) -> Iterator[RunLog]:
        with contextlib.nullcontext() if self.store is None else locked(self.store.path):
            run_log = self.run_log
            if self.store is not None:
                self.store.claim(self.settings())
                run_log = RunLog.read(self.problem, self.store)
            if self._reused:
                run_log.adopt(self._reused)
            if (begun := run_log.planned - run_log.history.reused) > self.budget:
                raise ValueError(
                    f"budget is the total, so it must be at least the {begun} runs already made or "
                    "begun."
                )
            yield run_log

    def extend(
        self,
        run_log: RunLog,
        forgive: bool,
        count: int | None = None,
        report: Report = lambda _: None,
        before_result: Callable[[], None] = lambda: None,
    ) -> OpenBatch | None:
        """Begin a batch, of up to `count` runs; or set `result`; or else wait for pending runs.

        There is no result while any run is pending, since slow runs are often those of one region.
        """
        with on_cpu():  # a round compiles for a GPU in more time than a whole inference takes
            planner = _Planner(self, run_log, count, report)
            step = planner.next_step(forgive)
        if isinstance(step, Plan):
            report("running")
            return run_log.begin(step, planner.memory)
        if step is not None:
            before_result()
            if self.store is not None:
                self.store.write("result", as_arrays(step))
            self.result = step
        return None

    def simulator_key(self, batch: int) -> Array:
        return self.keys(batch)[2]

    def keys(self, batch: int) -> list[Array]:
        """A batch's keys: for the round, the host's choices, the simulator and the final draws."""
        return split(fold_in(self.key, batch), 4)

    def prior_batch(self, key: Array, most: int, left: int) -> Plan:
        """A Latin hypercube sample of the prior: `most` runs, or fewer if fewer are `left`."""
        count, bare = min(most, left), self.problem.but(simulator=None)
        return Plan.of(
            fetched(prior_design(key, bare, most, np.asarray(count)))[:count], Role.PRIOR
        )

    @functools.cached_property
    def guided_start(self) -> Plan:
        """The first runs under a guide: the usual prior draws, then draws about the guide.

        The prior draws stay, since runs at one mode hold no sign of another.
        """
        assert self.guide is not None
        drawn = self.prior_batch(self.keys(0)[1], self.base_size, self.base_size)
        count = int(_GUIDED * self.base_size)
        count += -(self.base_size + count) % (self.batch_size or 1)
        points = np.resize(self.guide, (count, self.problem.prior.size))
        guided = Plan.of(self.problem.backtracked(points, drawn.latent), Role.GUIDED)
        return Plan(*map(np.concatenate, zip(drawn, guided)))

    def needs_prior_runs(self, runs: Runs, left: int, forgive: bool) -> bool:
        """Whether too few runs have worked to fit an emulator. It raises if none can."""
        failed = patched(self.problem, runs)[0].failed
        has_all_failed = self.is_quick_to_stop and len(runs) >= self.base_size and failed.all()
        if len(runs) >= 2 * self.base_size or left <= 0 or has_all_failed:
            require_survivors(runs, 2 * self.base_size, forgive, failed)
        working = int(np.sum(~failed))
        if working < self._least_runs and left <= 0:
            raise SimulatorError(
                f"Only {working} of {len(runs)} runs worked; an emulator needs "
                f"{self._least_runs}. The runs are in this error's `runs`.",
                runs,
            )
        # Another method may have more coefficients than one batch has runs.
        is_few = not isinstance(self.method.regressor, GaussianProcess) and left > 0
        return working < self._least_runs or is_few and len(runs) < 2 * self.base_size


class _Planner:
    """One decision of the loop: a batch to run, the result, or None to wait for pending runs."""

    def __init__(self, loop: Loop, run_log: RunLog, wanted: int | None, report: Report) -> None:
        self.loop, self.wanted, self.report = loop, wanted, report
        self.history = run_log.told
        self.pending = run_log.pending
        self.keys = loop.keys(run_log.batches)
        self.memory, self.late = self.history.memory, len(self.pending.latent)
        self.schedule = self._schedule(wanted or loop.batch_size)
        self.left = loop.budget - self.history.spent - self.late
        self.most = min(self.schedule.batch_size or self.left, self.left)

    def _schedule(self, batch_size: int | None) -> Schedule:
        loop = self.loop
        return Schedule.of(loop.problem.prior.size, loop.budget, batch_size, self.history.reused)

    def next_step(self, forgive: bool) -> Plan | Result | None:
        """With `forgive`, a simulator whose latest runs all failed gets another try."""
        loop, runs = self.loop, self.history.runs
        # A local optimisation needs every earlier run. And failed runs often come back first.
        must_wait = Role.SEARCH in self.pending.role or runs.failed.all() and len(runs)
        if self.late and (self.left <= 0 or must_wait):
            return None
        begun = len(runs) + self.late - self.history.reused
        if loop.guide is not None and self.left > 0 and begun < len(loop.guided_start.latent):
            return loop.guided_start.of_rows(slice(begun, begun + self.most))
        if loop.needs_prior_runs(runs, self.left, forgive or self.late > 0):
            return self._from_prior()
        given = prepared(loop.problem, runs)
        search = Search.of(given, self.history)
        if search and search.has_begun and (plan := self._searching(search, 0.5)):
            return None if self.late else plan
        return self._after_round(given, search)

    def _after_round(
        self, given: Prepared, search: Search | None, draws: np.ndarray | None = None
    ) -> Plan | Result | None:
        problem, method, runs = self.loop.problem, self.loop.method, self.history.runs
        self.report(f"emulating {len(runs)} runs")
        offering = self.schedule
        if self.late or self.wanted:  # the round offers points to spare, in one of a few shapes
            most = self.late + self.schedule.most_batch(len(given.log.told))
            offering = self._schedule(doubled_up(128, most))
        methods = method.calibrator, method.emulator
        last, self.memory = plain_round(
            self.keys[0], given, self.history.memory, *methods, offering, draws
        )
        if search and not last.fit.error.noisy:  # under noise, finite differences are no use
            if plan := self._search_instead(search, last):
                return None if self.late else plan
            if search.has_begun and not search.is_settled:
                last = last._replace(measures=last.measures._replace(search=1.0))
        if last.batch_size:
            return self._design(last, last.fit.error.noisy)
        if self.late:
            return None
        if self.left > 0 and (noted := runs_may_help(problem, runs, last, self.memory)):
            self.memory = noted
            return self._design(last, True)
        self.report("sampling")
        result = concluded(self.keys[3], problem, self.history, last, method, can_run=True)
        if draws is None and (draws := wider_draws(result, last, method)) is not None:
            return self._after_round(given, search, draws)
        return result

    def _from_prior(self) -> Plan:
        return self.loop.prior_batch(self.keys[1], self.schedule.least_batch, self.left)

    def _searching(self, search: Search, share: float) -> Plan | None:
        """The search's next runs. It begins new optimisations within this share of the budget."""
        plan = self.left > 0 and search.next_batch(share * self.loop.budget, self._from_prior)
        return plan.of_rows(slice(self.most)) if plan else None

    def _search_instead(self, search: Search, last: Round) -> Plan | None:
        """The search's next runs, if the emulator stays poor or the model is about to be blamed."""
        if last.batch_size:
            is_overdue = self.history.spent >= BATCHES_TO_BLAME * self.loop.base_size
            is_hopeless = is_overdue and error_variance(last.fit, last.found) > _HOPELESS
            return self._searching(search, 0.5) if is_hopeless else None
        is_blamed = last.measures.misfit > LIMITS.misfit and self.left >= search.usual_cost
        return self._searching(search, 1) if is_blamed or search.has_begun else None

    def _design(self, last: Round, grows_fast: Flag) -> Plan:
        """The first of the round's points, without those whose place a pending run has taken."""
        loop, runs, subspace = self.loop, self.history.runs, last.fit.subspace
        count = int(self.schedule.next_batch(len(runs) + self.late, len(last.fit.cost), grows_fast))
        if loop.guide is not None and count == loop.base_size and not self.schedule.batch_size:
            count //= 2  # the runs began near the posterior, and have little more to learn
        pending, offered = subspace.projected(self.pending.latent), last.points[: count + self.late]
        points = apart_from(pending, offered, last.found.parameters)[:count]
        return Plan.of(subspace.lifted(generator(self.keys[1]), points, runs.latent), Role.DESIGN)


def _reusable(start_from: Result | Runs, problem: Problem) -> Runs:
    if isinstance(start_from, Runs):
        return start_from.under(problem)
    check_instance("start_from", start_from, Result)
    try:
        return start_from.runs_for(problem)
    except ValueError as error:
        raise ValueError(
            f"{error} So start_from cannot reuse them. Give that result as guide= instead, and its "
            "posterior will show where new runs should go."
        ) from None


class Launcher:
    """Makes a run log's pending runs with the problem's simulator. It must be closed.

    On an executor, batches share one stream, so that their runs can overlap.
    """

    def __init__(
        self, loop: Loop, run_log: RunLog, tick: Callable[[], object], confirm: bool
    ) -> None:
        self.loop, self.run_log, self.tick = loop, run_log, tick
        old = run_log.told.runs
        self._confirmation = Confirmation(loop.problem, old if confirm else old[:0])
        self._stream: Generator[Outcome, None, None] | None = None
        self._first = 0  # the id from which the stream numbers its runs
        self._launched = 0  # batches

    @functools.cached_property
    def _runner(self) -> Runner:
        store, finished = self.loop.store, self.run_log.history.batches
        runner = runner_for(self.loop.problem, store.path if store else None, self.loop.base_size)
        if store is not None and finished:
            runner.carry(store.read("states", finished - 1))
        return runner

    @property
    def _pool(self) -> ExternalRunner | None:
        runner = self._runner
        return runner if isinstance(runner, ExternalRunner) and runner.executor else None

    def settle(self) -> None:
        """Confirm the earlier runs, if no batch has."""
        if self._confirmation.is_due:
            self._confirmation.settle(self._runner, self.loop.key)

    def collect(self, share: float = 1.0) -> None:
        """Launch the pending runs, and wait for all; or on an executor, for this share of them."""
        for batch in self.run_log.open:
            if batch.number >= self._launched and batch.pending:
                self._launch(batch)
                if not self._pool:
                    self._record(lambda: False)
        if self.run_log.open:
            last = self.run_log.open[-1]
            self._record(lambda: share < 1 and len(last.outcomes) >= share * len(last.plan.latent))

    def _launch(self, batch: OpenBatch) -> None:
        job = self.loop.simulator_key(batch.number), batch.plan.latent, batch.number, batch.pending
        self._launched = batch.number + 1
        if self._stream and self._pool:
            return self._pool.add(*job, batch.first - self._first)
        self._stream, self._first = self._confirmation.stream(self._runner, *job), batch.first
        if self.loop.store is not None and (states := self._runner.carried()):
            self.loop.store.write("states", states, batch.number)

    def _record(self, is_enough: Callable[[], bool]) -> None:
        for outcome in self._stream or ():
            self.run_log.record(self._first + outcome.member, outcome)
            self.tick()
            if is_enough() and self._pool and self._pool.is_waiting:
                return
        self._stream = None

    def close(self) -> None:
        """Keep the runs that ended while a round was being worked out, and stop the others."""
        if stream := self._stream:
            with contextlib.closing(stream):
                if self._pool and not self._pool.is_waiting:
                    self._record(lambda: True)
