"""Simulators that are Python functions."""

import concurrent.futures
import contextlib
import dataclasses
import functools
import inspect
import os
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from cesjax.arguments.validation import positive_array
from cesjax.execution.generators import reseeded
from cesjax.problem.simulators import External, Place
from cesjax.tracing.precision import precision
from cesjax.tracing.types import PyTree


def external(
    fn: Callable[..., Any], executor: Any = None, *, timeout: float | None = None
) -> External:
    """Wrap a plain Python function of one member's parameters, which arrive as NumPy values.

    A call that raises is a failed run, and the others go on.

    Args:
        fn: returns the outputs, of shape (d,) or with the labels of y. If it is random, give it an
            argument named `seed` or `rng`: each run then gets an integer, or a NumPy generator, of
            its own. In other processes, any generator of NumPy's or Python's that `fn` holds is
            started afresh from that seed, or every run would draw the same numbers.
        executor: a `concurrent.futures` executor or a Dask client. By default the members run
            one after another in this process.
        timeout: seconds after which a run counts as failed. Python cannot stop a function, so it
            is left running in a background thread; `executable` can stop a program.

    Returns:
        A simulator to give to `Problem`.
    """
    if not callable(fn):
        raise TypeError(f"fn must be a function, not {fn!r:.60}.")
    if timeout is not None:
        positive_array("timeout", timeout)
    is_copied = not isinstance(executor, concurrent.futures.ThreadPoolExecutor | None)
    return External(_Function(fn, _random_arguments(fn), timeout, is_copied), executor)


@dataclasses.dataclass(frozen=True)
class _Function:
    fn: Callable[..., Any]
    wanted: frozenset[str]
    timeout: float | None
    is_copied: bool
    home: int = dataclasses.field(default_factory=os.getpid)  # the caller's process

    def __call__(self, parameters: PyTree, place: Place) -> Any:
        offered = {"seed": place.seed, "rng": np.random.default_rng(place.seed)}

        def work() -> Any:
            own = reseeded(self.fn, place.seed, os.getpid() != self.home)
            # The caller's precision holds only in the caller's thread.
            with own if self.is_copied else contextlib.nullcontext(), precision(True):
                return self.fn(parameters, **{name: offered[name] for name in self.wanted})

        if self.timeout is None:
            return work()
        result = in_background(work)
        if concurrent.futures.wait([result], self.timeout).not_done:
            raise TimeoutError(f"no result after {self.timeout:g} s")
        return result.result()


def in_background(work: Callable[[], Any]) -> concurrent.futures.Future[Any]:
    """Start `work` in a thread that does not keep the interpreter from exiting."""
    result: concurrent.futures.Future[Any] = concurrent.futures.Future()

    def attempt() -> None:
        try:
            result.set_result(work())
        except BaseException as error:
            result.set_exception(error)

    threading.Thread(target=attempt, daemon=True).start()
    return result


def _random_arguments(fn: Callable[..., Any]) -> frozenset[str]:
    """Which of `seed` and `rng` the function takes, unless `functools.partial` has fixed them."""
    try:
        later = list(inspect.signature(fn).parameters.values())[1:]
    except ValueError:  # some built-in functions have no signature
        return frozenset()
    by_name = {p.name for p in later if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}
    fixed = fn.keywords if isinstance(fn, functools.partial) else {}
    return frozenset({"seed", "rng"} & by_name - fixed.keys())
