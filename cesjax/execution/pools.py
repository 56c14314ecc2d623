"""What to do when a run takes its process down with it."""

import concurrent.futures
import functools
import multiprocessing
import threading
from collections.abc import Callable
from concurrent.futures.process import BrokenProcessPool
from typing import Any

from cesjax.problem.errors import Killed, SimulatorError


def is_lost_worker(error: object) -> bool:
    """Whether this is Dask's report that a run's worker died. Dask need not be installed."""
    return isinstance(error, Exception) and type(error).__name__ == "KilledWorker"


class IsolatingPool(concurrent.futures.ThreadPoolExecutor):
    """Stands in for a broken process pool, with a pool of one process for each of its workers.

    A crash then breaks only the pool of the run that caused it, and so names that run.
    """

    def __init__(self, broken: Any) -> None:
        # The standard library offers no public way to ask how a pool was set up.
        settings = {
            name: getattr(broken, f"_{name}", None)
            for name in ("max_workers", "mp_context", "initializer", "initargs")
        }
        super().__init__(settings["max_workers"])
        self._new_pool = functools.partial(
            concurrent.futures.ProcessPoolExecutor,
            1,
            settings["mp_context"] or multiprocessing.get_context("spawn"),
            settings["initializer"],
            settings["initargs"] or (),
        )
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
