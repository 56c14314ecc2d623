"""What to do when a run takes its process down with it."""

import concurrent.futures
import functools
import inspect
import multiprocessing
import threading
from collections.abc import Callable
from concurrent.futures.process import BrokenProcessPool
from typing import Any

from cesjax.problem.errors import Killed, SimulatorError

_POOL = concurrent.futures.ProcessPoolExecutor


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
