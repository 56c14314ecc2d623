"""Simulators that are Python functions, and the random numbers that each run of them gets."""

import concurrent.futures
import contextlib
import dataclasses
import functools
import gc
import inspect
import os
import random
import sys
import sysconfig
import threading
import types
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from cesjax._base.arguments import positive_array
from cesjax._base.errors import SimulatorError
from cesjax._base.precision import precision
from cesjax._base.tracing import PyTree
from cesjax.drivers.dispatch import ExternalSimulator
from cesjax.likelihoods.simulators import Place

_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


def external(
    fn: Callable[..., Any], executor: Any = None, *, timeout: float | None = None
) -> ExternalSimulator:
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
    return ExternalSimulator(_Function(fn, _random_arguments(fn), timeout, is_copied), executor)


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


@contextlib.contextmanager
def reseeded(simulator: Any, seed: int, in_worker: bool) -> Iterator[None]:
    """Start every generator that the simulator can reach afresh, each from a seed of its own.

    So too the global ones of a worker process, since each may have seeded them alike. A key of
    JAX's cannot be changed, so a simulator that moves its own on is refused.
    """
    seeds, keys = np.random.default_rng([seed, 1]), set()  # apart from the run's own `rng`
    shared = [np.random.normal.__self__, random.random.__self__]  # type: ignore[attr-defined]
    for value in _reachable(simulator, shared * in_worker):
        if isinstance(value, np.random.BitGenerator):
            value.state = type(value)(seeds.integers(2**32)).state
        elif isinstance(value, np.random.RandomState | random.Random):
            value.seed(int(seeds.integers(2**32)))
        keys |= _key_data(value)
    yield
    if keys and keys.difference(*map(_key_data, _reachable(simulator, []))):
        raise SimulatorError(
            "The simulator splits a JAX key that it holds. Each run gets a copy of that key, and "
            "would draw the same noise. Give it an argument named seed, and make its key from that."
        )


def _key_data(value: Any) -> set[bytes]:
    """The data of this value if it is one of JAX's keys, in either form; or else nothing."""
    if isinstance(value, jax.Array):
        with contextlib.suppress(TypeError, RuntimeError):  # it is another kind of array
            return {np.asarray(jax.random.key_data(value)).tobytes()}
    return set()


def _reachable(simulator: Any, others: list[Any]) -> Iterator[Any]:
    """The objects that it holds at any depth, and the global ones that its own code names."""
    own = _package(getattr(simulator, "func", simulator))
    seen, waiting = set(), [simulator, *others]
    while waiting:
        if id(value := waiting.pop()) in seen or isinstance(value, types.ModuleType):
            continue
        seen.add(id(value))
        yield value
        if isinstance(value, types.FunctionType):
            waiting += [value.__closure__, value.__defaults__, value.__kwdefaults__]
            if not _is_library(value, own):
                waiting += _globals(value.__code__, value.__globals__)
        elif not (isinstance(value, type) and _is_library(value, own)):
            waiting += (x for x in gc.get_referents(value) if not isinstance(x, float | int | str))


def _globals(code: types.CodeType, space: dict[str, Any]) -> Iterator[Any]:
    """The global values that this code names, and those that it names in modules."""
    values = [space[name] for name in code.co_names if name in space]
    yield from values
    for module in (x for x in values if isinstance(x, types.ModuleType)):
        yield from (vars(module)[name] for name in code.co_names if name in vars(module))
    for inner in (x for x in code.co_consts if isinstance(x, types.CodeType)):
        yield from _globals(inner, space)


def _package(value: Any) -> str:
    return str(getattr(value, "__module__", "")).partition(".")[0]


def _is_library(value: Any, own: str) -> bool:
    """Whether this function or class is installed code, other than the simulator's own package."""
    name = _package(value)
    path = getattr(sys.modules.get(name), "__file__", None) or ""
    return name in sys.stdlib_module_names or (name != own and path.startswith(_LIBRARIES))
