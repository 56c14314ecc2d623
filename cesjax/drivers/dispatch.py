"""Running a simulator outside JAX, one member at a time or on an executor."""

import collections
import concurrent.futures
import contextlib
import errno
import functools
import inspect
import multiprocessing
import os
import queue
import signal
import threading
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from cesjax._base.axes import Labels, flat_axis
from cesjax._base.devices import PREALLOCATE, children_share_gpu, on_callers_device
from cesjax._base.errors import (
    Killed,
    MalformedOutput,
    Outage,
    SimulatorError,
    as_output,
    lacks_gpu_memory,
)
from cesjax._base.labels import labelled
from cesjax._base.random import member_seeds
from cesjax._base.tracing import Array, PyTree
from cesjax.io.directory import REPEATS
from cesjax.likelihoods.problem import Problem
from cesjax.likelihoods.simulators import External, Place
from cesjax.priors.prior import unshared
from cesjax.stages.runners import Outcome, Repeat, Runner

_POOL = concurrent.futures.ProcessPoolExecutor

# In seconds, before each new try. Any run that finishes starts them again from the first.
PAUSES = (1, 2, 4, 8, 16, 32)
_MOST_KILLS = 2  # of one run with no other in its process: once may be the machine's doing

# Outputs in a row, before any run has worked, that show the simulator to be set up wrongly.
_MOST_MALFORMED = 8

_OUT_OF_ROOM = errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EMFILE, errno.ENFILE

_STOPS: list[Callable[[], None]] = []
Call = Callable[[], Any]
Future = concurrent.futures.Future[Any]


def is_lost_worker(error: object) -> bool:
    """Whether this is Dask's report that a run's worker died. Dask need not be installed."""
    return isinstance(error, Exception) and type(error).__name__ == "KilledWorker"


class IsolatingPool(concurrent.futures.ThreadPoolExecutor):
    """Stands in for a broken process pool, with a pool of one process for each of its workers.

    A crash then breaks only the pool of the run that caused it, and so names that run.
    """

    def __init__(self, broken: Any) -> None:
        # loky's pool has the same name, and can send closures. Neither tells how it was set up.
        kind = next((x for x in type(broken).__mro__ if x.__name__ == _POOL.__name__), _POOL)
        names = inspect.signature(kind).parameters
        settings = {x: getattr(broken, f"_{x}") for x in names if hasattr(broken, f"_{x}")}
        super().__init__(settings.pop("max_workers", None))
        if kind is _POOL:
            settings.setdefault("mp_context", multiprocessing.get_context("spawn"))
        self._new_pool = functools.partial(kind, 1, **settings)
        self._local = threading.local()

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        return super().submit(self._isolated, functools.partial(fn, *args, **kwargs))

    def _isolated(self, call: Callable[[], Any]) -> Any:
        if getattr(self._local, "pool", None) is None:
            self._local.pool = self._new_pool()
            try:  # the call is sent, and not made
                self._local.pool.submit(bool, call).result()
            except BrokenProcessPool as error:
                self._local.pool = None
                raise SimulatorError(
                    "The pool's processes die before they make any run. Define the simulator in a "
                    "module that they can import, and guard the script with if __name__ == "
                    "'__main__'."
                ) from error
        try:
            return self._local.pool.submit(call).result()
        except BrokenProcessPool:
            self._local.pool = None
            raise Killed("the run crashed its process") from None


class _Shutdown(SimulatorError):
    """The executor takes no more runs. Those that it has begun may still finish."""


class _Made(NamedTuple):
    output: np.ndarray
    error: str = ""
    labels: Labels = None  # of the output, if y has no names to match them with


def _made(function: Any, parameters: PyTree, place: Place, shared: bool) -> _Made:
    """Make one run in the worker, and return its output or its error.

    The simulator's errors are caught here, so that one from the executor is never taken for them.
    """
    assert place.size is not None
    os.environ.setdefault(PREALLOCATE, "false")  # for a worker that had started before the call
    try:
        with on_callers_device():
            output = function(unshared(parameters) if shared else parameters, place)
        values = as_output(output, place.size, place.labels)
    except (Exception, SystemExit) as error:
        if isinstance(error, SimulatorError) and not isinstance(error, MalformedOutput):
            raise
        if lacks_gpu_memory(f"{type(error)} {error}"):
            raise Outage(_described(error)) from None
        if isinstance(error, OSError) and error.errno in _OUT_OF_ROOM:
            raise SimulatorError(f"A run had no room, and is not counted: {error}") from None
        return _Made(np.full(place.size, np.nan), _described(error))
    is_matched = place.labels is not None and flat_axis(place.labels).kind != "numbering"
    return _Made(values, "", None if is_matched else labelled(output)[0])


