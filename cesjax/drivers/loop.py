"""The host's loop, which `run`, `Campaign` and the command line share."""

import contextlib
import functools
import os
from collections.abc import Callable, Generator, Iterator

import jax
import numpy as np
from jax import Array

from cesjax._base.arguments import check_count, check_instance
from cesjax._base.compiling import doubled_up, fetched
from cesjax._base.devices import on_cpu
from cesjax._base.errors import SimulatorError
from cesjax._base.random import fold_in, generator, split, typed_key
from cesjax._base.tracing import refuse_tracing
from cesjax.adaptive.design import (
    BATCHES_TO_BLAME,
    Schedule,
    apart_from,
    error_variance,
    prior_design,
)
from cesjax.adaptive.forecaster import runs_may_help
from cesjax.adaptive.gaps import patched
from cesjax.adaptive.log import Memory, Plan, Role
from cesjax.adaptive.method import CES
from cesjax.adaptive.plain import kernel_method, plain_round, prepared
from cesjax.adaptive.result import Result
from cesjax.adaptive.saved import as_arrays
from cesjax.adaptive.verdict import LIMITS
from cesjax.drivers.conclusion import concluded, wider_draws
from cesjax.drivers.dispatch import ExternalRunner
from cesjax.drivers.run_store import Ledger, OpenBatch
from cesjax.drivers.search import Search
from cesjax.emulators import GaussianProcess
from cesjax.io.descriptions import describe
from cesjax.io.directory import RunDirectory
from cesjax.io.locks import locked
from cesjax.likelihoods.problem import Problem
from cesjax.stages.confirmation import Confirmation
from cesjax.stages.posterior import Posterior
from cesjax.stages.runners import Outcome, Runner, runner_for
from cesjax.stages.runs import Runs, require_survivors

_DRAWS = 512
_WIDENING = 2.0  # of each sd, up to the prior's

_MOST_CONSTRAINED = 2000  # values: they are all sampled together, with a dense covariance
_HOPELESS = 100  # the emulator's variance over the noise's: below it, rounds beat descents
_GUIDED = 0.75  # of the base batch size: how many runs go about the posterior of a guide

Report = Callable[[str], None]  # told what is happening


