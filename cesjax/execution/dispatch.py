"""Running a simulator outside JAX, one member at a time or on an executor."""

import collections
import concurrent.futures
import contextlib
import functools
import os
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path
from typing import Any

import numpy as np
from jax import Array

from cesjax.arguments.axes import Labels, flat_axis
from cesjax.arguments.labels import labelled
from cesjax.execution.pools import IsolatingPool, is_lost_worker
from cesjax.execution.runner import Outcome, Runner
from cesjax.priors.structure import unshared
from cesjax.problem.errors import Killed, MalformedOutput, Outage, SimulatorError, lacks_gpu_memory
from cesjax.problem.outputs import as_output
from cesjax.problem.problem import Problem
from cesjax.problem.simulators import External, Place
from cesjax.randomness.keys import member_seeds
from cesjax.storage.provenance import Provenance
from cesjax.tracing.placement import PREALLOCATE, children_share_gpu, on_callers_device
from cesjax.tracing.types import PyTree

# In seconds, before each new try. Any run that finishes starts them again from the first.
PAUSES = (1, 2, 4, 8, 16, 32)
_MOST_KILLS = 2  # of one run with no other in its process: once may be the machine's doing

# Outputs in a row, before any run has worked, that show the simulator to be set up wrongly.
_MOST_MALFORMED = 8

Call = Callable[[], Any]
Future = concurrent.futures.Future[Any]


class _Shutdown(SimulatorError):
    """The executor takes no more runs. Those that it has begun may still finish."""


def _made(function: Any, parameters: PyTree, place: Place, shared: bool) -> tuple[Any, Labels]:
    """One run, where it is made. It shares neither its parameters nor its output with the next.

    Labels of the output that y has no names to match with are handed on.
    """
    assert place.size is not None
    os.environ.setdefault(PREALLOCATE, "false")  # for a worker that had started before the call
    with on_callers_device():
        output = function(unshared(parameters) if shared else parameters, place)
    values = as_output(output, place.size, place.labels)
    is_matched = place.labels is not None and flat_axis(place.labels).kind != "numbering"
    return values, None if is_matched else labelled(output)[0]


