"""Giving each run its own random numbers, when the simulator is copied with its generators."""

import contextlib
import gc
import random
import sys
import sysconfig
import types
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from cesjax.problem.errors import SimulatorError

_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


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
