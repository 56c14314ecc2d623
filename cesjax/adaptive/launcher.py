"""Making a ledger's pending runs with the problem's own simulator."""

import contextlib
import functools
from collections.abc import Callable, Generator

from cesjax.adaptive.ledger import Ledger, OpenBatch
from cesjax.adaptive.loop import Loop
from cesjax.execution import runner_for
from cesjax.execution.dispatch import ExternalRunner
from cesjax.execution.runner import Outcome, Runner
from cesjax.stages.confirmation import Confirmation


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
