"""One BLAS thread for kernels whose matrices are small.

XLA takes its decompositions from SciPy's LAPACK, whose threads spin while they wait. Beside XLA's
own threads that slows a fit by a third, and many times over if simulators keep the cores busy.
"""

import contextlib
import functools
import importlib
import threading
from collections.abc import Iterator

from threadpoolctl import ThreadpoolController


class _SharedLimit:
    """A limit on the whole process's BLAS threads, which the last thread to leave lifts."""

    def __init__(self) -> None:
        self._lock, self._users, self._restore = threading.Lock(), 0, contextlib.ExitStack()

    @contextlib.contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if self._users == 0:
                self._restore.enter_context(_libraries().limit(limits=1))
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if self._users == 0:
                    self._restore.close()


@functools.cache
def _libraries() -> ThreadpoolController:
    importlib.import_module("scipy.linalg")  # only those that are loaded can be found
    return ThreadpoolController().select(user_api="blas")


one_blas_thread = _SharedLimit()
