"""What `run` and `Campaign` share: a ledger, the rounds that extend it, and perhaps a directory."""

import contextlib
import os
from collections.abc import Callable, Iterator

import jax
import numpy as np
from jax import Array

from cesjax.adaptive.conclusion import Sampling
from cesjax.adaptive.refinement import Batch, Refinement, Report, keys_for
from cesjax.arguments.validation import check_instance
from cesjax.emulators import Regressor
from cesjax.history.history import History, Plan
from cesjax.history.ledger import Ledger
from cesjax.problem.problem import Problem
from cesjax.randomness.keys import typed_key
from cesjax.results.result import Result
from cesjax.results.saved import as_arrays
from cesjax.samplers import Sampler
from cesjax.stages.runs import Runs
from cesjax.storage.descriptions import describe
from cesjax.storage.directory import RunDirectory
from cesjax.storage.locks import locked
from cesjax.tracing.values import refuse_tracing


class Loop:
    def __init__(
        self,
        key: Array,
        problem: Problem,
        budget: int,
        batch_size: int | None,
        emulator: Regressor | None,
        sampler: Sampler | None,
        effective_draws: int,
        directory: str | os.PathLike[str] | None,
        start_from: Result | Runs | None,
    ) -> None:
        refuse_tracing("Campaign")
        check_instance("problem", problem, Problem)
        sampling = Sampling(sampler, effective_draws)
        self.rounds = Refinement(typed_key(key), problem, budget, batch_size, emulator, sampling)
        self.problem, self.ledger = problem, Ledger(problem, History.empty(problem))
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
        key = np.asarray(jax.random.key_data(self.rounds.key)).tolist()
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
        if (begun := ledger.spent + len(ledger.pending)) > self.rounds.budget:
            raise ValueError(
                f"budget is the total, so it must be at least the {begun} runs already made or "
                "begun."
            )
        if ledger.plan is None and self.result is None:
            step = self.rounds.advance(ledger.history, forgive, report)
            if isinstance(step, Batch):
                ledger.begin(step.plan, step.memory)
                report(step.purpose)
            else:
                before_result()
                if self.store is not None:
                    self.store.write("result", as_arrays(step))
                self.result = step
        return ledger.plan

    def simulator_key(self, ledger: Ledger) -> Array:
        return keys_for(self.rounds.key, ledger.history).simulator