class ExternalRunner(Runner):
    """Runs a simulator that is not in JAX.

    A fault of the machine is tried again, and then stops the call. It is never a failed run.
    """

    def __init__(self, simulator: External, problem: Problem, root: Path | None) -> None:
        self.simulator, self.problem, self.root = simulator, problem, root
        self.executor = simulator.executor
        self.has_worked = False
        self.first_labels: Labels = None

    def provenance(self) -> Provenance:
        return getattr(self.simulator.function, "provenance", dict)()

    def stream(
        self, key: Array, latent: np.ndarray, batch: int, members: Sequence[int]
    ) -> Iterator[Outcome]:
        """Yield each outcome.

        The first are held back while all are malformed, so that they are not spent.
        """
        self.has_worked |= batch != 0 or len(members) < len(latent)
        held: list[Outcome] = []
        outcomes = self._outcomes(key, latent, batch, members)
        with children_share_gpu(), contextlib.closing(outcomes):
            for outcome in outcomes:
                self.has_worked |= bool(np.isfinite(outcome.output).any())
                kind, _, message = outcome.error.partition(": ")
                if self.has_worked or kind != MalformedOutput.__name__:
                    yield outcome
                elif len(held := [*held, outcome]) >= _MOST_MALFORMED:
                    raise MalformedOutput(
                        f"{message} So it was in each of the first {len(held)} runs."
                    )
        yield from held

    def _outcomes(
        self, key: Array, latent: np.ndarray, batch: int, members: Sequence[int]
    ) -> Generator[Outcome, None, None]:
        prior, size, labels = self.problem.prior, self.problem.likelihood.size, self.problem.labels
        values, seeds = prior.physical_values(latent), member_seeds(key, len(latent))
        places = {m: Place(self.root, batch, m, seeds[m], size, labels) for m in members}
        waiting, shared = dict.fromkeys(members), prior.has_fixed_arrays

        def call(member: int) -> Call:
            # Made only when it is needed, since thousands of names take far more room than values.
            given = prior.member(values[member].copy())
            return functools.partial(_made, self.simulator.function, given, places[member], shared)

        kills: collections.Counter[int] = collections.Counter()
        pauses, suspects = iter(PAUSES), set()
        while waiting:
            # Dask blames every run that was on a dead worker, so those go again one at a time.
            group = [m for m in waiting if m not in suspects] or [next(iter(waiting))]
            outage: Exception | None = None
            for member, outcome in self._finished(((m, call(m)) for m in group), places):
                if isinstance(outcome, Killed):
                    kills[member] += 1
                elif is_lost_worker(outcome):
                    kills[member] += len(group) == 1
                    suspects.add(member)
                if kills[member] >= _MOST_KILLS and isinstance(outcome, Exception):
                    outcome = self._failure(member, outcome)
                if isinstance(outcome, Outcome):
                    del waiting[member]
                    pauses = iter(PAUSES)
                    yield outcome
                elif not isinstance(outage, _Shutdown):
                    outage = outcome
            if isinstance(outage, _Shutdown):
                raise SimulatorError(f"The executor stopped working: {outage}")
            if isinstance(outage, BrokenProcessPool):
                self.executor = IsolatingPool(self.executor)
            elif outage is not None:
                if (pause := next(pauses, None)) is None:
                    raise SimulatorError(
                        f"{len(waiting)} runs could not be made, through no fault of their "
                        f"parameters: {outage}\nThey are not counted. Mend that, and call again; "
                        "with a directory, every run that finished is kept."
                    ) from outage
                time.sleep(pause)

    def _finished(
        self, calls: Iterator[tuple[int, Call]], places: dict[int, Place]
    ) -> Iterator[tuple[int, Outcome | Exception]]:
        """Yield each member as it ends.

        Whatever stops the call, those that have ended come first.
        """
        if self.executor is None:
            yield from ((member, self._outcome(member, call)) for member, call in calls)
            return
        futures: dict[Future, int] = {}
        ends: list[Future] = []
        try:
            for member, call in calls:
                futures[future := self._submit(call)] = member
                # `as_completed` never hears of a run that a shutdown cancels, but a callback does.
                ends.append(end := concurrent.futures.Future[Future]())
                future.add_done_callback(end.set_result)
            for end in concurrent.futures.as_completed(ends):
                member = futures.pop(future := end.result())
                yield member, self._outcome(member, future.result)
        except (KeyboardInterrupt, SimulatorError):
            done = [x for x in futures if x.done() and not x.cancelled() and not x.exception()]
            self._abandon({x: m for x, m in futures.items() if x not in done}, places)
            outcomes, futures = [Outcome(futures[x], x.result()[0], "") for x in done], {}
            yield from ((outcome.member, outcome) for outcome in outcomes)
            raise
        finally:
            self._abandon(futures, places)

    def _abandon(self, futures: dict[Future, int], places: dict[int, Place]) -> None:
        for future in futures:
            future.cancel()
        # Dask lets a run in progress be cancelled, so that says nothing of which are running.
        if stop := getattr(self.simulator.function, "stop", None):
            for member in futures.values():
                stop(places[member])

    def _submit(self, call: Call) -> Future:
        try:
            return self.executor.submit(call)
        except Exception as error:  # Dask raises its own kinds
            future: Future = concurrent.futures.Future()
            is_crash = isinstance(error, BrokenProcessPool)
            future.set_exception(error if is_crash else _Shutdown(repr(error)))
            return future

    def _outcome(self, member: int, result: Call) -> Outcome | Exception:
        """The outcome, or else the outage that kept the run from having one."""
        try:
            output, labels = result()
        except (Outage, BrokenProcessPool, _Shutdown) as outage:
            return outage
        except (concurrent.futures.BrokenExecutor, concurrent.futures.CancelledError) as error:
            return _Shutdown(repr(error))
        except (MalformedOutput, SystemExit) as error:
            return self._failure(member, error)
        except SimulatorError:
            raise
        except Exception as error:
            if lacks_gpu_memory(f"{type(error)} {error}"):
                return Outage(f"{type(error).__name__}: {error}")
            return error if is_lost_worker(error) else self._failure(member, error)
        first = self.first_labels = self.first_labels or labels
        if first and labels and first != labels and set(first) == set(labels):
            raise SimulatorError(
                "The labels of the outputs come in another order from one run to the next, and y "
                "has none to match them with. Give y those labels; or if the order is meant, "
                "return .to_numpy()."
            )
        return Outcome(member, output, "")

    def _failure(self, member: int, error: BaseException) -> Outcome:
        nothing = np.full(self.problem.likelihood.size, np.nan)
        return Outcome(member, nothing, f"{type(error).__name__}: {error}")