def guided_draws(problem: Problem, guide: Posterior) -> np.ndarray:
    """Latent draws, as under a flatter likelihood. What the guide lacks is drawn from the prior."""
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
        self._guide = None if guide is None else guided_draws(problem, guide)
        self._reused = None if start_from is None else _reusable(start_from, problem)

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
            if (begun := ledger.planned - ledger.history.reused) > self.budget:
                raise ValueError(
                    f"budget is the total, so it must be at least the {begun} runs already made or "
                    "begun."
                )
            yield ledger

    def extend(
        self,
        ledger: Ledger,
        forgive: bool,
        count: int | None = None,
        report: Report = lambda _: None,
        before_result: Callable[[], None] = lambda: None,
    ) -> OpenBatch | None:
        """Begin a batch, of up to `count` runs; or set `result`; or else wait for pending runs.

        There is no result while any run is pending, since slow runs are often those of one region.
        """
        step, memory = self._advance(ledger, forgive, count, report)
        if isinstance(step, Plan):
            report("running")
            return ledger.begin(step, memory)
        if step is not None:
            before_result()
            if self.store is not None:
                self.store.write("result", as_arrays(step))
            self.result = step
        return None

    def simulator_key(self, batch: int) -> Array:
        return self._keys(batch)[2]

    def _keys(self, batch: int) -> list[Array]:
        """For the round, for the host's choices, for the simulator, and for the final draws."""
        return split(fold_in(self.key, batch), 4)

    @on_cpu()
    def _advance(
        self,
        ledger: Ledger,
        forgive: bool,
        wanted: int | None,
        report: Report,
        draws: np.ndarray | None = None,
    ) -> tuple[Plan | Result | None, Memory]:
        """If we `forgive` the latest failures, a stopped simulator gets another try.

        For a GPU, a round takes longer to compile than a whole inference takes on a CPU.
        """
        problem, method, keys = self.problem, self.method, self._keys(ledger.batches)
        history, pending, size = ledger.told, ledger.pending, problem.prior.size
        runs, memory, late = history.runs, history.memory, len(pending.latent)
        schedule = Schedule.of(size, self.budget, wanted or self.batch_size, history.reused)
        left = self.budget - history.spent - late
        most_at_once = min(schedule.batch_size or left, left)

        def from_prior() -> Plan:
            return self._drawn(ledger.batches, schedule.least_batch, left)

        def searching(share: float) -> Plan | None:
            plan = search and left > 0 and search.next_batch(share * self.budget, from_prior)
            return plan.of_rows(slice(most_at_once)) if plan else None

        # A step of a descent needs every run before it. And runs that fail are often quick.
        if late and (left <= 0 or Role.SEARCH in pending.role or runs.failed.all() and len(runs)):
            return None, memory
        begun, is_guided = len(runs) + late - history.reused, self._guide is not None
        if is_guided and left > 0 and begun < len(self._guided_start.latent):
            return self._guided_start.of_rows(slice(begun, begun + most_at_once)), memory
        if self.is_opening(runs, left, forgive or late > 0):
            return from_prior(), memory
        given = prepared(problem, runs)
        search = Search.of(given, history)
        if search and search.has_begun and (plan := searching(0.5)):
            return None if late else plan, memory
        report(f"emulating {len(runs)} runs")
        kernels, offering = (method.calibrator, method.emulator), schedule
        if late or wanted:  # the round offers points to spare, in one of a few shapes
            most = late + schedule.most_batch(len(given.log.told))
            offering = Schedule.of(size, self.budget, doubled_up(128, most), history.reused)
        last, memory = plain_round(keys[0], given, memory, *kernels, offering, draws)
        count, measures, capacity = int(last.batch_size), last.measures, len(last.fit.cost)
        if search and not last.fit.error.noisy:  # under noise, differences are no guide to slopes
            is_overdue = history.spent >= BATCHES_TO_BLAME * self.unit
            error = error_variance(last.fit, last.found)
            is_blamed = measures.misfit > LIMITS.misfit and not count and left >= search.usual_cost
            if count and is_overdue and error > _HOPELESS and (plan := searching(0.5)):
                return None if late else plan, memory
            if (is_blamed or not count and search.has_begun) and (plan := searching(1)):
                return None if late else plan, memory
            if search.has_begun and not search.is_settled:
                last = last._replace(measures=measures._replace(search=1.0))
        if late and not count:
            return None, memory
        is_hurried = last.fit.error.noisy
        if not count and left > 0 and (noted := runs_may_help(problem, runs, last, memory)):
            count, is_hurried, memory = 1, True, noted
        if count:
            count = int(schedule.next_batch(len(runs) + late, capacity, is_hurried))
            if is_guided and count == self.unit and not schedule.batch_size:
                count //= 2  # the runs began near the posterior, and have little more to learn
            seen = last.fit.subspace.projected(pending.latent)
            points = apart_from(seen, last.points[: count + late], last.found.parameters)[:count]
            points = last.fit.subspace.lifted(generator(keys[1]), points, runs.latent)
            return Plan.of(points, Role.DESIGN), memory
        report("sampling")
        result = concluded(keys[3], problem, history, last, method, can_run=True)
        if draws is None and (draws := wider_draws(result, last, method)) is not None:
            return self._advance(ledger, forgive, wanted, report, draws)
        return result, memory

    def _drawn(self, batch: int, most: int, left: int) -> Plan:
        count, bare = min(most, left), self.problem.but(simulator=None)
        points = prior_design(self._keys(batch)[1], bare, most, np.asarray(count))
        return Plan.of(fetched(points)[:count], Role.PRIOR)

    @functools.cached_property
    def _guided_start(self) -> Plan:
        """The usual draws of the prior come first: runs at one mode hold no sign of another."""
        assert self._guide is not None
        drawn, count = self._drawn(0, self.unit, self.unit), int(_GUIDED * self.unit)
        count += -(self.unit + count) % (self.batch_size or 1)
        points = np.resize(self._guide, (count, self.problem.prior.size))
        guided = Plan.of(self.problem.held_back(points, drawn.latent), Role.GUIDED)
        return Plan(*map(np.concatenate, zip(drawn, guided)))

    def is_opening(self, runs: Runs, left: int, forgive: bool) -> bool:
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
    """On an executor, batches share one stream, so that their runs can overlap. Close it."""

    def __init__(
        self, loop: Loop, ledger: Ledger, tick: Callable[[], object], confirm: bool
    ) -> None:
        self.loop, self.ledger, self.tick = loop, ledger, tick
        old = ledger.told.runs
        self._confirmation = Confirmation(loop.problem, old if confirm else old[:0])
        self._stream: Generator[Outcome, None, None] | None = None
        self._first = 0  # the id from which the stream numbers its runs
        self._launched = 0  # batches

    @functools.cached_property
    def _runner(self) -> Runner:
        store, finished = self.loop.store, self.ledger.history.batches
        runner = runner_for(self.loop.problem, store.path if store else None, self.loop.unit)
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
        """Launch what is pending. Record it all, or on an executor this share of the last batch."""
        for batch in self.ledger.open:
            if batch.number >= self._launched and batch.pending:
                self._launch(batch)
                if not self._pool:
                    self._record(lambda: False)
        if self.ledger.open:
            last = self.ledger.open[-1]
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
            self.ledger.record(self._first + outcome.member, outcome)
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
