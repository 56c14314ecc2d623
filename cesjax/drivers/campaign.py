"""`Campaign`: the loop of `run`, step by step."""

import os
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from cesjax._base.arguments import check_count
from cesjax._base.errors import SimulatorError, as_output
from cesjax._base.precision import in_float64
from cesjax._base.random import member_seeds
from cesjax._base.tracing import Array, PyTree
from cesjax.adaptive.method import CES
from cesjax.adaptive.result import Result
from cesjax.adaptive.verdict import warn_if_failed
from cesjax.drivers.loop import Loop
from cesjax.drivers.run_log import OpenBatch, RunLog
from cesjax.emulators import Regressor
from cesjax.io import directory as batches
from cesjax.likelihoods.problem import Problem
from cesjax.samplers import Sampler
from cesjax.stages.posterior import Posterior
from cesjax.stages.runs import Runs


class Request(NamedTuple):
    """A run to make. `id` is its index in `result.runs`, and `seed` is for this run alone."""

    id: int
    parameters: PyTree
    batch: int
    member: int
    seed: int


class Campaign:
    """`run` for people who make the runs themselves: `ask`, run them, `tell`, and ask again.

    Args:
        key, budget, batch_size, emulator, sampler, effective_draws, start_from, guide: as for
            `run`.
        problem: its simulator is not used, and may be None.
        directory: with one, a new `Campaign` in a later process goes on where this one stopped.

    Attributes:
        result: the `Result`, once `ask` has nothing more to ask; None until then.

    Example:
        >>> import jax, cesjax
        >>> problem = cesjax.Problem(None, cesjax.Normal(0, 1), y=[1.0], noise_sd=0.02)
        >>> campaign = cesjax.Campaign(jax.random.key(0), problem)
        >>> while requests := campaign.ask():
        ...     campaign.tell_all({run.id: [2 * run.parameters] for run in requests})
        >>> print(f"{campaign.result.samples.mean():.2f}", campaign.result.check)
        0.50 Check passed.
    """

    is_external = True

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
        start_from: Result | Runs | None = None,
        guide: Posterior | None = None,
        directory: str | os.PathLike[str] | None = None,
    ) -> None:
        method = CES(emulator=emulator, sampler=sampler, effective_draws=effective_draws)
        self._loop = Loop(key, problem, method, budget, batch_size, directory, start_from, guide)
        self._loop.is_quick_to_stop = True  # since the user can ask again
        self._warned_after = -1  # the batch whose failures `ask` last reported

    @property
    def result(self) -> Result | None:
        return self._loop.result

    @in_float64
    def ask(self, count: int | None = None) -> list[Request]:
        """The runs that have not been told, or else the next batch; none when `result` is ready.

        If nearly all recent runs failed, it raises a `SimulatorError` once. Correct them with
        `tell`, or ask again to go on.

        Args:
            count: ask instead for up to so many new runs, which keep away from any that are
                pending. There are none if it is better to wait for those.

        Returns:
            For each run: its `id`, its `parameters`, its `batch` and `member`, and a `seed`.
        """
        if count is not None:
            check_count("count", count)
        with self._loop.opened() as run_log:
            wanted = [] if count else list(run_log.open)
            if not wanted and self.result is None and (batch := self._extend(run_log, count)):
                wanted = [batch]
        if self.result is not None:
            warn_if_failed(self.result.check)
        return [request for batch in wanted for request in self._requests(batch)]

    def _requests(self, batch: OpenBatch) -> Iterator[Request]:
        members = self._loop.problem.prior.members(batch.plan.latent)
        seeds = member_seeds(self._loop.simulator_key(batch.number), len(members))
        for member in batch.pending:
            yield Request(
                batch.first + member, members[member], batch.number, member, seeds[member]
            )

    def _extend(self, run_log: RunLog, count: int | None) -> OpenBatch | None:
        store, last = self._loop.store, run_log.batches - 1
        warned = self._warned_after == last or bool(store and store.file("warned", last).exists())
        try:
            return self._loop.extend(run_log, warned, count)
        except SimulatorError as error:
            self._warned_after = last
            if store is not None:
                store.write("warned", {}, last)
            if warned:
                raise
            advice = "Tell any of them again with its right output, or ask again to go on."
            raise SimulatorError(f"{error} {advice}", error.runs) from None

    def tell(self, id: int, output: Any, error: str = "", *, replace: bool = False) -> None:
        """Record one run, in any order. With a directory, many processes can tell at once.

        Args:
            id: that of its request.
            output: shape (d,), or with the labels of y. None marks the run as failed.
            error: what went wrong, to be kept in `result.runs.errors`.
            replace: correct a run that was told with another output. One that failed can always
                be told again.
        """
        self.tell_all({id: output}, error, replace=replace)

    @in_float64
    def tell_all(self, outputs: dict[int, Any], error: str = "", *, replace: bool = False) -> None:
        """`tell` for a dict from ids to outputs. None of them is recorded if any is refused."""
        loop, runs = self._loop, {}
        for id, value in outputs.items():
            check_count("id", id, 0)
            output = as_output(value, loop.problem.likelihood.size, loop.problem.labels)
            runs[int(id)] = batches.Told(output, error)
        if loop.store is not None:
            loop.store.require(loop.settings())
            corrected = batches.tell(loop.store, runs, replace)
        else:
            before = {id: loop.run_log.output_of(id) for id in runs}
            news = [
                id
                for id, old in before.items()
                if old is None or batches.is_news(id, np.asarray(old), runs[id].output, replace)
            ]
            for id in news:
                loop.run_log.put(id, runs[id].output, error)
            corrected = any(before[id] is not None for id in news)
        if corrected:
            loop.result = None
