"""The loop of plan, run and record: in one call by `run`, or step by step by a `Campaign`."""

import contextlib
import os
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from tqdm import tqdm

from cesjax.emulators import Regressor
from cesjax.execution import runner_for
from cesjax.execution.dispatch import as_output
from cesjax.execution.runner import Outcome
from cesjax.problem.arrays import PyTree, in_float64
from cesjax.problem.problem import Problem
from cesjax.problem.validation import check_count, check_instance
from cesjax.samplers import Sampler
from cesjax.storage.descriptions import describe, same
from cesjax.storage.directory import RunDirectory
from cesjax.workflow.arguments import checked_key
from cesjax.workflow.check import warn_if_failed
from cesjax.workflow.history import History, Plan
from cesjax.workflow.ledger import Ledger
from cesjax.workflow.refinement import Refinement
from cesjax.workflow.result import Result
from cesjax.workflow.saved import save_result


class Request(NamedTuple):
    """A run to make. `id` is its index in `result.runs`."""

    id: int
    parameters: PyTree
    batch: int
    member: int


class Campaign:
    """`run` for people who make the runs themselves: `ask`, run them, `tell`, and ask again.

    It takes the arguments of `run`, and the problem's simulator may be None. With a `directory`,
    a new `Campaign` in a later process goes on where this one stopped.
    """

    def __init__(
        self,
        key: Array,
        problem: Problem,
        budget: int = 500,
        *,
        batch_size: int | None = None,
        emulator: Regressor | None = None,
        sampler: Sampler | None = None,
        effective_draws: int = 2000,
        directory: str | os.PathLike[str] | None = None,
    ) -> None:
        key = checked_key(key, problem)
        self._rounds = Refinement(
            key, problem, budget, batch_size, emulator, sampler, effective_draws
        )
        self._problem, self._ledger = problem, Ledger(problem, History.empty(problem))
        self._directory = None if directory is None else RunDirectory(directory)
        self.result: Result | None = None  # set once `ask` has nothing more to ask

    @in_float64
    def ask(self) -> list[Request]:
        """The runs of the current batch that have not been told; none when `result` is ready."""
        with self._opened() as ledger:
            if (plan := self._plan(ledger)) is None:
                assert self.result is not None
                warn_if_failed(self.result.check)
                return []
            prior, history = self._problem.prior, ledger.history
            members = prior.members(plan.latent[:, : prior.size])
            return [
                Request(len(history.runs) + i, members[i], history.batches, i)
                for i in ledger.pending
            ]

    @in_float64
    def tell(self, id: int, output: Any, error: str = "") -> None:
        """Record one run, in any order. An `output` of None marks it as failed."""
        self.tell_all({id: output}, error)

    @in_float64
    def tell_all(self, outputs: dict[int, Any], error: str = "") -> None:
        """Record several runs by id; none is recorded if any is refused."""
        with self._opened() as ledger:
            runs, new = ledger.history.runs, []
            for id, value in outputs.items():
                check_count("id", id, 0)
                output, member = as_output(value, self._problem.data.y.shape), id - len(runs)
                if member in ledger.pending:
                    new.append(Outcome(member, output, error))
                elif member >= 0 and member not in ledger.outcomes:
                    raise ValueError(f"Run {id} has not been asked for.")
                else:
                    told = runs.outputs[id] if member < 0 else ledger.outcomes[member].output
                    if not np.array_equal(told, output, equal_nan=True):
                        raise ValueError(f"Run {id} was already told, with another output.")
            for outcome in new:
                ledger.record(outcome)

    @contextlib.contextmanager
    def _opened(self) -> Iterator[Ledger]:
        if self._directory is None:
            yield self._ledger
            return
        with self._directory.locked():
            key = np.asarray(jax.random.key_data(self._rounds.key)).tolist()
            self._directory.claim(describe(self._problem) | {"key": key})
            yield Ledger.read(self._problem, self._directory)

    def _plan(self, ledger: Ledger, resumed: bool = False) -> Plan | None:
        """The batch in progress, planning one if need be; None once there is a result."""
        if ledger.spent + len(ledger.pending) > self._rounds.budget:
            raise ValueError(
                f"budget is the total, so it must be at least the "
                f"{ledger.spent + len(ledger.pending)} runs already made or begun."
            )
        if ledger.plan is None and self.result is None:
            step = self._rounds.advance(ledger.history, resumed)
            if isinstance(step, Plan):
                ledger.begin(step)
            else:
                if self._directory is not None:
                    save_result(self._directory, step)
                self.result = step
        return ledger.plan

    def _complete(self, progress: bool) -> Result:
        """Make every run with the problem's own simulator."""
        store, size = self._directory, self._problem.prior.size
        runner = runner_for(self._problem, None if store is None else store.path, self._rounds.unit)
        with (
            self._opened() as ledger,
            tqdm(
                total=self._rounds.budget, initial=ledger.spent, unit="run", disable=not progress
            ) as bar,
        ):
            if store is not None and ledger.history.batches:
                runner.carry(store.read("states", ledger.history.batches - 1))
            earlier = ledger.spent
            while (plan := self._plan(ledger, ledger.spent == earlier)) is not None:
                key, batch = self._rounds.keys(ledger.history)[2], ledger.history.batches
                outcomes = runner.stream(key, plan.latent[:, :size], batch, ledger.pending)
                if store is not None and (states := runner.carried()):
                    store.write("states", states, batch)
                for outcome in outcomes:
                    ledger.record(outcome)
                    bar.update()
        assert self.result is not None
        return self.result


@in_float64
def run(
    key: Array,
    problem: Problem,
    budget: int = 500,
    *,
    batch_size: int | None = None,
    emulator: Regressor | None = None,
    sampler: Sampler | None = None,
    effective_draws: int = 2000,
    resume: Result | None = None,
    directory: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> Result:
    """A checked posterior from at most `budget` runs. It stops as soon as the check passes.

    Args:
        batch_size: runs in each round. By default it is 2p + 6, at least 12, and twice that in
            the first round; it doubles as the runs mount up.
        emulator, sampler: by default they are chosen from the problem's size, and
            `result.methods` says which they were. The sampler makes the final draws.
        effective_draws: the least effective sample size of any parameter.
        resume: an earlier result for this problem. Its runs are kept, and count in `budget`.
        directory: where each run is stored as it finishes. The same call resumes from it.
        progress: show a progress bar.
    """
    campaign = Campaign(
        key,
        problem,
        budget,
        batch_size=batch_size,
        emulator=emulator,
        sampler=sampler,
        effective_draws=effective_draws,
        directory=directory,
    )
    if resume is not None:
        check_instance("resume", resume, Result)
        if directory is not None:
            raise ValueError("A directory resumes by itself: give resume or directory, not both.")
        if not same(describe(resume.problem), describe(problem)):
            raise ValueError("resume is the result of a problem with another prior, y or noise.")
        campaign._ledger.history = resume._history
    result = campaign._complete(progress)
    warn_if_failed(result.check)
    return result