def _has_result(future: Future) -> bool:
    return future.done() and not future.cancelled() and not future.exception()


def _described(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"


@jax.tree_util.register_static
class ExternalSimulator(External):
    """A simulator outside JAX: `function(parameters, place)`, run here or on `executor`."""

    def __init__(self, function: Callable[[PyTree, Place], Any], executor: Any) -> None:
        if hasattr(executor, "get_executor"):  # a Dask client
            executor = executor.get_executor(pure=False)
        if executor is not None and not callable(getattr(executor, "submit", None)):
            raise TypeError("executor must be a concurrent.futures executor or a Dask client.")
        self.function, self.executor = function, executor

    def __call__(self, parameters: PyTree) -> Any:
        """Run one member here, as when trying a simulator out."""
        return self.function(parameters, Place(None, 0, 0))

    def runner(self, problem: Problem, root: Path | None) -> "ExternalRunner":
        return ExternalRunner(self, problem, root)


class ExternalRunner(Runner):
    """Runs a simulator that is not in JAX.

    A fault of the machine is tried again, and then stops the call. It is never a failed run.
    """

    def __init__(self, simulator: ExternalSimulator, problem: Problem, root: Path | None) -> None:
        self.simulator, self.problem, self.root = simulator, problem, root
        self.executor = simulator.executor
        self.has_worked = False
        self.first_labels: Labels = None
        self._added: list[tuple[int, Place, Array]] = []  # that no stream has taken up yet
        self._unread: set[Future] = set()

    def add(
        self, key: Array, latent: Array, batch: int, members: Sequence[int], first: int
    ) -> None:
        """Add runs to the stream in progress, or to the next. Their numbers start at `first`."""
        size, labels = self.problem.likelihood.size, self.problem.labels
        values, seeds = self.problem.prior.physical_values(latent), member_seeds(key, len(latent))
        for m in members:
            self._added.append(
                (first + m, Place(self.root, batch, m, seeds[m], size, labels), values[m])
            )

    @property
    def is_waiting(self) -> bool:
        """Whether runs are on the executor, and none of them has an outcome to give."""
        return bool(self._unread) and not any(map(_has_result, self._unread))

    def stream(
        self,
        key: Array,
        latent: Array,
        batch: int,
        members: Sequence[int],
        repeats: Sequence[Repeat] = (),
    ) -> Generator[Outcome, None, None]:
        """Yield each outcome.

        The first are held back while all are malformed, so that they are not spent.
        """
        self.has_worked |= batch != 0 or len(members) < len(latent) or bool(repeats)
        held: list[Outcome] = []
        outcomes = self._outcomes(key, latent, batch, members, repeats)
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
        self,
        key: Array,
        latent: Array,
        batch: int,
        members: Sequence[int],
        repeats: Sequence[Repeat],
    ) -> Generator[Outcome, None, None]:
        prior, size, labels = self.problem.prior, self.problem.likelihood.size, self.problem.labels
        places = {
            -1 - i: Place(self.root, REPEATS, i, x.seed % 2**31, size, labels)
            for i, x in enumerate(repeats)
        }
        values = {-1 - i: prior.physical_values(x.latent) for i, x in enumerate(repeats)}
        waiting, shared = dict.fromkeys(places), prior.has_fixed_arrays
        later, self._added = self._added, []
        self.add(key, latent, batch, members, 0)
        self._added += later

        def taken_up() -> list[int]:
            added, self._added = self._added, []
            for member, place, row in added:
                places[member], values[member], waiting[member] = place, row, None
            return [member for member, *_ in added]

        def call(member: int) -> Call:
            # Made only when it is needed, since thousands of names take far more room than values.
            given = prior.member(values[member].copy())
            return functools.partial(_made, self.simulator.function, given, places[member], shared)

        kills: collections.Counter[int] = collections.Counter()
        pauses, suspects = iter(PAUSES), set()
        while taken_up() or waiting:
            # Dask blames every run that was on a dead worker, so those go again one at a time.
            trusted = [m for m in waiting if m not in suspects]
            group = trusted or [next(iter(waiting))]
            outage: Exception | None = None
            unsent = collections.deque(group)
            for member, outcome in self._finished(unsent, call, places):
                if isinstance(outcome, Killed):
                    kills[member] += 1
                elif is_lost_worker(outcome):
                    kills[member] += len(group) == 1
                    suspects.add(member)
                if kills[member] >= _MOST_KILLS and isinstance(outcome, Exception):
                    outcome = Outcome(member, np.full(size, np.nan), _described(outcome))
                if isinstance(outcome, Outcome):
                    del waiting[member]
                    pauses = iter(PAUSES)
                    yield outcome._replace(seed=places[member].seed)
                    group += (added := taken_up() if trusted else [])
                    unsent += added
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
        self, unsent: collections.deque[int], call: Callable[[int], Call], places: dict[int, Place]
    ) -> Iterator[tuple[int, Outcome | Exception]]:
        """Yield each member as it ends. More may be put in `unsent` meanwhile.

        Whatever stops the call, those that have ended come first.
        """
        if self.executor is None:
            while unsent:
                member = unsent.popleft()
                with self._stoppable({concurrent.futures.Future(): member}, places):
                    outcome = self._outcome(member, call(member))
                yield member, outcome
            return
        futures: dict[Future, int] = {}
        ends: queue.SimpleQueue[Future] = queue.SimpleQueue()
        try:
            with self._stoppable(futures, places):
                while unsent or futures:
                    while unsent:
                        member = unsent.popleft()
                        futures[future := self._submit(call(member))] = member
                        self._unread.add(future)
                        # `as_completed` misses a run that a shutdown cancels; a callback does not.
                        future.add_done_callback(ends.put)
                    member = futures.pop(future := ends.get())
                    self._unread.remove(future)
                    yield member, self._outcome(member, future.result)
        except (KeyboardInterrupt, SimulatorError):
            done = list(filter(_has_result, futures))
            self._abandon({x: m for x, m in futures.items() if x not in done}, places)
            outcomes, futures = [Outcome(futures[x], *x.result()[:2]) for x in done], {}
            yield from ((outcome.member, outcome) for outcome in outcomes)
            raise
        finally:
            self._abandon(futures, places)

    def _stoppable(self, futures: dict[Future, int], places: dict[int, Place]) -> Any:
        """A context that stops the programs if this process is terminated."""
        if not hasattr(self.simulator.function, "stop"):
            return contextlib.nullcontext()
        return before_termination(lambda: self._abandon(futures, places))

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
            output, message, labels = result()
        except (Outage, BrokenProcessPool, _Shutdown) as outage:
            return outage
        except (concurrent.futures.BrokenExecutor, concurrent.futures.CancelledError) as error:
            return _Shutdown(repr(error))
        except SimulatorError:
            raise
        except Exception as error:
            if is_lost_worker(error):
                return error
            raise SimulatorError(
                f"The executor could not make a run, which is not counted: {_described(error)}\n"
                "A process pool must pickle the simulator, so define it at the top of a module."
            ) from error
        first = self.first_labels = self.first_labels or labels
        if first and labels and first != labels and set(first) == set(labels):
            raise SimulatorError(
                "The labels of the outputs come in another order from one run to the next, and y "
                "has none to match them with. Give y those labels; or if the order is meant, "
                "return .to_numpy()."
            )
        return Outcome(member, output, message)


@contextlib.contextmanager
def before_termination(stop: Callable[[], None]) -> Iterator[None]:
    """Call `stop` if SIGTERM or SIGHUP is about to end this process. A user's handlers stay."""

    def handler(number: int, frame: object) -> None:
        try:
            # A second signal would end the process between removing a marker and killing its group.
            for other in taken:
                signal.signal(other, signal.SIG_IGN)
            for each in _STOPS:
                each()
        finally:
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)

    is_main = threading.current_thread() is threading.main_thread()
    signals = [signal.SIGTERM, signal.SIGHUP] if is_main and os.name == "posix" else []
    taken = [number for number in signals if signal.getsignal(number) == signal.SIG_DFL]
    _STOPS.append(stop)
    for number in taken:
        signal.signal(number, handler)
    try:
        yield
    finally:
        _STOPS.remove(stop)
        for number in taken:
            signal.signal(number, signal.SIG_DFL)
