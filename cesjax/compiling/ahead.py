"""Compiling a kernel before it is needed.

Tracing holds Python's lock and compiling does not, so a second core can compile one kernel while
the first traces the next.
"""

import contextlib
import contextvars
from collections.abc import Iterator

_AHEAD = contextvars.ContextVar("ahead", default=False)


class _Stop(Exception):
    pass


@contextlib.contextmanager
def compiling_ahead() -> Iterator[None]:
    """In this block a `quick_jit` kernel is not run. It starts to compile, and returns zeros.

    The block ends at the first kernel for which that cannot be done.
    """
    with _set_ahead(True), contextlib.suppress(_Stop):
        yield


def is_ahead() -> bool:
    return _AHEAD.get()


def stop_if_ahead() -> None:
    if is_ahead():
        raise _Stop


def in_earnest() -> contextlib.AbstractContextManager:
    """Suspend `compiling_ahead`, as the kernels that a traced one calls need."""
    return _set_ahead(False)


@contextlib.contextmanager
def _set_ahead(value: bool) -> Iterator[None]:
    token = _AHEAD.set(value)
    try:
        yield
    finally:
        _AHEAD.reset(token)
