"""The kinds of simulator, behind one calling convention."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from cesjax.problem.arrays import PyTree


class Simulator(eqx.Module):
    """A JAX function of one member: `function(parameters[, state][, key=key])`."""

    function: Callable[..., Any]
    init: Callable[[Array], PyTree] | None
    takes_key: bool

    def initial_state(self, key: Array) -> PyTree:
        return None if self.init is None else self.init(key)

    def __call__(self, key: Array, parameters: PyTree, state: PyTree) -> tuple[Array, PyTree]:
        random = {"key": key} if self.takes_key else {}
        if self.init is None:
            output = self.function(parameters, **random)
        else:
            output, state = self.function(parameters, state, **random)
        return jnp.atleast_1d(jnp.asarray(output)), state


def stateful(step: Callable[..., tuple[Array, PyTree]], init: Callable[[Array], PyTree]) -> Any:
    """A simulator whose members each carry a state from one run to the next.

    `step(parameters, state)` returns `(output, state)`, and `init(key)` makes a first state.
    A member whose run fails starts again from `init`.
    """
    if not callable(init):
        raise TypeError("init must be a function from a random key to a first state.")
    takes_key = _takes_key(step, "parameters", "state")
    return Simulator(_unshared(step), _unshared(init), takes_key)


class Place(NamedTuple):
    """Which run this is, for a simulator that keeps files."""

    root: Path | None  # the directory of `run`, if it has one
    batch: int
    member: int


class External:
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


def as_simulator(simulator: Any) -> Simulator | External | None:
    if simulator is None or isinstance(simulator, Simulator | External):
        return simulator
    takes_key = _takes_key(simulator, "parameters")
    return Simulator(_unshared(simulator), None, takes_key)


def _unshared(function: Any) -> Any:
    """A new identity for `jit`, whose cache would otherwise keep the values of changed globals."""
    return function if isinstance(function, eqx.Module) else functools.partial(function)


def _takes_key(function: Any, *positional: str) -> bool:
    """Whether `function` asks for an argument named `key`; refuse one that we cannot call."""
    if not callable(function):
        raise TypeError(f"The simulator must be a function, not {function!r:.60}.")
    try:
        signature = inspect.signature(function)
    except ValueError:  # some built-in functions have none
        return False
    key = signature.parameters.get("key")
    takes_key = key is not None and (key.default is key.empty or key.default is None)
    try:
        signature.bind(*positional, **({"key": None} if takes_key else {}))
    except TypeError:
        call = ", ".join(positional)
        raise TypeError(
            f"The simulator must take ({call}), or ({call}, key) if it is random, "
            f"but it takes {signature}."
        ) from None
    return takes_key
