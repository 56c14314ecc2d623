"""Running a simulator outside JAX, one member at a time or on an executor."""

import collections
import concurrent.futures
import functools
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path
from typing import Any

import numpy as np
from jax import Array

from cesjax._core.errors import Killed, MalformedOutput, Outage, SimulatorError
from cesjax._core.keys import member_seeds
from cesjax._core.outputs import as_output
from cesjax.execution.pools import IsolatingPool, is_lost_worker
from cesjax.execution.runner import Outcome, Runner
from cesjax.problem.problem import Problem
from cesjax.problem.simulators import External, Place

# In seconds, before each new try. Any run that finishes starts them again from the first.
PAUSES = (1, 2, 4, 8, 16, 32)
_MOST_KILLS = 2  # of one run with no other in its process: once may be the machine's doing

Call = Callable[[], Any]


class ExternalRunner(Runner):
    """A fault of the machine is tried again, and then stops the call. It is never a failed run."""

    def __init__(self, simulator: External, problem: Problem, root: Path | None) -> None:
        self.simulator, self.problem, self.root = simulator, problem, root
        self.executor = simulator.executor
        self.has_worked = False

    def stream(
        self, key: Array, latent: np.ndarray, batch: int, members: Sequence[int]
    ) -> Iterator[Outcome]:
        prior, size = self.problem.prior, self.problem.likelihood.size
        values, seeds = prior.physical_values(latent), member_seeds(key, len(latent))
        places = {m: Place(self.root, batch, m, seeds[m], size) for m in members}
        waiting = dict.fromkeys(members)

        def call(member: int) -> Call:
            # Made only when it is needed, since thousands of names take far more room than values.
            parameters = prior.member(values[member])
            return functools.partial(self.simulator.function, parameters, places[member])

        kills: collections.Counter[int] = collections.Counter()
        pauses, suspects = iter(PAUSES), set()
        while waiting:
            # Dask blames every run that was on a dead worker, so those go again one at a time.
            group = [m for m in waiting if m not in suspects] or [next(iter(waiting))]
            outage = None
            for member, result in self._finished(((m, call(m)) for m in group), places):
                outcome = self._outcome(member, result)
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
                else:
                    outage = outcome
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
    ) -> Iterator[tuple[int, Call]]:
        """Each member as it ends, with a call that gives its value or raises its error."""
        if self.executor is None:
            yield from calls
            return
        futures: dict[concurrent.futures.Future[Any], int] = {}
        try:
            for member, call in calls:
                futures[self._submit(call)] = member
            for future in concurrent.futures.as_completed(list(futures)):
                yield futures.pop(future), future.result
        finally:
            for future in futures:
                future.cancel()
            # Dask lets a run in progress be cancelled, so that says nothing of which are running.
            if stop := getattr(self.simulator.function, "stop", None):
                for member in futures.values():
                    stop(places[member])

    def _submit(self, call: Call) -> concurrent.futures.Future[Any]:
        try:
            return self.executor.submit(call)
        except BrokenProcessPool as error:
            future: concurrent.futures.Future[Any] = concurrent.futures.Future()
            future.set_exception(error)
            return future
        except RuntimeError as error:
            raise SimulatorError(f"The executor stopped working: {error!r}") from error

    def _outcome(self, member: int, result: Call) -> Outcome | Exception:
        """The outcome, or else the outage that kept the run from having one."""
        try:
            output = as_output(result(), self.problem.likelihood.size, self.problem.labels)
        except (Outage, BrokenProcessPool) as outage:
            return outage
        except MalformedOutput as error:
            if not self.has_worked:  # the simulator is set up wrongly, so waste no more runs
                raise
            return self._failure(member, error)
        except (concurrent.futures.BrokenExecutor, concurrent.futures.CancelledError) as error:
            raise SimulatorError(f"The executor stopped working: {error!r}") from error
        except SimulatorError:
            raise
        except SystemExit as error:
            return self._failure(member, error)
        except Exception as error:
            return error if is_lost_worker(error) else self._failure(member, error)
        self.has_worked |= bool(np.isfinite(output).any())
        return Outcome(member, output, "")

    def _failure(self, member: int, error: BaseException) -> Outcome:
        nothing = np.full(self.problem.likelihood.size, np.nan)
        return Outcome(member, nothing, f"{type(error).__name__}: {error}")
